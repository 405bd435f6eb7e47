"""Choose the problem if the user gave no scenario: the one that the agents were made for."""

import warnings
from collections.abc import Callable, Mapping, Sequence

from aegis_agents.benchmark.loading.runs import Run
from aegis_agents.benchmark.settings import SettingGrid
from aegis_agents.policy import WrongScenarioError
from aegis_gym.env.configured import warn_if_preset_is_dropped

Rows = Mapping[str, Sequence[Run]]


def _note(text: str) -> list[str]:
    warnings.warn(text, stacklevel=5)
    return [text]


def rows_and_grid(
    rows_in: Callable[[SettingGrid], Rows],
    grid: SettingGrid,
    on_preset: Callable[[str], SettingGrid] | None,
) -> tuple[Rows, SettingGrid, list[str]]:
    """The rows, the grid that they play, and a note if that is not the given one. Only loading an
    agent shows what it was made for, so the rows may be loaded twice."""
    rows, preset, misfit = None, None, None
    with warnings.catch_warnings(record=bool(on_preset)) as held:  # They may be about another grid.
        try:
            rows = rows_in(grid)
        except WrongScenarioError as error:
            if not (on_preset and error.preset):
                raise
            preset, misfit = error.preset, error
    made_for = {
        run.name: run.preset for runs in (rows or {}).values() for run in runs if run.preset
    }
    notes = []
    if on_preset and (preset := preset or next(iter(made_for.values()), None)):
        try:
            return (
                rows_in(other := on_preset(preset)),
                other,
                _note(
                    f"No scenario was given, and an agent was made for offloading, so all "
                    f'policies play the preset "{preset}".'
                ),
            )
        except WrongScenarioError as error:
            if misfit:
                raise ValueError(
                    f'{misfit}. With the preset "{preset}": {error}. Give the scenario that the '
                    "agents were made for"
                ) from None
            notes = _note(
                f"No scenario was given, so all policies play the paper's. {', '.join(made_for)} "
                f'was made for offloading, but the preset "{preset}" does not fit: {error}.'
            )
    for one in held or ():
        warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
    for name, made in [] if on_preset else made_for.items():
        for scenario in grid.given:
            warn_if_preset_is_dropped(name, made, scenario)
    assert rows is not None
    return rows, grid, notes
