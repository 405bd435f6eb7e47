"""Fit a predictor of the channel and the load on training worlds, and give it to AEGIS.

The paper's AEGIS takes the last slot's gain and load as its estimate. This one is a linear
regression on the last few slots. It is marked in a report, since an estimate of its own changes how
much budget a task spends.
"""

import gymnasium as gym
import numpy as np

from aegis_agents import Agent, evaluate
from aegis_gym import Scenario

HISTORY = 6
TRAINING_SEEDS = range(2_000_000, 2_000_020)


def features(rows: np.ndarray) -> np.ndarray:
    """The logarithms of the last rows, and a 1. The first row stands in for those before it."""
    recent = np.log(rows[np.arange(len(rows) - HISTORY, len(rows)).clip(0)])
    return np.stack([*recent, np.ones_like(recent[0])], axis=-1)


def fitted(series: list[np.ndarray]) -> np.ndarray:
    """The least-squares weights from the features to the logarithm of the next row."""
    inputs = [features(rows[:k]) for rows in series for k in range(1, len(rows))]
    targets = [np.log(rows[k]) for rows in series for k in range(1, len(rows))]
    return np.linalg.lstsq(np.reshape(inputs, (-1, HISTORY + 1)), np.ravel(targets))[0]


class Predictor:
    def __init__(self) -> None:
        env, worlds = gym.make("AegisEdge-v0"), []
        for seed in TRAINING_SEEDS:
            env.reset(seed=seed)
            worlds.append(env.get_wrapper_attr("world"))
        self.gain_weights = fitted([world.gain for world in worlds])
        self.load_weights = fitted([world.load_cycles for world in worlds])

    def __call__(
        self, gain: np.ndarray, load_cycles: np.ndarray, scenario: Scenario
    ) -> tuple[np.ndarray, np.ndarray]:
        next_gain = np.exp(features(gain) @ self.gain_weights)
        return next_gain, np.exp(features(load_cycles) @ self.load_weights)


if __name__ == "__main__":
    learned = Agent("aegis", rules={"estimate": {"function": Predictor()}})
    episodes = evaluate({"aegis": "aegis", "learned": learned}, seeds=10)
    print(episodes.groupby("policy")[["return", "tir", "apr"]].mean())
