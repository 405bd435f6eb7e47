"""Turn whatever names a policy (a name, a path, a factory, an object) into work for a study."""

import contextlib
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from aegis_agents.benchmark.loading import sources
from aegis_agents.benchmark.loading.agent import WAY_OUT, Agent
from aegis_agents.benchmark.loading.setup import LoadedModel, warn_of_seed, wrapped_agent_of
from aegis_agents.benchmark.loading.zoo import ZooRun
from aegis_agents.benchmark.running.assignments import (
    Assignment,
    OurPolicy,
    TheBound,
    TheCeiling,
    UsersAgent,
)
from aegis_agents.benchmark.running.rollout import StackError
from aegis_agents.benchmark.running.seeding import repeatable
from aegis_agents.benchmark.running.serialisation import beside, serialise
from aegis_agents.benchmark.settings import Setting
from aegis_agents.bounds.ceiling import Ceiling
from aegis_agents.bounds.relaxation import check_size
from aegis_agents.catalogue import (
    BOUND,
    BUILT_IN,
    CEILING,
    BuiltIn,
    Recipe,
    env_kwargs,
    recipe_of,
)
from aegis_agents.learned.storage.curve import Log, read_log
from aegis_agents.policy import MisfitError
from aegis_agents.support.errors import describe
from aegis_agents.support.fingerprints import digest
from aegis_gym.env.forms import SLOTS_ID
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED

_PROBE_SLOTS = 180
Who = tuple[str, int, Setting]
"""A policy, the number of its run, and a setting."""


@dataclass
class Run:
    """One contestant, with an assignment for each setting that it plays."""

    name: str
    number: int
    source: str
    scenarios: Mapping[Setting, Scenario]
    may_skip: bool
    """Whether it may leave out the settings that it was not built for."""
    assignments: list[Assignment] = field(default_factory=list)
    played: str = ""
    """How, in words; empty for a built-in."""
    marks: list[bytes] = field(default_factory=list)
    """They change when the user's agent does."""
    log: Log = ()
    portable: bool = True
    """Whether it can be sent to another process."""

    def assign(self, make: Callable[[Who, Scenario], Assignment]) -> None:
        misfits = []
        for setting, scenario in self.scenarios.items():
            try:
                self.assignments.append(make((self.name, self.number, setting), scenario))
            except MisfitError as error:
                misfits.append(error)
        if misfits and not (self.may_skip and self.assignments):
            raise misfits[0]


def _manner(deterministic: bool, scenario: Scenario) -> str:
    budget = "keeps" if scenario.enforce_budget else "ignores"
    allocation = "levels" if scenario.allocation == "levels" else "continuous shares"
    draws = "deterministic" if deterministic else "stochastic"
    return f"{draws}; {budget} the budget, on {allocation}"


def _bound(run: Run, name: BuiltIn) -> None:
    def make(who: Who, scenario: Scenario) -> Assignment:
        scenario = scenario.replace(**env_kwargs(name))
        (check_size if name == BOUND else Ceiling)(scenario)
        return (TheBound if name == BOUND else TheCeiling)(*who, scenario)

    run.assign(make)


def _ours(run: Run, recipe: Recipe, agent: Agent | None) -> None:
    """A built-in policy, or an agent from train.py."""
    deterministic = agent is None or agent.deterministic
    rules = {**recipe.rules, **((agent and agent.rules) or {})}

    def make(who: Who, scenario: Scenario) -> Assignment:
        scenario = scenario.replace(**rules)
        if recipe.check and (agent is None or run.assignments):
            recipe.check(scenario)
        else:
            recipe.build(scenario, 0)
        together = deterministic and not recipe.draws
        return OurPolicy(*who, scenario, recipe.build, deterministic, together)

    run.assign(make)
    run.marks.append(recipe.fingerprint.encode())
    if agent:
        run.played = f"as its folder states; {_manner(deterministic, run.assignments[0].scenario)}"


def _probe(name: str, assignment: UsersAgent) -> bytes:
    """What it does on a seed that evaluation does not use; nothing if it raises there."""
    try:
        env = assignment.fresh_copy().watch(assignment.scenario, FIRST_TRAINING_SEED, _PROBE_SLOTS)
    except StackError as error:
        raise ValueError(f"{name}: {error}; mend the wrap of its aegis_agents.Agent") from None
    except (Exception, SystemExit):
        return b""
    return np.ascontiguousarray(env.joint_actions()[:_PROBE_SLOTS]).tobytes()


def _loaded(model: Any, run: Run) -> LoadedModel:
    """A model with all that it or its files say. A path may name a zip or an RL Zoo run."""
    if isinstance(model, str | os.PathLike) and (paths := sources.zip_paths(os.fspath(model))):
        from aegis_agents.learned.sb3.models import from_zip  # Imports torch.

        with beside(paths[0]):
            trained = from_zip(paths[0])
        run.marks += [path.read_bytes() for path in paths if path and path.is_file()]
        return LoadedModel(trained.network, trained, paths[1], ZooRun.around(paths[0]))
    if hasattr(model, "get_vec_normalize_env"):
        from aegis_agents.learned.sb3.models import from_model

        return LoadedModel((trained := from_model(model)).network, trained)
    return LoadedModel(model)


