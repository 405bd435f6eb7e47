"""The exact solver: a multiple-choice knapsack with two capacities, by dynamic programming."""

import contextlib
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from aegis_agents.solvers.pricing import Options, blank_options, solve_by_prices, solve_one
from aegis_gym.encoding.candidates import Menu
from aegis_gym.model.constants import CAPACITY_ROUNDING
from aegis_gym.support.compiling import Array, helper, lean_kernel

MAX_TABLE_CELLS = 50_000_000
"""Users x bandwidth steps x compute steps; a cell takes 8 bytes."""
_QUICK_CELLS = 500_000
_MAX_STEPS = 10**7


class TooLargeError(ValueError):
    """The scenario is beyond the exact solver."""


class StepGrid(NamedTuple):
    """A menu in whole steps."""

    bandwidth: Array
    compute: Array
    total_bandwidth: int
    total_compute: int
    menu: Menu
    """With totals that whole steps can reach."""


def _in_steps(amounts: Array, total: float, n_users: int) -> tuple[list[int], int]:
    """The amounts and the total in the largest step that divides every amount."""
    smallest = amounts[amounts > 0].min()
    ratios = [Fraction(amount / smallest).limit_denominator(10**6) for amount in amounts]
    if not np.allclose(np.array(ratios, float) * smallest, amounts, rtol=1e-12, atol=0):
        raise TooLargeError("the exact solver needs levels that are multiples of a common step")
    steps_in_smallest = math.lcm(*(ratio.denominator for ratio in ratios))
    steps = [int(ratio * steps_in_smallest) for ratio in ratios]
    capacity = math.floor(total * (1 + CAPACITY_ROUNDING) / smallest * steps_in_smallest)
    return steps, min(capacity, n_users * max(steps))


def grid_of(menu: Menu, n_users: int, max_cells: float = MAX_TABLE_CELLS) -> StepGrid:
    """Raises `TooLargeError`, before anything is allocated, if the table would be too large."""
    bandwidth, total_bandwidth = _in_steps(menu.bandwidth_hz, menu.total_bandwidth_hz, n_users)
    compute, total_compute = _in_steps(menu.compute_hz, menu.total_compute_hz, n_users)
    cells = n_users * (total_bandwidth + 1) * (total_compute + 1)
    if cells > max_cells:
        raise TooLargeError(
            f"the exact solver would need {n_users:,} users x {total_bandwidth + 1:,} bandwidth "
            f"steps x {total_compute + 1:,} compute steps = {cells:,} cells; its limit is "
            f"{MAX_TABLE_CELLS:,}. Use fewer users, or levels with a larger common step"
        )
    reachable = menu._replace(
        total_bandwidth_hz=max(total_bandwidth, 0.5) * float(menu.bandwidth_hz[1]) / bandwidth[1],
        total_compute_hz=max(total_compute, 0.5) * float(menu.compute_hz[1]) / compute[1],
    )
    return StepGrid(
        np.array(bandwidth), np.array(compute), total_bandwidth, total_compute, reachable
    )


@helper
def _spans(grid: StepGrid, options: Options, gap: float, user: int) -> tuple[int, int, int, int]:
    """The least and most steps of bandwidth, and of compute, among a user's hopeful options."""
    least_b, most_b, least_f, most_f = grid.total_bandwidth, 0, grid.total_compute, 0
    for k in range(options.start[user], options.start[user + 1]):
        if options.loss[k] <= gap:
            b, f = grid.bandwidth[options.choice[k]], grid.compute[options.choice[k]]
            least_b, most_b = min(least_b, b), max(most_b, b)
            least_f, most_f = min(least_f, f), max(most_f, f)
    return least_b, most_b, least_f, most_f


