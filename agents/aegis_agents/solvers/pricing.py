"""A nearly best choice by putting a price on each capacity. Its time grows linearly with users.

At any prices, the users' best values less what they pay, plus the prices of both totals, are at
least the optimum. The lowest such sum nearly picks it, and a few swaps use what room is left.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aegis_agents.solvers.levels import ServerLevels
from aegis_gym.model.capacity import CAPACITY_ROUNDING
from aegis_gym.support.compiling import Array, helper, lean_kernel
from aegis_gym.support.heap import heapify, pop

_SEARCH_STEPS = 70
_FULL = 1 + CAPACITY_ROUNDING
_LEAST_LIMIT = 1e-9
_MOVES = 48
"""How many of the options that lose least at the prices may take part in swaps."""


class Shortlist(NamedTuple):
    """The choices that are worth trying, user after user. Each user's first is the rejection."""

    start: Array
    """Where each user's begin, and where the last one's end."""
    choice: Array
    user: Array
    value: Array
    bandwidth: Array
    compute: Array
    """As shares of the totals."""
    loss: Array
    """How far below the user's best it is at the prices."""
    taken: Array
    """For each user, an option."""
    prices: Array
    """Of both whole totals."""
    moves: Array
    spare: Array
    """Room to work in."""


def blank_shortlist(n_users: int, n_choices: int) -> Shortlist:
    value, bandwidth, compute, loss = np.empty((4, n_users * n_choices))
    choice, user, moves = np.empty((3, n_users * n_choices), np.int64)
    start, taken = np.empty(n_users + 1, np.int64), np.empty(n_users, np.int64)
    prices, spare = np.empty(2), np.empty(n_choices)
    return Shortlist(
        start, choice, user, value, bandwidth, compute, loss, taken, prices, moves, spare
    )


@helper
def _gather(levels: ServerLevels, values: Array, shortlist: Shortlist) -> None:
    """Keep the choices that fit and beat every smaller one, rejection included."""
    count, width, best = 0, levels.compute_levels, shortlist.spare
    for user in range(values.shape[0]):
        shortlist.start[user], column = count, -1
        for choice in range(values.shape[1]):
            smaller = best[choice - width] if choice > width else 0.0
            smaller = max(smaller, best[choice - 1]) if column > 0 else smaller
            value = values[user, choice] if choice else 0.0
            best[choice] = max(smaller, value)
            column = column + 1 if column + 1 < width else 0
            if choice == 0 or value > smaller:
                shortlist.choice[count], shortlist.user[count] = choice, user
                shortlist.value[count] = value
                shortlist.bandwidth[count] = levels.bandwidth_hz[choice] / levels.total_bandwidth_hz
                shortlist.compute[count] = levels.compute_hz[choice] / levels.total_compute_hz
                count += max(shortlist.bandwidth[count], shortlist.compute[count]) <= _FULL
    shortlist.start[values.shape[0]] = count


@helper
def _demand(shortlist: Shortlist, for_bandwidth: float, for_compute: float) -> tuple[float, ...]:
    """Let each user take its best option at these prices: the sum's bound, and the shares used."""
    bound, bandwidth, compute = (for_bandwidth + for_compute) * _FULL, 0.0, 0.0
    for user in range(shortlist.taken.size):
        best, most = shortlist.start[user], 0.0
        for k in range(best + 1, shortlist.start[user + 1]):
            paid = for_bandwidth * shortlist.bandwidth[k] + for_compute * shortlist.compute[k]
            better = shortlist.value[k] - paid > most
            best, most = (k, shortlist.value[k] - paid) if better else (best, most)
        shortlist.taken[user] = best
        bound += most
        bandwidth += shortlist.bandwidth[best]
        compute += shortlist.compute[best]
    return bound, bandwidth, compute


