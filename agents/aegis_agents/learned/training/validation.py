"""Compare an agent with AEGIS during training, on seeds that evaluation never uses."""

from collections.abc import Callable

import numpy as np

from aegis_agents.learned.training.plan import Plan, affordable
from aegis_agents.policy import KEEPS_BUDGET, Policy
from aegis_agents.schedulers.aegis import Aegis
from aegis_gym.episodes import Episodes
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.support.compiling import Array

VALIDATION_EPISODES = 60
"""Shared among the settings; their seeds start at `FIRST_TRAINING_SEED`."""


def _play(policy: Policy, n_episodes: int) -> Array:
    """The mean return and the mean admitted risk of an episode, and the pooled APR."""
    seeds = range(FIRST_TRAINING_SEED, FIRST_TRAINING_SEED + n_episodes)
    episodes = Episodes.on_seeds(policy.scenario, seeds, num_threads=1)
    observations, state = episodes.observe(), None
    for _slot in range(policy.scenario.n_slots):
        actions, state = policy.predict(observations, state)
        observations = episodes.step(policy.actions.decode(actions, (n_episodes,))).observation
    tally = episodes.ledgers.tally
    apr = tally["risk"].sum() / max(tally["admitted"].sum(), 1)
    return np.array([tally["reward"].mean(), tally["risk"].mean(), apr])


class Validator:
    def __init__(self, plan: Plan) -> None:
        self._scenarios, self._cost_weight = plan.scenarios, plan.cost_weight
        episodes = affordable(int(VALIDATION_EPISODES * plan.kind.validation_share), plan.scenarios)
        self._episodes = max(1, episodes // len(plan.scenarios))
        self._aegis = self._in_all(lambda scenario: Aegis(scenario.replace(**KEEPS_BUDGET)))

    def _in_all(self, policy_for: Callable[[Scenario], Policy]) -> Array:
        return np.array([_play(policy_for(one), self._episodes) for one in self._scenarios]).T

    def __call__(self, policy_for: Callable[[Scenario], Policy]) -> dict[str, float]:
        """Means over the settings. `score` is the gain over AEGIS in what training maximises, as a
        share of AEGIS's return; it chooses the best weights."""
        (returns, cost, apr), (aegis, aegis_cost, aegis_apr) = self._in_all(policy_for), self._aegis
        gain = returns - aegis - self._cost_weight * (cost - aegis_cost)
        return {
            "return": float(returns.mean()),
            "aegis_return": float(aegis.mean()),
            "apr": float(apr.mean()),
            "aegis_apr": float(aegis_apr.mean()),
            "score": float((gain / np.maximum(np.abs(aegis), 1)).mean()),
        }
