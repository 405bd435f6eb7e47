"""Resolve what a user said of a model, an `Agent`, to all that is needed to run it."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from aegis_agents.benchmark.loading import wrapper_checks
from aegis_agents.benchmark.loading.agent import FLAG_RULES, WAY_OUT, Agent, stated_forms
from aegis_agents.benchmark.loading.normalised import Normalisation, find_normalisation
from aegis_agents.benchmark.loading.own_rules import judge_of, marks_for_rules, under_own_rules
from aegis_agents.benchmark.loading.spaces import (
    AsVecEnvs,
    check_action_space,
    check_form_fits,
    read_spaces,
)
from aegis_agents.benchmark.loading.zoo import ZooRun
from aegis_agents.benchmark.marks import Mark
from aegis_agents.benchmark.running.per_user import (
    VIEW,
    EachUser,
    OwnEntries,
    ThroughParallel,
    WithMasks,
    is_masked_dict,
)
from aegis_agents.benchmark.running.predicting import keywords_of
from aegis_agents.benchmark.running.rollout import ResolvedAgent
from aegis_agents.policy import MisfitError, Policy, Rules, rules_of
from aegis_agents.support.files import differences
from aegis_agents.support.fingerprints import function_digests
from aegis_agents.support.user_objects.copying import Snapshot
from aegis_gym.forms import FORMS, slot_form_for, user_form_for
from aegis_gym.scenario import Scenario, load_scenario
from aegis_gym.support.user_code.errors import describe

if TYPE_CHECKING:
    from aegis_agents.learned.sb3.models import Sb3Model

_SPACES = ("observation_space", "action_space")


def _own_rules(model: Any, sb3: "Sb3Model | None") -> Rules:
    if isinstance(model, Policy):
        return model.rules
    if sb3 and (zoo := ZooRun.around(sb3.path)):
        return zoo.rules()
    return (sb3.setup.rules if sb3 and sb3.setup else None) or {}


def _check_constants(name: str, policy: Policy, scenario: Scenario) -> None:
    """Every field must agree, but those that the policy is known not to read."""
    made, played = (one.model_dump(mode="json") for one in (policy.scenario, scenario))
    default = Scenario().scheduler.model_dump(mode="json")
    for key, value in played["scheduler"].items():  # These are the policy's own to choose.
        if value == default[key] or key in policy.overrides:
            made["scheduler"][key] = value
    changes = list(differences(made, played))
    then, now = function_digests(policy.scenario), function_digests(scenario)
    changes += [f"{field} has other code" for field in then if then[field] != now.get(field)]
    changes = [change for change in changes if policy.reads(change.split()[0])]
    if changes:
        kind = ValueError if policy.scenario.n_users == scenario.n_users else MisfitError
        raise kind(
            f"{name} was made for another scenario ({'; '.join(changes[:4])}); pass its name, or a "
            "factory that makes it from the environment and returns it or an aegis_agents.Agent"
        )


def _on_a_copy(agent: ResolvedAgent, action: Any) -> Any:
    """What `action` makes of a copy, so that the user's own objects stay as they were given."""
    with Snapshot(agent, agent.users_objects()).opened() as copy:
        return action(copy)


def _detected(
    name: str, said: Agent, sb3: "Sb3Model | None", scenario: Scenario, marks: list[Mark]
) -> tuple[ResolvedAgent, list[str]]:
    """The agent behind the wrappers that its spaces and its files show, and their names."""
    model = said.model
    training, zoo, frames = sb3 and sb3.setup, sb3 and ZooRun.around(sb3.path), None
    if zoo:
        zoo.check_wrappers()
        frames = zoo.frames()
    elif training:
        wrapper_checks.refuse_changing_layers(name, training)
        frames = training.frames if training.frames != 1 else None
    reading = read_spaces(name, model, scenario, frames, said.per_user)
    wrappers = dict(reading.wrappers)
    if training:
        training.per_user = reading.is_per_user
    mask = training.mask if training and "action_masks" in keywords_of(model) else None
    if mask and not reading.is_per_user:
        masked: Any = (*wrappers.values(), partial(wrapper_checks.OwnMasks, mask=mask))
        trial = ResolvedAgent(scenario, None, reading.form, masked)
        if wrapper_checks.is_self_contained(mask) and _on_a_copy(trial, wrapper_checks.gives_masks):
            wrappers["ActionMasker"] = masked[-1]
    if training:
        lost_mask = bool(mask) and "ActionMasker" not in wrappers
        marks += wrapper_checks.marks_for_layers(name, training, lost_mask)
    found = Normalisation()
    if sb3:
        found = find_normalisation(
            name, sb3, reading, sb3.statistics, zoo.statistics() if zoo else None
        )
    marks += found.marks
    normalise = found.normaliser if found.normaliser and found.normaliser.scales else None
    further = [f"VecFrameStack({reading.frames})"] * (reading.frames > 1)
    further += [f"VecNormalize ({found.origin})"] * bool(normalise)
    if further:
        wrappers[", ".join(further)] = partial(
            AsVecEnvs, frames=reading.frames, normalise=normalise
        )
    agent = ResolvedAgent(scenario, model, reading.form, tuple(wrappers.values()))
    try:
        wrapped = agent.wrapped()
    except ValueError as error:
        raise ValueError(f"{name}: {error}; {WAY_OUT}") from None
    check_action_space(name, model, wrapped)
    return agent, list(filter(None, wrappers))


