"""Call a function on many jobs: in this process, on local cores or on a Dask cluster."""

import logging
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from aegis_agents.support.files import package_versions, without_build_tags
from aegis_agents.support.fingerprints import code_digest
from aegis_gym.scenario.limits import checked_count
from aegis_gym.support import threads
from aegis_gym.support.extras import import_extra

Job = tuple[Any, ...]
"""The function's arguments."""
_DASK_LOGGERS = ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio")


def checked_jobs(jobs: int) -> int:
    return threads.available_cores() if jobs == -1 else checked_count("jobs", jobs, 4096)


@cache
def _program() -> dict[str, str]:
    """What a worker must share with the command."""
    return {"aegis-gym code": code_digest()} | without_build_tags(package_versions())


def _call(
    number: int, expected: dict[str, str], folder: Path | None, function: Any, *job: Any
) -> Any:
    if odd := [name for name, one in _program().items() if expected.get(name, one) != one]:
        raise ValueError(f"a worker has other {', '.join(odd)} than this command; install the same")
    if folder:  # A local worker may be left from an earlier call.
        os.chdir(folder)
    with threads.one_thread():  # The other cores have workers of their own.
        return number, function(*job)


def _exit_with(parent_id: int) -> None:
    """On Windows, `os.getppid` goes on naming a parent that has ended. So we ask psutil."""
    import psutil

    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(parent_id)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    os._exit(1)


def _start_worker(parent_id: int) -> None:
    """Leave Ctrl-C to the command, and end when it does, even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with, args=(parent_id,), daemon=True).start()


@contextmanager
def _dask_logs_off() -> Iterator[None]:
    """Dask logs tracebacks for a lost connection, which we report in one line."""
    loggers = [logging.getLogger(name) for name in _DASK_LOGGERS]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def on_cores(
    function: Callable[..., Any], jobs: Sequence[Job], processes: int
) -> Iterator[tuple[int, Any]]:
    """Each job's number and result, as they finish."""
    from joblib import Parallel, delayed

    parallel = Parallel(
        max(2, min(processes, len(jobs))),
        return_as="generator_unordered",
        batch_size=1,
        max_nbytes=None,
        initializer=_start_worker,
        initargs=(os.getpid(),),
    )
    calls = (
        delayed(_call)(k, _program(), Path.cwd(), function, *job) for k, job in enumerate(jobs)
    )
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*tasks.*(cancelled|not used)", UserWarning)
            # joblib replaces a worker that has grown by 300 MB, and no job is lost by that.
            warnings.filterwarnings("ignore", "A worker stopped while some jobs", UserWarning)
            yield from parallel(calls)
    except BrokenExecutor:
        raise OSError(
            "a worker process died, from lack of memory or a crash in an agent; finished work "
            "is kept, and --jobs 1 shows where it was"
        ) from None


def _results_from(
    distributed: Any, client: Any, function: Callable[..., Any], jobs: Sequence[Job]
) -> Iterator[tuple[int, Any]]:
    if not client.nthreads():
        warnings.warn("the cluster has no workers yet; waiting", stacklevel=1)
    # As tasks, not scattered data, so that the scheduler can replace what a lost worker held.
    distinct = {id(part): part for job in jobs for part in job if isinstance(part, bytes)}
    sent = {key: client.submit(bytes, data) for key, data in distinct.items()}
    futures = {}
    for k, job in enumerate(jobs):
        parts = (sent.get(id(part), part) for part in job)
        futures[client.submit(_call, k, _program(), None, function, *parts, pure=False)] = k
    for future in distributed.as_completed(futures, loop=client.loop):
        number = futures.pop(future)
        try:
            result = future.result()
        except Exception as error:
            if future.status != "error":  # The job itself did not raise.
                raise ConnectionError from error
            result = number, error
        yield result


def on_cluster(
    function: Callable[..., Any], jobs: Sequence[Job], address: str
) -> Iterator[tuple[int, Any]]:
    """The same, with the exception as the result of a job that raised. Bytes travel only once."""
    distributed = import_extra("distributed", "cluster")
    with _dask_logs_off():
        try:
            client = distributed.Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise OSError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        with client:
            try:
                yield from _results_from(distributed, client, function, jobs)
            except Exception as error:
                if client.status == "running" and not isinstance(error, OSError):
                    raise
                raise OSError(
                    f"lost the Dask scheduler at {address}; finished work is kept"
                ) from None
