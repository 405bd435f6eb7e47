"""The two formats in which an action holds users' requests, and the way to and from them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
from gymnasium.spaces import Box, MultiDiscrete, Space
from numpy.random import Generator

from aegis_gym.encoding.checks import real_numbers, require_finite
from aegis_gym.model.constants import FIRST_SERVER, REJECTED, Constants, constants_of
from aegis_gym.model.requests import (
    BANDWIDTH_HZ,
    COMPUTE_HZ,
    PLACE,
    VARIANT,
    no_requests,
    set_request,
)
from aegis_gym.model.tasks import Option
from aegis_gym.model.work import exists
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, FixedTypes, helper, kept_if, lean_kernel


class _Room(NamedTuple):
    """Decoding into the same arrays each time saves a tenth of a single environment's step."""

    action: Array
    requests: Array
    run_decoder: Callable[[], Any]


class Actions:
    """An action has the same few entries for each of `n_users`, end to end. That number is the
    scenario's if it is not given."""

    n_entries: int
    _holding: str

    def __init__(self, scenario: Scenario, n_users: int | None = None) -> None:
        self.scenario = scenario
        self.n_users = n_users or scenario.n_users
        self._rooms: dict[tuple[int, ...], _Room] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_rooms": {}}

    def space(self) -> Space[Any]:
        raise NotImplementedError

    def draw(self, rng: Generator, count: int) -> Array:
        """Uniform actions."""
        raise NotImplementedError

    def encode(self, requests: Array, exactly: bool = False) -> Array:
        """The actions for requests of the shape (..., users, 4). With `exactly`, real numbers keep
        more digits than the space has."""
        raise NotImplementedError

    def decode(self, action: Any, leading: tuple[int, ...]) -> Array:
        """The requests in actions of the shape `leading`, which is () for one action. The next
        call writes over them. A `ValueError` says what is wrong with the actions."""
        values, requests, run_decoder = self._rooms.get(leading) or self._new_room(leading)
        values[...] = real_numbers(action, values.shape, self._holding)
        if not run_decoder():
            self._explain(values)
        return requests

    def _new_room(self, leading: tuple[int, ...]) -> _Room:
        values = np.empty((*leading, self.n_users * self.n_entries))
        requests = no_requests(math.prod(leading), self.n_users)
        constants = constants_of(self.scenario)
        run_decoder = self._decoder(constants, values.reshape(-1), requests.reshape(-1, 4))
        self._rooms = {leading: _Room(values, requests, run_decoder)}
        return self._rooms[leading]

    def _decoder(self, constants: Constants, entries: Array, requests: Array) -> Callable[[], Any]:
        """A call that fills in `requests`, and tells whether all `entries` were valid."""
        raise NotImplementedError

    def _explain(self, values: Array) -> None:
        raise NotImplementedError


@helper
def _amount_hz(constants: Constants, entry: float, total_hz: float, levels_hz: Array) -> float:
    share = (min(entry, 1.0) + 1) / 2 if entry > -1 else 0.0  # NaN takes nothing.
    if constants.continuous:
        return share * total_hz
    level = np.rint(share * levels_hz.size)  # Counted from 1; 0 rejects.
    return kept_if(levels_hz[np.uint32(max(level - 1, 0.0))], level > 0)


@lean_kernel
def _decode_box(constants: Constants, entries: Array, requests: Array) -> bool:
    """Whether all entries were finite."""
    total_bandwidth_hz = constants.server_bandwidth_hz[0]
    total_compute_hz = constants.server_compute_hz[0]
    are_finite = True
    for user in range(np.uint64(len(requests))):  # With no sign, an index needs no check.
        at = user + user
        for_bandwidth, for_compute = entries[at], entries[at + np.uint64(1)]
        are_finite &= math.isfinite(for_bandwidth) & math.isfinite(for_compute)
        bandwidth_hz = _amount_hz(
            constants, for_bandwidth, total_bandwidth_hz, constants.bandwidth_levels_hz
        )
        compute_hz = _amount_hz(
            constants, for_compute, total_compute_hz, constants.compute_levels_hz
        )
        asks = (bandwidth_hz > 0) & (compute_hz > 0)
        request = Option(
            FIRST_SERVER * asks, 0, kept_if(bandwidth_hz, asks), kept_if(compute_hz, asks)
        )
        set_request(requests, user, request)
    return are_finite


def _levels_of(requests: Array, scenario: Scenario) -> Array:
    """Each request's two levels, counted from 1; 0 where it takes nothing."""
    capacity = scenario.capacity
    bandwidth = np.searchsorted((0, *capacity.bandwidth_levels_hz), requests[..., BANDWIDTH_HZ])
    compute = np.searchsorted((0, *capacity.compute_levels_hz), requests[..., COMPUTE_HZ])
    return np.stack([bandwidth, compute], axis=-1)


def _level_counts(scenario: Scenario) -> tuple[int, int]:
    return len(scenario.capacity.bandwidth_levels_hz), len(scenario.capacity.compute_levels_hz)


