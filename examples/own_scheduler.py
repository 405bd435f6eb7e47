"""Write a scheduler and compare it with AEGIS. The same code runs with offloading.

From the command line: python evaluate.py --agents examples/own_scheduler.py:thrifty
"""

from collections.abc import Callable

import gymnasium as gym
import numpy as np

from aegis_agents import best_action, evaluate
from aegis_gym import options


def thrifty(env: gym.Env, risk_price: float = 0.5) -> Callable[[np.ndarray], np.ndarray]:
    """Value each option by its expected reward, less a price on the share of budget it spends."""
    scenario = env.get_wrapper_attr("scenario")

    def act(observation: np.ndarray) -> np.ndarray:
        table = options(observation, scenario)
        values = table.expected_reward() - risk_price * table.risk / (table.budget + 0.01)
        return best_action(values, table)

    return act


if __name__ == "__main__":
    episodes = evaluate(["aegis", thrifty], seeds=10)
    print(episodes.groupby("policy")[["return", "tir", "apr"]].mean())
