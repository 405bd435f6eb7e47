"""A user's own measures: functions of an episode's rows of tasks, and of its scenario."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from aegis_agents.benchmark.running import places
from aegis_agents.benchmark.running.assignments import KEY, OurPolicy
from aegis_agents.benchmark.running.recorder import FURTHER_METRICS, LOST, RecordingOptions
from aegis_agents.benchmark.settings import SCENARIO_COLUMN, SettingGrid
from aegis_agents.catalogue import REFERENCE, recipe_of
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.simulation.metrics import METRICS
from aegis_gym.support.digests import digest
from aegis_gym.support.errors import describe
from aegis_gym.support.function_digest import function_digest
from aegis_gym.support.user_modules import import_reference, split_reference


def measures_from(words: Iterable[str]) -> dict[str, Any]:
    """From `NAME=file.py:function`, or `module:function`, which is named after the function."""
    measures = {}
    for word in words:
        found = re.fullmatch(r"(?:([^=/\\]+)=)?(.*)", word, re.S)
        if not found or not (parts := split_reference(found[2])):
            raise ValueError(f"a measure is NAME=file.py:function or module:function, got {word!r}")
        if (name := found[1] or parts[1]) in measures:
            raise ValueError(f"two measures are called {name!r}")
        measures[name], _file = import_reference(*parts)
    return measures


def checked_digest(measures: Mapping[str, Any], grid: SettingGrid) -> str:
    """Try each measure on one training episode of AEGIS. The digest covers each one's code,
    constants and helpers. It covers that trial's value too, for a measure that reads a file."""
    taken = {*KEY, *METRICS, *FURTHER_METRICS, LOST, "run", SCENARIO_COLUMN, *grid.columns}
    if grid.has_offloading:
        taken |= set(places.metric_names(grid.scenarios.values()))
    recipe, (setting, scenario) = recipe_of(REFERENCE), next(iter(grid.scenarios.items()))
    trial, parts = OurPolicy("", 0, setting, scenario.replace(**recipe.rules), recipe.build), []
    for name, measure in measures.items():
        if not isinstance(name, str) or not name.strip() or name in taken:
            raise ValueError(f"a measure needs a name that no other column has, got {name!r}")
        parts.append(function_digest(measure).encode())
        try:
            recording = RecordingOptions(measures={name: measure}, with_places=grid.has_offloading)
            (record,) = trial.run_episodes([FIRST_TRAINING_SEED], recording, [])
        except Exception as error:
            raise ValueError(
                f"the measure {name} must turn an episode's tasks into a number: {describe(error)}"
            ) from None
        parts.append(repr(record["metrics"][name]).encode())
    return digest(parts) if parts else ""
