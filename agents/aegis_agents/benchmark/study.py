"""A study: policies x settings x matched seeds."""

import json
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from aegis_agents.benchmark import backends, results
from aegis_agents.benchmark.entries import Entry, entry_of
from aegis_agents.benchmark.episode import KEY, Record, key_of
from aegis_agents.benchmark.sources import named
from aegis_agents.catalogue import BUILT_IN, CEILING
from aegis_agents.solvers.knapsack import TooLargeError
from aegis_agents.support import files
from aegis_agents.support.fingerprints import code_digest, data_digest, digest
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.limits import checked_count
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.support.threads import available_cores

_SEEDS_IN_A_JOB = 5
_EPISODES_WORTH_A_PROCESS = 40
_DEFAULT_MAX_PROCESSES = 8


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
    scenarios: Sequence[Scenario],
    optional: bool = False,
) -> list[Entry]:
    """With `optional`, policies beyond the exact solver's size are left out with a warning."""
    entries = []
    for name, source in (sources if isinstance(sources, Mapping) else named(sources)).items():
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"a policy's name must be text, got {name!r}")
        if name in BUILT_IN and source != name:
            raise ValueError(f"{name!r} is the name of a built-in policy; choose another")
        try:
            entries.append(entry_of(name, source, scenarios))
        except TooLargeError as error:
            if not optional:
                raise ValueError(f"{name}: {error}") from None
            warnings.warn(f"leaving out {name}: {error}", stacklevel=3)
    if not entries:
        raise ValueError("there is no policy to evaluate")
    return entries


def _budget_role(entry: Entry) -> str:
    if entry.name == CEILING:
        return "bound"
    return "keeps" if entry.assignments[0].scenario.enforce_budget else "ignores"


@dataclass(frozen=True)
class Study:
    entries: Sequence[Entry]
    scenarios: Sequence[Scenario]
    seeds: range
    arguments: dict[str, Any] = field(default_factory=dict)

    def description(self) -> dict[str, Any]:
        """What run.json holds."""
        return {
            "format_version": results.FORMAT_VERSION,
            "scenario": self.scenarios[0].model_dump(mode="json"),
            "settings": [[scenario.n_users, scenario.resources] for scenario in self.scenarios],
            "seeds": {"first": self.seeds.start, "count": len(self.seeds)},
            "policies": {
                entry.name: {
                    "budget": _budget_role(entry),
                    "allocation": entry.assignments[0].scenario.allocation,
                    "built_in": entry.built_in,
                    "fingerprint": entry.fingerprint,
                }
                for entry in self.entries
            },
            "digests": {"code": code_digest(), "scenario_data": data_digest(self.scenarios[0])},
            "arguments": self.arguments,
            "versions": files.package_versions(),
            "failures": [],
        }

    def default_folder(self) -> Path:
        """The same for the same study, and another for any other."""
        identity = {key: self.description()[key] for key in results.IDENTITY}
        return Path("results", digest([json.dumps(identity).encode()])[:8])

    def _play(self, done: set[Any], jobs: int | None, cluster: str | None) -> Iterator[Record]:
        here: list[backends.Job] = []
        anywhere: list[backends.Job] = []
        for entry in self.entries:
            for assignment in entry.assignments:
                seeds = [seed for seed in self.seeds if assignment.key(seed) not in done]
                (anywhere if entry.portable else here).extend(
                    (assignment, seeds[k : k + _SEEDS_IN_A_JOB])
                    for k in range(0, len(seeds), _SEEDS_IN_A_JOB)
                )
        if jobs is None:
            worthwhile = sum(len(seeds) for _, seeds in anywhere) // _EPISODES_WORTH_A_PROCESS
            jobs = min(available_cores(), _DEFAULT_MAX_PROCESSES, worthwhile)
        if cluster and anywhere:
            yield from backends.on_cluster(anywhere, cluster)
        elif jobs > 1 and anywhere:
            yield from backends.on_cores(anywhere, min(jobs, max(2, len(anywhere))))
        else:
            yield from backends.in_process(anywhere)
        yield from backends.in_process(here)

    def run(
        self,
        folder: Path | None = None,
        jobs: int | None = None,
        cluster: str | None = None,
        show: Callable[[int, int, str], None] = lambda done, total, note: None,
    ) -> results.Results:
        """Play what `folder` does not hold yet. Failed episodes are listed in `run["failures"]`."""
        if jobs is not None:
            jobs = available_cores() if jobs == -1 else checked_count("jobs", jobs, 4096)
        run = self.description()
        keys = [one.key(s) for e in self.entries for one in e.assignments for s in self.seeds]
        with ExitStack() as stack:
            records: dict[Any, Record] = {}
            keep = None
            if folder:
                stack.enter_context(files.locked(folder))
                results.claim(folder, run)
                records = {key_of(record): record for record in results.read_journal(folder)}
                keep = stack.enter_context(results.journal(folder))
            show(len(records), len(keys), f"going on from {len(records)}" if records else "")
            for record in stack.enter_context(closing(self._play(set(records), jobs, cluster))):  # type: ignore[type-var]
                if keep and "error" not in record:
                    keep(record)
                records[key_of(record)] = record
                show(len(records), len(keys), record["policy"][:20])
            finished = [records[key] for key in keys if "error" not in records[key]]
            run["failures"] = [records[key] for key in keys if "error" in records[key]]
            outcome = results.Results(run, results.episodes_of(finished), finished)
            if folder:
                results.write(folder, outcome)
        return outcome


def failure_lines(run: dict[str, Any]) -> list[str]:
    """One line for each policy, setting and error, with its seeds."""
    seeds: dict[tuple[Any, ...], list[str]] = {}
    for failure in run.get("failures", []):
        policy, n_users, resources, seed = (failure[name] for name in KEY)
        seeds.setdefault((policy, n_users, resources, failure["error"]), []).append(str(seed))
    return [
        f"{policy} failed on seed {', '.join(some)} ({n_users} users, {resources}): {error}"
        for (policy, n_users, resources, error), some in seeds.items()
    ]
