"""Keep a constraint on the cost by a Lagrange multiplier, which `reward.function` carries.

The constraint is that the summed risk of admitted tasks, `cost`, is at most LIMIT in an episode.
`aegis-exact` maximises the scenario's reward, so it follows the multiplier. An agent that is
trained in that scenario would follow it too.
"""

from typing import Any

import gymnasium as gym

from aegis_agents import evaluate, make_policy
from aegis_gym import Scenario

LIMIT = 250.0
TRAINING_SEEDS = range(2_000_000, 2_000_004)


def penalised(multiplier: float) -> Scenario:
    def reward(task: Any) -> float:
        return task.weight * task.on_time - multiplier * task.risk

    return Scenario(reward={"function": reward})


def mean_cost(scenario: Scenario) -> float:
    envs = gym.make_vec("AegisEdge-v0", len(TRAINING_SEEDS), scenario=scenario)
    policy, cost = make_policy("aegis-exact", envs), 0.0
    observations, _ = envs.reset(seed=TRAINING_SEEDS.start)
    for _slot in range(scenario.n_slots):
        observations, _, _, _, info = envs.step(policy.predict(observations)[0])
        cost += info["cost"].mean()
    return cost


def dual_ascent(steps: int = 6, rate: float = 1.5) -> float:
    """Raise the multiplier while the cost is over the limit, and lower it while it is under."""
    multiplier = 0.0
    for _step in range(steps):
        excess = mean_cost(penalised(multiplier)) / LIMIT - 1
        multiplier = max(0.0, multiplier + rate * excess)
    return multiplier


if __name__ == "__main__":
    # It decides by the penalised reward, and is judged by the paper's.
    policy = make_policy("aegis-exact", penalised(dual_ascent()))

    def constrained(env: gym.Env) -> Any:
        return lambda observation: policy.predict(observation)[0]

    episodes = evaluate(["aegis-exact", constrained], seeds=10)
    print(episodes.groupby("policy")[["return", "cost"]].mean())
    print(f"The limit on the cost was {LIMIT:g}.")
