"""Split assignments into jobs, and run those here or in other processes."""

import warnings
from collections.abc import Container, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from aegis_agents.benchmark.running import backends
from aegis_agents.benchmark.running.assignments import (
    Assignment,
    Key,
    packaged,
    run_assignments,
    run_in_worker,
)
from aegis_agents.benchmark.running.recorder import Record, RecordingOptions
from aegis_agents.benchmark.settings import Setting
from aegis_agents.catalogue import BOUND
from aegis_agents.support.user_objects.copying import Snapshot
from aegis_gym.episodes import batches
from aegis_gym.scenario import Scenario
from aegis_gym.support.threads import available_cores
from aegis_gym.support.user_code.errors import describe

_SEEDS_IN_A_JOB = 5
_JOBS_FOR_A_PROCESS = 6
_EPISODES_WORTH_A_PROCESS = 40
_DEFAULT_MAX_PROCESSES = 8


class Job(NamedTuple):
    """Assignments of one setting, on the same seeds."""

    assignments: list[Assignment]
    seeds: Sequence[int]

    @property
    def size(self) -> int:
        return sum(one.setting[0] for one in self.assignments)


@dataclass(frozen=True)
class Work:
    """All the episodes of a study, and where to run them."""

    assignments: Sequence[Assignment]
    scenarios: Mapping[Setting, Scenario]
    seeds: range
    recording: Snapshot[RecordingOptions]
    processes: int | None
    cluster: str | None

    def _jobs(self, assignments: list[Assignment], wanted: Container[Key], least: int) -> list[Job]:
        """Batches come first, as they take longest. Their seeds follow from the study alone, so no
        result depends on the number of processes or on where a run was stopped."""
        blocks: dict[Any, list[Assignment]] = {}
        alone: list[Job] = []
        for one in assignments:
            seeds = [seed for seed in self.seeds if one.key(seed) in wanted]
            if one.together:
                for block in batches(self.seeds, self.scenarios[one.setting]):
                    if not set(block).isdisjoint(seeds):
                        blocks.setdefault((one.setting, block), []).append(one)
            else:
                starts = range(0, len(seeds), _SEEDS_IN_A_JOB)
                alone += [Job([one], seeds[k : k + _SEEDS_IN_A_JOB]) for k in starts]
        size = max(1, sum(map(len, blocks.values())) // least)  # They draw their worlds once.
        together: list[Job] = [
            Job(some[k : k + size], block)
            for (_, block), some in blocks.items()
            for k in range(0, len(some), size)
        ]
        together.sort(key=lambda job: -job.size)
        return together + alone

    def _here(self, jobs: list[Job]) -> Iterator[Record]:
        for some, seeds in jobs:
            yield from run_assignments(some, seeds, self.recording)

    def _elsewhere(self, jobs: list[Job], processes: int) -> Iterator[Record]:
        if (
            not self.cluster
        ):  # On a first run, one worker compiles policies while another simulates.
            kinds = {one.name: one for some, _ in jobs for one in some}
            early = next((job for job in jobs if job.assignments[0].name == BOUND), jobs[0])
            later = (job for job in jobs if job is not early)
            jobs = [Job(list(kinds.values()), ()), early, *later]
        groups = {tuple(map(id, some)): some for some, _ in jobs}
        packages = {key: packaged(some, self.recording) for key, some in groups.items()}
        work = [(packages[tuple(map(id, some))], seeds) for some, seeds in jobs]
        if self.cluster:
            answers = backends.on_cluster(run_in_worker, work, self.cluster)
        else:
            answers = backends.on_cores(run_in_worker, work, processes)
        returned = []
        for number, answer in answers:
            if isinstance(answer, Exception):
                (some, seeds), error = jobs[number], describe(answer)
                answer = [one.record(seed, error=error) for one in some for seed in seeds]
            if answer is None:
                returned.append(jobs[number])
            yield from answer or ()
        if names := sorted({one.name for job in returned for one in job.assignments}):
            warnings.warn(
                f"running {', '.join(names)} in this process, since your functions are not the "
                "same in a worker. They may read a value that was set on an installed module, or a "
                "file that only this machine has",
                stacklevel=1,
            )
        yield from self._here(returned)

    def records(self, wanted: set[Key]) -> Generator[Record, None, None]:
        """At least the `wanted` ones, as they finish."""
        can_travel = [
            not (one.snapshot.uncopied or self.recording.uncopied) for one in self.assignments
        ]
        anywhere, here = (
            [one for one, can in zip(self.assignments, can_travel, strict=True) if can == side]
            for side in (True, False)
        )
        if (processes := self.processes) is None:
            worthwhile = len(wanted) // _EPISODES_WORTH_A_PROCESS
            processes = max(1, min(available_cores(), _DEFAULT_MAX_PROCESSES, worthwhile))
        jobs = self._jobs(
            anywhere, wanted, _JOBS_FOR_A_PROCESS * (64 if self.cluster else processes)
        )
        is_elsewhere = jobs and (self.cluster or processes > 1)
        yield from self._elsewhere(jobs, processes) if is_elsewhere else self._here(jobs)
        yield from self._here(self._jobs(here, wanted, 1))
