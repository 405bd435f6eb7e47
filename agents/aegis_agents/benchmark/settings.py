"""The settings of a study: scenarios x swept values x resource regimes x populations."""

import itertools
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from pydantic.fields import FieldInfo

from aegis_agents.support.populations import scenarios_of
from aegis_gym.scenario import Scenario, ScenarioLike, load_scenario
from aegis_gym.scenario.drafts import MODEL_KEYS
from aegis_gym.scenario.fields import Section, Span, about, nearest_key, subsection
from aegis_gym.scenario.files import names_python
from aegis_gym.scenario.models import Model

Setting = tuple[Any, ...]
"""The number of users, the resource regime, and a value for each of the grid's `columns`."""
SCENARIO_COLUMN = "scenario"
FACTOR_SUFFIX = "_factor"
MAX_SETTINGS = 10_000


@dataclass(frozen=True)
class SettingGrid:
    scenarios: dict[Setting, Scenario]
    columns: dict[str, str]
    """The further columns of episodes.csv, each with the label of its axis."""
    policy_parameters: dict[str, type] = field(default_factory=dict)
    """The columns POLICY.PARAMETER among them, with the type of their values."""
    given: Sequence[Scenario] = ()
    """The user's scenarios, before any field was swept."""
    own_setting: Setting = ()
    """What the first of them would have in each column; None where that cannot be told."""

    @property
    def offloading(self) -> bool:
        """Whether any of its scenarios has it."""
        return any(scenario.offloading_fields for scenario in self.scenarios.values())

    @property
    def names_models(self) -> bool:
        return any(scenario.variants.names for scenario in self.scenarios.values())

    def parameters_of(self, policy: str) -> dict[Setting, dict[str, Any]]:
        """In each setting, the values of this policy's own swept parameters."""
        found: dict[Setting, dict[str, Any]] = {setting: {} for setting in self.scenarios}
        for at, column in enumerate(self.columns, 2):
            whose, _, parameter = column.rpartition(".")
            if whose == policy and column in self.policy_parameters:
                for setting, values in found.items():
                    values[parameter] = self.policy_parameters[column](setting[at])
        return found

    def check_swept_policies(self, policies: Sequence[str]) -> None:
        for column in self.policy_parameters:
            if column.rpartition(".")[0] not in policies:
                raise ValueError(
                    f"{_no_such_setting(column)} To sweep a policy's own parameter, give "
                    f"POLICY.PARAMETER with one of {', '.join(policies)}"
                )


def _model_in(path: Sequence[str]) -> int | None:
    """The model's number, in a path such as models.0.server_ms."""
    is_of_a_model = len(path) == 3 and path[0] == "models" and path[1].isdecimal()
    return int(path[1]) if is_of_a_model else None


def field_at(name: str) -> FieldInfo | None:
    """The scenario's field with this dotted name, if there is one."""
    section: type[Section] | None = Scenario
    path = name.split(".")
    if _model_in(path) is not None:
        section = Model
        path = path[2:]
    for part in path:
        if section is None or part not in section.model_fields:
            return None
        found = section.model_fields[part]
        section = subsection(found)
    return found


def _no_such_setting(name: str) -> str:
    if name.partition(".")[0] in MODEL_KEYS:
        nearest = nearest_key(Model, name.split(".")[-1:])
        return (
            f"{name} is not a setting. Give a model by its number from 0, as in models.0.{nearest}."
        )
    return f"{name} is not a setting; did you mean {nearest_key(Scenario, name.split('.'))}?"


def _value_at(scenario: Scenario, path: Sequence[str]) -> Any:
    """None if anything on the way is absent."""
    value: Any = scenario
    if (number := _model_in(path)) is not None:
        value = scenario.models[number] if number < len(scenario.models) else None
        path = path[2:]
    for name in path:
        value = getattr(value, name, None)
    return value


