"""Notice a sweep whose axis says more than its episodes do."""

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

from aegis_agents.benchmark.settings import FACTOR_SUFFIX, SCENARIO_COLUMN, SettingGrid

if TYPE_CHECKING:
    import pandas as pd

_RATE = "tasks.rate_scale"
_SHORTFALL = 0.9
"""A factor on the rate saturates if it gives less than this share of the tasks it stands for."""


def _without_effect(episodes: "pd.DataFrame", grid: SettingGrid) -> Iterator[str]:
    keys = ["policy", "run", "seed", "n_users", "resources", *grid.columns]
    metrics = [name for name in episodes if name not in keys]
    for column in (one for one in grid.columns if one != SCENARIO_COLUMN):
        others = [key for key in keys if key != column]
        groups = episodes.groupby(others)[metrics]
        if (groups.size() > 1).any() and (groups.nunique(dropna=False) == 1).all(axis=None):
            yield (
                f"{column} changed no episode, so its curves are flat. These policies do not use "
                "it in this scenario, or another field takes its place."
            )


def _saturated(episodes: "pd.DataFrame", grid: SettingGrid) -> Iterator[str]:
    for column in grid.columns.keys() & {_RATE, _RATE + FACTOR_SUFFIX}:
        means = episodes[episodes[column] > 0].groupby(column)["tasks"].mean().dropna()
        if len(means) < 2 or not means.iloc[0]:
            continue
        asked, found = means.index / means.index[0], means / means.iloc[0]
        noise = 3 / (means.iloc[0] * episodes["seed"].nunique()) ** 0.5
        if (found < (_SHORTFALL - noise) * asked).any():
            values, ratios = (
                ", ".join(f"{one:.3g}" for one in some) for some in (means.index, found)
            )
            yield (
                f"{column} saturates, since a user has at most one task in a slot. Its values "
                f"{values} gave {ratios} times the tasks of the first. For more load, add users."
            )


def warn_of_sweeps(episodes: "pd.DataFrame", grid: SettingGrid) -> list[str]:
    """The sentences that it warned with."""
    notes = [*_without_effect(episodes, grid), *_saturated(episodes, grid)] if len(episodes) else []
    for note in notes:
        warnings.warn(note, stacklevel=4)
    return notes
