"""The scenario of the stored agent. Its functions hold a dataclass and a path of the project."""

import dataclasses
import math
from pathlib import Path

import aegis_gym

FOLDER = Path(__file__).parent


@dataclasses.dataclass(frozen=True)
class Risk:
    steepness: float

    def __call__(self, delay_s, deadline_s):
        return math.tanh(self.steepness * delay_s / deadline_s)


def latest(gain, load_cycles, scenario):
    assert FOLDER.is_dir()
    return [history[-1] for history in (gain, load_cycles)]


SCENARIO = aegis_gym.load_scenario(
    FOLDER / "scenario.toml",
    budget={"risk_function": Risk(math.pi / 4)},
    estimate={"function": latest},
)
