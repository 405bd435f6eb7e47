"""Split a batch over plain Python threads; the kernels release the GIL.

numba's own `parallel=True` is avoided on purpose: its OpenMP layer aborts in a forked child and
competes with torch's, and its fallback layer cannot be entered from two threads.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache

USERS_PER_THREAD = 1500
"""Below about this many user-slots of work, waking a thread costs more than it saves."""


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def useful_threads(num_envs: int, n_users: int) -> int:
    worthwhile = min(num_envs, num_envs * n_users // USERS_PER_THREAD)
    return min(worthwhile, available_cores()) if worthwhile > 1 else 1


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One pool for each process: a forked child inherits its parent's pool, but no threads."""
    return ThreadPoolExecutor(available_cores(), thread_name_prefix="aegis")


def in_slices(work: Callable[..., None], size: int, threads: int, *arguments: object) -> None:
    """Call `work(*arguments, start, stop)` on `threads` slices that cover `range(size)`."""
    if threads <= 1:
        work(*arguments, 0, size)
        return
    edges = [size * k // threads for k in range(threads + 1)]
    pool = _pool(os.getpid())
    others = [pool.submit(work, *arguments, edges[k], edges[k + 1]) for k in range(1, threads)]
    try:
        work(*arguments, edges[0], edges[1])
    except BaseException:
        wait(others)
        raise
    for other in others:
        other.result()
