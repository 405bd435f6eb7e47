"""The action: its space, its checks, and the way between it and physical allocations."""

import math
from typing import Any

import numpy as np
import numpy.typing as npt
from gymnasium.spaces import Box, MultiDiscrete

from aegis_gym.model.constants import FIRST_SERVER, REJECTED
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, helper, kernel, lean_kernel
from aegis_gym.support.elementary import kept_if

PLACED_ENTRIES = 4
"""On the offloading ids a user's entries are its place, its variant and its two levels. On the
others it has two entries, for bandwidth and compute."""


def placed_sizes(scenario: Scenario, n_servers: int) -> list[int]:
    """How many values each of a user's four entries can take."""
    capacity = scenario.capacity
    levels = len(capacity.bandwidth_levels_hz), len(capacity.compute_levels_hz)
    return [FIRST_SERVER + n_servers, len(scenario.variants.accuracy), *levels]


def placed_action_space(scenario: Scenario) -> MultiDiscrete:
    return MultiDiscrete(placed_sizes(scenario, scenario.servers.count) * scenario.n_users)


def action_space(scenario: Scenario) -> Box:
    return Box(-1.0, 1.0, (2 * scenario.n_users,), np.float32)


def user_action_space(scenario: Scenario, with_places: bool) -> Box | MultiDiscrete:
    """One user's entries, as the multi-agent form takes them."""
    if with_places:
        return MultiDiscrete(placed_sizes(scenario, scenario.servers.count))
    return Box(-1.0, 1.0, (2,), np.float32)


@helper
def share_of_entry(entry: float) -> float:
    return (min(max(entry, -1.0), 1.0) + 1) / 2


@helper
def level_of_entry(entry: float, n_levels: int) -> int:
    """0 for a rejection, else the level counted from 1."""
    return int(np.rint(share_of_entry(entry) * n_levels))


@helper
def amount_of_entry(entry: float, levels_hz: Array) -> float:
    level = level_of_entry(entry, levels_hz.size)
    return kept_if(levels_hz[level - 1], level > 0)


@helper
def share_or_level_hz(entry: float, continuous: bool, total_hz: float, levels_hz: Array) -> float:
    return share_of_entry(entry) * total_hz if continuous else amount_of_entry(entry, levels_hz)


def rejecting_all(num_envs: int, n_users: int) -> Array:
    """The simulator takes this in any scenario."""
    return np.full((num_envs, 2 * n_users), -1.0)


def entries_of_shares(bandwidth: Array, compute: Array, dtype: type = np.float32) -> Array:
    """An action from shares of the totals, or from levels over the number of levels."""
    action = np.empty((*bandwidth.shape[:-1], 2 * bandwidth.shape[-1]), dtype)
    action[..., 0::2] = 2 * bandwidth - 1
    action[..., 1::2] = 2 * compute - 1
    return action


def placed_from_entries(action: Array, scenario: Scenario) -> Array:
    """AegisOffload-v0's action for one of AegisEdge-v0 on the levels."""
    *_, n_bandwidth, n_compute = placed_sizes(scenario, 1)
    entries = action.reshape(*action.shape[:-1], -1, 2).astype(np.float64).clip(-1, 1)
    levels = np.rint((entries + 1) / 2 * (n_bandwidth, n_compute)).astype(np.int64)
    place = np.where((levels > 0).all(axis=-1, keepdims=True), FIRST_SERVER, REJECTED)
    placed = np.concatenate([place, np.zeros_like(place), np.maximum(levels - 1, 0)], axis=-1)
    return placed.reshape(*action.shape[:-1], -1)


@kernel
def _all_finite(values: Array) -> bool:
    finite = True
    for value in values.flat:
        finite &= math.isfinite(value)
    return finite


def _real_numbers(action: npt.ArrayLike, shape: tuple[int, ...], holding: str) -> Array:
    values = np.asarray(action)
    if values.dtype.kind not in "fiub":
        raise ValueError(f"an action must be an array of real numbers, got {action!r:.80}")
    if values.shape != shape:
        raise ValueError(
            f"expected an action of shape {shape} ({holding}), got shape {values.shape}"
        )
    return values.astype(np.float64, order="C")


