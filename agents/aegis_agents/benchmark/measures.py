"""A user's own measures: functions of an episode's rows of tasks, and of its scenario."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from aegis_agents.benchmark.running import account, places
from aegis_agents.benchmark.running.episode import KEY, Episode, play_together
from aegis_agents.benchmark.running.players import OurPolicy
from aegis_agents.benchmark.running.recorder import FURTHER_METRICS, LOST, RecordingOptions
from aegis_agents.benchmark.settings import SCENARIO_COLUMN, SettingGrid
from aegis_agents.catalogue import REFERENCE, recipe_of
from aegis_agents.support.tolerance import checksums
from aegis_agents.support.user_objects.copying import Snapshot
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.simulation.metrics import METRICS
from aegis_gym.support.user_code.errors import describe
from aegis_gym.support.user_code.modules import import_reference, split_reference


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


def tried_measures(recording: RecordingOptions, grid: SettingGrid) -> dict[str, list[float]]:
    """Try each measure on one training episode of AEGIS. The result has checksums of each one's
    value. They show a change in a file that the measure reads, which its code does not show."""
    # The later built-in columns yield to a measure of their name.
    taken = {*KEY, *METRICS, *FURTHER_METRICS, LOST, "run", SCENARIO_COLUMN, *grid.columns}
    if recording.offloading:
        taken |= set(places.metric_names(grid.scenarios.values()))
    if recording.explain:
        taken |= set(account.metric_names(offloading=True))
    recipe = recipe_of(REFERENCE)
    setting, scenario = next(iter(grid.scenarios.items()))
    aegis = OurPolicy(scenario.replace(**recipe.rules), recipe.build)
    trials = {}
    for name, measure in recording.measures.items():
        if not isinstance(name, str) or not name.strip() or name in taken:
            raise ValueError(f"a measure needs a name that no other column has, got {name!r}")
        trial = Episode(
            REFERENCE, 0, setting, FIRST_TRAINING_SEED, Snapshot(aegis, aegis.users_objects())
        )
        try:
            alone = Snapshot(
                replace(recording, log_tasks=False, measures={name: measure}), [measure]
            )
            (record,) = play_together([trial], alone, [])
        except Exception as error:
            raise ValueError(
                f"the measure {name} must turn an episode's tasks into a number: {describe(error)}"
            ) from None
        trials[name] = checksums([record["metrics"][name]])
    return trials
