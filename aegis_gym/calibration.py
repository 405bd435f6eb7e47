"""Recompute the gate's threshold for a scenario."""

from collections.abc import Iterable

import numpy as np

from aegis_gym.encoding.observations import SMOOTHED_RISK
from aegis_gym.env import AegisEdgeEnv
from aegis_gym.scenario import ScenarioLike
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED


def gate_threshold(
    scenario: ScenarioLike = None,
    *,
    quantile: float = 0.75,
    seeds: Iterable[int] = range(FIRST_TRAINING_SEED, FIRST_TRAINING_SEED + 500),
) -> float:
    """The `quantile` of the smoothed reference risk over the scenario's episodes without stress.

    The result belongs in `budget.gate_threshold`. No action changes the reference risk, so it
    holds for every policy.
    """
    if not 0 <= quantile <= 1:
        raise ValueError(f"quantile must be from 0 to 1, got {quantile}")
    env = AegisEdgeEnv(scenario, stress={"enabled": False})
    reject_all = np.full(2 * env.scenario.n_users, -1.0)
    risks = []
    for seed in seeds:
        observation, _ = env.reset(seed=seed)
        for _slot in range(env.scenario.n_slots):
            risks.append(float(observation[SMOOTHED_RISK]))
            observation = env.step(reject_all)[0]
    if not risks:
        raise ValueError("seeds is empty")
    return float(np.quantile(risks, quantile))
