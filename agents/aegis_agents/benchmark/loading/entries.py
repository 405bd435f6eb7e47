"""Turn whatever names a policy (a name, a path, a factory, an object) into work for a study."""

import contextlib
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from aegis_agents.benchmark.loading import sources
from aegis_agents.benchmark.loading.agent import SECTION_RULES, WAY_OUT, Agent
from aegis_agents.benchmark.loading.own_rules import changed_fields, under_own_rules
from aegis_agents.benchmark.loading.probing import outcome_marks, probe
from aegis_agents.benchmark.loading.rows import Run, Who
from aegis_agents.benchmark.loading.setup import LoadedModel, Setup, setup_of, warn_of_seed
from aegis_agents.benchmark.loading.zoo import ZooRun
from aegis_agents.benchmark.marks import MAY_SEE_OUTCOMES, SEES_OUTCOMES
from aegis_agents.benchmark.running.assignments import (
    Assignment,
    OurPolicy,
    TheBound,
    TheCeiling,
    UsersAgent,
)
from aegis_agents.benchmark.running.predicting import keywords_of, owner_of_predict
from aegis_agents.benchmark.running.rollout import WrapperError
from aegis_agents.benchmark.running.serialisation import serialise
from aegis_agents.benchmark.settings import Setting
from aegis_agents.bounds.ceiling import Ceiling
from aegis_agents.bounds.relaxation import check_applies
from aegis_agents.catalogue import (
    BOUND,
    BUILT_IN,
    CATALOGUE,
    CEILING,
    BuiltIn,
    Recipe,
    env_kwargs,
    recipe_of,
)
from aegis_agents.learned.storage.curve import read_log
from aegis_agents.policy import MisfitError
from aegis_agents.support.fingerprints import data_digest
from aegis_agents.support.seeding import repeatable
from aegis_gym.env.forms import OFFLOAD_ID, FormName, checked_id, is_by_task, slot_form_for
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.support.errors import describe
from aegis_gym.support.function_digest import function_digest
from aegis_gym.support.user_modules import beside, import_reference, split_reference

_FUNCTION_HINT = (
    "A bare function is taken as a factory, which gets the environment and returns the policy. "
    "If yours takes the observation, pass aegis_agents.Agent(function), or name a factory that "
    "returns it"
)
_NO_PARAMETERS = "has no parameters; a factory's keywords and a fixed scheduler's can be swept"


def _manner(deterministic: bool | None, given: Scenario, scenario: Scenario) -> str:
    """`deterministic` is None for a model that cannot be asked for either. `scenario` is the
    `given` one under the agent's rules."""
    budget = "keeps" if scenario.enforce_budget else "ignores"
    allocation = "levels" if scenario.allocation == "levels" else "continuous shares"
    rules = f"{budget} the budget, on {allocation}"
    if scheduler := changed_fields("scheduler", given, scenario):
        rules += f", with {scheduler}"
    if deterministic is None:
        return rules
    return f"{'deterministic' if deterministic else 'stochastic'}; {rules}"


def _rules_digest(agent: Agent, scenario: Scenario) -> bytes:
    """It changes with the agent's own sections, and with what their functions compute."""
    if not any(section in (agent.rules or {}) for section in SECTION_RULES):
        return b""
    return (scenario.model_dump_json(include=set(SECTION_RULES)) + data_digest(scenario)).encode()


def _bound(run: Run, name: BuiltIn) -> None:
    run.refuse_swept_beyond((), _NO_PARAMETERS)

    def make(who: Who, scenario: Scenario) -> Assignment:
        scenario = scenario.replace(**env_kwargs(name))
        (check_applies if name == BOUND else Ceiling)(scenario)
        return (TheBound if name == BOUND else TheCeiling)(*who, scenario)

    run.assign(make)


def _ours(run: Run, recipe: Recipe, agent: Agent | None) -> None:
    """A built-in policy, or an agent from train.py."""
    deterministic = agent is None or agent.deterministic
    own_rules = (agent and agent.rules) or {}
    known = CATALOGUE[run.source].parameters if run.source in CATALOGUE else ()
    run.refuse_swept_beyond(known, f"has {', '.join(known)}" if known else _NO_PARAMETERS)

    def make(who: Who, given: Scenario) -> Assignment:
        asked_for, _marks = under_own_rules(run.name, given, own_rules)
        recipe.check(asked_for)
        scenario, marks = under_own_rules(run.name, given.replace(**recipe.rules), own_rules)
        if not recipe.slow_to_build or (agent and not run.assignments):
            recipe.build(scenario, 0)
        run.marks += marks
        if agent and not run.assignments:
            source = f"as {run.source}" if run.source in BUILT_IN else "as its folder states"
            run.played = f"{source}; {_manner(deterministic, given, scenario)}"
            run.fingerprints.append(_rules_digest(agent, scenario))
        if run.swept:
            _name, _number, setting = who
            scenario = scenario.replace(scheduler=run.parameters[setting])
        together = deterministic and not recipe.draws
        return OurPolicy(*who, scenario, recipe.build, deterministic, together)

    run.assign(make)
    run.fingerprints.append(recipe.fingerprint.encode())


