"""A study: policies x settings x matched seeds."""

import json
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from aegis_agents.benchmark.loading.entries import run_of
from aegis_agents.benchmark.loading.runs import Run, facts_of
from aegis_agents.benchmark.loading.sources import named
from aegis_agents.benchmark.matching import SameWorlds, require_repeatable
from aegis_agents.benchmark.results import folder as results
from aegis_agents.benchmark.results.identity import claim, require_same_episode
from aegis_agents.benchmark.results.journal import Journal
from aegis_agents.benchmark.results.presentation import presented, stated_directions
from aegis_agents.benchmark.running import account, backends, places
from aegis_agents.benchmark.running.assignments import Key, key_of
from aegis_agents.benchmark.running.jobs import Work
from aegis_agents.benchmark.running.recorder import (
    COUNTS,
    FURTHER_METRICS,
    LOST,
    Record,
    RecordingOptions,
)
from aegis_agents.benchmark.settings import SettingGrid
from aegis_agents.benchmark.sweep_checks import warn_of_sweeps
from aegis_agents.catalogue import LONE_POLICIES, REFERENCE, BuiltIn
from aegis_agents.policy import NotApplicableError
from aegis_agents.support import files
from aegis_agents.support.fingerprints import code_digest, data_digest, trial_checksums
from aegis_agents.support.progress import Show
from aegis_agents.support.user_objects.copying import Snapshot
from aegis_agents.support.user_objects.recognising import fingerprint
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.files import without_folders
from aegis_gym.scenario.limits import checked_count
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.support.digests import digest
from aegis_gym.traces.summary import summaries_of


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


def rows_of(
    sources: Sequence[Any] | Mapping[str, Any],
    grid: SettingGrid,
    optional: bool = False,
    may_skip: bool = False,
) -> dict[str, list[Run]]:
    """Each row's runs, by its name. With `optional`, built-ins that do not apply are left out
    with a warning, and those that decide alone are added if one of the user's agents does. With
    `may_skip`, an agent leaves out the settings that it was not built for."""
    rows, left_out = {}, defaultdict[str, list[str]](list)
    methods = named(sources)
    grid.check_swept_policies(list(methods))

    def add(name: str, runs: Sequence[Any]) -> None:
        try:
            parameters = grid.parameters_of(name)
            rows[name] = [
                run_of(name, k, one, grid.scenarios, may_skip, parameters)
                for k, one in enumerate(runs)
            ]
        except NotApplicableError as error:
            if not (optional and isinstance(runs[0], BuiltIn)) or any(parameters.values()):
                raise NotApplicableError(f"{name}: {error}", error.preset) from None
            left_out[str(error)].append(name)

    for name, runs in methods.items():
        add(name, runs)
    if optional and any(run.decides_alone for runs in rows.values() for run in runs):
        for name in (name for name in LONE_POLICIES if name not in methods):
            add(str(name), [BuiltIn(name)])
    for reason, names in left_out.items():
        each = " (each for this reason)" if len(names) > 1 else ""
        warnings.warn(f"leaving out {', '.join(names)}{each}: {reason}", stacklevel=3)
    if not rows:
        raise ValueError("there is no policy to evaluate")
    return rows


def _trace_summaries(scenarios: Sequence[Scenario]) -> list[dict[str, Any]]:
    """What was read from each trace, once for all the settings that share it."""
    found = (pair for scenario in scenarios for pair in summaries_of(scenario).items())
    distinct = dict.fromkeys((name, *lines) for name, lines in found)
    return [{"name": name, "lines": lines} for name, *lines in distinct]


