"""Give a contestant its players, if it is a model that plays through an environment.

In each setting, the steps are: get the model, detect what the user did not state, and make the
player of that complete `Agent`.
"""

from dataclasses import replace
from typing import Any

from aegis_agents.benchmark.contestant import Contestant
from aegis_agents.benchmark.loading import detect
from aegis_agents.benchmark.loading.agent import Agent, models_of, stated_forms
from aegis_agents.benchmark.loading.factories import Factory, made_by_factory
from aegis_agents.benchmark.loading.own_rules import (
    judge_of,
    manner_of,
    marks_for_rules,
    note_own_sections,
    under_own_rules,
)
from aegis_agents.benchmark.loading.sources import recipe_named, text_of
from aegis_agents.benchmark.loading.stated import one_model_for_each_user, player_of
from aegis_agents.benchmark.running.predicting import keywords_of
from aegis_agents.benchmark.running.rollout import ModelPlayer
from aegis_agents.benchmark.settings import Setting
from aegis_agents.catalogue import LONE_POLICIES, Recipe
from aegis_agents.policy import MisfitError, Policy
from aegis_agents.schedulers.alone import LonePolicy
from aegis_agents.support.files import differences
from aegis_agents.support.fingerprints import function_digests
from aegis_gym.forms import slot_form_for, user_form_for
from aegis_gym.scenario import Scenario


def _built_from_recipe(name: str, agent: Agent, given: Scenario) -> Agent:
    """The agent, with one of our policies as its model."""
    recipe = agent.model
    rules = recipe.rules_in(given)
    scenario = under_own_rules(name, given.replace(**rules), agent.rules or {})
    recipe.check(scenario)
    policy: Any = recipe.build(scenario, 0)
    policy.rules = rules
    usual = (user_form_for if agent.per_user else slot_form_for)(scenario)
    form = (stated_forms(agent) or [usual])[0]
    if not form.steps_by_task:
        policy.play_on(form)
        return replace(agent, model=policy)
    if not policy.has_task_network:
        raise ValueError(f"{name} decides whole slots; leave out env_id")
    return replace(agent, model=policy.network, rules={**rules, **(agent.rules or {})})


def _with_recipes(contestant: Contestant, models: list[Any]) -> list[Any]:
    """A list for the users, with a recipe in place of each built-in's name and each folder."""
    texts = list(map(text_of, models))
    recipes = {text: recipe_named(text) for text in dict.fromkeys(texts) if text is not None}
    for text, recipe in recipes.items():
        if not recipe.decides_alone:
            raise ValueError(
                f"{text} decides for all users at once, so it cannot be one user of "
                f"{contestant.name}; choose among {', '.join(LONE_POLICIES)}"
            )
        contestant.fingerprints.append(recipe.fingerprint.encode())
    pairs = zip(texts, models, strict=True)
    return [model if text is None else recipes[text] for text, model in pairs]


def _loaded(contestant: Contestant, agent: Agent) -> Agent:
    """The agent, with models in place of the paths of zips."""
    contestant.fingerprints += [path.read_bytes() for path in detect.files_of(agent)]
    agent = detect.with_loaded_models(agent)
    if isinstance(agent.model, list):
        return replace(agent, model=_with_recipes(contestant, agent.model))
    return agent


def _with_own_policies(name: str, agent: Agent, scenario: Scenario) -> Agent:
    """In a list, each of our policies is built once, and each user gets a copy that knows it."""
    built: dict[int, Any] = {}
    models = []
    for user, model in enumerate(agent.model):
        if isinstance(model, Recipe):
            if id(model) not in built:
                built[id(model)] = _built_from_recipe(name, replace(agent, model=model), scenario)
            model = built[id(model)].model
        models.append(model.for_user(user) if isinstance(model, LonePolicy) else model)
    return replace(agent, model=models)


def _agent_in(contestant: Contestant, agent: Agent, setting: Setting) -> Agent:
    """The agent, with its model for this setting."""
    name = contestant.name
    scenario = contestant.scenarios[setting]
    if isinstance(agent.model, Factory):
        keywords = contestant.parameters.get(setting, {})
        agent = _loaded(contestant, made_by_factory(name, agent, scenario, keywords))
    if isinstance(agent.model, Recipe):
        return _built_from_recipe(name, agent, scenario)
    if isinstance(agent.model, list):
        return _with_own_policies(name, agent, scenario)
    return agent