def _try_out(run: Run, assignment: UsersAgent, setup: Setup) -> None:
    """Run it on a training seed. If it raises there, its episodes will report that."""
    try:
        decisions = probe(assignment)
        # A factory may load weights from anywhere, so its behaviour is part of the fingerprint.
        run.fingerprints.append(decisions.tobytes())
        checked = SEES_OUTCOMES in run.marks or MAY_SEE_OUTCOMES in run.marks
        marks = (
            outcome_marks(assignment, decisions) if setup.sees_environment and not checked else []
        )
    except WrapperError as error:
        raise ValueError(f"{run.name}: {error}; mend the wrap of its aegis_agents.Agent") from None
    except (Exception, SystemExit):
        return
    for mark in marks:
        warnings.warn(f"{run.name} {mark.text}; the bound does not hold for it", stacklevel=1)
        run.marks.append(mark)


def _loaded(model: Any, run: Run) -> LoadedModel:
    """A model with all that it or its files say. A path may name a zip or an RL Zoo run."""
    if isinstance(model, str | os.PathLike) and (paths := sources.zip_paths(os.fspath(model))):
        from aegis_agents.learned.sb3.models import from_zip  # Imports torch.

        path, statistics = paths
        with beside(path), repeatable(FIRST_TRAINING_SEED):
            loaded = from_zip(path)
        run.fingerprints += [one.read_bytes() for one in paths if one and one.is_file()]
        return LoadedModel(loaded.network, loaded, statistics, ZooRun.around(path))
    model = owner_of_predict(model)
    if hasattr(model, "get_vec_normalize_env"):
        from aegis_agents.learned.sb3.models import from_model

        loaded = from_model(model)
        return LoadedModel(loaded.network, loaded)
    return LoadedModel(model)


def _code_of(agent: Agent, model: LoadedModel) -> bytes:
    """A digest of the user's functions and classes. An object's state shows in its actions."""
    predictor, training = model.predictor, model.training_setup
    code = type(predictor) if hasattr(predictor, "predict") else predictor
    return function_digest((code, agent.wrap, training and training.mask)).encode()


def _foreign(run: Run, agent_for: Callable[[Setting, Scenario], tuple[Agent, LoadedModel]]) -> None:
    """An agent that is built here, once for each setting. Each episode gets a copy of it."""

    def make(who: Who, scenario: Scenario) -> Assignment:
        _name, _number, setting = who
        agent, model = agent_for(setting, scenario)
        setup = setup_of(run.name, agent, model, scenario)
        run.marks += setup.marks
        if not run.assignments:
            warn_of_seed(run.name, model)
            asked = agent.deterministic if "deterministic" in keywords_of(model.predictor) else None
            run.played = f"{setup.description}; {_manner(asked, scenario, setup.scenario)}"
            run.fingerprints += [_code_of(agent, model), _rules_digest(agent, setup.scenario)]
        try:
            assignment = UsersAgent(*who, setup.scenario, serialise(setup.agent))
        except Exception:  # It holds a lock, a session or the like: run the object itself, here.
            assignment, run.portable = UsersAgent(*who, setup.scenario, setup.agent), False
        _try_out(run, assignment, setup)
        return assignment

    run.assign(make)


def _as_it_is(run: Run, agent: Agent, model: LoadedModel) -> None:
    run.refuse_swept_beyond((), _NO_PARAMETERS)
    _foreign(run, lambda _setting, _scenario: (agent, model))


def _made_by(
    factory: Any, keywords: Mapping[str, Any], name: str, agent: Agent, given: Scenario
) -> Any:
    scenario, _marks = under_own_rules(name, given, agent.rules or {})
    with_places = agent.env_id and FormName(checked_id(agent.env_id)).with_places
    env_id = OFFLOAD_ID if with_places else slot_form_for(scenario).env_id
    env = gym.make(env_id, scenario=scenario)  # No episode of the evaluation runs in it.
    try:
        with repeatable(FIRST_TRAINING_SEED):
            made = factory(env, **keywords)
    except MisfitError:
        raise
    except (Exception, SystemExit) as error:
        raise ValueError(
            f"{name}: factory(env) raised {describe(error)}. {_FUNCTION_HINT}"
        ) from error
    if isinstance(made, np.ndarray | np.generic | list | tuple | int | float):
        raise ValueError(f"{name}: factory(env) gave an action and no policy. {_FUNCTION_HINT}")
    return made


