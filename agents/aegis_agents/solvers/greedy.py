"""Greedy ways through a table of values: Algorithm 1, and serving users in a given order."""

import heapq
import math

import numpy as np

from aegis_gym.encoding.candidates import Menu
from aegis_gym.model.constants import fits
from aegis_gym.support.compiling import Array, kernel


@kernel
def _has_room(menu: Menu, choice: int, used_bandwidth_hz: float, used_compute_hz: float) -> bool:
    return fits(used_bandwidth_hz, menu.bandwidth_hz[choice], menu.total_bandwidth_hz) & fits(
        used_compute_hz, menu.compute_hz[choice], menu.total_compute_hz
    )


@kernel
def _best_with_room(
    menu: Menu, values: Array, floor: float, used_bandwidth_hz: float, used_compute_hz: float
) -> int:
    """The first choice of highest value above `floor` that still fits, or 0."""
    best = 0
    for choice in range(1, values.size):
        if values[choice] > floor and _has_room(menu, choice, used_bandwidth_hz, used_compute_hz):
            best, floor = choice, values[choice]
    return best


@kernel
def algorithm_1(menu: Menu, values: Array, min_improvement: float, max_updates: int) -> Array:
    """The choices that the paper's Algorithm 1 ends with, for a potential of per-user `values`.

    A user's first update is its best choice that fits, and room only shrinks afterwards, so no
    user updates twice and a best response only gets worse. Users therefore wait in a heap under
    their last known gain, and one is looked at again only when it comes up and no longer fits.
    """
    choices = np.zeros(values.shape[:2], np.int64)
    for env in range(values.shape[0]):
        waiting = []
        for user in range(values.shape[1]):
            best = _best_with_room(menu, values[env, user], min_improvement, 0.0, 0.0)
            if best > 0:
                waiting.append((-values[env, user, best], user, best))
        heapq.heapify(waiting)
        bandwidth_hz, compute_hz, updates = 0.0, 0.0, 0
        while waiting and updates < max_updates and _has_room(menu, 1, bandwidth_hz, compute_hz):
            _, user, choice = heapq.heappop(waiting)
            if _has_room(menu, choice, bandwidth_hz, compute_hz):
                choices[env, user] = choice
                bandwidth_hz += menu.bandwidth_hz[choice]
                compute_hz += menu.compute_hz[choice]
                updates += 1
                continue
            best = _best_with_room(
                menu, values[env, user], min_improvement, bandwidth_hz, compute_hz
            )
            if best:
                heapq.heappush(waiting, (-values[env, user, best], user, best))
    return choices


@kernel
def serve_in_order(menu: Menu, values: Array, priority: Array) -> Array:
    """By rising `priority`, each user takes the best choice of finite value that still fits."""
    choices = np.zeros(values.shape[:2], np.int64)
    for env in range(values.shape[0]):
        bandwidth_hz = compute_hz = 0.0
        for user in np.argsort(priority[env], kind="mergesort"):
            choice = _best_with_room(menu, values[env, user], -math.inf, bandwidth_hz, compute_hz)
            choices[env, user] = choice
            bandwidth_hz += menu.bandwidth_hz[choice]
            compute_hz += menu.compute_hz[choice]
    return choices
