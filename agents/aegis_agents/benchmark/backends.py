"""Run jobs in this process, on local cores or on a Dask cluster. Records come as they finish."""

import pickle
import signal
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor

from aegis_agents.benchmark.episode import Assignment, Record, describe, play
from aegis_agents.benchmark.shipping import packed
from aegis_agents.support.fingerprints import code_digest
from aegis_gym.support.extras import import_extra

Job = tuple[Assignment, list[int]]


def _packages(jobs: Sequence[Job]) -> dict[int, bytes]:
    distinct = {id(assignment): assignment for assignment, _ in jobs}
    return {key: packed(assignment) for key, assignment in distinct.items()}


def _play_packed(package: bytes, seeds: list[int], expected_code: str) -> list[Record]:
    if code_digest() != expected_code:
        raise ValueError("a worker runs other aegis-gym code than this command; install the same")
    return play(pickle.loads(package), seeds)


def _leave_interrupts_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def in_process(jobs: Sequence[Job]) -> Iterator[Record]:
    for assignment, seeds in jobs:
        yield from play(assignment, seeds)


def on_cores(jobs: Sequence[Job], processes: int) -> Iterator[Record]:
    from joblib import Parallel, delayed

    packages = _packages(jobs)
    parallel = Parallel(
        processes,
        return_as="generator_unordered",
        batch_size=1,
        initializer=_leave_interrupts_to_the_parent,
    )
    calls = (delayed(_play_packed)(packages[id(one)], seeds, code_digest()) for one, seeds in jobs)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*tasks.*(cancelled|not used)", UserWarning)
            for records in parallel(calls):
                yield from records
    except BrokenExecutor:
        raise OSError(
            "a worker process died, from lack of memory or a crash in an agent; finished episodes "
            "are kept, and --jobs 1 shows which policy it was"
        ) from None


def on_cluster(jobs: Sequence[Job], address: str) -> Iterator[Record]:
    distributed = import_extra("distributed", "cluster")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        if not client.nthreads():
            warnings.warn(f"the cluster at {address} has no workers yet; waiting", stacklevel=1)
        # As tasks, not scattered data, so that the scheduler can replace what a lost worker held.
        packages = {key: client.submit(bytes, data) for key, data in _packages(jobs).items()}
        futures = {
            client.submit(_play_packed, packages[id(one)], seeds, code_digest(), pure=False): (
                one,
                seeds,
            )
            for one, seeds in jobs
        }
        for future in distributed.as_completed(futures, loop=client.loop):
            assignment, seeds = futures.pop(future)
            if future.cancelled():
                raise OSError(f"lost the Dask scheduler at {address}; finished episodes are kept")
            try:
                records = future.result()
            except Exception as error:
                records = [assignment.record(seed, error=describe(error)) for seed in seeds]
            yield from records
