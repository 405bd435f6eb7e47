"""Decide who plays in a study, and on which problem."""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from aegis_agents.benchmark.checks.probing import try_out
from aegis_agents.benchmark.checks.repeating import play_first_episodes
from aegis_agents.benchmark.contestant import Contestant
from aegis_agents.benchmark.loading.entries import load_contestant
from aegis_agents.benchmark.loading.sources import named
from aegis_agents.benchmark.settings import SettingGrid
from aegis_agents.benchmark.study import Study
from aegis_agents.catalogue import (
    BOUND,
    BUILT_IN,
    CEILING,
    LONE_POLICIES,
    REFERENCE,
    BuiltIn,
    default_policies,
    is_a_bound,
)
from aegis_agents.policy import NotApplicableError, WrongScenarioError
from aegis_gym.env.configured import warn_if_preset_is_dropped

Methods = Mapping[str, Sequence[Any]]
"""By name, what the user gave for each training run of a method."""


class Lineup(NamedTuple):
    contestants: list[Contestant]
    grid: SettingGrid
    note: str | None = None
    """What the reader of the report should know of how the grid was chosen."""


def _methods(study: Study, grid: SettingGrid) -> Methods:
    """The user's own, and the built-ins that the study needs."""
    policies = study.policies
    if study.adds_usual_policies:
        usual = default_policies(grid.offloading)
        policies = [*(name for name in usual if not (study.suite and name == CEILING)), *policies]
    methods = named(policies)
    needed = (study.reference, REFERENCE, BOUND) if study.suite else (study.reference,)
    for name in needed:
        if name in BUILT_IN:
            methods.setdefault(str(name), [BuiltIn(name)])
    if study.suite and not isinstance(methods[BOUND][0], BuiltIn):
        raise ValueError(f"the suite needs the name {BOUND!r} for itself; choose another")
    grid.check_swept_policies(list(methods))
    return methods


def _load(methods: Methods, study: Study, grid: SettingGrid) -> list[Contestant]:
    """In a suite, an agent leaves out the settings that it was not built for."""
    contestants = []
    left_out = defaultdict[str, list[str]](list)
    for name, sources in methods.items():
        parameters = grid.parameters_of(name)
        try:
            if study.system is not None and any(map(is_a_bound, sources)):
                raise NotApplicableError("it reads the true world, which a real system lacks")
            contestants += [
                load_contestant(name, run, source, grid.scenarios, parameters, study.suite)
                for run, source in enumerate(sources)
            ]
        except NotApplicableError as error:
            is_optional = study.built_ins_are_optional and isinstance(sources[0], BuiltIn)
            if not is_optional or any(parameters.values()):
                raise NotApplicableError(f"{name}: {error}", error.preset) from None
            left_out[str(error)].append(name)
    for reason, names in left_out.items():
        each = " (each for this reason)" if len(names) > 1 else ""
        warnings.warn(f"leaving out {', '.join(names)}{each}: {reason}", stacklevel=1)
    return contestants


def _on_grid(study: Study, grid: SettingGrid) -> Lineup:
    contestants = _load(_methods(study, grid), study, grid)
    if not contestants:
        raise ValueError("there is no policy to evaluate")
    return Lineup(contestants, grid)


def _presets_by_name(lineup: Lineup) -> dict[str, str]:
    """Of the contestants that were made for another problem than the paper's."""
    return {agent.name: agent.preset for agent in lineup.contestants if agent.preset}


def _on_given_scenarios(study: Study, grid: SettingGrid) -> Lineup:
    lineup = _on_grid(study, grid)
    for name, preset in _presets_by_name(lineup).items():
        for scenario in grid.given:
            warn_if_preset_is_dropped(name, preset, scenario)
    return lineup


def _on_preset(study: Study, preset: str) -> Lineup:
    lineup = _on_grid(study, replace(study, scenarios=[preset]).settings())
    return lineup._replace(
        note="No scenario was given, and an agent was made for offloading, so all policies play "
        f'the preset "{preset}".'
    )


def _after_misfit(study: Study, misfit: WrongScenarioError) -> Lineup:
    """An agent does not fit the paper's scenario, so its own preset is the only choice."""
    if not misfit.preset:
        raise misfit
    try:
        return _on_preset(study, misfit.preset)
    except WrongScenarioError as error:
        raise ValueError(
            f'{misfit}. With the preset "{misfit.preset}": {error}. Give the scenario that the '
            "agents were made for"
        ) from None


def _on_the_agents_problem(study: Study, papers_grid: SettingGrid) -> Lineup:
    """Only loading an agent shows what it was made for. So we load all for the paper's scenario,
    and load them again if one was made for another."""
    try:
        with warnings.catch_warnings(record=True) as held:  # They count only if this grid stays.
            lineup = _on_grid(study, papers_grid)
    except WrongScenarioError as misfit:
        return _after_misfit(study, misfit)
    if presets := _presets_by_name(lineup):
        preset = next(iter(presets.values()))
        try:
            return _on_preset(study, preset)
        except WrongScenarioError as error:
            lineup = lineup._replace(
                note=f"No scenario was given, so all policies play the paper's. "
                f'{", ".join(presets)} was made for offloading, but the preset "{preset}" does not '
                f"fit: {error}."
            )
    for warning in held:
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    return lineup


def _lone_baselines(study: Study, lineup: Lineup) -> list[Contestant]:
    """The built-ins that decide alone, if they are wanted as rivals of an agent that does so."""
    has_lone_agent = any(contestant.decides_alone for contestant in lineup.contestants)
    if not (study.built_ins_are_optional and has_lone_agent):
        return []
    taken = {contestant.name for contestant in lineup.contestants}
    methods = {str(name): [name] for name in LONE_POLICIES if name not in taken}
    return _load(methods, study, lineup.grid)


def lineup_of(study: Study, grid: SettingGrid) -> Lineup:
    """The contestants, each tried on a training seed. If the study names no scenario, they may
    play another grid than the given one."""
    if study.scenarios or study.suite:
        lineup = _on_given_scenarios(study, grid)
    else:
        lineup = _on_the_agents_problem(study, grid)
    if lineup.note:
        warnings.warn(lineup.note, stacklevel=4)
    play_first_episodes(lineup.contestants)
    try_out(lineup.contestants)
    baselines = _lone_baselines(study, lineup)  # Only the trials show who decides alone.
    play_first_episodes(baselines)
    try_out(baselines)
    return lineup._replace(contestants=lineup.contestants + baselines)
