"""The action: its space, its checks, and the way between it and physical allocations."""

import math

import numpy as np
import numpy.typing as npt
from gymnasium.spaces import Box

from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, helper, kernel
from aegis_gym.support.elementary import kept_if


def action_space(scenario: Scenario) -> Box:
    return Box(-1.0, 1.0, (2 * scenario.n_users,), np.float32)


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


def entries_of_shares(bandwidth: Array, compute: Array, dtype: type = np.float32) -> Array:
    """An action from shares of the totals, or from levels over the number of levels."""
    action = np.empty((*bandwidth.shape[:-1], 2 * bandwidth.shape[-1]), dtype)
    action[..., 0::2] = 2 * bandwidth - 1
    action[..., 1::2] = 2 * compute - 1
    return action


@kernel
def _all_finite(values: Array) -> bool:
    finite = True
    for value in values.flat:
        finite &= math.isfinite(value)
    return finite


def checked_action(
    action: npt.ArrayLike,
    shape: tuple[int, ...],
    holding: str = "bandwidth and compute for each user",
) -> Array:
    """The action as float64, or a `ValueError` that says what is wrong with it."""
    values = np.asarray(action)
    if values.dtype.kind not in "fiub":
        raise ValueError(f"an action must be an array of real numbers, got {action!r:.80}")
    if values.shape != shape:
        raise ValueError(
            f"expected an action of shape {shape} ({holding}), got shape {values.shape}"
        )
    values = values.astype(np.float64, order="C")
    if not _all_finite(values):
        index = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(f"action{index.tolist()} is {values[tuple(index)]}; it must be finite")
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
    """The action that asks for these allocations, one for each user (or a batch); 0 rejects."""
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
