"""A study: policies x settings x matched seeds."""

import json
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from aegis_agents.benchmark.loading.entries import run_of
from aegis_agents.benchmark.loading.rows import Entry
from aegis_agents.benchmark.loading.sources import named
from aegis_agents.benchmark.results import folder as results
from aegis_agents.benchmark.results.journal import Journal
from aegis_agents.benchmark.results.presentation import presented, stated_directions
from aegis_agents.benchmark.running import backends, places
from aegis_agents.benchmark.running.assignments import (
    Assignment,
    Key,
    TheBound,
    key_of,
    run_assignments,
    run_serialised,
)
from aegis_agents.benchmark.running.recorder import FURTHER_METRICS, LOST, Record, RecordingOptions
from aegis_agents.benchmark.running.serialisation import serialise
from aegis_agents.benchmark.settings import SettingGrid
from aegis_agents.catalogue import REFERENCE, BuiltIn
from aegis_agents.policy import NotApplicableError
from aegis_agents.support import files
from aegis_agents.support.fingerprints import code_digest, data_digest
from aegis_agents.support.progress import Show
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.limits import checked_count
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.simulation.simulator import batches
from aegis_gym.support.digests import digest
from aegis_gym.support.errors import describe
from aegis_gym.support.threads import available_cores
from aegis_gym.traces.summary import summaries_of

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
        return sum(one.scenario.n_users for one in self.assignments)


def seed_range(first: int, count: int) -> range:
    if not isinstance(first, int) or first < 0:
        raise ValueError(f"the first seed must be a whole number from 0, got {first!r}")
    seeds = range(first, first + checked_count("the number of seeds", count, FIRST_TRAINING_SEED))
    if seeds[-1] >= FIRST_TRAINING_SEED:
        warnings.warn(
            f"seeds from {FIRST_TRAINING_SEED:,} up are for training and tuning; "
            "do not publish results on them",
            stacklevel=3,
        )
    return seeds


def entries_of(
    sources: Sequence[Any] | Mapping[str, Any],
    grid: SettingGrid,
    optional: bool = False,
    may_skip: bool = False,
) -> list[Entry]:
    """With `optional`, built-ins that do not apply are left out with a warning. With
    `may_skip`, an agent leaves out the settings that it was not built for."""
    entries, left_out = [], defaultdict[str, list[str]](list)
    methods = named(sources)
    grid.check_swept_policies(list(methods))
    for name, runs in methods.items():
        try:
            parameters = grid.parameters_of(name)
            made = [
                run_of(name, k, one, grid.scenarios, may_skip, parameters)
                for k, one in enumerate(runs)
            ]
            entries.append(Entry(name, made))
        except NotApplicableError as error:
            if not (optional and isinstance(runs[0], BuiltIn)) or any(parameters.values()):
                raise ValueError(f"{name}: {error}") from None
            left_out[str(error)].append(name)
    for reason, names in left_out.items():
        each = " (each for this reason)" if len(names) > 1 else ""
        warnings.warn(f"leaving out {', '.join(names)}{each}: {reason}", stacklevel=3)
    if not entries:
        raise ValueError("there is no policy to evaluate")
    return entries


def _trace_summaries(scenarios: Sequence[Scenario]) -> list[dict[str, Any]]:
    """What was read from each trace, once for all the settings that share it."""
    found = (pair for scenario in scenarios for pair in summaries_of(scenario).items())
    distinct = dict.fromkeys((name, *lines) for name, lines in found)
    return [{"name": name, "lines": lines} for name, *lines in distinct]


