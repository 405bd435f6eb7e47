"""The spaces of the task-by-task form, and the way from its actions to the simulator's entries."""

from typing import Any, Literal

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete, Space

from aegis_gym.encoding.actions import (
    PLACED_ENTRIES,
    checked_action,
    checked_choice,
    checked_placed_action,
    entries_of_shares,
    placed_sizes,
)
from aegis_gym.encoding.options import OptionArrays, OptionSet
from aegis_gym.encoding.tasks import features
from aegis_gym.encoding.tasks.queue import SHOWN_SERVERS, Queue, blank_queue
from aegis_gym.model.constants import DEVICE, FIRST_SERVER, REJECTED
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array
from aegis_gym.support.packing import packed, unpacked

TaskActions = Literal["discrete", "box", "placed"]
"""The last is that of AegisOffloadTasks-v0."""


def task_space(n_entries: int, further_facts: int = 0) -> Box:
    facts = [features.LIMIT] * (further_facts + features.FACTS)
    facts[further_facts + features.GATE_FACT] = 1.0
    high = np.array([1.0] * n_entries + facts, np.float32)
    return Box(-high, high)


def _safest(options: OptionSet, whole_server: bool) -> OptionArrays:
    """Options among which every task finds its lowest risk, the likeliest first."""
    arrays, constants = unpacked(options.arrays), options.constants
    keep = (arrays.place != REJECTED) & (options.shares <= 1).all(axis=1)
    if not (constants.own_rate or constants.own_risk):  # More of either resource lowers the risk.
        for amounts in (arrays.bandwidth_hz, arrays.compute_hz):
            most = np.zeros(FIRST_SERVER + constants.n_servers)
            np.maximum.at(most, arrays.place[keep], amounts[keep])
            keep &= amounts == most[arrays.place]
    rows = np.flatnonzero(keep)[::-1]
    safest = OptionArrays(*(array[rows] for array in arrays))
    if not whole_server:
        return safest
    whole = OptionArrays(
        place=np.array([FIRST_SERVER]),
        variant=np.array([0]),
        server=np.array([0]),
        bandwidth_hz=constants.server_bandwidth_hz,
        compute_hz=constants.server_compute_hz,
        accuracy=constants.accuracy,
    )
    return OptionArrays(*map(np.append, whole, safest))


class TaskCoding:
    def __init__(self, scenario: Scenario, actions: TaskActions) -> None:
        self.scenario, self.actions, self.with_places = scenario, actions, actions == "placed"
        self.options = options = OptionSet(scenario, self.with_places)
        takes_shares = actions == "box" and options.constants.continuous
        self.safest = packed(_safest(options, whole_server=takes_shares))
        self._at_a_server = options.n_variants * int(np.prod(options.levels))
        self._sizes = np.array(placed_sizes(scenario, SHOWN_SERVERS))
        self.action_space: Space[Any]
        if self.with_places:
            at_others = (SHOWN_SERVERS - 1) * options.n_variants * features.PAIRS_AT_OTHER_SERVERS
            n_entries = options.n_variants + self._at_a_server + at_others
            self.observation_space = task_space(n_entries, features.OFFLOADING_FACTS)
            self.action_space = MultiDiscrete(self._sizes)
        else:
            self.observation_space = task_space(self._at_a_server)
            self.action_space = (
                Discrete(options.count) if actions == "discrete" else Box(-1, 1, (2,))
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return TaskCoding, (self.scenario, self.actions)

    def blank_queue(self, num_envs: int) -> Queue:
        return blank_queue(num_envs, self.options.constants, self.with_places, self._at_a_server)

    def entries(self, action: Any, leading: tuple[int, ...]) -> Array:
        """Checked actions of the shape `leading`, as a row of entries for each."""
        if self.with_places:
            checked = checked_placed_action(action, (*leading, PLACED_ENTRIES), self._sizes)
            return checked.reshape(-1, PLACED_ENTRIES)
        if self.actions == "box":
            return checked_action(action, (*leading, 2), "bandwidth and compute").reshape(-1, 2)
        table = self.options.exact_entries
        if not leading and type(action) in (int, np.int64) and 0 <= action < len(table):
            return table[action : action + 1]
        return table[checked_choice(action, leading, len(table)).reshape(-1)]

    def actions_for(
        self, place: Array, variant: Array, bandwidth_hz: Array, compute_hz: Array, shown: Array
    ) -> Array:
        """For each task, the action that asks for this allocation. A server that is not among the
        task's `shown` ones becomes a rejection."""
        constants = self.options.constants
        if self.actions == "box" and constants.continuous:
            shares = (
                bandwidth_hz / constants.server_bandwidth_hz,
                compute_hz / constants.server_compute_hz,
            )
            exact = entries_of_shares(*shares, np.float64).reshape(-1, 2)
            rounded = exact.astype(np.float32)  # If it rounded up, the last share would not fit.
            return np.where(rounded > exact + 1e-12, np.nextafter(rounded, np.float32(-1)), rounded)
        bandwidth = np.abs(bandwidth_hz[:, None] - constants.bandwidth_levels_hz).argmin(axis=1)
        compute = np.abs(compute_hz[:, None] - constants.compute_levels_hz).argmin(axis=1)
        if self.with_places:
            is_there = shown == place[:, None] - FIRST_SERVER
            ranked = np.where(
                is_there.any(axis=1), FIRST_SERVER + is_there.argmax(axis=1), REJECTED
            )
            place = np.where(place < FIRST_SERVER, place, ranked)
            return np.column_stack([place, variant, bandwidth, compute]).astype(np.int64)
        choices = np.where(place == REJECTED, 0, 1 + bandwidth * self.options.levels[1] + compute)
        return choices if self.actions == "discrete" else self.options.action(choices[:, None])

    def masks(self, observations: Array) -> Array:
        """Which discrete actions are open; rejection always is."""
        if self.actions != "discrete":
            raise ValueError('action masks need actions="discrete"')
        pairs = observations[..., : -features.FACTS] > features.CLOSED
        return np.concatenate([np.ones_like(pairs[..., :1]), pairs], axis=-1)

    def open_options(self, seen: Array, queue: Queue) -> Array:
        """The next task's entry for every option, as (environments, places, options of a place)."""
        shape = len(seen), FIRST_SERVER + SHOWN_SERVERS, self._at_a_server
        entries = np.full(shape, features.CLOSED, np.float32)
        features.fill_open_options(self.options.constants, seen, queue, entries)
        return entries

    def placed_masks(self, seen: Array, queue: Queue) -> Array:
        """For each of the four entries in turn, the values that any open option has. An entry
        that no open option uses may take any value."""
        _, n_variants, *levels = self._sizes
        is_open: Any = self.open_options(seen, queue) > features.CLOSED
        places = is_open.any(axis=2)
        places[:, REJECTED] = True
        at_servers = is_open[:, FIRST_SERVER:].any(axis=1).reshape(-1, n_variants, *levels)
        others = (
            at_servers.any(axis=(2, 3)) | is_open[:, DEVICE, :n_variants],
            at_servers.any(axis=(1, 3)),
            at_servers.any(axis=(1, 2)),
        )
        return np.hstack([places, *(one | ~one.any(axis=1, keepdims=True) for one in others)])