def _foreign(run: Run, agent_for: Callable[[Scenario], tuple[Agent, LoadedModel]]) -> None:
    """An agent that is built here, once for each setting. Each episode gets a copy of it."""

    def make(who: Who, scenario: Scenario) -> Assignment:
        agent, model = agent_for(scenario)
        wrapped, scenario, words = wrapped_agent_of(run.name, agent, model, scenario)
        if not run.assignments:
            warn_of_seed(run.name, model)
            run.played = f"{words}; {_manner(agent.deterministic, scenario)}"
        try:
            assignment = UsersAgent(*who, scenario, serialise(wrapped))
        except Exception:  # It holds a lock, a session or the like: play the object itself, here.
            assignment, run.portable = UsersAgent(*who, scenario, wrapped), False
        # A factory may load weights from anywhere, so its behaviour is part of the fingerprint.
        run.marks.append(_probe(run.name, assignment))
        return assignment

    run.assign(make)


def _from_factory(run: Run, factory: Any, outer: Agent) -> None:
    def agent_for(scenario: Scenario) -> tuple[Agent, LoadedModel]:
        env = gym.make(SLOTS_ID, scenario=scenario.replace(**outer.rules or {}))  # Not played.
        try:
            with repeatable(FIRST_TRAINING_SEED):
                made = factory(env)
        except MisfitError:
            raise
        except (Exception, SystemExit) as error:
            raise ValueError(f"{run.name}: factory(env) raised {describe(error)}") from error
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


def _from_path(run: Run, agent: Agent) -> None:
    text = os.fspath(agent.model)
    if "" not in sys.path:
        sys.path.append("")  # The user's own modules, as `python -m` would find them.
    if paths := sources.zip_paths(text):
        with beside(paths[0]):
            model = _loaded(text, run)
            _foreign(run, lambda _: (agent, model))
    elif parts := sources.factory_parts(text):
        with beside(Path(parts[0])) if parts[0].endswith(".py") else contextlib.nullcontext():
            factory, files = sources.import_factory(*parts)
            run.marks += [file.read_bytes() for file in files]
            _from_factory(run, factory, agent)
    else:
        built_in = text in BUILT_IN and not sources.exists(text)
        recipe = recipe_of(BuiltIn(text) if built_in else Path(text))
        run.log = () if built_in else read_log(Path(text))
        if agent.wrap is None:
            _ours(run, recipe, agent)
            return

        def agent_for(scenario: Scenario) -> tuple[Agent, LoadedModel]:
            policy = recipe.build(scenario.replace(**{**recipe.rules, **(agent.rules or {})}), 0)
            policy.rules = recipe.rules
            return agent, LoadedModel(policy)

        _foreign(run, agent_for)


def run_of(
    name: str, number: int, source: Any, scenarios: Mapping[Setting, Scenario], may_skip: bool
) -> Run:
    """Raises `ValueError` now if the policy cannot be loaded or does not fit a setting."""
    agent = source if isinstance(source, Agent) else Agent(source)
    is_path = isinstance(agent.model, str | os.PathLike)
    words = os.fspath(agent.model) if is_path else type(agent.model).__name__
    run = Run(name, number, str(words), scenarios, may_skip)
    if isinstance(source, BuiltIn) and source in (BOUND, CEILING):
        _bound(run, source)
    elif isinstance(source, BuiltIn):
        _ours(run, recipe_of(source), None)
    elif is_path:
        _from_path(run, agent)
    elif isinstance(source, Agent) or hasattr(source, "predict"):
        model = _loaded(agent.model, run)
        _foreign(run, lambda _: (agent, model))
    elif callable(source):
        _from_factory(run, source, agent)
    else:
        raise ValueError(
            f"{name} is neither a name, a path, a factory nor an object with predict; {WAY_OUT}"
        )
    return run


@dataclass(frozen=True)
class Entry:
    """One row of the tables: a policy, or several training runs of one method."""

    name: str
    runs: list[Run]

    def facts(self) -> dict[str, Any]:
        """What run.json says of it."""
        assignments = [one for run in self.runs for one in run.assignments]
        rules = {(one.scenario.enforce_budget, one.scenario.allocation) for one in assignments}
        if len(rules) > 1:
            raise ValueError(
                f"{self.name} would play under different rules in different runs or scenarios, "
                f"which cannot share a row; {WAY_OUT}"
            )
        ((keeps, allocation),), first = rules, self.runs[0]
        is_bound = isinstance(assignments[0], TheBound | TheCeiling)
        marks = [mark for run in self.runs for mark in (*run.marks, run.played.encode())]
        return {
            "budget": "bound" if is_bound else "keeps" if keeps else "ignores",
            "allocation": allocation,
            "built_in": not first.played and first.source == self.name,
            "fingerprint": digest(marks) if any(marks) else "",
            "runs": len(self.runs),
        }