@dataclass(frozen=True)
class Study:
    entries: Sequence[Entry]
    grid: SettingGrid
    seeds: range
    recording: RecordingOptions = field(default_factory=RecordingOptions)
    measures_digest: str = ""
    suite: int | None = None
    """The suite's version, if the grid is the suite."""
    reference: str | None = None
    headline: str | None = None
    shown: Sequence[str] = ()
    arguments: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def description(self) -> dict[str, Any]:
        """What run.json holds."""
        scenarios = list(self.grid.scenarios.values())
        dumps = [one.model_dump(mode="json") for one in scenarios]
        further = list(FURTHER_METRICS)
        if any(one.tasks.trace or one.tasks.process for one in scenarios):
            further.append(LOST)
        if self.recording.with_places:
            further += places.metric_names(scenarios)
        record = {
            "format_version": results.FORMAT_VERSION,
            "scenario": dumps[0],
            "settings": list(self.grid.scenarios),
            "columns": self.grid.columns,
            "changes": [files.changed(dumps[0], one) for one in dumps],
            "seeds": {"first": self.seeds.start, "count": len(self.seeds)},
            "policies": {entry.name: entry.facts() for entry in self.entries},
            "agents": {
                entry.name: [
                    {"source": run.source, "played": run.played, "log": run.log}
                    for run in entry.runs
                ]
                for entry in self.entries
                if entry.runs[0].played
            },
            "further_metrics": [*further, *self.recording.measures],
            "offloading": self.recording.with_places,
            "traces": _trace_summaries(scenarios),
            "log_tasks": self.recording.log_tasks,
            "suite": self.suite,
            "reference": REFERENCE,
            "headline": None,
            "directions": stated_directions(self.recording.measures),
            "show": [],
            "digests": {
                "code": code_digest(),
                "scenarios": digest([json.dumps(dumps).encode()]),
                "scenario_data": digest(data_digest(one).encode() for one in scenarios),
                "measures": self.measures_digest,
            },
            "arguments": self.arguments,
            "versions": files.package_versions(),
            "failures": [],
        }
        names = [entry.name for entry in self.entries]
        record = presented(record, names, self.reference, self.headline, self.shown)
        return json.loads(json.dumps(record, default=str))

    def default_folder(self) -> Path:
        """The same for the same study, and another for any other."""
        identity = {key: self.description[key] for key in results.IDENTITY}
        return Path("results", digest([json.dumps(identity).encode()])[:8])

    def _assignments(self, portable: bool | None = None) -> list[Assignment]:
        runs = [run for entry in self.entries for run in entry.runs]
        return [one for run in runs if portable in (None, run.portable) for one in run.assignments]

    def _jobs(self, assignments: list[Assignment], done: set[Key], least: int) -> list[Job]:
        """Batches come first, as they take longest. Their seeds follow from the study alone, so no
        result depends on the number of processes or on where a run was stopped."""
        blocks: dict[Any, list[Assignment]] = {}
        alone: list[Job] = []
        for one in assignments:
            seeds = [seed for seed in self.seeds if one.key(seed) not in done]
            if one.together:
                for block in batches(self.seeds, one.scenario):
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

    def _elsewhere(self, jobs: list[Job], processes: int, cluster: str | None) -> Iterator[Record]:
        if not cluster:  # On a first run, one worker compiles policies while another simulates.
            kinds = {one.name: one for some, _ in jobs for one in some}
            early = next((job for job in jobs if isinstance(job.assignments[0], TheBound)), jobs[0])
            jobs = [
                Job(list(kinds.values()), ()),
                early,
                *(job for job in jobs if job is not early),
            ]
        groups = {tuple(map(id, some)): some for some, _ in jobs}
        packages = {key: serialise((some, self.recording)) for key, some in groups.items()}
        work = [(packages[tuple(map(id, some))], seeds) for some, seeds in jobs]
        if cluster:
            answers = backends.on_cluster(run_serialised, work, cluster)
        else:
            answers = backends.on_cores(run_serialised, work, processes)
        for number, answer in answers:
            if isinstance(answer, Exception):
                (some, seeds), error = jobs[number], describe(answer)
                answer = [one.record(seed, error=error) for one in some for seed in seeds]
            yield from answer

    def _records(
        self, done: set[Key], processes: int | None, cluster: str | None
    ) -> Iterator[Record]:
        anywhere = self._assignments(portable=True)
        if processes is None:
            left = len(anywhere) * len(self.seeds) - len(done)
            worthwhile = left // _EPISODES_WORTH_A_PROCESS
            processes = max(1, min(available_cores(), _DEFAULT_MAX_PROCESSES, worthwhile))
        least = _JOBS_FOR_A_PROCESS * (64 if cluster else processes)
        jobs, here = self._jobs(anywhere, done, least), self._assignments(portable=False)
        if jobs and (cluster or processes > 1):
            yield from self._elsewhere(jobs, processes, cluster)
            jobs = []
        for some, seeds in (*jobs, *self._jobs(here, done, 1)):
            yield from run_assignments(some, seeds, self.recording)

    def run(
        self,
        folder: Path | None = None,
        jobs: int | None = None,
        cluster: str | None = None,
        show: Show = lambda done, total, note: None,
    ) -> results.Results:
        """Run what `folder` does not hold yet. Failed episodes are listed in `run["failures"]`."""
        jobs = None if jobs is None else backends.checked_jobs(jobs)
        keys = [one.key(seed) for one in self._assignments() for seed in self.seeds]
        run, records, journal = self.description, dict[Key, Record](), None
        with ExitStack() as stack:
            if folder:
                stack.enter_context(files.locked(folder))
                run = results.claim(folder, run) | {key: run[key] for key in results.PRESENTATION}
                journal = Journal(folder, self.recording.log_tasks)
                records = journal.finished(keys)
            show(len(records), len(keys), f"going on from {len(records)}" if records else "")
            for record in stack.enter_context(closing(self._records(set(records), jobs, cluster))):  # type: ignore[type-var]
                if key_of(record) not in records:
                    if journal and "error" not in record:
                        journal.add(record)
                    records[key_of(record)] = record
                    show(len(records), len(keys), record["policy"][:20])
            finished = [records[key] for key in keys if "error" not in records[key]]
            run = run | {"failures": [records[key] for key in keys if "error" in records[key]]}
            outcome = results.Results(run, results.episodes_of(finished, run), finished)
            if folder and journal:
                results.write(folder, outcome)
                columns = [*run["columns"], *self.recording.task_columns]
                journal.join_tasks(list(map(key_of, finished)), columns, not run["failures"])
        return outcome


def failure_lines(run: dict[str, Any]) -> list[str]:
    """One line for each policy, setting and error, with its seeds."""
    seeds: dict[tuple[str, str, str], list[str]] = {}
    for failure in run.get("failures", []):
        policy, number, (n_users, *rest), seed = key_of(failure)
        several = run["policies"][policy].get("runs", 1) > 1
        who = f"{policy} (run {number})" if several else policy
        where = ", ".join(map(str, rest))
        seeds.setdefault((who, f"{n_users} users, {where}", failure["error"]), []).append(str(seed))
    return [
        f"{who} failed on seed {', '.join(some)} ({where}): {error}"
        for (who, where, error), some in seeds.items()
    ]
