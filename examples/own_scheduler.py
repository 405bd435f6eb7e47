"""Write a scheduler and compare it with AEGIS.

From the command line: python evaluate.py --agents examples/own_scheduler.py:thrifty
"""

from collections.abc import Callable

import gymnasium as gym
import numpy as np

from aegis_agents import evaluate
from aegis_gym import decode_observation, encode_action, predicted_risk


def thrifty(env: gym.Env) -> Callable[[np.ndarray], np.ndarray]:
    """Ask for the least bandwidth that keeps the risk under 0.25; repair settles the contention."""
    scenario = env.get_wrapper_attr("scenario")
    levels_hz = np.array(scenario.capacity.bandwidth_levels_hz)
    compute_hz = scenario.capacity.compute_levels_hz[-2]

    def act(observation: np.ndarray) -> np.ndarray:
        limit = np.minimum(decode_observation(observation, scenario).budget, 0.25)
        safe = predicted_risk(observation, scenario)[:, :, -2] <= limit[:, None]
        admit = safe.any(axis=1)
        return encode_action(admit * levels_hz[safe.argmax(axis=1)], admit * compute_hz, scenario)

    return act


if __name__ == "__main__":
    episodes = evaluate(["aegis", thrifty], seeds=10)
    print(episodes.groupby("policy")[["return", "tir", "apr"]].mean())
