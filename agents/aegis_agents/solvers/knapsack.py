"""The exact solver: a multiple-choice knapsack with two capacities, by dynamic programming."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from aegis_gym.encoding.candidates import Menu
from aegis_gym.model.constants import CAPACITY_ROUNDING
from aegis_gym.support.compiling import Array, kernel

MAX_TABLE_CELLS = 50_000_000
"""Users x bandwidth steps x compute steps; a cell takes 8 bytes."""


class TooLargeError(ValueError):
    """The scenario is beyond the exact solver."""


class Grid(NamedTuple):
    """A menu in whole steps."""

    bandwidth: Array
    compute: Array
    total_bandwidth: int
    total_compute: int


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


def grid_of(menu: Menu, n_users: int) -> Grid:
    """Raises `TooLargeError`, before anything is allocated, if the table would be too large."""
    bandwidth, total_bandwidth = _in_steps(menu.bandwidth_hz, menu.total_bandwidth_hz, n_users)
    compute, total_compute = _in_steps(menu.compute_hz, menu.total_compute_hz, n_users)
    cells = n_users * (total_bandwidth + 1) * (total_compute + 1)
    if cells > MAX_TABLE_CELLS:
        raise TooLargeError(
            f"the exact solver would need {n_users:,} users x {total_bandwidth + 1:,} bandwidth "
            f"steps x {total_compute + 1:,} compute steps = {cells:,} cells; its limit is "
            f"{MAX_TABLE_CELLS:,}. Use fewer users, or levels with a larger common step"
        )
    return Grid(np.array(bandwidth), np.array(compute), total_bandwidth, total_compute)


@kernel
def _worth_trying(grid: Grid, values: Array) -> Array:
    """For each user, the choices that fit and beat every smaller one, rejection included."""
    worth = np.zeros(values.shape, np.bool_)
    for user in range(values.shape[0]):
        for choice in range(1, values.shape[1]):
            value, b, f = values[user, choice], grid.bandwidth[choice], grid.compute[choice]
            keep = value > 0 and b <= grid.total_bandwidth and f <= grid.total_compute
            other = choice - 1
            while keep and other > 0:
                smaller = grid.bandwidth[other] <= b and grid.compute[other] <= f
                keep = not (smaller and values[user, other] >= value)
                other -= 1
            worth[user, choice] = keep
    return worth


@kernel
def _raise_to(target: Array, source: Array, value: float) -> None:
    for k in range(target.size):
        offer = source[k] + value
        target[k] = offer if offer > target[k] else target[k]


@kernel
def _solve(grid: Grid, values: Array, choices: Array) -> None:
    worth = _worth_trying(grid, values)
    users = np.flatnonzero(worth.sum(axis=1))
    # best[k, b, f] is the most that the first k of `users` can make of b and f steps.
    best = np.empty((users.size + 1, grid.total_bandwidth + 1, grid.total_compute + 1))
    best[0] = 0.0
    for k, user in enumerate(users):
        options = np.flatnonzero(worth[user])
        for b in range(grid.total_bandwidth + 1):
            row = best[k + 1, b]
            for f in range(row.size):
                row[f] = best[k, b, f]
            for choice in options:
                if grid.bandwidth[choice] <= b:
                    source = best[k, b - grid.bandwidth[choice]]
                    _raise_to(row[grid.compute[choice] :], source, values[user, choice])

    b, f = grid.total_bandwidth, grid.total_compute
    for k in range(users.size - 1, -1, -1):
        user, most = users[k], best[k, b, f]
        for choice in np.flatnonzero(worth[user]):
            b_left, f_left = b - grid.bandwidth[choice], f - grid.compute[choice]
            if (
                b_left >= 0
                and f_left >= 0
                and best[k, b_left, f_left] + values[user, choice] > most
            ):
                choices[user], most = choice, best[k, b_left, f_left] + values[user, choice]
        b, f = b - grid.bandwidth[choices[user]], f - grid.compute[choices[user]]


@kernel
def solve_exactly(grid: Grid, values: Array) -> Array:
    """For each environment, one choice for each user with the highest sum of `values` that fits.

    Choice 0 takes nothing and is worth 0. A value of minus infinity forbids a choice.
    """
    choices = np.zeros(values.shape[:2], np.int64)
    for env in range(values.shape[0]):
        _solve(grid, values[env], choices[env])
    return choices
