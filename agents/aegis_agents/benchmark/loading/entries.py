"""Turn whatever names a policy (a name, a path, a factory, an object) into a `Run`."""

import contextlib
import inspect
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from aegis_agents.benchmark.loading import sources
from aegis_agents.benchmark.loading.agent import SECTION_RULES, WAY_OUT, Agent, stated_forms
from aegis_agents.benchmark.loading.own_rules import (
    changed_fields,
    judge_of,
    marks_for_rules,
    under_own_rules,
)
from aegis_agents.benchmark.loading.probing import try_out
from aegis_agents.benchmark.loading.resolving import resolve, resolve_each
from aegis_agents.benchmark.loading.runs import Run
from aegis_agents.benchmark.loading.wrapper_checks import warn_of_training
from aegis_agents.benchmark.running.players import OurPolicy, Player, TheBound, TheCeiling
from aegis_agents.benchmark.running.predicting import keywords_of, owner_of_predict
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
from aegis_agents.schedulers.alone import LonePolicy
from aegis_agents.support.fingerprints import data_digest, trial_checksums
from aegis_agents.support.user_objects.copying import Snapshot
from aegis_agents.support.user_objects.recognising import fingerprint
from aegis_agents.support.user_objects.seeding import repeatable
from aegis_gym.forms import OffloadSlots, slot_form_for, user_form_for
from aegis_gym.multiagent import parallel_env
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.support.user_code.errors import describe
from aegis_gym.support.user_code.modules import beside, import_reference, split_reference

if TYPE_CHECKING:
    from aegis_agents.learned.sb3.models import Sb3Model

Loaded = tuple[Agent, list[tuple[Agent, "Sb3Model | None"]]]
"""What the user said, and then the same for each of its models: with a model that can be called,
and with what its files or its environment say. Only a list for `per_user` has several."""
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
    changes = (changed_fields(section, given, scenario) for section in ("scheduler", "reward"))
    if words := ", ".join(filter(None, changes)):
        rules += f", with {words}"
    if deterministic is None:
        return rules
    return f"{'deterministic' if deterministic else 'stochastic'}; {rules}"


def _note_rules(run: Run, agent: Agent, scenario: Scenario) -> None:
    """A run is also recognised by the agent's own sections, and by what their functions give."""
    if any(section in (agent.rules or {}) for section in SECTION_RULES):
        fields = scenario.model_dump(mode="json", include=set(SECTION_RULES))
        run.fingerprints.append((fingerprint(fields).digest + data_digest(scenario)).encode())
        run.trial += trial_checksums(scenario)
        run.doubts += fingerprint(scenario.functions).doubts


def _bound(run: Run, name: BuiltIn) -> None:
    run.refuse_swept_beyond((), _NO_PARAMETERS)

    def player_for(_setting: Setting, scenario: Scenario) -> Player:
        scenario = scenario.replace(**env_kwargs(name))
        with Snapshot(scenario, scenario.functions.values()).opened() as copy:
            (check_applies if name == BOUND else Ceiling)(copy)  # It calls the user's functions.
        return (TheBound if name == BOUND else TheCeiling)(scenario)

    run.assign(player_for)


def _ours(run: Run, recipe: Recipe, agent: Agent | None) -> None:
    """A built-in policy, or an agent from train.py."""
    deterministic = agent is None or agent.deterministic
    own_rules = (agent and agent.rules) or {}
    known = CATALOGUE[run.source].parameters if run.source in CATALOGUE else ()
    run.refuse_swept_beyond(known, f"has {', '.join(known)}" if known else _NO_PARAMETERS)

    def player_for(setting: Setting, given: Scenario) -> Player:
        recipe.check(under_own_rules(run.name, given, own_rules))
        usual = given.replace(**recipe.rules)
        scenario = under_own_rules(run.name, usual, own_rules)
        if not recipe.slow_to_build or (agent and not run.assignments):
            recipe.build(scenario, 0)
        run.marks += marks_for_rules(usual, scenario)
        if agent and not run.assignments:
            source = f"as {run.source}" if run.source in BUILT_IN else "as its folder states"
            run.played = f"{source}; {_manner(deterministic, given, scenario)}"
            _note_rules(run, agent, scenario)
        if run.swept:
            scenario = scenario.replace(scheduler=run.parameters[setting])
        judge = judge_of(given, scenario)
        return OurPolicy(scenario, recipe.build, deterministic, recipe.draws, judged_by=judge)

    run.assign(player_for)
    run.fingerprints.append(recipe.fingerprint.encode())
    run.preset, run.decides_alone = recipe.preset, recipe.decides_alone


