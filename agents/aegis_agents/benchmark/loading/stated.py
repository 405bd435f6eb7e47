"""Make the player of a complete `Agent`: find its form, and check that its wrappers fit."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym

from aegis_agents.benchmark.loading.agent import (
    WAY_OUT,
    Agent,
    DetectedWrappers,
    check_form_fits,
    stated_forms,
)
from aegis_agents.benchmark.running.per_user import (
    VIEW,
    EachUser,
    OwnEntries,
    ThroughParallel,
    WithMasks,
    is_masked_dict,
)
from aegis_agents.benchmark.running.rollout import ModelPlayer, wrapped_copy
from aegis_agents.policy import MisfitError, rules_of
from aegis_gym.forms import FORMS, Form, slot_form_for, user_form_for
from aegis_gym.forms.users.stepper import SLOT_REWARDS, checked_reward
from aegis_gym.scenario import Scenario, load_scenario
from aegis_gym.support.user_code.errors import describe


def _sizes(space: Any) -> Any:
    if isinstance(space, gym.spaces.Dict):
        return {key: _sizes(part) for key, part in space.items()}
    return getattr(space, "n", None), getattr(space, "shape", None)


def _spaces_of(model: Any) -> tuple[Any, Any]:
    """Its observation space and its action space. Each is None if the model has none."""
    return getattr(model, "observation_space", None), getattr(model, "action_space", None)


def _layer_names(env: Any) -> tuple[str, ...]:
    """From the inside out."""
    names: list[str] = []
    while env is not None and (not isinstance(env, gym.Env) or isinstance(env, gym.Wrapper)):
        names.insert(0, type(env).__name__)
        inner = getattr(env, "__dict__", {})
        env = inner.get("venv") or inner.get("env") or next(iter(inner.get("envs", ())), None)
    return tuple(names)


def _preset_behind(agent: Agent) -> str | None:
    """The preset of the form that the user named, or that has the model's action space there."""
    _, action_space = _spaces_of(agent.model)
    for form in stated_forms(agent) or FORMS:
        if form.preset and (
            agent.env_id or form(load_scenario(form.preset)).agent_action_space == action_space
        ):
            return form.preset
    return None


def _check_spaces(name: str, agent: Agent, wrapped_spaces: tuple[Any, Any]) -> None:
    """Raises unless each space that the model has is as large as that of its wrappers."""
    has, gets = [], []
    for own, wrapped in zip(_spaces_of(agent.model), wrapped_spaces, strict=True):
        if isinstance(own, gym.Space):
            has.append(_sizes(own))
            gets.append(_sizes(wrapped))
    if has != gets:
        message = f"{name} has spaces of the sizes {has}, but its wrappers give {gets}"
        raise MisfitError(message, _preset_behind(agent))


