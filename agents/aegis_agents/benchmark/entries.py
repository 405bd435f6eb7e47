"""Turn whatever names a policy (a name, a path, a factory, an object) into work for a study."""

import contextlib
import importlib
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
from aegis_agents.catalogue import BUILT_IN, CEILING, env_kwargs, recipe_of
from aegis_agents.files import differences
from aegis_agents.fingerprints import digest
from aegis_agents.fixed.ceiling import Ceiling
from aegis_agents.policy import Policy
from aegis_gym.calibration import FIRST_TRAINING_SEED
from aegis_gym.env import AegisEdgeEnv
from aegis_gym.scenario import Scenario

_FACTORY = re.compile(r"(.+):([\w.]+)")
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


def _import_factory(module_name: str, attribute: str) -> tuple[Any, list[Path]]:
    if module_name.endswith(".py"):
        file = Path(module_name).absolute()
        sys.path.insert(0, str(file.parent))
        module_name = file.stem
    try:
        found = module = importlib.import_module(module_name)
        for part in attribute.split("."):
            found = getattr(found, part)
    except (Exception, SystemExit) as error:
        raise ValueError(f"cannot load {module_name}:{attribute}: {describe(error)}") from None
    source = getattr(module, "__file__", None)
    return found, [Path(source)] if source else []


def _zip_paths(text: str) -> tuple[Path, Path | None] | None:
    model, plus, statistics = text.partition(".zip+")
    if plus and not Path(text).exists():
        return Path(f"{model}.zip"), Path(statistics)
    if text.lower().endswith(".zip"):
        return Path(text), None
    return (
        (Path(f"{text}.zip"), None)
        if Path(f"{text}.zip").is_file() and not Path(text).exists()
        else None
    )


def entry_of(name: str, source: Any, scenarios: Sequence[Scenario]) -> Entry:
    """Raises `ValueError` now if the policy cannot be loaded or does not fit a setting."""
    if hasattr(source, "predict"):
        normaliser = getattr(source, "get_vec_normalize_env", lambda: None)()
        normalise = None
        if hasattr(source, "get_vec_normalize_env"):  # A Stable-Baselines3 model: leave its env.
            from aegis_agents.learned.zips import Normaliser

            source, normalise = source.policy, normaliser and Normaliser(normaliser)
        return _foreign(name, lambda _: source, scenarios, normalise=normalise)
    if callable(source):
        return _from_factory(name, source, scenarios)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"{name} is neither a name, a path, a factory nor an object with predict")
    if source in BUILT_IN:
        return _ours(name, str(source), scenarios)
    text = os.fspath(source)
    if "" not in sys.path:
        sys.path.append("")  # The user's own modules, as `python -m` would find them.
    if paths := _zip_paths(text):
        from aegis_agents.learned.zips import load_zip  # Imports torch.

        network, normalise, files = load_zip(*paths)
        return _foreign(name, lambda _: network, scenarios, files, normalise)
    if not Path(text).exists() and (named := _FACTORY.fullmatch(text)):
        factory, files = _import_factory(*named.groups())
        return _from_factory(name, factory, scenarios, files)
    return _ours(name, Path(text), scenarios)


def default_name(source: Any) -> str:
    if not isinstance(source, str | os.PathLike):
        return getattr(source, "__name__", type(source).__name__)
    text = os.fspath(source)
    if paths := _zip_paths(text):
        return paths[0].stem
    path = Path(text).absolute()
    return path.parent.name if path.suffix in (".json", ".safetensors") else path.resolve().name


def named(sources: Sequence[Any]) -> dict[str, Any]:
    """Each source under a short name; where two would clash, under its path or with a number."""
    sources = [one for k, one in enumerate(sources) if not any(one == o for o in sources[:k])]
    short = [default_name(source) for source in sources]
    result: dict[str, Any] = {}
    for source, name in zip(sources, short, strict=True):
        if source not in BUILT_IN and (name in BUILT_IN or short.count(name) > 1):
            name = os.fspath(source) if isinstance(source, str | os.PathLike) else name
            numbered = itertools.chain([name], (f"{name} ({k})" for k in itertools.count(2)))
            name = next(one for one in numbered if one not in result and one not in BUILT_IN)
        result[name] = source
    return result