def _shapes(space: Any) -> Any:
    if isinstance(space, gym.spaces.Dict):
        return {key: _shapes(one) for key, one in space.items()}
    return getattr(space, "n", None), getattr(space, "shape", None)


def _layer_names(env: Any) -> list[str]:
    """From the inside out."""
    names: list[str] = []
    while env is not None and (not isinstance(env, gym.Env) or isinstance(env, gym.Wrapper)):
        names.insert(0, type(env).__name__)
        inner = getattr(env, "__dict__", {})
        env = inner.get("venv") or inner.get("env") or next(iter(inner.get("envs", ())), None)
    return names


def _shown_by(agent: ResolvedAgent) -> tuple[dict[str, Any], list[str]]:
    """The sizes of the spaces under its wrappers, and those wrappers' names."""
    env = agent.wrapped()
    return {key: _shapes(getattr(env, key)) for key in _SPACES}, _layer_names(env)


def _stated(name: str, said: Agent, scenario: Scenario) -> tuple[ResolvedAgent, list[str]]:
    """The agent on the form under which `wrap` gives the model's spaces, and its wrappers."""
    if forms := stated_forms(said):
        check_form_fits(name, forms[0], scenario)
    central = (form for form in FORMS if not form.is_multi_agent)
    forms = forms or [form for form in central if form.preset or not scenario.offloading_fields]
    spaces = {key: getattr(said.model, key, None) for key in _SPACES}
    wanted = {key: _shapes(one) for key, one in spaces.items() if isinstance(one, gym.Space)}
    faults: list[ValueError] = []
    for form in forms if wanted else forms[:1]:
        agent = ResolvedAgent(scenario, None, form, (said.wrap,) if said.wrap else ())
        try:
            found, names = _on_a_copy(agent, _shown_by)
        except Exception as error:
            faults.append(ValueError(f"{name}: wrap(env) raised {describe(error)}"))
            continue
        has, gets = list(wanted.values()), [found[key] for key in wanted]
        if has == gets:
            return replace(agent, model=said.model), names
        message = f"{name} has spaces of the sizes {has}, but its wrappers give {gets}"
        faults.append(MisfitError(message, _preset_behind(spaces["action_space"], said)))
    # Saved statistics raise in `wrap` at another number of users.
    size = (getattr(spaces["action_space"], "shape", None) or (0,))[0]
    for_a_user = {1, *(form.slot_actions.n_entries for form in FORMS)}
    if size > max(for_a_user) and size / scenario.n_users not in for_a_user:
        message = f"{faults[0]}; it was built for another number of users"
        raise MisfitError(message, _preset_behind(spaces["action_space"], said))
    raise faults[0]


def _row_spaces(agent: ResolvedAgent) -> tuple[Any, Any, list[str]]:
    env = agent.wrapped()
    return env.row_observation_space, env.row_action_space, _layer_names(env.parallel)[1:]


def _stated_per_user(name: str, said: Agent, scenario: Scenario) -> tuple[ResolvedAgent, list[str]]:
    """The agent behind the user's PettingZoo wrappers. A model with a `Box` of actions is one of
    `parallel_env` without `actions`."""
    sees, does = (getattr(said.model, key, None) for key in _SPACES)
    form_for = slot_form_for if isinstance(does, gym.spaces.Box) else user_form_for
    form, as_dict = (
        (stated_forms(said) or [form_for(scenario)])[0],
        isinstance(sees, gym.spaces.Dict),
    )
    check_form_fits(name, form, scenario)
    wrappers: Any = (partial(ThroughParallel, wrap=said.wrap or (lambda env: env)),)
    try:
        shown, takes, names = _on_a_copy(ResolvedAgent(scenario, None, form, wrappers), _row_spaces)
    except Exception as error:
        raise ValueError(f"{name}: wrap(env) raised {describe(error)}") from None
    shown = shown[VIEW] if is_masked_dict(shown) and not as_dict else shown
    pairs = [pair for pair in ((sees, shown), (does, takes)) if isinstance(pair[0], gym.Space)]
    has, gets = ([_shapes(pair[k]) for pair in pairs] for k in (0, 1))
    if has != gets:
        message = f"{name} has spaces of the sizes {has}, but its wrappers give {gets}"
        raise MisfitError(message, _preset_behind(does, said))
    if form.is_multi_agent:
        wrappers += (partial(WithMasks, as_dict=as_dict),)
    return ResolvedAgent(scenario, said.model, form, wrappers), names


