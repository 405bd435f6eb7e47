"""Split a batch over plain Python threads; the kernels release the GIL.

numba's own `parallel=True` is avoided on purpose: its OpenMP layer aborts in a forked child and
competes with torch's, and its fallback layer cannot be entered from two threads.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import numpy as np

from aegis_gym.support.compiling import Array, any_int, fetch_and_add, helper

USERS_PER_THREAD = 1500
"""Below about this many user-slots of work, waking a thread costs more than it saves."""
_KEEPS_TO_ONE_THREAD = ContextVar("keeps_to_one_thread", default=False)


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def one_thread() -> Iterator[None]:
    """Batches that are made or decided within this keep to the calling thread."""
    token = _KEEPS_TO_ONE_THREAD.set(True)
    try:
        yield
    finally:
        _KEEPS_TO_ONE_THREAD.reset(token)


def useful_threads(num_envs: int, n_users: int) -> int:
    worthwhile = min(num_envs, num_envs * n_users // USERS_PER_THREAD)
    if worthwhile <= 1 or _KEEPS_TO_ONE_THREAD.get():
        return 1
    return min(worthwhile, available_cores())


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One pool for each process: a forked child inherits its parent's pool, but no threads."""
    return ThreadPoolExecutor(available_cores(), thread_name_prefix="aegis")


def in_background(work: Callable[..., None], *arguments: object) -> "Future[None]":
    return _pool(os.getpid()).submit(work, *arguments)


def together(threads: int, work: Callable[..., None], *arguments: object) -> None:
    """Call `work(*arguments)` on `threads` threads at once, this one included.

    Each call must take pieces from a common supply until none is left. Fixed shares would wait for
    the slowest core, and for the other threads to wake.
    """
    if threads <= 1:
        work(*arguments)
        return
    pool = _pool(os.getpid())
    others = [pool.submit(work, *arguments) for _ in range(threads - 1)]
    try:
        work(*arguments)
    except BaseException:
        wait(others)
        raise
    for other in others:
        if not other.cancel():  # One that has not woken yet would find nothing left.
            other.result()


def new_supply(threads: int) -> Array:
    """The counters behind `enrol` and `take`, each on a cache line of its own."""
    return np.zeros((threads + 1, 16), np.int64)


@helper
def enrol(supply: Array) -> int:
    """A number for this thread, from 0."""
    return fetch_and_add(supply[-1], any_int(1))


@helper
def take(supply: Array, thread: int, size: int, piece: int) -> tuple[int, int]:
    """The next piece of `range(size)` that no thread has taken, or an empty one.

    A thread works through its own share first, whose state is then still in its core's cache from
    the step before, and then helps with the others'.
    """
    threads = len(supply) - 1
    for turn in range(threads):
        share = (thread + turn) % threads
        start = size * share // threads + fetch_and_add(supply[share], piece)
        stop = min(start + piece, size * (share + 1) // threads)
        if start < stop:
            return start, stop
    return 0, 0
