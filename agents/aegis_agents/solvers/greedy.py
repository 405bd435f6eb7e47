"""Greedy ways through a table of values: Algorithm 1, and serving users in a given order."""

import math

import numpy as np

from aegis_gym.encoding.options import OptionArrays, OptionSet
from aegis_gym.model.capacity import admit, has_room
from aegis_gym.model.constants import Constants
from aegis_gym.support.compiling import Array, any_int, helper, lean_kernel
from aegis_gym.support.heap import heapify, pop, settle_top


@helper
def _fits(constants: Constants, options: OptionArrays, used_hz: Array, choice: int) -> bool:
    taken_hz = options.bandwidth_hz[choice], options.compute_hz[choice]
    return has_room(constants, used_hz, options.server[choice], *taken_hz)


@helper
def _take(constants: Constants, options: OptionArrays, used_hz: Array, choice: int) -> bool:
    taken_hz = options.bandwidth_hz[choice], options.compute_hz[choice]
    return admit(constants, used_hz, options.server[choice], *taken_hz)


@helper
def _best_that_fits(
    constants: Constants, options: OptionArrays, used_hz: Array, values: Array, floor: float
) -> int:
    """The first option of highest value above `floor` that still fits, or 0."""
    best = 0
    for choice in range(1, values.size):
        if values[choice] > floor and _fits(constants, options, used_hz, choice):
            best, floor = choice, values[choice]
    return best


@lean_kernel
def _algorithm_1(
    constants: Constants,
    options: OptionArrays,
    values: Array,
    min_improvement: float,
    max_updates: int,
    used: Array,
    heap: Array,
    keys: Array,
    choices: Array,
) -> None:
    smallest = any_int(1)
    for env in range(values.shape[0]):
        table, chosen, used_hz, waiting, updates = values[env], choices[env], used[env], 0, 0
        for user in range(chosen.size):
            chosen[user] = _best_that_fits(
                constants, options, used_hz, table[user], min_improvement
            )
            heap[waiting], keys[user] = user, -table[user, chosen[user]]
            waiting += chosen[user] > 0
        heapify(heap, keys, waiting)
        while waiting and updates < max_updates:
            if constants.n_servers == 1 and not _fits(constants, options, used_hz, smallest):
                break
            user = heap[0]
            if _take(constants, options, used_hz, chosen[user]):
                updates += 1
            else:
                chosen[user] = _best_that_fits(
                    constants, options, used_hz, table[user], min_improvement
                )
                if chosen[user]:
                    keys[user] = -table[user, chosen[user]]
                    settle_top(heap, keys, waiting)
                    continue
            pop(heap, keys, waiting)
            waiting -= 1
        for user in heap[:waiting]:
            chosen[user] = 0


def _nothing_used(options: OptionSet, values: Array) -> Array:
    return np.zeros((len(values), options.constants.n_servers, 2))


def algorithm_1(options: OptionSet, values: Array) -> Array:
    """The choices that the paper's Algorithm 1 ends with, for a potential of per-user `values`.

    A user's first update is its best option that fits, and room only shrinks afterwards, so no
    user updates twice and a best response only gets worse. Users therefore wait in a heap under
    their last known gain, and one is looked at again only when it comes up and no longer fits.
    """
    choices, n_users = np.empty(values.shape[:2], np.int64), values.shape[1]
    settings = options.scenario.scheduler
    _algorithm_1(
        options.constants,
        options.arrays,
        values,
        settings.min_improvement,
        settings.max_updates or max(120, math.ceil(1.2 * n_users)),
        _nothing_used(options, values),
        np.empty(n_users, np.int64),
        np.empty(n_users),
        choices,
    )
    return choices


@lean_kernel
def _serve_in_order(
    constants: Constants,
    options: OptionArrays,
    values: Array,
    order: Array,
    used: Array,
    choices: Array,
) -> None:
    for env in range(values.shape[0]):
        for user in order[env]:
            choice = _best_that_fits(constants, options, used[env], values[env, user], -math.inf)
            choices[env, user] = choice
            _take(constants, options, used[env], choice)


def serve_in_order(options: OptionSet, values: Array, priority: Array) -> Array:
    """By rising `priority`, each user takes the best option of finite value that still fits."""
    choices, used_hz = np.empty(values.shape[:2], np.int64), _nothing_used(options, values)
    order = np.argsort(priority, axis=1, kind="stable")
    _serve_in_order(options.constants, options.arrays, values, order, used_hz, choices)
    return choices