@helper
def _search(shortlist: Shortlist) -> tuple[float, float]:
    """The two prices with the lowest bound, by the ellipsoid method."""
    x = y = best_x = best_y = xx = xy = yy = 0.0
    lowest = math.inf
    for step in range(_SEARCH_STEPS):
        if min(x, y) < 0:
            slope_x, slope_y = (-1.0, 0.0) if x < y else (0.0, -1.0)
        else:
            bound, bandwidth, compute = _demand(shortlist, x, y)
            slope_x, slope_y = _FULL - bandwidth, _FULL - compute
            if bound < lowest:
                lowest, best_x, best_y = bound, x, y
            if step == 0:  # No price can pass the bound at none.
                if min(slope_x, slope_y) >= 0:
                    break
                xx = yy = bound**2
        along_x, along_y = xx * slope_x + xy * slope_y, xy * slope_x + yy * slope_y
        reach = slope_x * along_x + slope_y * along_y
        if not reach > (1e-5 * lowest) ** 2:
            break
        along_x, along_y = along_x / math.sqrt(reach), along_y / math.sqrt(reach)
        x, y = x - along_x / 3, y - along_y / 3
        xx = 4 / 3 * (xx - 2 / 3 * along_x**2)
        xy = 4 / 3 * (xy - 2 / 3 * along_x * along_y)
        yy = 4 / 3 * (yy - 2 / 3 * along_y**2)
    return best_x, best_y


@helper
def _change(shortlist: Shortlist, k: int) -> tuple[float, float, float]:
    """What it adds to the value and to both shares if option k's user moves to it."""
    now = shortlist.taken[shortlist.user[k]]
    return (
        shortlist.value[k] - shortlist.value[now],
        shortlist.bandwidth[k] - shortlist.bandwidth[now],
        shortlist.compute[k] - shortlist.compute[now],
    )


