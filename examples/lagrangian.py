"""Keep a constraint on the cost by a Lagrange multiplier, which the agent's own reward carries.

The constraint is that the summed risk of admitted tasks, `cost`, is at most LIMIT in an episode, on
average. `aegis-exact` maximises the reward in its rules, so it follows the multiplier. It is still
judged by the scenario's reward.
"""

from typing import Any

import gymnasium as gym

from aegis_agents import Agent, evaluate, make_policy

LIMIT = 250.0
TARGET = 0.95 * LIMIT
"""The search aims lower, since its few worlds are not those of the evaluation."""
TRAINING_SEEDS = range(2_000_000, 2_000_032)


def penalised(multiplier: float) -> dict[str, Any]:
    def reward(task: Any) -> float:
        return task.weight * task.on_time - multiplier * task.risk

    return {"reward": {"function": reward}}


def mean_cost(multiplier: float) -> float:
    envs = gym.make_vec("AegisEdge-v0", len(TRAINING_SEEDS), **penalised(multiplier))
    policy, state, cost = make_policy("aegis-exact", envs), None, 0.0
    observations, _ = envs.reset(seed=TRAINING_SEEDS.start)
    for _slot in range(policy.scenario.n_slots):
        actions, state = policy.predict(observations, state)
        observations, _, _, _, info = envs.step(actions)
        cost += info["cost"].mean()
    return cost


def lowest_multiplier(high: float = 8.0, steps: int = 7) -> float:
    """Bisect for the lowest one that meets the target. A higher multiplier gives a lower cost."""
    low = 0.0
    for _step in range(steps):
        middle = (low + high) / 2
        low, high = (middle, high) if mean_cost(middle) > TARGET else (low, middle)
    return high


if __name__ == "__main__":
    constrained = Agent("aegis-exact", rules=penalised(lowest_multiplier()))
    episodes = evaluate({"aegis-exact": "aegis-exact", "constrained": constrained}, seeds=30)
    print(episodes.groupby("policy")[["return", "cost"]].mean())
    print(f"The limit on the cost was {LIMIT:g}.")
