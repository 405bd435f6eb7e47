"""Refuse an observation that is far outside its space, such as one with gains in dB.

A policy would read it as a cell in which no task can succeed, and admit nothing. An observation
that is only a little outside may be one with noise, or one of another scenario, so it passes.
"""

import numpy as np
from gymnasium.spaces import Box

from aegis_gym.encoding.observations import (
    ROW,
    SHARED_FIELDS,
    USER_FIELDS,
    Fields,
    observation_space,
)
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, lean_kernel

_MARGIN = 10.0
_OTHER_SCENARIOS = 100.0
"""A size, such as a deadline, may be this many times the greatest of the policy's own scenario."""


@lean_kernel
def _first_outside(batch: Array, low: Array, high: Array) -> int:
    """The position in the flattened batch, or -1. NaN is outside."""
    for row in range(len(batch)):
        is_inside = True
        for entry in range(low.size):  # With no exit, this loop runs on vectors.
            is_inside &= (low[entry] <= batch[row, entry]) & (batch[row, entry] <= high[entry])
        if not is_inside:
            for entry in range(low.size):
                if not low[entry] <= batch[row, entry] <= high[entry]:
                    return row * low.size + entry
    return -1


class Limits:
    """Those of any observation that is one row of numbers."""

    def __init__(self, space: Box) -> None:
        self._bounds = np.array([space.low, space.high], np.float32)
        self._low = self._bounds[0] - np.float32(_MARGIN)
        self._high = self._bounds[1] + np.float32(_MARGIN)

    def name_of(self, entry: int) -> str:
        return f"entry {entry}"

    def check(self, batch: Array) -> None:
        """`batch` is a C-ordered array of float32, with a row for each observation."""
        if (position := _first_outside(batch, self._low, self._high)) < 0:
            return
        entry = position % self._low.size
        low, high = self._bounds[:, entry]
        raise ValueError(
            f"in the observation, {self.name_of(entry)} is {batch.flat[position]:.4g}, which is "
            f"far outside its range from {low:g} to {high:g}. Give the policy the environment's "
            "own observation, with no change of units, and make it for that environment's scenario"
        )


class SlotLimits(Limits):
    def __init__(self, scenario: Scenario) -> None:
        super().__init__(observation_space(scenario))
        self._scenario = scenario
        factors = np.ones_like(self._high)
        parts = Fields(factors, scenario)
        users = parts.users
        of_users = users.data, users.cycles, users.deadline_s, users.weight, users.budget
        of_servers = parts.queues_s, parts.backlogs_s, parts.shared.queue_s
        for sizes in (*of_users, parts.devices, *of_servers):
            sizes[...] = _OTHER_SCENARIOS
        users.streak[:] = np.inf  # It grows with the length of the episode.
        self._high = self._bounds[1] * factors + np.float32(_MARGIN)

    def name_of(self, entry: int) -> str:
        size = self._low.size
        if entry < self._scenario.n_users * ROW:
            words = f"{USER_FIELDS[entry % ROW]} of user {entry // ROW}"
        elif entry >= size - len(SHARED_FIELDS):
            words = SHARED_FIELDS[entry - size]
        else:
            numbers = Fields(np.arange(size), self._scenario)
            parts = {
                "gain of user {} at server {}": numbers.gains,
                "device_hz of user {}": numbers.devices,
                "load_cycles of server {}": numbers.queues_s,
                "backlog_cycles of server {}": numbers.backlogs_s,
            }
            text, part = next(pair for pair in parts.items() if entry in pair[1])
            words = text.format(*np.argwhere(part == entry)[0])
        return f"entry {entry} ({words})"