def _one_loaded(agent: Agent, run: Run) -> tuple[Agent, "Sb3Model | None"]:
    """A path may name a zip or an RL Zoo run."""
    model, sb3 = owner_of_predict(agent.model), None
    if isinstance(model, str | os.PathLike) and (paths := sources.zip_paths(os.fspath(model))):
        from aegis_agents.learned.sb3.models import from_zip  # Imports torch.

        with beside(paths[0]), repeatable(FIRST_TRAINING_SEED):
            sb3 = from_zip(*paths)
        run.fingerprints += [one.read_bytes() for one in paths if one and one.is_file()]
    elif hasattr(model, "get_vec_normalize_env"):
        from aegis_agents.learned.sb3.models import from_model

        sb3 = from_model(model)
    return replace(agent, model=sb3.network if sb3 else model), sb3


def _loaded(agent: Agent, run: Run) -> Loaded:
    if not isinstance(agent.model, list | tuple):
        return agent, [_one_loaded(agent, run)]
    return agent, [_one_loaded(replace(agent, model=one), run) for one in agent.model]


def _foreign(run: Run, loaded_for: Callable[[Setting, Scenario], Loaded]) -> None:
    """An agent that is built here, once for each setting. Each episode gets a copy of it."""
    first: list[tuple[Agent, Sb3Model | None]] = []

    def player_for(setting: Setting, scenario: Scenario) -> Player:
        said, members = loaded_for(setting, scenario)
        if isinstance(said.model, list | tuple):
            agent, how = resolve_each(run.name, members, scenario, run.marks)
        else:
            agent, how = resolve(run.name, *members[0], scenario, run.marks)
        if not first:
            first.extend(members)
            can_be_asked = any("deterministic" in keywords_of(one.model) for one, _ in members)
            asked = said.deterministic if can_be_asked else None
            run.played = f"{how}; {_manner(asked, scenario, agent.scenario)}"
            is_lone_policy = isinstance(agent.model, LonePolicy) and not said.wrap
            run.decides_alone = is_lone_policy or agent.form.is_multi_agent
            run.preset = agent.form.preset
            _note_rules(run, said, agent.scenario)
        return agent

    run.assign(player_for)
    for sb3 in filter(None, (sb3 for _, sb3 in first)):
        warn_of_training(run.name, sb3, [player.scenario for player in run.players])
    has_own_masks = any(one and one.setup and one.setup.mask for _, one in first)
    try_out(run, sees_environment=bool(first[0][0].wrap or has_own_masks))


def _as_it_is(run: Run, agent: Agent) -> None:
    run.refuse_swept_beyond((), _NO_PARAMETERS)
    loaded = _loaded(agent, run)
    _foreign(run, lambda _setting, _scenario: loaded)


