"""The exact solver: a multiple-choice knapsack with two capacities, by dynamic programming."""

import contextlib
import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from aegis_agents.policy import NotApplicableError
from aegis_agents.solvers.levels import ServerLevels
from aegis_agents.solvers.pricing import Shortlist, blank_shortlist, solve_by_prices, solve_one
from aegis_gym.model.capacity import CAPACITY_ROUNDING
from aegis_gym.support.compiling import Array, helper, lean_kernel

MAX_TABLE_CELLS = 50_000_000
"""Users x bandwidth steps x compute steps; a cell takes 8 bytes."""
_QUICK_CELLS = 500_000
_MAX_STEPS = 10**7
LOW_B, HIGH_B, LOW_F, HIGH_F, OFFSET = range(5)
"""The columns of a window."""


class StepGrid(NamedTuple):
    """A server's levels in whole steps."""

    bandwidth: Array
    compute: Array
    total_bandwidth: int
    total_compute: int
    levels: ServerLevels
    """With totals that whole steps can reach."""


def _in_steps(amounts: Array, total: float, n_users: int) -> tuple[list[int], int]:
    """The amounts and the total in the largest step that divides every amount."""
    smallest = amounts[amounts > 0].min()
    ratios = [Fraction(amount / smallest).limit_denominator(10**6) for amount in amounts]
    if not np.allclose(np.array(ratios, float) * smallest, amounts, rtol=1e-12, atol=0):
        raise NotApplicableError(
            "the exact solver needs levels that are multiples of a common step"
        )
    steps_in_smallest = math.lcm(*(ratio.denominator for ratio in ratios))
    steps = [int(ratio * steps_in_smallest) for ratio in ratios]
    capacity = math.floor(total * (1 + CAPACITY_ROUNDING) / smallest * steps_in_smallest)
    return steps, min(capacity, n_users * max(steps))


def grid_of(levels: ServerLevels, n_users: int, max_cells: float = MAX_TABLE_CELLS) -> StepGrid:
    """Raises `NotApplicableError`, before it allocates anything, if the table is too large."""
    bandwidth, total_bandwidth = _in_steps(levels.bandwidth_hz, levels.total_bandwidth_hz, n_users)
    compute, total_compute = _in_steps(levels.compute_hz, levels.total_compute_hz, n_users)
    cells = n_users * (total_bandwidth + 1) * (total_compute + 1)
    if cells > max_cells:
        raise NotApplicableError(
            f"the exact solver would need {n_users:,} users x {total_bandwidth + 1:,} bandwidth "
            f"steps x {total_compute + 1:,} compute steps = {cells:,} cells; its limit is "
            f"{MAX_TABLE_CELLS:,}. Use fewer users, or levels with a larger common step"
        )
    reachable = levels._replace(
        total_bandwidth_hz=max(total_bandwidth, 0.5) * float(levels.bandwidth_hz[1]) / bandwidth[1],
        total_compute_hz=max(total_compute, 0.5) * float(levels.compute_hz[1]) / compute[1],
    )
    return StepGrid(
        np.array(bandwidth), np.array(compute), total_bandwidth, total_compute, reachable
    )


@helper
def _spans(
    grid: StepGrid, shortlist: Shortlist, gap: float, user: int
) -> tuple[int, int, int, int]:
    """The least and most steps of bandwidth, and of compute, among a user's hopeful options."""
    least_b, most_b, least_f, most_f = grid.total_bandwidth, 0, grid.total_compute, 0
    for k in range(shortlist.start[user], shortlist.start[user + 1]):
        if shortlist.loss[k] <= gap:
            b, f = grid.bandwidth[shortlist.choice[k]], grid.compute[shortlist.choice[k]]
            least_b, most_b = min(least_b, b), max(most_b, b)
            least_f, most_f = min(least_f, f), max(most_f, f)
    return least_b, most_b, least_f, most_f


@lean_kernel
def _frame(grid: StepGrid, shortlist: Shortlist, gap: float, windows: Array) -> int:
    """For each k, the steps that the first k users may be left with and can use, and where that
    part of the table begins. The table's size."""
    n_users = shortlist.taken.size
    low_b, low_f = top_b, top_f = grid.total_bandwidth, grid.total_compute
    for user in range(n_users, -1, -1):
        windows[user, LOW_B], windows[user, HIGH_B] = low_b, top_b
        windows[user, LOW_F], windows[user, HIGH_F] = low_f, top_f
        if user:
            least_b, most_b, least_f, most_f = _spans(grid, shortlist, gap, user - 1)
            low_b, top_b, low_f, top_f = (
                low_b - most_b,
                top_b - least_b,
                low_f - most_f,
                top_f - least_f,
            )
    size = low_b = top_b = low_f = top_f = 0
    for user in range(n_users + 1):
        window = windows[user]
        window[LOW_B], window[HIGH_B] = (
            min(max(window[LOW_B], low_b), top_b),
            min(window[HIGH_B], top_b),
        )
        window[LOW_F], window[HIGH_F] = (
            min(max(window[LOW_F], low_f), top_f),
            min(window[HIGH_F], top_f),
        )
        window[OFFSET] = size
        size = min(
            size + (window[HIGH_B] - window[LOW_B] + 1) * (window[HIGH_F] - window[LOW_F] + 1),
            2**60,
        )
        if user < n_users:
            least_b, most_b, least_f, most_f = _spans(grid, shortlist, gap, user)
            low_b, top_b, low_f, top_f = (
                low_b + least_b,
                top_b + most_b,
                low_f + least_f,
                top_f + most_f,
            )
    return size


