"""Digests that tell whether stored results came from what would run now."""

from functools import cache
from pathlib import Path

import aegis_gym
from aegis_agents.support.seeding import repeatable
from aegis_gym.model.parts import trial_results
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.support.digests import digest
from aegis_gym.support.function_digest import function_digest
from aegis_gym.traces.cache import read_traces


@cache
def code_digest() -> str:
    """Covers all code and weights that can change an episode."""
    agents = Path(__file__).parent.parent
    paths = [
        *Path(aegis_gym.__file__).parent.rglob("*.py"),
        *(path for path in agents.rglob("*.py") if path.parent.name not in ("report", "commands")),
        *agents.glob("shipped/*/*.safetensors"),
    ]
    contents = (path.read_bytes() for path in paths)
    return digest(sorted(content.replace(b"\r\n", b"\n") for content in contents))


def function_digests(scenario: Scenario) -> dict[str, str]:
    """By field, a digest of each of the user's own functions."""
    return {field: function_digest(function) for field, function in scenario.functions.items()}


def data_digest(scenario: Scenario) -> str:
    """Covers what a scenario only names: its traces' data and its own functions. A function may
    read weights or files, so a sample of what it gives is covered as well as its code."""
    replays = read_traces(scenario)
    parts = [run.tobytes() for replay in replays for runs in replay.files for run in runs]
    parts += [f"{field} {code}".encode() for field, code in function_digests(scenario).items()]
    parts += [trial_results(field, one).tobytes() for field, one in scenario.functions.items()]
    if scenario.draws_with_own_code:
        with repeatable(FIRST_TRAINING_SEED):
            world = Simulator.on_seeds(scenario, [FIRST_TRAINING_SEED]).world(0)
        arrays = [world.gain, world.load_cycles, world.estimated_gain, world.estimated_load_cycles]
        if scenario.tasks.process:
            arrays += [world.active, world.data_bits, world.cycles, world.deadline_s]
        parts += [array.tobytes() for array in arrays]
    return digest(parts)
