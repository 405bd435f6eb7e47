"""Greedy ways through a table of values: Algorithm 1, and serving users in a given order."""

import math

import numpy as np

from aegis_gym.encoding.candidates import Menu
from aegis_gym.model.constants import fits
from aegis_gym.support.compiling import Array, any_int, helper, lean_kernel
from aegis_gym.support.heap import heapify, pop, settle_top


@helper
def _has_room(menu: Menu, choice: int, used_bandwidth_hz: float, used_compute_hz: float) -> bool:
    return fits(used_bandwidth_hz, menu.bandwidth_hz[choice], menu.total_bandwidth_hz) & fits(
        used_compute_hz, menu.compute_hz[choice], menu.total_compute_hz
    )


@helper
def _best_with_room(
    menu: Menu, values: Array, floor: float, used_bandwidth_hz: float, used_compute_hz: float
) -> int:
    """The first choice of highest value above `floor` that still fits, or 0."""
    best = 0
    for choice in range(1, values.size):
        if values[choice] > floor and _has_room(menu, choice, used_bandwidth_hz, used_compute_hz):
            best, floor = choice, values[choice]
    return best


@lean_kernel
def _algorithm_1(
    menu: Menu, values: Array, limits: tuple[float, int], heap: Array, keys: Array, choices: Array
) -> None:
    (min_improvement, max_updates), smallest = limits, any_int(1)
    for env in range(values.shape[0]):
        table, chosen, waiting = values[env], choices[env], 0
        bandwidth_hz, compute_hz, updates = 0.0, 0.0, 0
        for user in range(chosen.size):
            chosen[user] = _best_with_room(menu, table[user], min_improvement, 0.0, 0.0)
            heap[waiting], keys[user] = user, -table[user, chosen[user]]
            waiting += chosen[user] > 0
        heapify(heap, keys, waiting)
        while waiting and updates < max_updates:
            if not _has_room(menu, smallest, bandwidth_hz, compute_hz):
                break
            user = heap[0]
            if _has_room(menu, chosen[user], bandwidth_hz, compute_hz):
                bandwidth_hz += menu.bandwidth_hz[chosen[user]]
                compute_hz += menu.compute_hz[chosen[user]]
                updates += 1
            else:
                chosen[user] = _best_with_room(
                    menu, table[user], min_improvement, bandwidth_hz, compute_hz
                )
                if chosen[user]:
                    keys[user] = -table[user, chosen[user]]
                    settle_top(heap, keys, waiting)
                    continue
            pop(heap, keys, waiting)
            waiting -= 1
        for user in heap[:waiting]:
            chosen[user] = 0


def algorithm_1(menu: Menu, values: Array, min_improvement: float, max_updates: int) -> Array:
    """The choices that the paper's Algorithm 1 ends with, for a potential of per-user `values`.

    A user's first update is its best choice that fits, and room only shrinks afterwards, so no
    user updates twice and a best response only gets worse. Users therefore wait in a heap under
    their last known gain, and one is looked at again only when it comes up and no longer fits.
    """
    choices, n_users = np.empty(values.shape[:2], np.int64), values.shape[1]
    heap, keys = np.empty(n_users, np.int64), np.empty(n_users)
    _algorithm_1(menu, values, (min_improvement, max_updates), heap, keys, choices)
    return choices


@lean_kernel
def _serve_in_order(menu: Menu, values: Array, order: Array, choices: Array) -> None:
    for env in range(values.shape[0]):
        bandwidth_hz = compute_hz = 0.0
        for user in order[env]:
            choice = _best_with_room(menu, values[env, user], -math.inf, bandwidth_hz, compute_hz)
            choices[env, user] = choice
            bandwidth_hz += menu.bandwidth_hz[choice]
            compute_hz += menu.compute_hz[choice]


def serve_in_order(menu: Menu, values: Array, priority: Array) -> Array:
    """By rising `priority`, each user takes the best choice of finite value that still fits."""
    choices = np.empty(values.shape[:2], np.int64)
    _serve_in_order(menu, values, np.argsort(priority, axis=1, kind="stable"), choices)
    return choices