@helper
def _row(window: Array, b: int) -> slice:
    """Where the table has `b` steps of bandwidth; more than a window's top is of no use."""
    width = window[HIGH_F] - window[LOW_F] + 1
    start = window[OFFSET] + (min(b, window[HIGH_B]) - window[LOW_B]) * width
    return slice(start, start + width)


@helper
def _raise_to(target: Array, source: Array, shift: int, value: float) -> None:
    """Offer `source[k + shift] + value` for each k; beyond its end `source` stays level."""
    first, stop = max(0, -shift), max(0, min(target.size, source.size - shift))
    inside, offers = target[first:stop], source[first + shift :]
    for k in range(inside.size):
        inside[k] = max(inside[k], offers[k] + value)
    for k in range(max(first, stop), target.size):
        target[k] = max(target[k], source[-1] + value)


@lean_kernel
def _programme(
    grid: StepGrid, shortlist: Shortlist, gap: float, windows: Array, best: Array
) -> None:
    """Set `shortlist.taken`. `best` holds the most that the first k users can make of (b, f)."""
    best[0] = 0.0
    for user in range(shortlist.taken.size):
        before, after = windows[user], windows[user + 1]
        for b in range(after[LOW_B], after[HIGH_B] + 1):
            row = best[_row(after, b)]
            for f in range(row.size):
                row[f] = -math.inf
            for k in range(shortlist.start[user], shortlist.start[user + 1]):
                b_left = b - grid.bandwidth[shortlist.choice[k]]
                if shortlist.loss[k] <= gap and b_left >= before[LOW_B]:
                    shift = after[LOW_F] - grid.compute[shortlist.choice[k]] - before[LOW_F]
                    _raise_to(row, best[_row(before, b_left)], shift, shortlist.value[k])

    b, f = grid.total_bandwidth, grid.total_compute
    for user in range(shortlist.taken.size - 1, -1, -1):
        before, most = windows[user], -math.inf
        for k in range(shortlist.start[user], shortlist.start[user + 1]):
            b_left = b - grid.bandwidth[shortlist.choice[k]]
            f_left = min(f - grid.compute[shortlist.choice[k]], before[HIGH_F])
            if shortlist.loss[k] <= gap and b_left >= before[LOW_B] and f_left >= before[LOW_F]:
                offer = best[_row(before, b_left)][f_left - before[LOW_F]] + shortlist.value[k]
                if offer > most:
                    shortlist.taken[user], most = k, offer
        b -= grid.bandwidth[shortlist.choice[shortlist.taken[user]]]
        f -= grid.compute[shortlist.choice[shortlist.taken[user]]]


def solve_exactly(grid: StepGrid, values: Array, max_cells: float = math.inf) -> Array:
    """For each environment, one choice for each user with the highest sum of `values` that fits.

    Choice 0 takes nothing and is worth 0. A value of minus infinity forbids a choice. An option
    that loses more at the best prices than a known solution does is in no optimum, so the dynamic
    programme leaves it out. Among optima, the last user takes the first choice, and so on back.
    Where the programme would still take over `max_cells`, that known solution stands.
    """
    choices, shortlist = np.empty(values.shape[:2], np.int64), blank_shortlist(*values.shape[1:])
    windows = np.empty((values.shape[1] + 1, 5), np.int64)
    for env, table in enumerate(values):
        gap = solve_one(grid.levels, table, shortlist)
        if (cells := _frame(grid, shortlist, gap, windows)) <= max_cells:
            _programme(grid, shortlist, gap, windows, np.empty(cells))
        choices[env] = shortlist.choice[shortlist.taken]
    return choices


def exact_where_quick(levels: ServerLevels, n_users: int) -> Callable[[Array], Array]:
    """A solver that is exact within the table's limit. Beyond it, it is exact where that is quick,
    and otherwise goes by prices."""
    with contextlib.suppress(NotApplicableError):
        grid = grid_of(levels, n_users, math.inf)
        cells = n_users * (grid.total_bandwidth + 1) * (grid.total_compute + 1)
        if max(grid.total_bandwidth, grid.total_compute) < _MAX_STEPS:
            max_cells = _QUICK_CELLS if cells > MAX_TABLE_CELLS else math.inf
            return partial(solve_exactly, grid, max_cells=max_cells)
    return partial(solve_by_prices, levels)
