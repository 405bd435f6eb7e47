"""Work out how a user's model is to be played: as stated, as is certain, or not at all."""

import contextlib
import re
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from aegis_agents.benchmark.loading.agent import WAY_OUT, Agent
from aegis_agents.benchmark.loading.spaces import (
    InferredSetup,
    check_action_space,
    each_part,
    form_words,
    read_spaces,
)
from aegis_agents.benchmark.loading.zoo import ZooRun
from aegis_agents.benchmark.running.rollout import WrappedAgent, watched_env
from aegis_agents.policy import MisfitError, Policy, Rules
from aegis_agents.support.errors import describe
from aegis_agents.support.files import differences
from aegis_gym.encoding.tasks import TaskActions
from aegis_gym.env.forms import is_by_task
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED

if TYPE_CHECKING:
    from aegis_agents.learned.sb3.models import Trained

_HARMLESS = re.compile(
    r"Monitor|TimeLimit|OrderEnforcing|PassiveEnvChecker|Record\w+|\w*Reward|ActionMasker"
)


@dataclass(frozen=True)
class LoadedModel:
    """A user's model, with what its files or its environment say of it."""

    playable: Any
    trained: "Trained | None" = None
    statistics: Path | None = None
    """A VecNormalize file that the user named."""
    zoo: ZooRun | None = None


def _own_rules(model: LoadedModel) -> Rules:
    if isinstance(model.playable, Policy):
        return model.playable.rules
    if model.zoo:
        return model.zoo.rules()
    envs = model.trained.envs if model.trained else []
    if isinstance(scenario := getattr(envs and envs[-1], "scenario", None), Scenario):
        return {"enforce_budget": scenario.enforce_budget, "allocation": scenario.allocation}
    return {}


def _check_constants(name: str, policy: Policy, scenario: Scenario) -> None:
    """Every field must agree, but those that the policy is known not to read."""
    made, played = (one.model_dump(mode="json") for one in (policy.scenario, scenario))
    default = Scenario().scheduler.model_dump(mode="json")
    for key, value in played["scheduler"].items():  # These are the policy's own to choose.
        if value == default[key] or key in policy.overrides:
            made["scheduler"][key] = value
    changes = [one for one in differences(made, played) if not re.match(policy.never_reads, one)]
    if changes:
        kind = ValueError if policy.scenario.n_users == scenario.n_users else MisfitError
        raise kind(
            f"{name} was made for another scenario ({'; '.join(changes[:4])}); pass its name, or a "
            "factory that makes it from the environment and returns it or an aegis_agents.Agent"
        )


def _check_environment(name: str, trained: "Trained") -> None:
    """A live model shows wrappers that leave no mark on its spaces."""
    for layer in trained.envs[:-1]:
        kind = type(layer)
        if kind.__module__.startswith("aegis_") or _HARMLESS.fullmatch(kind.__name__):
            continue
        known = isinstance(layer, gym.ObservationWrapper | gym.ActionWrapper)
        if known or "Skip" in kind.__name__ or "Repeat" in kind.__name__:
            raise ValueError(f"{name} was trained behind {kind.__name__}; {WAY_OUT}")
        warnings.warn(
            f"{name} is played without its wrapper {kind.__name__}; if that changes what it sees "
            f"or does, {WAY_OUT}",
            stacklevel=1,
        )


def _was_normalised(name: str, facts: dict[str, Any], reading: InferredSetup) -> bool:
    on_policy, last = "buffer_size" not in facts, facts.get("_last_obs")
    if facts.get("_last_original_obs") is None and (on_policy or last is None):
        return False  # VecNormalize sets it, and so does any step off policy.
    if last is not None:
        return not reading.is_raw(reading.newest(last), 1e-5)
    if not on_policy:
        warnings.warn(
            f"{name} no longer shows whether it was trained on normalised observations, and gets "
            f"plain ones; if it was, {WAY_OUT}",
            stacklevel=1,
        )
    return on_policy


def _normaliser(name: str, model: LoadedModel, reading: InferredSetup) -> tuple[Any, str]:
    """The normaliser, if one is needed, and where it is from."""
    from aegis_agents.learned.sb3 import normalisation as normalising

    trained, space = model.trained, model.playable.observation_space
    assert trained is not None
    if trained.normaliser is not None:
        return normalising.Normaliser(trained.normaliser, space), "its own"
    normalised = _was_normalised(name, trained.facts, reading)
    named = model.statistics or (model.zoo and model.zoo.statistics())
    for file in normalising.files_beside(trained.path) if normalised and trained.path else ():
        with contextlib.suppress(ValueError):
            found = normalising.Normaliser(normalising.load_statistics(file), space)
            own = normalising.belongs(found, trained.facts, reading.newest, reading.is_raw)
            if own and not model.statistics:
                warnings.warn(f"normalising {name}'s observations with {file}", stacklevel=1)
                return found, file.name
    if named:
        statistics = normalising.load_statistics(named)
        frame = each_part(lambda box: box.shape[-1] * reading.frames, statistics.observation_space)
        found = normalising.Normaliser(statistics, space)
        if not found.stacked and frame != each_part(lambda box: box.shape[-1], space):
            raise ValueError(f"{named} was made for other observations than {name}; {WAY_OUT}")
        if found.scales and not normalised and trained.facts.get("_last_obs") is not None:
            raise ValueError(f"{name} was not trained on what {named} normalises; {WAY_OUT}")
        return found, named.name
    if normalised:
        where = f"name the right one as {trained.path}+FILE.pkl, or " * bool(trained.path)
        raise ValueError(
            f"{name} was trained on normalised observations, and no VecNormalize file with it is "
            f"of the same run and moment; {where}{WAY_OUT}"
        )
    return None, ""


