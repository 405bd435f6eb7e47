"""Turn whatever names a policy (a name, a path, a factory, an object) into work for a study."""

import contextlib
import itertools
import os
import pickle
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from aegis_agents.benchmark.adapters import Adapted
from aegis_agents.benchmark.episode import Assignment, describe, repeatable, steps
from aegis_agents.benchmark.shipping import packed
from aegis_agents.benchmark.sources import factory_parts, import_factory, zip_paths
from aegis_agents.bounds.ceiling import Ceiling
from aegis_agents.catalogue import BUILT_IN, CEILING, env_kwargs, recipe_of
from aegis_agents.policy import Policy
from aegis_agents.support.files import differences
from aegis_agents.support.fingerprints import digest
from aegis_gym.env import AegisEdgeEnv
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED

_PROBE_SLOTS = 180
_SEEN_BY_POLICIES = re.compile(
    r"n_users|resources|allocation|capacity|channel.(transmit|noise)|budget.risk_sensitivity"
)


@dataclass(frozen=True)
class Entry:
    """One contestant, with an assignment for each setting."""

    name: str
    assignments: list[Assignment]
    fingerprint: str = ""
    """Changes when the user's agent does."""
    built_in: bool = False
    portable: bool = True
    """Whether it can be sent to another process."""


def _probe(assignment: Assignment, slots: int) -> list[bytes]:
    """The first actions on a seed that evaluation does not use, up to any error."""
    env, actions = AegisEdgeEnv(assignment.scenario), []
    policy = assignment.new_policy(env, FIRST_TRAINING_SEED)
    with repeatable(FIRST_TRAINING_SEED), contextlib.suppress(Exception, SystemExit):
        for action, _, _ in itertools.islice(steps(env, policy, FIRST_TRAINING_SEED), slots):
            actions.append(np.asarray(action).tobytes())
    return actions


def _ours(name: str, source: str | Path, scenarios: Sequence[Scenario]) -> Entry:
    """A built-in policy, or an agent from train.py."""
    recipe = None if source == CEILING else recipe_of(source)

    def new_policy(env: AegisEdgeEnv, seed: int) -> Policy:
        return recipe.build(env.scenario, seed) if recipe else Ceiling(env)

    rules = recipe.rules if recipe else env_kwargs(CEILING)
    assignments = [Assignment(name, one.replace(**rules), new_policy) for one in scenarios]
    for assignment in assignments:
        _probe(assignment, 1)  # Raises now if it does not fit, and compiles before workers start.
    return Entry(name, assignments, recipe.fingerprint if recipe else "", source in BUILT_IN)


def _fitted(name: str, agent: Any, scenario: Scenario, normalise: Any) -> tuple[Any, Scenario]:
    """The agent as a policy for the scenario, and the scenario under the agent's rules."""
    if not isinstance(agent, Policy):
        return Adapted(name, agent, scenario, normalise), scenario
    scenario = scenario.replace(**agent.rules)
    changes = differences(agent.scenario.model_dump(mode="json"), scenario.model_dump(mode="json"))
    if misfits := list(filter(_SEEN_BY_POLICIES.match, changes)):
        raise ValueError(
            f"{name} was made for another scenario ({'; '.join(misfits)}); pass its name, or a "
            "function that makes it from the environment"
        )
    return agent, scenario


def _foreign(
    name: str,
    agent_for: Callable[[Scenario], Any],
    scenarios: Sequence[Scenario],
    files: Sequence[Path] = (),
    normalise: Any = None,
) -> Entry:
    """An agent that is built here, once for each setting. Each episode gets a copy of it."""
    assignments, portable = [], True
    for scenario in scenarios:
        policy, ruled = _fitted(name, agent_for(scenario), scenario, normalise)
        try:
            copy = packed(policy)
            pickle.loads(copy)
            assignments.append(Assignment(name, ruled, lambda *_, copy=copy: pickle.loads(copy)))
        except Exception:  # It holds a lock, a session or the like: play the object itself, here.
            assignments.append(Assignment(name, ruled, lambda *_, policy=policy: policy))
            portable = False
    # A factory may load weights from anywhere, so its behaviour is part of the fingerprint.
    behaviour = [action for one in assignments for action in _probe(one, _PROBE_SLOTS)]
    fingerprint = digest([*(file.read_bytes() for file in files), *behaviour])
    return Entry(name, assignments, fingerprint, portable=portable)


def _from_factory(
    name: str, factory: Any, scenarios: Sequence[Scenario], files: Sequence[Path] = ()
) -> Entry:
    def agent_for(scenario: Scenario) -> Any:
        env = gym.make("AegisEdge-v0", scenario=scenario)  # Never the one that is played.
        try:
            with repeatable(FIRST_TRAINING_SEED):
                return factory(env)
        except (Exception, SystemExit) as error:
            raise ValueError(f"{name}: factory(env) raised {describe(error)}") from error

    return _foreign(name, agent_for, scenarios, files)


def entry_of(name: str, source: Any, scenarios: Sequence[Scenario]) -> Entry:
    """Raises `ValueError` now if the policy cannot be loaded or does not fit a setting."""
    if hasattr(source, "get_vec_normalize_env"):  # A Stable-Baselines3 model: leave its env behind.
        from aegis_agents.learned.zips import Normaliser

        statistics = source.get_vec_normalize_env()
        normalise = Normaliser(statistics) if statistics else None
        return _foreign(name, lambda _: source.policy, scenarios, normalise=normalise)
    if hasattr(source, "predict"):
        return _foreign(name, lambda _: source, scenarios)
    if callable(source):
        return _from_factory(name, source, scenarios)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"{name} is neither a name, a path, a factory nor an object with predict")
    if source in BUILT_IN:
        return _ours(name, str(source), scenarios)
    text = os.fspath(source)
    if "" not in sys.path:
        sys.path.append("")  # The user's own modules, as `python -m` would find them.
    if paths := zip_paths(text):
        from aegis_agents.learned.zips import load_zip  # Imports torch.

        network, normalise, files = load_zip(*paths)
        return _foreign(name, lambda _: network, scenarios, files, normalise)
    if parts := factory_parts(text):
        factory, files = import_factory(*parts)
        return _from_factory(name, factory, scenarios, files)
    return _ours(name, Path(text), scenarios)