def _preset_behind(action_space: Any, said: Agent) -> str | None:
    """The preset of the form that the user named, or that has this very action space there."""
    for form in (one for one in stated_forms(said) or FORMS if one.preset):
        if said.env_id or form(load_scenario(form.preset)).agent_action_space == action_space:
            return form.preset
    return None


def _check_stated_normalisation(name: str, sb3: "Sb3Model", wrapper_names: list[str]) -> None:
    if sb3.statistics:
        raise ValueError(f"{name}: wrap gives all wrappers, so it must apply {sb3.statistics}")
    own, names = sb3.setup and sb3.setup.normaliser, ", ".join(wrapper_names)
    if own and own.norm_obs and not re.search("Normali[sz]|Transform", names):
        warnings.warn(
            f"{name} was trained behind VecNormalize, and runs through wrap alone "
            f"({names or 'no wrapper'})",
            stacklevel=1,
        )


def resolve(
    name: str, said: Agent, sb3: "Sb3Model | None", given: Scenario, marks: list[Mark]
) -> tuple[ResolvedAgent, str]:
    """The agent, and how it is run in words. `said.model` is loaded already, and `sb3` is what its
    files or its environment say. The marks that it earns are added to `marks`."""
    model, rules, is_stated = said.model, dict(said.rules or {}), said.wrap is not None
    if not (hasattr(model, "predict") or callable(model)):
        raise ValueError(
            f"{name} gave {model!r:.60}; a policy is an object with predict(observation, "
            "state, episode_start, deterministic), or a function of the observation"
        )
    if not rules.keys() >= set(FLAG_RULES):
        given = given.replace(**_own_rules(model, sb3))
    scenario, own_marks = under_own_rules(name, given, rules), list[Mark]()
    if isinstance(model, Policy):
        _check_constants(name, model, scenario)
    if is_stated or (said.env_id and not hasattr(model, "observation_space")):
        agent, names = (_stated_per_user if said.per_user else _stated)(name, said, scenario)
        if sb3:
            _check_stated_normalisation(name, sb3, names)
    else:
        agent, names = _detected(name, said, sb3, scenario, own_marks)
    if said.env_id and stated_forms(said)[0].env_id != agent.form.env_id:
        raise ValueError(f"{name} has the spaces of {agent.form.title()}, not of {said.env_id}")
    marks += own_marks + marks_for_rules(given, scenario)
    if (
        sb3
        and sb3.setup
        and sb3.setup.rules is None
        and not ((is_stated or said.per_user) and rules)
    ):
        marks.append(wrapper_checks.mark_for_unreadable_setup(name, sb3.setup))
    agent = replace(agent, deterministic=said.deterministic, judged_by=judge_of(given, scenario))
    wrappers, source = ", ".join(names) or "no wrapper", "stated" if is_stated else "inferred"
    return agent, f"on {agent.form.title()} through {wrappers} ({source})"


def resolve_each(
    name: str,
    members: Sequence[tuple[Agent, "Sb3Model | None"]],
    given: Scenario,
    marks: list[Mark],
) -> tuple[ResolvedAgent, str]:
    """As `resolve`, for a list with one model for each user."""
    if len(members) != given.n_users:
        raise MisfitError(
            f"{name} has {len(members)} models, but the scenario has {given.n_users} users; give "
            "one for each user, or one model that all share"
        )
    agents, hows = zip(*(resolve(name, *one, given, marks) for one in members), strict=True)
    first = agents[0]
    if any(
        (one.form, rules_of(one.scenario)) != (first.form, rules_of(first.scenario))
        for one in agents
    ):
        raise ValueError(f"the models of {name} are for different forms or rules; {WAY_OUT}")
    kinds = (getattr(one, "func", one) for one in first.wrappers)
    n_shared = sum(kind in (OwnEntries, ThroughParallel) for kind in kinds)
    cell = replace(first, wrappers=first.wrappers[:n_shared])
    shape = _on_a_copy(cell, lambda copy: copy.wrapped().action_space.shape[1:])
    model = EachUser([(one.model, one.wrappers[n_shared:]) for one in agents], shape)
    return replace(cell, model=model), f"with one model for each user, {hows[0]}"
