"""Work out the wrappers and rules that a user's model runs under: as stated, or as is certain."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from aegis_agents.benchmark.loading import wrapper_checks
from aegis_agents.benchmark.loading.agent import FLAG_RULES, WAY_OUT, Agent
from aegis_agents.benchmark.loading.normalised import Normalisation, find_normalisation
from aegis_agents.benchmark.loading.own_rules import under_own_rules
from aegis_agents.benchmark.loading.spaces import check_action_space, check_form_fits, read_spaces
from aegis_agents.benchmark.loading.zoo import ZooRun
from aegis_agents.benchmark.marks import Mark
from aegis_agents.benchmark.running.predicting import keywords_of
from aegis_agents.benchmark.running.rollout import WrappedAgent, recording_env
from aegis_agents.policy import MisfitError, Policy, Rules
from aegis_agents.support.files import differences
from aegis_agents.support.fingerprints import function_digests
from aegis_gym.encoding.actions import PLACED_ENTRIES
from aegis_gym.env.forms import FORMS, FormName, checked_id
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.support.errors import describe

if TYPE_CHECKING:
    from aegis_agents.learned.sb3.models import Sb3Model
    from aegis_agents.learned.sb3.training_setup import TrainingSetup


@dataclass(frozen=True)
class LoadedModel:
    """A user's model, with what its files or its environment say of it."""

    predictor: Any
    """An object with `predict`, or a function of the observation."""
    sb3: "Sb3Model | None" = None
    statistics: Path | None = None
    """A VecNormalize file that the user named."""
    zoo: ZooRun | None = None
    rules: Rules | None = None
    """Those of its folder from train.py."""

    @property
    def training_setup(self) -> "TrainingSetup | None":
        return self.sb3.setup if self.sb3 else None


@dataclass(frozen=True)
class _Wrappers:
    wrap: Callable[[Any], Any]
    form: FormName
    names: list[str]
    marks: list[Mark] = field(default_factory=list)
    has_users_code: bool = True


@dataclass(frozen=True)
class Setup:
    """How a user's model runs in one scenario."""

    agent: WrappedAgent
    scenario: Scenario
    """Under the model's rules."""
    description: str
    marks: list[Mark]
    sees_environment: bool
    """Whether code of the user's gets more from the environment than its observations."""


def _own_rules(model: LoadedModel) -> Rules:
    if model.rules is not None:
        return model.rules
    if isinstance(model.predictor, Policy):
        return model.predictor.rules
    if model.zoo:
        return model.zoo.rules()
    return (model.training_setup and model.training_setup.rules) or {}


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


def _inferred(name: str, model: LoadedModel, scenario: Scenario) -> _Wrappers:
    training, frames, marks = model.training_setup, None, []
    if model.zoo:
        model.zoo.check_wrappers()
        frames = model.zoo.frames()
    elif training:
        wrapper_checks.refuse_changing_layers(name, training)
        frames = training.frames if training.frames != 1 else None
    inferred = read_spaces(name, model.predictor, scenario, frames)
    mask = training.mask if training and "action_masks" in keywords_of(model.predictor) else None
    if mask:
        env = inferred.wrap(None, recording_env(scenario, inferred.form))
        if keeps_mask := wrapper_checks.mask_works_on(mask, env, FIRST_TRAINING_SEED):
            masker = "ActionMasker", partial(wrapper_checks.OwnMasks, mask=mask)
            inferred = replace(inferred, wrappers=(*inferred.wrappers, masker))
    if training:
        marks += wrapper_checks.marks_for_layers(name, training, bool(mask and not keeps_mask))
    found = Normalisation()
    if model.sb3:
        from_zoo = model.zoo.statistics() if model.zoo else None
        found = find_normalisation(name, model.sb3, inferred, model.statistics, from_zoo)
    normalise = found.normaliser if found.normaliser and found.normaliser.scales else None
    wrap = partial(inferred.wrap, normalise)
    try:
        wrapped = wrap(recording_env(scenario, inferred.form))
    except ValueError as error:
        raise ValueError(f"{name}: {error}; {WAY_OUT}") from None
    check_action_space(name, model.predictor, wrapped)
    names = inferred.words()
    if normalise:
        names.append(f"VecNormalize ({found.origin})")
    return _Wrappers(wrap, inferred.form, names, marks + found.marks, bool(mask))


def _shapes(space: Any) -> Any:
    if isinstance(space, gym.spaces.Dict):
        return {key: _shapes(one) for key, one in space.items()}
    return getattr(space, "n", None), getattr(space, "shape", None)


def _possible_forms(name: str, agent: Agent, scenario: Scenario) -> list[FormName]:
    """Those that the user's statement and the scenario leave, the likeliest first."""
    if agent.env_id is None:
        return [form for form in FORMS if form.with_places or not scenario.has_offloading]
    forms = [form for form in FORMS if form.env_id == checked_id(agent.env_id)]
    check_form_fits(name, forms[0], scenario)
    return [form for form in forms if agent.actions in (None, form.actions)]