def _inferred(
    name: str, model: LoadedModel, scenario: Scenario
) -> tuple[Any, TaskActions | None, str]:
    trained, frames = model.trained, None
    if model.zoo:
        model.zoo.check_wrappers()
        frames = model.zoo.frames()
    elif trained and trained.attached:
        _check_environment(name, trained)
        frames = trained.frames if trained.frames != 1 else None
    reading = read_spaces(name, model.playable, scenario, frames)
    normalise, origin = _normaliser(name, model, reading) if trained else (None, "")
    normalise = normalise if normalise and normalise.scales else None
    wrap = partial(reading.wrap, normalise)
    try:
        stack = wrap(watched_env(scenario, reading.task_actions))
    except ValueError as error:
        raise ValueError(f"{name}: {error}; {WAY_OUT}") from None
    check_action_space(name, model.playable, stack)
    words = reading.words() + [f"VecNormalize ({origin})"] * bool(normalise)
    return wrap, reading.task_actions, ", ".join(words) or "no wrapper"


def _shapes(space: Any) -> Any:
    if isinstance(space, gym.spaces.Dict):
        return {key: _shapes(one) for key, one in space.items()}
    return getattr(space, "n", None), getattr(space, "shape", None)


def _stated_form(name: str, agent: Agent, model: Any, scenario: Scenario) -> TaskActions | None:
    """The form of the environment under which `wrap` gives the spaces that the model has."""
    forms: list[Any] = [None, "discrete", "box"]
    if agent.env_id is not None:
        forms = (
            [agent.actions] if agent.actions else forms[1:] if is_by_task(agent.env_id) else [None]
        )
    wanted = {key: getattr(model, key, None) for key in ("observation_space", "action_space")}
    wanted = {key: one for key, one in wanted.items() if isinstance(one, gym.Space)}
    faults: list[ValueError] = []
    for form in forms if wanted else forms[:1]:
        try:
            stack = (agent.wrap or _unwrapped)(watched_env(scenario, form))
            found = {key: getattr(stack, key) for key in ("observation_space", "action_space")}
        except Exception as error:
            faults.append(ValueError(f"{name}: wrap(env) raised {describe(error)}"))
            continue
        if all(_shapes(found[key]) == _shapes(one) for key, one in wanted.items()):
            return form
        has, gets = ([_shapes(some[key]) for key in wanted] for some in (wanted, found))
        faults.append(
            MisfitError(f"{name} has spaces of the sizes {has}, but its stack has {gets}")
        )
    # Saved statistics raise in `wrap` at another number of users.
    size = (getattr(wanted.get("action_space"), "shape", None) or (0,))[0]
    if size > 3 and size not in (scenario.n_users, 2 * scenario.n_users):
        raise MisfitError(f"{faults[0]}; it was built for another number of users")
    raise faults[0]


def _unwrapped(env: Any) -> Any:
    return env


def _stack_words(stack: Any) -> str:
    names = []
    while not isinstance(stack, gym.Env) or isinstance(stack, gym.Wrapper):
        names.append(type(stack).__name__)
        inner = getattr(stack, "__dict__", {})
        stack = inner.get("venv") or inner.get("env") or next(iter(inner.get("envs", ())), None)
        if stack is None:
            break
    return ", ".join(reversed(names)) or "no wrapper"


def wrapped_agent_of(
    name: str, agent: Agent, model: LoadedModel, scenario: Scenario
) -> tuple[WrappedAgent, Scenario, str]:
    """The wrapped, the scenario under its rules, and how it plays, in words."""
    playable, stated = model.playable, agent.wrap is not None
    if not (hasattr(playable, "predict") or callable(playable)):
        raise ValueError(
            f"{name} gave {playable!r:.60}; a policy is an object with predict(observation, "
            "state, episode_start, deterministic), or a function of the observation"
        )
    rules = dict(agent.rules or {})
    scenario = scenario.replace(**{**({} if len(rules) == 2 else _own_rules(model)), **rules})
    if isinstance(playable, Policy):
        _check_constants(name, playable, scenario)
    if stated or (agent.env_id and not hasattr(playable, "observation_space")):
        wrap, form = agent.wrap or _unwrapped, _stated_form(name, agent, playable, scenario)
        layers = _stack_words(wrap(watched_env(scenario, form)))
        _check_stated_statistics(name, model, layers)
    else:
        wrap, form, layers = _inferred(name, model, scenario)
        if agent.env_id and is_by_task(agent.env_id) != bool(form):
            raise ValueError(f"{name} has the spaces of {form_words(form)}, not of {agent.env_id}")
    words = f"on {form_words(form)} through {layers} ({'stated' if stated else 'inferred'})"
    return WrappedAgent(playable, wrap, form, agent.deterministic), scenario, words


def _check_stated_statistics(name: str, model: LoadedModel, layers: str) -> None:
    if model.statistics:
        raise ValueError(f"{name}: wrap is the whole stack, so it must apply {model.statistics}")
    own = model.trained and model.trained.normaliser
    if own and own.norm_obs and not re.search("Normali[sz]|Transform", layers):
        warnings.warn(
            f"{name} was trained behind VecNormalize, and is played through wrap alone ({layers})",
            stacklevel=1,
        )


def warn_of_seed(name: str, model: LoadedModel) -> None:
    seed = model.trained.facts.get("seed") if model.trained else None
    if seed is not None and 0 <= seed < FIRST_TRAINING_SEED:
        warnings.warn(
            f"{name} was trained with seed={seed}, so it has met the evaluation worlds from that "
            f"seed on; train with a seed from {2 * FIRST_TRAINING_SEED:,} up",
            stacklevel=1,
        )