def _from_factory(run: Run, factory: Any, outer: Agent) -> None:
    if run.swept and callable(factory):
        _env, *keywords = inspect.signature(factory).parameters.values()
        if not any(one.kind is one.VAR_KEYWORD for one in keywords):
            names = [one.name for one in keywords]
            run.refuse_swept_beyond(names, f"has the keywords {', '.join(names) or '(none)'}")
    run.fingerprints.append(function_digest(factory).encode())

    def agent_for(setting: Setting, scenario: Scenario) -> tuple[Agent, LoadedModel]:
        made = _made_by(factory, run.parameters.get(setting, {}), run.name, outer, scenario)
        agent = replace(outer, model=made)
        if isinstance(made, Agent):
            if outer.wrap:
                raise ValueError(f"{run.name}: its factory returns an Agent, which has the wrap")
            rules = {**(made.rules or {}), **(outer.rules or {})}
            agent = replace(
                made, rules=rules, deterministic=made.deterministic and outer.deterministic
            )
        return agent, _loaded(agent.model, run)

    _foreign(run, agent_for)


def _ours_through_wrappers(run: Run, recipe: Recipe, agent: Agent) -> None:
    run.refuse_swept_beyond((), "runs through wrappers; make it in a factory, and sweep that")
    run.fingerprints.append(recipe.fingerprint.encode())

    def agent_for(setting: Setting, scenario: Scenario) -> tuple[Agent, LoadedModel]:
        scenario, _marks = under_own_rules(
            run.name, scenario.replace(**recipe.rules), agent.rules or {}
        )
        recipe.check(scenario)
        policy: Any = recipe.build(scenario, 0)
        if agent.env_id and is_by_task(agent.env_id):
            if not policy.has_task_network:
                raise ValueError(f"{run.name} decides whole slots; leave out env_id")
            policy = policy.network
        return agent, LoadedModel(policy, rules=recipe.rules)

    _foreign(run, agent_for)


def _from_path(run: Run, agent: Agent) -> None:
    text = os.fspath(agent.model)
    if "" not in sys.path:
        sys.path.append("")  # The user's own modules, as `python -m` would find them.
    if paths := sources.zip_paths(text):
        with beside(paths[0]):
            model = _loaded(text, run)
            _as_it_is(run, agent, model)
    elif parts := split_reference(text):
        where, attribute = parts
        with beside(Path(where)) if where.endswith(".py") else contextlib.nullcontext():
            factory, file = import_reference(where, attribute)
            run.fingerprints.append(file.read_bytes() if file else b"")
            _from_factory(run, factory, agent)
    else:
        built_in = text in BUILT_IN and not sources.exists(text)
        recipe = recipe_of(BuiltIn(text) if built_in else Path(text))
        run.log = () if built_in else read_log(Path(text))
        (_ours if agent.wrap is None else _ours_through_wrappers)(run, recipe, agent)


def run_of(
    name: str,
    number: int,
    source: Any,
    scenarios: Mapping[Setting, Scenario],
    may_skip: bool,
    parameters: Mapping[Setting, Mapping[str, Any]] | None = None,
) -> Run:
    """Raises `ValueError` now if the policy cannot be loaded or does not fit a setting."""
    agent = source if isinstance(source, Agent) else Agent(source)
    is_path = isinstance(agent.model, str | os.PathLike)
    words = os.fspath(agent.model) if is_path else type(agent.model).__name__
    run = Run(name, number, str(words), scenarios, may_skip, parameters or {})
    if isinstance(source, BuiltIn) and source in (BOUND, CEILING):
        _bound(run, source)
    elif isinstance(source, BuiltIn):
        _ours(run, recipe_of(source), None)
    elif is_path:
        _from_path(run, agent)
    elif isinstance(source, Agent) or hasattr(owner_of_predict(source), "predict"):
        model = _loaded(agent.model, run)
        _as_it_is(run, agent, model)
    elif callable(source):
        _from_factory(run, source, agent)
    else:
        raise ValueError(
            f"{name} is neither a name, a path, a factory nor an object with predict; {WAY_OUT}"
        )
    return run