@dataclass(frozen=True)
class _Sweep:
    path: list[str]
    values: list[float]
    scales: bool
    unit: str
    parameter_type: type | None = None
    """Set if it sweeps a policy's own parameter, and not the scenario."""

    @property
    def column(self) -> str:
        name = ".".join(self.path)
        return name + FACTOR_SUFFIX if self.scales else name

    @property
    def label(self) -> str:
        name = ".".join(self.path)
        if self.scales:
            return f"Factor on {name}"
        return f"{name} ({self.unit})" if self.unit else name

    def own_value(self, scenario: Scenario) -> Any:
        """That with which the scenario, or a built-in policy, stays as it is."""
        if self.scales:
            return 1.0
        value = _value_at(
            scenario, ["scheduler", self.path[-1]] if self.parameter_type else self.path
        )
        return value if isinstance(value, int | float) else None

    def applied(self, scenario: Scenario, value: Any) -> Scenario:
        if self.parameter_type:
            return scenario
        number = _model_in(self.path)
        if number is not None and number >= len(scenario.models):
            raise ValueError(
                f"{'.'.join(self.path)} cannot be swept, since the scenario has "
                f"{len(scenario.models)} model(s), which are counted from 0"
            )
        if self.scales:
            if (present := _value_at(scenario, self.path)) is None:
                raise ValueError(f"{'.'.join(self.path)} is not set, so it cannot be scaled")
            value = np.vectorize(lambda one: float(f"{one:.14g}"))(np.multiply(present, value))
        if number is not None:
            models = [model.as_fields() for model in scenario.models]
            models[number][self.path[-1]] = value
            return scenario.replace(models=models)
        for name in reversed(self.path):
            value = {name: value}
        return scenario.replace(**value)


def _sweep(name: str, given: Sequence[Any]) -> _Sweep:
    path, swept = str(name).split("."), field_at(str(name))
    is_of_models = path[0] == "models" and len(path) > 2
    if swept is None and (len(path) == 1 or path[0] in Scenario.model_fields or is_of_models):
        raise ValueError(_no_such_setting(str(name)))
    if swept and (about(swept).low is None or name == "format_version"):
        raise ValueError(f"{name} is not a numeric setting, so it cannot be swept")
    texts = [str(one).strip().lower() for one in ([given] if np.isscalar(given) else given)]
    scales = all(text.endswith("x") for text in texts)
    try:
        values = [float(text.removesuffix("x") if scales else text) for text in texts]
    except ValueError:
        values = []
    if not values or not all(map(math.isfinite, values)):
        raise ValueError(f"{name} needs numbers, or factors such as 0.5x, 1x, 2x; got {given!r}")
    values = list(dict.fromkeys(values))
    if swept is None:
        if scales:
            raise ValueError(f"{_no_such_setting(name)} A policy's parameter takes no factors")
        are_whole = all(text.lstrip("+-").isdecimal() for text in texts)
        return _Sweep(path, values, False, "", int if are_whole else float)
    if not scales and swept.annotation in (Span, tuple[float, ...]):
        raise ValueError(
            f"{name} holds several numbers; scale it with factors such as 0.5x, 1x, 2x"
        )
    return _Sweep(path, values, scales, about(swept).unit)


def _named(sources: Sequence[ScenarioLike]) -> dict[str, ScenarioLike]:
    """Files by their stems and Python objects by their names, or in full where two share one."""
    words = [
        os.fspath(one) if isinstance(one, str | os.PathLike) else f"scenario {k}"
        for k, one in enumerate(sources, 1)
    ]
    stems = {
        word: word.rpartition(":")[2] if names_python(word) else Path(word).stem for word in words
    }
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
    scenarios, given = {}, list(map(load_scenario, named.values()))
    for name, source in zip(named, given, strict=True):
        for base in scenarios_of(source, users, resources):
            for values in itertools.product(*(one.values for one in sweeps)):
                scenario = base
                for one, value in zip(sweeps, values, strict=True):
                    scenario = one.applied(scenario, value)
                variant = (name, *values) if columns else values
                scenarios[scenario.n_users, scenario.resources, *variant] = scenario
    parameters = {one.column: one.parameter_type for one in sweeps if one.parameter_type}
    first = given[0]
    own = (
        first.n_users,
        first.resources,
        *list(named)[: len(columns)],
        *(one.own_value(first) for one in sweeps),
    )
    return SettingGrid(
        scenarios, columns | {one.column: one.label for one in sweeps}, parameters, given, own
    )