@lean_kernel
def _frame(grid: StepGrid, options: Options, gap: float, windows: Array) -> int:
    """For each k, the steps that the first k users may be left with and can use, and where that
    part of the table begins: rows of low b, high b, low f, high f and offset. The table's size."""
    n_users = options.taken.size
    low_b, low_f = top_b, top_f = grid.total_bandwidth, grid.total_compute
    for user in range(n_users, -1, -1):
        windows[user, 0], windows[user, 1] = low_b, top_b
        windows[user, 2], windows[user, 3] = low_f, top_f
        if user:
            least_b, most_b, least_f, most_f = _spans(grid, options, gap, user - 1)
            low_b, top_b, low_f, top_f = (
                low_b - most_b,
                top_b - least_b,
                low_f - most_f,
                top_f - least_f,
            )
    size = low_b = top_b = low_f = top_f = 0
    for user in range(n_users + 1):
        window = windows[user]
        window[0], window[1] = min(max(window[0], low_b), top_b), min(window[1], top_b)
        window[2], window[3] = min(max(window[2], low_f), top_f), min(window[3], top_f)
        window[4] = size
        size = min(size + (window[1] - window[0] + 1) * (window[3] - window[2] + 1), 2**60)
        if user < n_users:
            least_b, most_b, least_f, most_f = _spans(grid, options, gap, user)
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
    width = window[3] - window[2] + 1
    start = window[4] + (min(b, window[1]) - window[0]) * width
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
def _programme(grid: StepGrid, options: Options, gap: float, windows: Array, best: Array) -> None:
    """Set `options.taken`. `best` holds the most that the first k users can make of (b, f)."""
    best[0] = 0.0
    for user in range(options.taken.size):
        before, after = windows[user], windows[user + 1]
        for b in range(after[0], after[1] + 1):
            row = best[_row(after, b)]
            for f in range(row.size):
                row[f] = -math.inf
            for k in range(options.start[user], options.start[user + 1]):
                b_left = b - grid.bandwidth[options.choice[k]]
                if options.loss[k] <= gap and b_left >= before[0]:
                    shift = after[2] - grid.compute[options.choice[k]] - before[2]
                    _raise_to(row, best[_row(before, b_left)], shift, options.value[k])

    b, f = grid.total_bandwidth, grid.total_compute
    for user in range(options.taken.size - 1, -1, -1):
        before, most = windows[user], -math.inf
        for k in range(options.start[user], options.start[user + 1]):
            b_left = b - grid.bandwidth[options.choice[k]]
            f_left = min(f - grid.compute[options.choice[k]], before[3])
            if options.loss[k] <= gap and b_left >= before[0] and f_left >= before[2]:
                offer = best[_row(before, b_left)][f_left - before[2]] + options.value[k]
                if offer > most:
                    options.taken[user], most = k, offer
        b -= grid.bandwidth[options.choice[options.taken[user]]]
        f -= grid.compute[options.choice[options.taken[user]]]


def solve_exactly(grid: StepGrid, values: Array, max_cells: float = math.inf) -> Array:
    """For each environment, one choice for each user with the highest sum of `values` that fits.

    Choice 0 takes nothing and is worth 0. A value of minus infinity forbids a choice. An option
    that loses more at the best prices than a known solution does is in no optimum, so the dynamic
    programme leaves it out. Among optima, the last user takes the first choice, and so on back.
    Where the programme would still take over `max_cells`, that known solution stands.
    """
    choices, options = np.empty(values.shape[:2], np.int64), blank_options(*values.shape[1:])
    windows = np.empty((values.shape[1] + 1, 5), np.int64)
    for env, table in enumerate(values):
        gap = solve_one(grid.menu, table, options)
        if (cells := _frame(grid, options, gap, windows)) <= max_cells:
            _programme(grid, options, gap, windows, np.empty(cells))
        choices[env] = options.choice[options.taken]
    return choices


class Solver:
    """Exact within the table's limit. Beyond it, exact where that is quick, else by prices."""

    def __init__(self, menu: Menu, n_users: int) -> None:
        self._menu, self._max_cells = menu, math.inf
        self._grid: StepGrid | None = None
        with contextlib.suppress(TooLargeError):
            grid = grid_of(menu, n_users, math.inf)
            self._grid = (
                grid if max(grid.total_bandwidth, grid.total_compute) < _MAX_STEPS else None
            )
            if n_users * (grid.total_bandwidth + 1) * (grid.total_compute + 1) > MAX_TABLE_CELLS:
                self._max_cells = _QUICK_CELLS

    def __call__(self, values: Array) -> Array:
        if self._grid is None:
            return solve_by_prices(self._menu, values)
        return solve_exactly(self._grid, values, self._max_cells)
