"""AEGIS with its three prices left to an agent."""

import itertools
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from aegis_agents.schedulers.aegis import Aegis
from aegis_gym.encoding.checks import checked_choice, real_numbers, require_finite
from aegis_gym.encoding.observations import shared_fields, user_fields
from aegis_gym.forms.slots.interfaces import Interface
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, lean_kernel
from aegis_gym.wrappers.through import ThroughBoth

PRICE_RANGE = 8.0
"""An entry of 1 multiplies its price by this, and -1 divides it."""
DISCRETE_ACTIONS = np.array(list(itertools.product((0.0, 0.5, 1.0, -0.5, -1.0), repeat=3)))
SUMMARY_SIZE = 13
SUMMARY_LIMIT = 10.0
_CHECKED_ENTRIES = 2, 3, 6, 9


@lean_kernel
def summarise(
    observations: Array,
    n_users: int,
    bandwidth_share: float,
    compute_share: float,
    summaries: Array,
) -> None:
    """The slot in `SUMMARY_SIZE` numbers; the shares are those of one reference allocation."""
    for env in range(len(observations)):
        observation = observations[env]
        tasks = easy = hopeful = demand = weighted_demand = risk = budget = usable_budget = 0.0
        for user in range(n_users):
            own = user_fields(observation, user)
            if own.active:
                timeliness = 1 - own.reference_risk
                tasks += 1
                easy += timeliness > 0.8
                hopeful += timeliness > 0.3
                demand += timeliness
                weighted_demand += timeliness * own.weight
                risk += own.reference_risk
                budget += own.budget
                usable_budget += timeliness * own.budget
        shared = shared_fields(observation)
        values = (
            4.0 * shared.queue_s,
            2.0 * shared.smoothed_risk,
            1.0 * shared.gate,
            2 * risk / max(tasks, 1),
            2 * budget / max(tasks, 1),
            2 * usable_budget / max(demand, 1e-9),
            np.log1p(tasks * bandwidth_share),
            np.log1p(easy * bandwidth_share) * 2,
            np.log1p(hopeful * bandwidth_share) * 2,
            np.log1p(demand * bandwidth_share) * 2,
            np.log1p(weighted_demand * bandwidth_share) * 2,
            np.log1p(usable_budget * bandwidth_share) * 2,
            np.log1p(demand * compute_share) * 2,
        )
        for k in range(SUMMARY_SIZE):
            summaries[env, k] = min(values[k] - 1, SUMMARY_LIMIT)


def is_raw_summary(summaries: Array, tolerance: float) -> bool:
    """Whether these were not normalised: the gate is a flag, and the demand is the number of tasks
    times 1 - their mean risk."""
    values = summaries.clip(-2, SUMMARY_LIMIT) + 1
    gate, twice_risk, log_tasks, log_demand = (values[..., k] for k in _CHECKED_ENTRIES)
    expected = 2 * np.log1p(np.maximum(np.expm1(log_tasks) * (1 - twice_risk / 2), 0))
    fits = (np.abs(expected - log_demand) <= 20 * tolerance) | (log_demand > SUMMARY_LIMIT)
    return bool(np.all(fits & (np.abs(gate - np.rint(gate)) <= tolerance)))


class Prices(Interface):
    """The agent sees a summary of the slot, and scales alpha, beta and gamma for Algorithm 1."""

    def __init__(self, scenario: Scenario, discrete: bool = False) -> None:
        if scenario.allocation != "levels":
            raise ValueError('price actions need a scenario with allocation = "levels"')
        super().__init__(scenario)
        self._aegis, self._discrete = Aegis(scenario), discrete
        self._shares = (
            scenario.budget.reference_bandwidth_hz / scenario.total_bandwidth_hz,
            scenario.budget.reference_compute_hz / scenario.total_compute_hz,
        )
        self.observation_space = gym.spaces.Box(-1.0, SUMMARY_LIMIT, (SUMMARY_SIZE,))
        self.action_space = (
            gym.spaces.Discrete(len(DISCRETE_ACTIONS))
            if discrete
            else gym.spaces.Box(-1.0, 1.0, (3,))
        )

    def observe(self, observation: Array) -> Array:
        batch = np.atleast_2d(observation)
        summaries = np.empty((len(batch), SUMMARY_SIZE), np.float32)
        summarise(batch, self.scenario.n_users, *self._shares, summaries)
        return summaries.reshape(*observation.shape[:-1], SUMMARY_SIZE)

    def act(self, action: Any, observation: Array) -> Array:
        leading, batch = observation.shape[:-1], np.atleast_2d(observation)
        if self._discrete:
            action = DISCRETE_ACTIONS[checked_choice(action, leading, len(DISCRETE_ACTIONS))]
        entries = require_finite(real_numbers(action, (*leading, 3), "alpha, beta and gamma"))
        entries = entries.astype(np.float64).clip(-1, 1)
        prices = self._aegis.prices(len(batch)) * PRICE_RANGE ** entries.reshape(-1, 1, 3)
        choices, _ = self._aegis.choose(batch, prices)
        return self._aegis.options.action(choices.reshape(*leading, -1))


class PriceActions(ThroughBoth, RecordConstructorArgs):
    """Let an agent set the three prices of AEGIS's potential in each slot.

    An entry a of the action multiplies its price by 8 ** a, so the zero action is AEGIS. Neither
    space depends on the number of users.

    Args:
        env: A single AegisEdge-v0 environment.
        discrete: If true, there are 125 actions. They give each entry one of 0, 0.5, 1, -0.5 and
            -1, and the last entry changes fastest. Action 0 is AEGIS.
    """

    def __init__(self, env: gym.Env[Any, Any], discrete: bool = False) -> None:
        RecordConstructorArgs.__init__(self, discrete=discrete)
        super().__init__(env)
        self._attach(partial(Prices, discrete=discrete))