@dataclass(frozen=True)
class Study:
    rows: Mapping[str, Sequence[Run]]
    grid: SettingGrid
    seeds: range
    recording: RecordingOptions = field(default_factory=RecordingOptions)
    measure_trials: Mapping[str, list[float]] = field(default_factory=dict)
    suite: int | None = None
    """The suite's version, if the grid is the suite."""
    reference: str | None = None
    headline: str | None = None
    shown: Sequence[str] = ()
    arguments: dict[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()
    """What the reader of the report should know of how the run came about."""

    @cached_property
    def description(self) -> dict[str, Any]:
        """What run.json holds."""
        scenarios = list(self.grid.scenarios.values())
        dumps = [one.model_dump(mode="json") for one in scenarios]
        further = list(FURTHER_METRICS)
        if any(one.tasks.trace or one.tasks.process for one in scenarios):
            further.append(LOST)
        if self.recording.offloading:
            further += places.metric_names(scenarios)
        further += [name for name in COUNTS if name not in self.recording.measures]
        if self.recording.explain:
            further += account.metric_names(self.recording.offloading)
        record = {
            "format_version": results.FORMAT_VERSION,
            "scenario": dumps[0],
            "settings": list(self.grid.scenarios),
            "columns": self.grid.columns,
            "own_setting": self.grid.own_setting,
            "changes": [files.changed(dumps[0], one) for one in dumps],
            "seeds": {"first": self.seeds.start, "count": len(self.seeds)},
            "policies": {name: facts_of(runs) for name, runs in self.rows.items()},
            "agents": {
                name: [{"source": run.source, "played": run.played, "log": run.log} for run in runs]
                for name, runs in self.rows.items()
                if runs[0].played
            },
            "further_metrics": [*further, *self.recording.measures],
            "measures": list(self.recording.measures),
            "notes": [],
            "offloading": self.recording.offloading,
            "traces": _trace_summaries(scenarios),
            "log_tasks": self.recording.log_tasks,
            "explain": self.recording.explain,
            "suite": self.suite,
            "reference": REFERENCE,
            "headline": None,
            "directions": stated_directions(self.recording.measures),
            "show": [],
            "digests": {
                "code": code_digest(),
                "scenarios": fingerprint(list(map(without_folders, dumps))).digest,
                "scenario_data": digest(data_digest(one).encode() for one in scenarios),
                "measures": fingerprint(dict(self.recording.measures)).digest,
            },
            "trials": self._trials(),
            "arguments": self.arguments,
            "versions": files.package_versions(),
            "failures": [],
        }
        record = presented(record, list(self.rows), self.reference, self.headline, self.shown)
        return json.loads(json.dumps(record, default=str))

    def _trials(self) -> dict[str, list[Any]]:
        """Checksums of what the user's code does in trial episodes, by words that name the code."""
        scenarios = self.grid.scenarios.values()
        trials = {"a function of the scenario": [trial_checksums(one) for one in scenarios]}
        for name, runs in self.rows.items():
            trials[f"the policy {name}"] = [run.trial for run in runs]
        for name, trial in self.measure_trials.items():
            trials[f"the measure {name}"] = [trial]
        return {words: sums for words, sums in trials.items() if any(sums)}

    @property
    def _runs(self) -> list[Run]:
        return [run for runs in self.rows.values() for run in runs]

    def _doubted(self, stored: Mapping[Key, Record]) -> set[Key]:
        """The stored episodes for which the user's code may have changed unnoticed."""
        shared = [scenario.functions for scenario in self.grid.scenarios.values()]
        doubts, doubted = fingerprint((shared, self.recording.measures)).doubts, set()
        for run in self._runs:
            own = {key for key in stored if key[:2] == (run.name, run.number)}
            if own and (reasons := doubts + run.doubts):
                doubted |= own
                warnings.warn(
                    f"the stored episodes of {run.name} are run again, since we cannot be sure "
                    f"that your code is unchanged: it {reasons[0]}",
                    stacklevel=1,
                )
        return doubted

    def run(
        self,
        folder: Path | None = None,
        jobs: int | None = None,
        cluster: str | None = None,
        show: Show = lambda done, total, note: None,
    ) -> results.Results:
        """Run what `folder` does not hold yet. Failed episodes are listed in `run["failures"]`."""
        jobs = None if jobs is None else backends.checked_jobs(jobs)
        own = [player.scenario for run in self._runs for player in run.players]
        require_repeatable([*self.grid.scenarios.values(), *own])
        assignments = [one for run in self._runs for one in run.assignments]
        options = self.recording
        if options.explain and folder:
            options = replace(
                options, replayed=(results.main_setting_of(self.description), self.seeds[0])
            )
        recording = Snapshot(options, options.measures.values())
        work = Work(assignments, self.grid.scenarios, self.seeds, recording, jobs, cluster)
        keys = [one.key(seed) for one in assignments for seed in self.seeds]
        run, records, journal, worlds = self.description, dict[Key, Record](), None, SameWorlds()
        with ExitStack() as stack:
            if folder:
                stack.enter_context(files.locked(folder))
                run = claim(folder, run) | {key: run[key] for key in results.PRESENTATION}
                journal = Journal(folder, self.recording.log_tasks)
                records = journal.finished(keys)
                for record in stack.enter_context(closing(work.records(self._doubted(records)))):
                    require_same_episode(folder, records.get(key_of(record)), record)
            for record in records.values():
                worlds.add(record)
            show(len(records), len(keys), f"going on from {len(records)}" if records else "")
            for record in stack.enter_context(closing(work.records(set(keys) - set(records)))):
                if key_of(record) not in records:
                    worlds.add(record)
                    if journal and "error" not in record:
                        journal.add(record)
                    records[key_of(record)] = record
                    show(len(records), len(keys), record["policy"][:20])
            finished = [records[key] for key in keys if "error" not in records[key]]
            run = run | {"failures": [records[key] for key in keys if "error" in records[key]]}
            episodes = results.episodes_of(finished, run)
            run["notes"] = [*self.notes, *warn_of_sweeps(episodes, self.grid)]
            outcome = results.Results(run, episodes, finished)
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