@helper
def _best_swap(
    shortlist: Shortlist, moves: Array, bandwidth: float, compute: float
) -> tuple[int, int, int]:
    """The one, two or three of `moves` that gain most and fit, one repeated if they are fewer;
    -1 if none gain. Only the first few are tried in threes."""
    best, most = (-1, -1, -1), 1e-12
    for i in range(moves.size):
        gain_1, bandwidth_1, compute_1 = _change(shortlist, moves[i])
        for j in range(i + 1):
            if j < i and shortlist.user[moves[i]] == shortlist.user[moves[j]]:
                continue
            gain_2, bandwidth_2, compute_2 = (
                _change(shortlist, moves[j]) if j < i else (0.0, 0.0, 0.0)
            )
            for k in range(0 if i < _MOVES // 3 and j < i else j, j + 1):
                third = shortlist.user[moves[k]]
                if k < j and third in (shortlist.user[moves[i]], shortlist.user[moves[j]]):
                    continue
                gain, more_b, more_f = _change(shortlist, moves[k]) if k < j else (0.0, 0.0, 0.0)
                fits = (bandwidth + bandwidth_1 + bandwidth_2 + more_b <= _FULL) & (
                    compute + compute_1 + compute_2 + more_f <= _FULL
                )
                if fits & (gain + gain_1 + gain_2 > most):
                    best, most = (moves[i], moves[j], moves[k]), gain + gain_1 + gain_2
    return best


@helper
def _make_fit(
    shortlist: Shortlist, count: int, bandwidth: float, compute: float
) -> tuple[float, ...]:
    """Go through the `count` heaped moves by rising loss. While a total is passed, make those that
    lessen that; then those that gain and fit. The shares used, and the moves left in the heap."""
    floor = max(0, count - _MOVES)
    while count > floor or (count > 0 and max(bandwidth, compute) > _FULL):
        k = pop(shortlist.moves, shortlist.loss, count)
        count -= 1
        gain, more_b, more_f = _change(shortlist, k)
        before = max(bandwidth - _FULL, 0.0) + max(compute - _FULL, 0.0)
        after = max(bandwidth + more_b - _FULL, 0.0) + max(compute + more_f - _FULL, 0.0)
        if (after < before and max(more_b, more_f) <= 0) or (after == 0 and gain > 0):
            shortlist.taken[shortlist.user[k]] = k
            bandwidth, compute = bandwidth + more_b, compute + more_f
            floor = max(0, count - _MOVES)
    return bandwidth, compute, float(count)


@helper
def _now(shortlist: Shortlist, k: int) -> int:
    return shortlist.taken[shortlist.user[k]]


@lean_kernel
def solve_one(levels: ServerLevels, values: Array, shortlist: Shortlist) -> float:
    """Fill in `shortlist`, with a feasible `taken`; how far below the optimum that can be."""
    _gather(levels, values, shortlist)
    for_bandwidth, for_compute = _search(shortlist)
    shortlist.prices[0], shortlist.prices[1] = for_bandwidth, for_compute
    bound, bandwidth, compute = _demand(shortlist, for_bandwidth, for_compute)
    count = 0
    for k in range(shortlist.start[-1]):
        gain, more_b, more_f = _change(shortlist, k)
        shortlist.loss[k] = for_bandwidth * more_b + for_compute * more_f - gain
        shortlist.moves[count] = k
        count += k != _now(shortlist, k)
    heapify(shortlist.moves, shortlist.loss, count)
    bandwidth, compute, left = _make_fit(shortlist, count, bandwidth, compute)
    # The moves that were looked at lie behind the heap, the first one last. Each may be undone.
    first = int(left)
    moves = shortlist.moves[first:]
    size = count - first
    for k in range(size // 2):
        moves[k], moves[size - 1 - k] = moves[size - 1 - k], moves[k]
    size = min(size, _MOVES)
    for _round in range(_MOVES):
        for k in range(size):
            if moves[k] == _now(shortlist, moves[k]):
                moves[k] = _cheapest_other(shortlist, moves[k])
        swap = _best_swap(shortlist, moves[:size], bandwidth, compute)
        if swap[0] < 0:
            break
        for k in swap:
            _, more_b, more_f = _change(shortlist, k)
            shortlist.taken[shortlist.user[k]] = k
            bandwidth, compute = bandwidth + more_b, compute + more_f
    gap = bound * (1 + 1e-9)
    for user in range(shortlist.taken.size):
        gap -= shortlist.value[shortlist.taken[user]]
    return gap


@helper
def _cheapest_other(shortlist: Shortlist, taken: int) -> int:
    user, best = shortlist.user[taken], taken
    for k in range(shortlist.start[user], shortlist.start[user + 1]):
        if k != taken and (best == taken or shortlist.loss[k] < shortlist.loss[best]):
            best = k
    return best


def _solved(
    levels: ServerLevels, values: Array, compute_limits: Array | None
) -> Iterator[tuple[Shortlist, float]]:
    """Each environment's solution in turn, and the share of the compute that it could use."""
    shortlist = blank_shortlist(*values.shape[1:])
    for env, table in enumerate(values):
        limit, own = 1.0, levels
        if compute_limits is not None:
            limit = max(float(compute_limits[env]), _LEAST_LIMIT)
            own = levels._replace(total_compute_hz=limit * levels.total_compute_hz)
        solve_one(own, table, shortlist)
        yield shortlist, limit


def solve_by_prices(
    levels: ServerLevels, values: Array, compute_limits: Array | None = None
) -> Array:
    """As `solve_exactly`, for any levels and any number of users, but not quite exactly.
    `compute_limits` has, for each environment, the share of the compute that may be granted."""
    choices = np.empty(values.shape[:2], np.int64)
    for env, (shortlist, _limit) in enumerate(_solved(levels, values, compute_limits)):
        choices[env] = shortlist.choice[shortlist.taken]
    return choices


def prices_of(levels: ServerLevels, values: Array, compute_limits: Array | None = None) -> Array:
    """For each environment, what all bandwidth and all compute are worth at the margin."""
    prices = np.empty((len(values), 2))
    for env, (shortlist, limit) in enumerate(_solved(levels, values, compute_limits)):
        prices[env] = shortlist.prices / (1, limit)
    return prices