def _made_by(
    factory: Any, keywords: Mapping[str, Any], name: str, agent: Agent, given: Scenario
) -> Any:
    scenario = under_own_rules(name, given, agent.rules or {}).replace(servers={})
    is_for_offloading = any(form.preset for form in stated_forms(agent))
    form = OffloadSlots if is_for_offloading else slot_form_for(scenario)
    env: Any = (  # No episode of the evaluation runs in it.
        parallel_env(scenario, actions="discrete")
        if agent.per_user
        else gym.make(form.env_id, scenario=scenario)
    )
    try:
        with repeatable(FIRST_TRAINING_SEED):
            made = factory(env, **keywords)
    except MisfitError:
        raise
    except (Exception, SystemExit) as error:
        raise ValueError(
            f"{name}: factory(env) raised {describe(error)}. {_FUNCTION_HINT}"
        ) from error
    is_list = isinstance(made, list | tuple)
    if isinstance(made, np.ndarray | np.generic | int | float) or (is_list and not agent.per_user):
        raise ValueError(f"{name}: factory(env) gave an action and no policy. {_FUNCTION_HINT}")
    return made


def _from_factory(run: Run, factory: Any, outer: Agent) -> None:
    if run.swept and callable(factory):
        _env, *keywords = inspect.signature(factory).parameters.values()
        if not any(one.kind is one.VAR_KEYWORD for one in keywords):
            names = [one.name for one in keywords]
            run.refuse_swept_beyond(names, f"has the keywords {', '.join(names) or '(none)'}")
    digest, doubts = fingerprint(factory)
    run.fingerprints.append(digest.encode())
    run.doubts += doubts

    def agent_for(setting: Setting, scenario: Scenario) -> Loaded:
        made = _made_by(factory, run.parameters.get(setting, {}), run.name, outer, scenario)
        if not isinstance(made, Agent):
            return _loaded(replace(outer, model=made), run)
        if outer.wrap:
            raise ValueError(f"{run.name}: its factory returns an Agent, which has the wrap")
        agent = replace(
            made,
            rules={**(made.rules or {}), **(outer.rules or {})},
            deterministic=made.deterministic and outer.deterministic,
            per_user=made.per_user or outer.per_user,
        )
        return _loaded(agent, run)

    _foreign(run, agent_for)


def _ours_through_wrappers(run: Run, recipe: Recipe, agent: Agent) -> None:
    run.refuse_swept_beyond((), "runs through wrappers; make it in a factory, and sweep that")
    run.fingerprints.append(recipe.fingerprint.encode())

    def agent_for(setting: Setting, scenario: Scenario) -> Loaded:
        scenario = under_own_rules(run.name, scenario.replace(**recipe.rules), agent.rules or {})
        recipe.check(scenario)
        policy: Any = recipe.build(scenario, 0)
        policy.rules, forms = recipe.rules, stated_forms(agent)
        if not (forms and forms[0].steps_by_task):
            usual = (user_form_for if agent.per_user else slot_form_for)(scenario)
            policy.play_on(forms[0] if forms else usual)
            return _loaded(replace(agent, model=policy), run)
        if not policy.has_task_network:
            raise ValueError(f"{run.name} decides whole slots; leave out env_id")
        rules = {**recipe.rules, **(agent.rules or {})}
        return _loaded(replace(agent, model=policy.network, rules=rules), run)

    _foreign(run, agent_for)


def _from_path(run: Run, agent: Agent) -> None:
    text = os.fspath(agent.model)
    if "" not in sys.path:
        sys.path.append("")  # The user's own modules, as `python -m` would find them.
    if paths := sources.zip_paths(text):
        with beside(paths[0]):
            _as_it_is(run, agent)
    elif parts := split_reference(text):
        where, attribute = parts
        with beside(Path(where)) if where.endswith(".py") else contextlib.nullcontext():
            factory, file = import_reference(where, attribute)
            run.fingerprints.append(file.read_bytes() if file else b"")
            _from_factory(run, factory, agent)
    else:
        built_in = text in BUILT_IN and not sources.exists(text)
        recipe = recipe_of(BuiltIn(text) if built_in else Path(text))
        if agent.per_user and not recipe.decides_alone:
            raise ValueError(f"{run.name} decides for all users at once; leave out per_user")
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
        _as_it_is(run, agent)
    elif callable(source):
        _from_factory(run, source, agent)
    else:
        raise ValueError(
            f"{name} is neither a name, a path, a factory nor an object with predict; {WAY_OUT}"
        )
    return run
