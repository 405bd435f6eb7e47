"""Give a contestant its players, if it is a bound, a built-in policy or an agent from train.py."""

from aegis_agents.benchmark.contestant import NO_PARAMETERS, Contestant
from aegis_agents.benchmark.loading.agent import Agent
from aegis_agents.benchmark.loading.own_rules import (
    judge_of,
    manner_of,
    marks_for_rules,
    note_own_sections,
    under_own_rules,
)
from aegis_agents.benchmark.running.players import OurPolicy, TheBound, TheCeiling
from aegis_agents.benchmark.settings import Setting
from aegis_agents.bounds.ceiling import Ceiling
from aegis_agents.bounds.relaxation import check_applies
from aegis_agents.catalogue import BOUND, BUILT_IN, CATALOGUE, BuiltIn, Recipe, env_kwargs
from aegis_agents.support.user_objects.copying import Snapshot


def enter_bound(contestant: Contestant, name: BuiltIn) -> None:
    contestant.refuse_swept_beyond(())
    check, player = (check_applies, TheBound) if name == BOUND else (Ceiling, TheCeiling)
    for setting, given in contestant.scenarios.items():
        scenario = given.replace(**env_kwargs(name))
        with Snapshot(scenario, scenario.functions.values()).opened() as copy:
            check(copy)  # It calls the user's functions.
        contestant.add_player(setting, player(scenario))


def _player(
    contestant: Contestant, recipe: Recipe, agent: Agent | None, setting: Setting
) -> OurPolicy:
    given = contestant.scenarios[setting]
    deterministic = agent is None or agent.deterministic
    own_rules = (agent and agent.rules) or {}
    is_first = not contestant.players
    recipe.check(under_own_rules(contestant.name, given, own_rules))
    usual = given.replace(**recipe.rules_in(given))
    scenario = under_own_rules(contestant.name, usual, own_rules)
    if not recipe.slow_to_build or (agent and is_first):
        recipe.build(scenario, 0)  # It raises if it does not fit.
    contestant.marks += marks_for_rules(usual, scenario)
    contestant.beyond_training.append(recipe.beyond_training(scenario))
    if agent and is_first:
        source = contestant.source if contestant.source in BUILT_IN else "its folder states"
        contestant.played = f"as {source}; {manner_of(deterministic, given, scenario)}"
        note_own_sections(contestant, agent, scenario)
    if contestant.swept:
        scenario = scenario.replace(scheduler=contestant.parameters[setting])
    judge = judge_of(given, scenario)
    return OurPolicy(scenario, recipe.build, deterministic, recipe.draws, judged_by=judge)


def enter_our_policy(contestant: Contestant, recipe: Recipe, agent: Agent | None) -> None:
    """`agent` is None for a built-in that plays just as it is."""
    known = CATALOGUE[contestant.source].parameters if contestant.source in CATALOGUE else ()
    contestant.refuse_swept_beyond(known, f"has {', '.join(known)}" if known else NO_PARAMETERS)
    for setting in contestant.scenarios:
        with contestant.noting_misfit():
            contestant.add_player(setting, _player(contestant, recipe, agent, setting))
    contestant.fingerprints.append(recipe.fingerprint.encode())
    contestant.preset = recipe.preset
    contestant.decides_alone = recipe.decides_alone
