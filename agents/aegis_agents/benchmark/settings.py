"""The settings of a study: scenarios x swept values x resource regimes x populations."""

import itertools
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aegis_agents.support.populations import scenarios_of
from aegis_gym.scenario import Scenario, ScenarioLike, load_scenario
from aegis_gym.scenario.fields import Section, Span, about, nearest_key, subsection

Setting = tuple[Any, ...]
"""The number of users, the resource regime, and a value for each of the grid's `columns`."""
SCENARIO_COLUMN = "scenario"
MAX_SETTINGS = 10_000


@dataclass(frozen=True)
class SettingGrid:
    scenarios: dict[Setting, Scenario]
    columns: dict[str, str]
    """The further columns of episodes.csv, each with the label of its axis."""


@dataclass(frozen=True)
class _Sweep:
    path: list[str]
    values: list[float]
    scales: bool
    unit: str

    @property
    def column(self) -> str:
        return ".".join(self.path) + "_factor" * self.scales

    @property
    def label(self) -> str:
        name = ".".join(self.path)
        return f"Factor on {name}" if self.scales else name + f" ({self.unit})" * bool(self.unit)

    def applied(self, scenario: Scenario, value: Any) -> Scenario:
        if self.scales:
            present: Any = scenario
            for name in self.path:
                present = getattr(present, name, None)
            if present is None:
                raise ValueError(f"{'.'.join(self.path)} is not set, so it cannot be scaled")
            value = np.vectorize(lambda one: float(f"{one:.14g}"))(np.multiply(present, value))
        for name in reversed(self.path):
            value = {name: value}
        return scenario.replace(**value)


def _sweep(name: str, given: Sequence[Any]) -> _Sweep:
    section: type[Section] | None = Scenario
    for part in (path := str(name).split(".")):
        if section is None or part not in section.model_fields:
            raise ValueError(
                f"{name} is not a setting; did you mean {nearest_key(Scenario, path)}?"
            )
        field = section.model_fields[part]
        section = subsection(field)
    if about(field).low is None or name == "format_version":
        raise ValueError(f"{name} is not a numeric setting, so it cannot be swept")
    texts = [str(one).strip().lower() for one in ([given] if np.isscalar(given) else given)]
    scales = all(text.endswith("x") for text in texts)
    try:
        values = [float(text.removesuffix("x") if scales else text) for text in texts]
    except ValueError:
        values = []
    if not values or not all(map(math.isfinite, values)):
        raise ValueError(f"{name} needs numbers, or factors such as 0.5x, 1x, 2x; got {given!r}")
    if not scales and field.annotation in (Span, tuple[float, ...]):
        raise ValueError(
            f"{name} holds several numbers; scale it with factors such as 0.5x, 1x, 2x"
        )
    return _Sweep(path, list(dict.fromkeys(values)), scales, about(field).unit)


def _named(sources: Sequence[ScenarioLike]) -> dict[str, ScenarioLike]:
    """Files by their stems, or in full where two share one."""
    words = [
        os.fspath(one) if isinstance(one, str | os.PathLike) else f"scenario {k}"
        for k, one in enumerate(sources, 1)
    ]
    stems = {word: Path(word).stem for word in words}
    clash = len(set(stems.values())) < len(stems)
    return {word if clash else stems[word]: one for word, one in zip(words, sources, strict=True)}


def grid_of(
    sources: Sequence[ScenarioLike],
    users: Sequence[int] = (),
    resources: Sequence[str] = (),
    sweep: Mapping[str, Sequence[Any]] | None = None,
) -> SettingGrid:
    sweeps = [_sweep(name, values) for name, values in (sweep or {}).items()]
    for one in [one for one in sweeps if one.path == ["n_users"]]:
        if users:
            raise ValueError("give the populations in --users or in --sweep, not in both")
        if not one.scales:
            users = [Scenario(n_users=value).n_users for value in one.values]
            sweeps.remove(one)
    named = _named(sources or [None])
    columns = {SCENARIO_COLUMN: "Scenario"} if len(named) > 1 else {}
    sizes = len(named), len(users) or 1, len(resources) or 1, *(len(one.values) for one in sweeps)
    if math.prod(sizes) > MAX_SETTINGS:
        raise ValueError(f"that is {math.prod(sizes):,} settings; the limit is {MAX_SETTINGS:,}")
    scenarios = {}
    for name, source in named.items():
        for base in scenarios_of(load_scenario(source), users, resources):
            for values in itertools.product(*(one.values for one in sweeps)):
                scenario = base
                for one, value in zip(sweeps, values, strict=True):
                    scenario = one.applied(scenario, value)
                variant = (name, *values) if columns else values
                scenarios[scenario.n_users, scenario.resources, *variant] = scenario
    return SettingGrid(scenarios, columns | {one.column: one.label for one in sweeps})
