"""Call a user's factory, which takes an environment and returns a policy or an `Agent`."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np

from aegis_agents.benchmark.contestant import Contestant
from aegis_agents.benchmark.loading.agent import Agent, merged_agent, stated_forms
from aegis_agents.benchmark.loading.own_rules import under_own_rules
from aegis_agents.policy import MisfitError
from aegis_agents.support.user_objects.seeding import repeatable
from aegis_gym.forms import OffloadSlots, slot_form_for
from aegis_gym.multiagent import parallel_env
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.support.user_code.errors import describe

_FUNCTION_HINT = (
    "A bare function is taken as a factory, which gets the environment and returns the policy. "
    "If yours takes the observation, pass aegis_agents.Agent(function). If it takes a row for "
    "each user, pass aegis_agents.Agent(function, per_user=True)"
)


@dataclass(frozen=True)
class Factory:
    """As an `Agent`'s model, it says that the function makes the model and is not the model."""

    function: Any


def checked_factory(contestant: Contestant, function: Any) -> Factory:
    """Raises unless the function has a keyword for each of the contestant's swept parameters."""
    if contestant.swept and callable(function):
        _env, *keywords = inspect.signature(function).parameters.values()
        if not any(keyword.kind is keyword.VAR_KEYWORD for keyword in keywords):
            names = [keyword.name for keyword in keywords]
            contestant.refuse_swept_beyond(
                names, f"has the keywords {', '.join(names) or '(none)'}"
            )
    contestant.add_fingerprint(function)
    return Factory(function)


def _environment_for(name: str, agent: Agent, given: Scenario) -> Any:
    """No episode of the evaluation runs in it."""
    scenario = under_own_rules(name, given, agent.rules or {}).replace(servers={})
    if agent.per_user:
        return parallel_env(scenario, agent.reward, actions="discrete")
    is_for_offloading = any(form.preset for form in stated_forms(agent))
    form = OffloadSlots if is_for_offloading else slot_form_for(scenario)
    return gym.make(form.env_id, scenario=scenario)


def made_by_factory(
    name: str, agent: Agent, scenario: Scenario, keywords: Mapping[str, Any]
) -> Agent:
    """The agent, with what its `Factory` makes for this scenario as its model."""
    env = _environment_for(name, agent, scenario)
    try:
        with repeatable(FIRST_TRAINING_SEED):
            made = agent.model.function(env, **keywords)
    except MisfitError:
        raise
    except (Exception, SystemExit) as error:
        raise ValueError(
            f"{name}: factory(env) raised {describe(error)}. {_FUNCTION_HINT}"
        ) from error
    is_list = isinstance(made, list | tuple)
    if isinstance(made, np.ndarray | np.generic | int | float) or (is_list and not agent.per_user):
        raise ValueError(f"{name}: factory(env) gave an action and no policy. {_FUNCTION_HINT}")
    if isinstance(made, Agent):
        return merged_agent(name, agent, made)
    return replace(agent, model=made)
