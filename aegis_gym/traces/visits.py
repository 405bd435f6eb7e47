"""When a track is inside the area, and at which slots an episode can start so that it sees that."""

import numpy as np
from numpy.random import Generator

from aegis_gym.support.compiling import Array

_LONG_STEP_SLOTS = 5
"""If a shorter step has a fix inside the area, that fix stands for it. That loses at most a few
starts, and lets a log with a fix in nearly every second keep its released episodes."""


def _crossings(slots: Array, position_m: Array, radius_m: float) -> Array:
    """For steps between two fixes, the first and the last whole slot inside the circle."""
    is_inside = np.abs(position_m) <= radius_m
    matters = (np.diff(slots) > _LONG_STEP_SLOTS) | ~(is_inside[:-1] | is_inside[1:])
    steps = np.flatnonzero(matters & np.isfinite(np.diff(position_m)))
    start_m = position_m[steps]
    way_m = position_m[steps + 1] - start_m
    # Solve |start + share x way| = radius for the share of the step.
    with np.errstate(divide="ignore", invalid="ignore"):
        nearest = -(start_m * way_m.conj()).real / np.abs(way_m) ** 2
        reach = np.sqrt(radius_m**2 - np.abs(start_m + nearest * way_m) ** 2) / np.abs(way_m)
    enters = np.where(is_inside[steps], 0.0, np.maximum(nearest - reach, 0))
    leaves = np.where(is_inside[steps + 1], 1.0, np.minimum(nearest + reach, 1))
    length = slots[steps + 1] - slots[steps]
    first = np.ceil((slots[steps] + enters * length).round(6))
    last = np.floor((slots[steps] + leaves * length).round(6))
    return np.array([first, last])[:, (enters <= leaves) & (first <= last)]


def visits_of(slots: Array, position_m: Array, radius_m: float) -> Array:
    """Two rows: when each visit begins, and when it ends. Visits may overlap, and have no order."""
    fixes_inside = slots[np.abs(position_m) <= radius_m]
    return np.hstack([np.tile(fixes_inside, (2, 1)), _crossings(slots, position_m, radius_m)])


class Starts:
    """The whole slots at which a window of `rows` can start and hold a part of a visit. The window
    lies within the `span` of the data. If the data are shorter, they lie within it."""

    def __init__(self, visits: Array, span: float, rows: int) -> None:
        begins, ends = visits[:, np.argsort(visits[0], kind="stable")]
        ends = np.maximum.accumulate(ends)
        breaks = 1 + np.flatnonzero(begins[1:] - ends[:-1] > rows - 1)
        self.enters = begins[np.r_[0, breaks]]
        self.leaves = ends[np.r_[breaks - 1, -1]]
        """Of visits that are joined wherever no window fits between them."""
        limits = min(0, int(span) - rows + 1), max(0, int(span) - rows + 1)
        self._firsts = (np.ceil(self.enters) - rows + 1).clip(*limits)
        self._counts = np.cumsum(np.r_[0, np.floor(self.leaves).clip(*limits) - self._firsts + 1])

    def pick(self, rng: Generator) -> float:
        offset = rng.integers(int(self._counts[-1]))
        run = self._counts.searchsorted(offset, "right") - 1
        return self._firsts[run] + offset - self._counts[run]
