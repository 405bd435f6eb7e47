"""Plug in your own channel and load, without editing the package."""

import numpy as np

from aegis_agents import evaluate
from aegis_gym import Scenario


def shadowing(rng: np.random.Generator, scenario: Scenario) -> np.ndarray:
    """Linear power gains, (slots + 1, users): a level for each user and a random walk in dB."""
    steps_db = rng.normal(0, 0.5, (scenario.n_slots + 1, scenario.n_users))
    return 10 ** ((rng.normal(-112, 8, scenario.n_users) + steps_db.cumsum(axis=0)) / 10)


def tide(rng: np.random.Generator, scenario: Scenario) -> np.ndarray:
    """Queued cycles, (slots + 1,): a wave with a random phase."""
    return 3e10 + 2e10 * np.sin(np.arange(scenario.n_slots + 1) / 10 + rng.uniform(0, 2 * np.pi))


scenario = Scenario(channel={"process": shadowing}, load={"process": tide})
episodes = evaluate(["aegis", "planner"], scenario=scenario, seeds=5)
print(episodes.groupby("policy")[["return", "tir", "apr"]].mean())
