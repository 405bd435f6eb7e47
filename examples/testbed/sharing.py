"""One processor that runs all jobs block by block.

Background work goes first. Then the next block is that of the task with the least time so far,
divided by its share. So the tasks get time in proportion to their shares, and the processor never
waits while there is work, even if the shares add up to less than 1.
"""

import itertools
import operator
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from resnets import Block, run_blocks


@dataclass(eq=False)
class Job:
    blocks: Iterator[Block]
    value: Any
    """The input of the next block, and in the end the result."""
    share: float | None
    """None marks background work."""
    limit_s: float = float("inf")
    """It ends after the block in which it has run this long."""
    own_s: float = 0.0
    behind_tasks_s: float = 0.0
    behind_background_s: float = 0.0
    virtual_s: float = 0.0
    arrived_at: float = 0.0
    error: Exception | None = None
    done: threading.Event = field(default_factory=threading.Event)


def task_job(blocks: Sequence[Block], payload: bytes, share: float) -> Job:
    return Job(iter(blocks), payload, share)


def background_job(blocks: Sequence[Block], seconds: float) -> Job:
    return Job(itertools.cycle(blocks), None, None, limit_s=seconds)


class Processor:
    def __init__(self) -> None:
        self._jobs: list[Job] = []
        self._changed = threading.Condition()

    def submit(self, job: Job) -> None:
        with self._changed:
            # A task that comes late must not claim the time before it came.
            tasks = [other for other in self._jobs if other.share is not None]
            job.virtual_s = min((task.virtual_s for task in tasks), default=0.0)
            job.arrived_at = time.perf_counter()
            self._jobs.append(job)
            self._changed.notify()

    def run_next_block(self) -> None:
        """It waits until there is a job."""
        with self._changed:
            self._changed.wait_for(lambda: self._jobs)
            job = min(self._jobs, key=lambda job: (job.share is not None, job.virtual_s))
        started_at = time.perf_counter()
        block = next(job.blocks)
        try:
            job.value = run_blocks([block], job.value)
        except Exception as error:  # A damaged input ends only its own task.
            job.error = error
        with self._changed:
            self._account(job, started_at, time.perf_counter())
            # The blocks of background work never end, so they have no length and count as 1.
            has_more = operator.length_hint(job.blocks, 1) > 0
            if job.error or job.own_s >= job.limit_s or not has_more:
                self._jobs.remove(job)
                job.done.set()

    def _account(self, job: Job, started_at: float, ended_at: float) -> None:
        job.own_s += ended_at - started_at
        if job.share is not None:
            job.virtual_s += (ended_at - started_at) / job.share
        for waiting in self._jobs:
            if waiting is job:
                continue
            waited_s = ended_at - max(started_at, waiting.arrived_at)
            if job.share is None:
                waiting.behind_background_s += waited_s
            else:
                waiting.behind_tasks_s += waited_s