class BoxActions(Actions):
    """The paper's: two numbers from -1 to 1, for a level or a share of bandwidth and of compute."""

    n_entries = 2
    _holding = "bandwidth and compute for each user"

    def space(self) -> Box:
        return Box(-1.0, 1.0, (self.n_users * self.n_entries,), np.float32)

    def draw(self, rng: Generator, count: int) -> Array:
        return rng.uniform(-1, 1, (count, self.n_users * self.n_entries)).astype(np.float32)

    def _decoder(self, constants: Constants, entries: Array, requests: Array) -> Callable[[], Any]:
        return partial(FixedTypes(_decode_box), constants, entries, requests)

    def _explain(self, values: Array) -> None:
        require_finite(values)

    def encode(self, requests: Array, exactly: bool = False) -> Array:
        scenario = self.scenario
        if scenario.allocation == "continuous":
            totals_hz = scenario.total_bandwidth_hz, scenario.total_compute_hz
            shares = np.minimum(requests[..., [BANDWIDTH_HZ, COMPUTE_HZ]] / totals_hz, 1)
        else:
            shares = _levels_of(requests, scenario) / _level_counts(scenario)
        return entries_of_shares(
            shares[..., 0], shares[..., 1], np.float64 if exactly else np.float32
        )


def entries_of_shares(bandwidth: Array, compute: Array, dtype: type = np.float32) -> Array:
    """A box action from shares of the totals, or from levels over the number of levels."""
    action = np.empty((*bandwidth.shape[:-1], 2 * bandwidth.shape[-1]), dtype)
    action[..., 0::2] = 2 * bandwidth - 1
    action[..., 1::2] = 2 * compute - 1
    return action


@lean_kernel
def _decode_placed(constants: Constants, entries: Array, requests: Array, sizes: Array) -> bool:
    """Whether all entries were whole numbers within their `sizes`."""
    for user in range(len(requests)):
        own = entries[user * sizes.size :]
        for k in range(sizes.size):
            if not (0 <= own[k] < sizes[k] and own[k] == np.floor(own[k])):
                return False
        place, variant = int(own[0]), int(own[1])
        asks = (place != REJECTED) & exists(constants, place, variant)
        bandwidth_hz = kept_if(constants.bandwidth_levels_hz[int(own[2])], place >= FIRST_SERVER)
        compute_hz = kept_if(constants.compute_levels_hz[int(own[3])], place >= FIRST_SERVER)
        set_request(requests, user, Option(asks * place, asks * variant, bandwidth_hz, compute_hz))
    return True


class PlacedActions(Actions):
    """Offloading's: four whole numbers, for the place, the variant and the two levels."""

    n_entries = 4
    _holding = "place, variant and two levels for each task"

    def __init__(
        self, scenario: Scenario, n_users: int | None = None, n_servers: int | None = None
    ) -> None:
        super().__init__(scenario, n_users)
        n_places = FIRST_SERVER + (n_servers or scenario.servers.count)
        self.sizes = np.array([n_places, len(scenario.variants.accuracy), *_level_counts(scenario)])
        """How many values each of a user's entries can take."""

    def space(self) -> MultiDiscrete:
        return MultiDiscrete(np.tile(self.sizes, self.n_users))

    def draw(self, rng: Generator, count: int) -> Array:
        sizes = np.tile(self.sizes, self.n_users)
        return rng.integers(sizes, size=(count, sizes.size))

    def _decoder(self, constants: Constants, entries: Array, requests: Array) -> Callable[[], Any]:
        return partial(FixedTypes(_decode_placed), constants, entries, requests, self.sizes.copy())

    def _explain(self, values: Array) -> None:
        sizes = np.tile(self.sizes, self.n_users)
        index = np.argwhere(~((values >= 0) & (values < sizes) & (values == np.floor(values))))[0]
        name = ("place", "variant", "bandwidth level", "compute level")[index[-1] % self.n_entries]
        raise ValueError(
            f"action{index.tolist()} is {values[tuple(index)]:g}; a {name} is a whole number from "
            f"0 to {sizes[index[-1]] - 1}"
        )

    def encode(self, requests: Array, exactly: bool = False) -> Array:
        levels = np.maximum(_levels_of(requests, self.scenario) - 1, 0)
        entries = np.concatenate([requests[..., [PLACE, VARIANT]].astype(np.int64), levels], -1)
        return entries.reshape(*requests.shape[:-2], -1)


def actions_of(scenario: Scenario) -> Actions:
    """The format of the slot form that is made for this scenario."""
    return (PlacedActions if scenario.has_offloading else BoxActions)(scenario)


def variants_and_levels(sizes: Any) -> str:
    """In words, from a user's `PlacedActions.sizes`."""
    _n_places, n_variants, n_bandwidth, n_compute = sizes
    return f"{n_variants} variant(s) and {n_bandwidth} x {n_compute} levels"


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
