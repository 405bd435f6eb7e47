"""A user's own measures: functions of an episode's rows of tasks, and of its scenario."""

import contextlib
import re
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from aegis_agents.benchmark.checks.probing import warn_of_uncopied
from aegis_agents.benchmark.running import account, model_error, places
from aegis_agents.benchmark.running.episode import KEY, Episode, play_together
from aegis_agents.benchmark.running.episode_source import EpisodeSource
from aegis_agents.benchmark.running.players import OurPolicy, Player
from aegis_agents.benchmark.running.recorder import FURTHER_METRICS, LOST, RecordingOptions
from aegis_agents.benchmark.settings import SCENARIO_COLUMN, SettingGrid
from aegis_agents.catalogue import REFERENCE, recipe_of
from aegis_agents.support.tolerance import agree, checksums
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


def _check_names(recording: RecordingOptions, grid: SettingGrid) -> None:
    # The later built-in columns yield to a measure of their name.
    taken = {*KEY, *METRICS, *FURTHER_METRICS, LOST, "run", SCENARIO_COLUMN, *grid.columns}
    if recording.offloading:
        taken |= set(places.metric_names(grid.scenarios.values()))
    taken |= set(places.model_shares(grid.scenarios.values()))
    if recording.on_system:
        taken |= set(model_error.METRICS)
    if recording.explain:
        taken |= set(account.metric_names(offloading=True))
    for name in recording.measures:
        if not isinstance(name, str) or not name.strip() or name in taken:
            raise ValueError(f"a measure needs a name that no other column has, got {name!r}")


def _copies_of(recording: RecordingOptions, name: str) -> Snapshot[RecordingOptions]:
    measure = recording.measures[name]
    return Snapshot(replace(recording, log_tasks=False, measures={name: measure}), [measure])


def _trial_checksums(recording: RecordingOptions, name: str, grid: SettingGrid) -> list[float]:
    """Of the measure's value on one training episode of AEGIS."""
    recipe = recipe_of(REFERENCE)
    setting, scenario = next(iter(grid.scenarios.items()))
    aegis = OurPolicy(scenario.replace(**recipe.rules), recipe.build)
    player: Snapshot[Player] = Snapshot(aegis, aegis.users_objects())
    trial = Episode(REFERENCE, 0, setting, FIRST_TRAINING_SEED, player)
    (record,) = play_together([trial], _copies_of(recording, name), EpisodeSource())
    return checksums([record["metrics"][name]])


def tried_measures(recording: RecordingOptions, grid: SettingGrid) -> dict[str, list[float]]:
    """Checksums of each measure's value in a trial. They show a change in a file that the measure
    reads, which its code does not show."""
    _check_names(recording, grid)
    trials = {}
    for name in recording.measures:
        try:
            trials[name] = _trial_checksums(recording, name, grid)
        except Exception as error:
            raise ValueError(
                f"the measure {name} must turn an episode's tasks into a number: {describe(error)}"
            ) from None
    warn_of_uncopied({name: _copies_of(recording, name).uncopied for name in recording.measures})
    return trials


def warn_of_unrepeated_measures(
    recording: RecordingOptions, grid: SettingGrid, first: dict[str, list[float]]
) -> list[str]:
    """Try each measure again after the last episode. The result is the sentences that it warned
    with."""
    notes = []
    for name, expected in first.items():
        with contextlib.suppress(Exception):  # It worked at first, so it does not repeat.
            if agree(_trial_checksums(recording, name, grid), expected):
                continue
        notes.append(
            f"The measure {name} gave another value when its first episode was played again, so "
            "its values depend on earlier episodes, or on random numbers that we cannot seed."
        )
        warnings.warn(notes[-1], stacklevel=1)
    return notes