def checked_action(
    action: npt.ArrayLike,
    shape: tuple[int, ...],
    holding: str = "bandwidth and compute for each user",
) -> Array:
    """The action as float64, or a `ValueError` that says what is wrong with it."""
    values = _real_numbers(action, shape, holding)
    if not _all_finite(values):
        index = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(f"action{index.tolist()} is {values[tuple(index)]}; it must be finite")
    return values


def checked_choice(action: Any, shape: tuple[int, ...], count: int) -> Array:
    """A discrete action as integers, or a `ValueError`."""
    values = np.asarray(action)
    if values.shape != shape:
        raise ValueError(f"expected an action of shape {shape}, got shape {values.shape}")
    if values.dtype.kind not in "fiu" or not np.all(
        (values >= 0) & (values < count) & (values == np.floor(values))
    ):
        raise ValueError(f"an action takes whole numbers from 0 to {count - 1}, got {action!r:.80}")
    return values.astype(np.int64)


@lean_kernel
def _first_out_of_range(values: Array, sizes: Array) -> int:
    for first in range(0, values.size, PLACED_ENTRIES):
        for entry in range(PLACED_ENTRIES):
            value = values[first + entry]
            if not (0 <= value < sizes[entry] and value == np.floor(value)):
                return first + entry
    return -1


def checked_placed_action(action: npt.ArrayLike, shape: tuple[int, ...], sizes: Array) -> Array:
    """An action of the offloading ids as float64, or a `ValueError`."""
    values = _real_numbers(action, shape, "place, variant and two levels for each task")
    if (at := _first_out_of_range(values.reshape(-1), sizes)) >= 0:
        entry, index = at % PLACED_ENTRIES, [int(k) for k in np.unravel_index(at, shape)]
        name = ("place", "variant", "bandwidth level", "compute level")[entry]
        raise ValueError(
            f"action{index} is {values.flat[at]:g}; a {name} is a whole number from 0 to "
            f"{sizes[entry] - 1}"
        )
    return values


def _shares(
    name: str, amount: npt.ArrayLike, levels: tuple[float, ...], total: float, scenario: Scenario
) -> Array:
    values = np.asarray(amount, dtype=np.float64)
    if values.shape[-1:] != (scenario.n_users,):
        raise ValueError(f"{name} needs one entry for each of {scenario.n_users} users")
    if scenario.allocation == "continuous":
        shares = values / total
        wrong = ~((shares >= 0) & (shares <= 1 + 1e-6))
        expected = f"from 0 to {total:g} Hz"
    else:
        choices = np.array([0.0, *levels])
        level = np.searchsorted((choices[1:] + choices[:-1]) / 2, values)
        shares = level / len(levels)
        wrong = ~(np.abs(values - choices[level]) <= 1e-6 * choices[level])
        expected = f"0 or one of the levels ({', '.join(f'{hz:g}' for hz in levels)} Hz)"
    if wrong.any():
        raise ValueError(f"{name} has {values[wrong][0]:g}; each entry must be {expected}")
    return np.minimum(shares, 1)


def encode_action(
    bandwidth_hz: npt.ArrayLike, compute_hz: npt.ArrayLike, scenario: Scenario
) -> Array:
    """Turn allocations in hertz into an action of AegisEdge-v0.

    Args:
        bandwidth_hz: The bandwidth for each user, or a batch of those. 0 rejects the task. Unless
            the allocation is continuous, every other value must be one of the levels.
        compute_hz: The compute for each user, in the same way.
        scenario: The environment's scenario.

    Returns:
        The action, or a batch of actions.

    Example:
        ```python
        action = encode_action(4e6 * seen.active, 6e9 * seen.active, scenario)
        ```
    """
    if scenario.has_offloading:
        raise ValueError("with offloading, an action has places too; use options(...).action")
    capacity = scenario.capacity
    bandwidth = _shares(
        "bandwidth_hz",
        bandwidth_hz,
        capacity.bandwidth_levels_hz,
        scenario.total_bandwidth_hz,
        scenario,
    )
    compute = _shares(
        "compute_hz", compute_hz, capacity.compute_levels_hz, scenario.total_compute_hz, scenario
    )
    bandwidth, compute = np.broadcast_arrays(bandwidth, compute)
    return entries_of_shares(bandwidth, compute)