def _check_constants(name: str, policy: Policy, scenario: Scenario) -> None:
    """Every field must agree, but those that the policy is known not to read."""
    made_for = policy.scenario.model_dump(mode="json")
    played = scenario.model_dump(mode="json")
    default = Scenario().scheduler.model_dump(mode="json")
    for key, value in played["scheduler"].items():  # These are the policy's own to choose.
        if value == default[key] or key in policy.overrides:
            made_for["scheduler"][key] = value
    changes = list(differences(made_for, played))
    then = function_digests(policy.scenario)
    now = function_digests(scenario)
    changes += [f"{field} has other code" for field in then if then[field] != now.get(field)]
    changes = [change for change in changes if policy.reads(change.split()[0])]
    if changes:
        kind = ValueError if policy.scenario.n_users == scenario.n_users else MisfitError
        raise kind(
            f"{name} was made for another scenario ({'; '.join(changes[:4])}); pass its name, or a "
            "factory that makes it from the environment and returns it or an aegis_agents.Agent"
        )


def _player_of_model(contestant: Contestant, said: Agent, given: Scenario) -> ModelPlayer:
    """`said` is what the user said of one model."""
    name = contestant.name
    model = detect.network_of(said.model)
    if not (hasattr(model, "predict") or callable(model)):
        raise ValueError(
            f"{name} gave {model!r:.60}; a policy is an object with predict(observation, "
            "state, episode_start, deterministic), or a function of the observation"
        )
    usual = given.replace(**detect.rules_of_training(said))
    scenario = under_own_rules(name, usual, said.rules or {})
    if isinstance(model, Policy):
        _check_constants(name, model, scenario)
    agent, marks = detect.complete_agent(name, said, scenario)
    player = player_of(name, agent, scenario)
    detect.check_stated_wrappers(name, said, player.wrapper_names)
    contestant.marks += marks + marks_for_rules(usual, scenario)
    return replace(player, judged_by=judge_of(usual, scenario))


def _player(contestant: Contestant, said: Agent, given: Scenario) -> ModelPlayer:
    if not isinstance(said.model, list | tuple):
        return _player_of_model(contestant, said, given)
    if len(said.model) != given.n_users:
        raise MisfitError(
            f"{contestant.name} has {len(said.model)} models, but the scenario has {given.n_users} "
            "users; give one for each user, or one model that all share"
        )
    members = [_player_of_model(contestant, replace(said, model=own), given) for own in said.model]
    return one_model_for_each_user(contestant.name, members)


def _note_how_it_plays(
    contestant: Contestant, said: Agent, player: ModelPlayer, given: Scenario
) -> None:
    models = list(map(detect.network_of, models_of(said)))
    can_be_asked = any("deterministic" in keywords_of(model) for model in models)
    manner = manner_of(said.deterministic if can_be_asked else None, given, player.scenario)
    start = "with one model for each user, " if isinstance(said.model, list | tuple) else ""
    wrappers = ", ".join(player.wrapper_names) or "no wrapper"
    if player.reward and said.wrap:
        wrappers += f', with the reward "{player.reward}"'
    source = "stated" if said.wrap else "inferred"
    contestant.played = f"{start}on {player.form.title()} through {wrappers} ({source}); {manner}"

    is_lone_policy = isinstance(player.model, LonePolicy) and not said.wrap
    contestant.decides_alone = is_lone_policy or player.form.is_multi_agent
    contestant.sees_environment = bool(said.wrap) or detect.has_own_masks(said)
    contestant.preset = player.form.preset
    note_own_sections(contestant, said, player.scenario)


def enter_model(contestant: Contestant, agent: Agent) -> None:
    """The agent's model may also be a `Factory` or a `Recipe`. Those make one for each setting."""
    agent = _loaded(contestant, agent)
    first = None
    for setting, given in contestant.scenarios.items():
        with contestant.noting_misfit():
            said = _agent_in(contestant, agent, setting)
            player = _player(contestant, said, given)
            if first is None:
                first = said
                _note_how_it_plays(contestant, said, player, given)
            contestant.add_player(setting, player)
    if first is None:
        return
    scenarios = [player.scenario for player in contestant.players.values()]
    detect.warn_of_training(contestant.name, first, scenarios)
    for episode in contestant.trial_episodes.values():
        copy: Any
        with episode.player.opened() as copy:
            contestant.add_fingerprint((copy.model, copy.wrappers))