def _stated_form(name: str, agent: Agent, model: Any, scenario: Scenario) -> FormName:
    """The form of the environment under which `wrap` gives the spaces that the model has."""
    forms = _possible_forms(name, agent, scenario)
    wanted = {key: getattr(model, key, None) for key in ("observation_space", "action_space")}
    wanted = {key: one for key, one in wanted.items() if isinstance(one, gym.Space)}
    faults: list[ValueError] = []
    for form in forms if wanted else forms[:1]:
        try:
            wrapped = (agent.wrap or _unwrapped)(recording_env(scenario, form))
            found = {key: getattr(wrapped, key) for key in ("observation_space", "action_space")}
        except Exception as error:
            faults.append(ValueError(f"{name}: wrap(env) raised {describe(error)}"))
            continue
        if all(_shapes(found[key]) == _shapes(one) for key, one in wanted.items()):
            return form
        has, gets = ([_shapes(some[key]) for key in wanted] for some in (wanted, found))
        faults.append(
            MisfitError(f"{name} has spaces of the sizes {has}, but its wrappers give {gets}")
        )
    # Saved statistics raise in `wrap` at another number of users.
    size = (getattr(wanted.get("action_space"), "shape", None) or (0,))[0]
    if size > PLACED_ENTRIES and size / scenario.n_users not in (1, 2, PLACED_ENTRIES):
        raise MisfitError(f"{faults[0]}; it was built for another number of users")
    raise faults[0]


def _unwrapped(env: Any) -> Any:
    return env


def _layer_names(env: Any) -> list[str]:
    """From the inside out."""
    names: list[str] = []
    while env is not None and (not isinstance(env, gym.Env) or isinstance(env, gym.Wrapper)):
        names.insert(0, type(env).__name__)
        inner = getattr(env, "__dict__", {})
        env = inner.get("venv") or inner.get("env") or next(iter(inner.get("envs", ())), None)
    return names


def _stated(name: str, agent: Agent, model: LoadedModel, scenario: Scenario) -> _Wrappers:
    wrap, form = agent.wrap or _unwrapped, _stated_form(name, agent, model.predictor, scenario)
    names = _layer_names(wrap(recording_env(scenario, form)))
    if model.statistics:
        raise ValueError(f"{name}: wrap gives all wrappers, so it must apply {model.statistics}")
    own = model.training_setup and model.training_setup.normaliser
    if own and own.norm_obs and not re.search("Normali[sz]|Transform", " ".join(names)):
        warnings.warn(
            f"{name} was trained behind VecNormalize, and runs through wrap alone "
            f"({', '.join(names) or 'no wrapper'})",
            stacklevel=1,
        )
    return _Wrappers(wrap, form, names, has_users_code=agent.wrap is not None)


def setup_of(name: str, agent: Agent, model: LoadedModel, scenario: Scenario) -> Setup:
    predictor, is_stated = model.predictor, agent.wrap is not None
    if not (hasattr(predictor, "predict") or callable(predictor)):
        raise ValueError(
            f"{name} gave {predictor!r:.60}; a policy is an object with predict(observation, "
            "state, episode_start, deterministic), or a function of the observation"
        )
    rules = dict(agent.rules or {})
    if not rules.keys() >= set(FLAG_RULES):
        scenario = scenario.replace(**_own_rules(model))
    scenario, rule_marks = under_own_rules(name, scenario, rules)
    if isinstance(predictor, Policy):
        _check_constants(name, predictor, scenario)
    if is_stated or (agent.env_id and not hasattr(predictor, "observation_space")):
        wrappers = _stated(name, agent, model, scenario)
    else:
        wrappers = _inferred(name, model, scenario)
    form, marks = wrappers.form, wrappers.marks + rule_marks
    if agent.env_id and checked_id(agent.env_id) != form.env_id:
        raise ValueError(f"{name} has the spaces of {form}, not of {agent.env_id}")
    training = model.training_setup
    if training and training.rules is None and not (is_stated and rules):
        marks.append(wrapper_checks.mark_for_unreadable_setup(name, training))
    names, source = ", ".join(wrappers.names) or "no wrapper", "stated" if is_stated else "inferred"
    return Setup(
        agent=WrappedAgent(predictor, wrappers.wrap, form, agent.deterministic),
        scenario=scenario,
        description=f"on {form} through {names} ({source})",
        marks=marks,
        sees_environment=wrappers.has_users_code,
    )


def warn_of_seed(name: str, model: LoadedModel) -> None:
    seed = model.sb3.attributes.get("seed") if model.sb3 else None
    if seed is not None and 0 <= seed < FIRST_TRAINING_SEED:
        warnings.warn(
            f"{name} was trained with seed={seed}, so it has met the evaluation worlds from that "
            f"seed on; train with a seed from {2 * FIRST_TRAINING_SEED:,} up",
            stacklevel=1,
        )
