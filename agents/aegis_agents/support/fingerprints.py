"""Digests that tell whether stored results came from what would run now."""

from functools import cache
from pathlib import Path

import aegis_gym
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.support.digests import digest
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


def data_digest(scenario: Scenario) -> str:
    """Covers what a scenario only names: its traces' data, and a sample of its own processes."""
    replays = read_traces(scenario)
    parts = [run.tobytes() for replay in replays for runs in replay.files for run in runs]
    if scenario.has_own_process:
        world = Simulator.on_seeds(scenario, [FIRST_TRAINING_SEED]).world(0)
        arrays = (world.gain, world.load_cycles, *(world[:4] if scenario.tasks.process else ()))
        parts += [array.tobytes() for array in arrays]
    return digest(parts)
