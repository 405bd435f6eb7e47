"""What run.json says of a study, before any of its episodes is played."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from aegis_agents.benchmark.checks.suitability import outside_training
from aegis_agents.benchmark.contestant import Contestant
from aegis_agents.benchmark.loading.agent import WAY_OUT
from aegis_agents.benchmark.results.folder import FORMAT_VERSION
from aegis_agents.benchmark.results.presentation import presented, stated_directions
from aegis_agents.benchmark.running import account, model_error, places
from aegis_agents.benchmark.running.players import TheBound, TheCeiling
from aegis_agents.benchmark.running.recorder import COUNTS, FURTHER_METRICS, LOST
from aegis_agents.benchmark.settings import SettingGrid
from aegis_agents.benchmark.study import Study
from aegis_agents.catalogue import REFERENCE
from aegis_agents.support import files
from aegis_agents.support.fingerprints import code_digest, data_digest, trial_checksums
from aegis_agents.support.user_objects.recognising import fingerprint
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.files import stored_dump, without_folders
from aegis_gym.scenario.presets import SUITE_VERSION
from aegis_gym.support.digests import digest
from aegis_gym.traces.summary import summaries_of


def _facts_of(runs: Sequence[Contestant]) -> dict[str, Any]:
    """Of the row that the training runs of one method share."""
    first = runs[0]
    players = [player for run in runs for player in run.players.values()]
    rules = {(player.scenario.enforce_budget, player.scenario.allocation) for player in players}
    if len(rules) > 1:
        raise ValueError(
            f"{first.name} would play under different rules in different runs or scenarios, which "
            f"cannot share a row; {WAY_OUT}"
        )
    keeps_budget, allocation = rules.pop()
    is_bound = isinstance(players[0], TheBound | TheCeiling)
    parts = [part for run in runs for part in (*run.fingerprints, run.played.encode())]
    return {
        "budget": "bound" if is_bound else "keeps" if keeps_budget else "ignores",
        "allocation": allocation,
        "decides_alone": all(run.decides_alone for run in runs),
        "built_in": not first.played and first.source == first.name,
        "fingerprint": digest(parts) if any(parts) else "",
        "marks": list(map(asdict, dict.fromkeys(mark for run in runs for mark in run.marks))),
        "runs": len(runs),
    }


def _further_metrics(study: Study, grid: SettingGrid) -> list[str]:
    scenarios = grid.scenarios.values()
    names = list(FURTHER_METRICS)
    has_requests = any(scenario.tasks.trace or scenario.tasks.process for scenario in scenarios)
    if has_requests and study.system is None:
        names.append(LOST)
    if grid.offloading:
        names += places.metric_names(scenarios)
    names += places.model_shares(scenarios)
    names += [name for name in COUNTS if name not in study.measures]
    if study.explain:
        names += account.metric_names(grid.offloading)
    if study.system is not None:
        names += model_error.METRICS
    return [*names, *study.measures]


def _models_of(scenario: Scenario) -> list[dict[str, Any]]:
    """As the user stated them. Variants that were given by their factors have only their names."""
    stated = [model.model_dump(mode="json") for model in scenario.models]
    return stated or [{"name": name} for name in scenario.variants.names or ()]


def _trace_summaries(scenarios: Sequence[Scenario]) -> list[dict[str, Any]]:
    """What was read from each trace, once for all the settings that share it."""
    found = (pair for scenario in scenarios for pair in summaries_of(scenario).items())
    distinct = dict.fromkeys((name, *lines) for name, lines in found)
    return [{"name": name, "lines": lines} for name, *lines in distinct]


def _trials(
    scenarios: Sequence[Scenario],
    methods: dict[str, list[Contestant]],
    measure_checksums: dict[str, list[float]],
) -> dict[str, list[Any]]:
    """Checksums of what the user's code does in trial episodes, by words that name the code."""
    trials = {"a function of the scenario": list(map(trial_checksums, scenarios))}
    for name, runs in methods.items():
        trials[f"the policy {name}"] = [run.checksums for run in runs]
    for name, sums in measure_checksums.items():
        trials[f"the measure {name}"] = [sums]
    return {words: sums for words, sums in trials.items() if any(sums)}


def describe_study(
    study: Study,
    grid: SettingGrid,
    seeds: range,
    contestants: Sequence[Contestant],
    measure_checksums: dict[str, list[float]],
    system: dict[str, str] | None,
) -> dict[str, Any]:
    """`system` names the real system, if there is one."""
    methods = defaultdict[str, list[Contestant]](list)
    for contestant in contestants:
        methods[contestant.name].append(contestant)
    scenarios = list(grid.scenarios.values())
    dumps = list(map(stored_dump, scenarios))
    description = {
        "format_version": FORMAT_VERSION,
        "scenario": dumps[0],
        "settings": list(grid.scenarios),
        "columns": grid.columns,
        "own_setting": grid.own_setting,
        "changes": [files.changed(dumps[0], dump) for dump in dumps],
        "seeds": {"first": seeds.start, "count": len(seeds)},
        "policies": {name: _facts_of(runs) for name, runs in methods.items()},
        "agents": {
            name: [{"source": run.source, "played": run.played, "log": run.log} for run in runs]
            for name, runs in methods.items()
            if runs[0].played
        },
        "further_metrics": _further_metrics(study, grid),
        "measures": list(study.measures),
        "notes": [],
        "offloading": grid.offloading,
        "models": list(map(_models_of, scenarios)) if grid.names_models else [],
        "outside_training": outside_training(contestants),
        "traces": _trace_summaries(scenarios),
        "system": system,
        "log_tasks": study.log_tasks,
        "explain": study.explain,
        "suite": SUITE_VERSION if study.suite else None,
        "reference": REFERENCE,
        "headline": None,
        "directions": stated_directions(study.measures),
        "show": [],
        "digests": {
            "code": code_digest(),
            "scenarios": fingerprint(list(map(without_folders, dumps))).digest,
            "scenario_data": digest(data_digest(scenario).encode() for scenario in scenarios),
            "measures": fingerprint(dict(study.measures)).digest,
        },
        "trials": _trials(scenarios, methods, measure_checksums),
        "arguments": study.arguments,
        "versions": files.package_versions(),
        "failures": [],
    }
    description = presented(description, list(methods), study.reference, study.headline, study.show)
    return json.loads(json.dumps(description, default=str))
