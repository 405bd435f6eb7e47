"""A user's own measures: functions of an episode's rows of tasks."""

import re
import sys
from collections.abc import Iterable, Mapping
from typing import Any

from aegis_agents.benchmark.loading.sources import factory_parts, import_factory
from aegis_agents.benchmark.running.assignments import KEY, OurPolicy
from aegis_agents.benchmark.running.recorder import FURTHER_METRICS, LOST, RecordingOptions
from aegis_agents.benchmark.settings import SCENARIO_COLUMN, SettingGrid
from aegis_agents.catalogue import REFERENCE, recipe_of
from aegis_agents.support.errors import describe
from aegis_agents.support.fingerprints import digest
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.simulation.metrics import METRICS


def measures_from(words: Iterable[str]) -> dict[str, Any]:
    """From `NAME=file.py:function`, or `module:function`, which is named after the function."""
    measures = {}
    for word in words:
        found = re.fullmatch(r"(?:([^=/\\]+)=)?(.*)", word, re.S)
        if not found or not (parts := factory_parts(found[2])):
            raise ValueError(f"a measure is NAME=file.py:function or module:function, got {word!r}")
        if (name := found[1] or parts[1]) in measures:
            raise ValueError(f"two measures are called {name!r}")
        sys.path += [""] * ("" not in sys.path)
        measures[name] = import_factory(*parts)[0]
    return measures


def checked_digest(measures: Mapping[str, Any], grid: SettingGrid) -> str:
    """Tries each measure on one training episode of AEGIS; its value there stands for its code."""
    taken = {*KEY, *METRICS, *FURTHER_METRICS, LOST, "run", SCENARIO_COLUMN, *grid.columns}
    recipe, (setting, scenario) = recipe_of(REFERENCE), next(iter(grid.scenarios.items()))
    trial, marks = OurPolicy("", 0, setting, scenario.replace(**recipe.rules), recipe.build), []
    for name, measure in measures.items():
        if not isinstance(name, str) or not name.strip() or name in taken:
            raise ValueError(f"a measure needs a name that no other column has, got {name!r}")
        try:
            (record,) = trial.play(
                [FIRST_TRAINING_SEED], RecordingOptions(measures={name: measure}), []
            )
        except Exception as error:
            raise ValueError(
                f"the measure {name} must turn an episode's tasks into a number: {describe(error)}"
            ) from None
        code = getattr(measure, "__code__", None)
        marks += [repr(record["metrics"][name]).encode(), code.co_code if code else b""]
    return digest(marks) if marks else ""
