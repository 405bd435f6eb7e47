"""Digests that tell whether stored results came from what would run now."""

import contextlib
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import aegis_gym
from aegis_agents.support.files import flattened
from aegis_agents.support.user_objects.copying import Snapshot
from aegis_agents.support.user_objects.recognising import fingerprint
from aegis_agents.support.user_objects.seeding import repeatable, reseed_functions
from aegis_gym.encoding.options import OptionSet
from aegis_gym.model.parts import PartError
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.support.digests import digest
from aegis_gym.traces.cache import data_of, read_traces

_TRIAL_SLOTS = 20


def _only_presents(path: Path) -> bool:
    return path.parts[0] in ("report", "commands")


@cache
def code_digest() -> str:
    """Covers all code and weights that can change an episode."""
    agents = Path(__file__).parent.parent
    paths = [
        *Path(aegis_gym.__file__).parent.rglob("*.py"),
        *(path for path in agents.rglob("*.py") if not _only_presents(path.relative_to(agents))),
        *agents.glob("shipped/*/*.safetensors"),
    ]
    contents = (path.read_bytes() for path in paths)
    return digest(sorted(content.replace(b"\r\n", b"\n") for content in contents))


def function_digests(scenario: Scenario) -> dict[str, str]:
    """By field, a digest of each of the user's own functions."""
    return {field: fingerprint(function).digest for field, function in scenario.functions.items()}


def scenario_facts(scenario: Scenario) -> dict[str, Any]:
    """Every field by its dotted name, and each function by its name and its digest."""
    facts = flattened(scenario.model_dump(mode="json"))
    return facts | {k: f"{facts[k]} ({code[:6]})" for k, code in function_digests(scenario).items()}


def world_digests(simulator: Simulator, env: int) -> list[str]:
    """Of an episode's true world, and of its estimates."""
    arrays = simulator.world(env)._asdict()
    estimates = [arrays.pop(name) for name in ("estimated_gain", "estimated_load_cycles")]
    return [digest(one.tobytes() for one in some) for some in (arrays.values(), estimates)]


def trial_digest(scenario: Scenario) -> str:
    """What copies of the scenario's functions give in the first slots of a training episode. A
    function may read files or a module's state, which its code does not show."""
    if not scenario.functions:
        return ""
    read_traces(scenario)
    snapshot = Snapshot(scenario, scenario.functions.values())
    with snapshot.opened() as copy, repeatable(FIRST_TRAINING_SEED):
        reseed_functions(copy, FIRST_TRAINING_SEED)
        simulator, options = Simulator.on_seeds(copy, [FIRST_TRAINING_SEED]), OptionSet(copy)
        parts, rng = [one.encode() for one in world_digests(simulator, 0)], np.random.default_rng(0)
        with contextlib.suppress(PartError):  # The episodes will report it.
            simulator.observe()
            for _slot in range(min(copy.n_slots, _TRIAL_SLOTS)):
                choices = rng.integers(options.count, size=(1, copy.n_users))
                out = simulator.step(options.requests[choices])
                parts += [one.tobytes() for one in (out.observation, out.risk, out.task_reward)]
    return digest(parts)


def data_digest(scenario: Scenario) -> str:
    """Covers what a scenario only names: its traces' data and its own functions."""
    parts = [data.tobytes() for data in data_of(scenario)]
    parts += [f"{field} {code}".encode() for field, code in function_digests(scenario).items()]
    return digest([*parts, trial_digest(scenario).encode()] if scenario.functions else parts)