@contextmanager
def _calling_wrap(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise ValueError(f"{name}: wrap(env) raised {describe(error)}") from None


def _on_form(name: str, agent: Agent, scenario: Scenario, form: type[Form]) -> ModelPlayer:
    wrappers = (agent.wrap,) if agent.wrap else ()
    with _calling_wrap(name), wrapped_copy(scenario, form, wrappers) as env:
        spaces = env.observation_space, env.action_space
        names = _layer_names(env)
    _check_spaces(name, agent, spaces)
    return ModelPlayer(scenario, agent.model, form, wrappers, names)


def _is_for_other_users(model: Any, scenario: Scenario) -> bool:
    """Whether its action is one for a whole slot, but not for this number of users."""
    _, action_space = _spaces_of(model)
    size = (getattr(action_space, "shape", None) or (0,))[0]
    sizes_for_a_user = {1, *(form.slot_actions.n_entries for form in FORMS)}
    return size > max(sizes_for_a_user) and size / scenario.n_users not in sizes_for_a_user


def _central_player(name: str, agent: Agent, scenario: Scenario) -> ModelPlayer:
    """On the first form under which `wrap` gives the model's spaces."""
    if forms := stated_forms(agent):
        check_form_fits(name, forms[0], scenario)
    else:
        central = [form for form in FORMS if not form.is_multi_agent]
        forms = [form for form in central if form.preset or not scenario.offloading_fields]
    has_spaces = any(isinstance(space, gym.Space) for space in _spaces_of(agent.model))
    faults = []
    for form in forms if has_spaces else forms[:1]:
        try:
            return _on_form(name, agent, scenario, form)
        except ValueError as fault:
            faults.append(fault)
    if _is_for_other_users(agent.model, scenario):  # Saved statistics then raise in `wrap`.
        message = f"{faults[0]}; it was built for another number of users"
        raise MisfitError(message, _preset_behind(agent))
    if not agent.env_id:
        faults[0].args = (f"{faults[0]}. If each user decides alone, add per_user=True",)
    raise faults[0]


def _per_user_player(name: str, agent: Agent, scenario: Scenario) -> ModelPlayer:
    """Behind the user's PettingZoo wrappers. A model with a `Box` of actions is one of
    `parallel_env` without `actions`."""
    observation_space, action_space = _spaces_of(agent.model)
    form_for = slot_form_for if isinstance(action_space, gym.spaces.Box) else user_form_for
    form = (stated_forms(agent) or [form_for(scenario)])[0]
    check_form_fits(name, form, scenario)
    if agent.reward and not form.is_multi_agent:
        checked_reward(agent.reward, SLOT_REWARDS)
    wrappers: Any = (partial(ThroughParallel, wrap=agent.wrap or (lambda env: env)),)
    with _calling_wrap(name), wrapped_copy(scenario, form, wrappers) as env:
        view_space = env.row_observation_space
        row_action_space = env.row_action_space
        names = _layer_names(env.parallel)[1:]
    takes_dict = isinstance(observation_space, gym.spaces.Dict)
    if is_masked_dict(view_space) and not takes_dict:
        view_space = view_space[VIEW]
    _check_spaces(name, agent, (view_space, row_action_space))
    if form.is_multi_agent:
        wrappers += (partial(WithMasks, as_dict=takes_dict),)
    return ModelPlayer(scenario, agent.model, form, wrappers, names)


def player_of(name: str, agent: Agent, scenario: Scenario) -> ModelPlayer:
    """`scenario` is under the agent's rules already."""
    if isinstance(wrap := agent.wrap, DetectedWrappers):  # They were chosen to fit.
        player = ModelPlayer(scenario, agent.model, wrap.form, wrap.layers, wrap.names)
    elif agent.per_user:
        player = _per_user_player(name, agent, scenario)
    else:
        player = _central_player(name, agent, scenario)
    return replace(player, deterministic=agent.deterministic, reward=agent.reward)


def one_model_for_each_user(name: str, members: Sequence[ModelPlayer]) -> ModelPlayer:
    """One player for the whole cell. Each member keeps the wrappers that work on its own row."""
    first = members[0]
    for member in members:
        if member.form != first.form or rules_of(member.scenario) != rules_of(first.scenario):
            raise ValueError(f"the models of {name} are for different forms or rules; {WAY_OUT}")
    rewards = {member.reward for member in members if member.reward}
    if len(rewards) > 1 and first.has_pettingzoo_wrappers:
        raise ValueError(
            f"the models of {name} were trained on different rewards, but its wrap can get only "
            'one; state it, as in aegis_agents.Agent(models, wrap, per_user=True, reward="own")'
        )
    kinds = (getattr(wrapper, "func", wrapper) for wrapper in first.wrappers)
    n_shared = sum(kind in (OwnEntries, ThroughParallel) for kind in kinds)
    shared = first.wrappers[:n_shared]
    with wrapped_copy(first.scenario, first.form, shared) as env:
        action_shape = env.action_space.shape[1:]
    own = [(member.model, member.wrappers[n_shared:]) for member in members]
    return replace(
        first, model=EachUser(own, action_shape), wrappers=shared, reward=min(rewards, default=None)
    )
