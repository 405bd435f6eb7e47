"""A model-based scheduler that keeps the budget and sees only observations."""

import math
from typing import Any

import numpy as np

from aegis_agents.policy import (
    BUDGET_RULE_FIELDS,
    EPISODE_FIELDS,
    WORLD_FIELDS,
    Policy,
    require_papers_model,
)
from aegis_agents.solvers.solver import Solver
from aegis_gym.encoding.observations import Fields, observed_task, user_fields
from aegis_gym.encoding.options import OptionSet, fill_server_delays
from aegis_gym.encoding.table import OptionTable, rewards_within_budget
from aegis_gym.model.constants import Constants
from aegis_gym.model.tasks import Task, meeting
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, helper, lean_kernel
from aegis_gym.world.arrays import GAIN_RANGE

# Chosen on seeds from 1,100,000 up, one set for all settings.
RISK_PRICE = 1.73
"""The price of risk when there are as many tasks as reference allocations fit."""
CONTENTION_EXPONENT = 0.48
RISK_ALLOWANCE = 0.12
"""Only risk above this costs, since an admission below it lowers APR, which is a mean."""
STREAK_BONUS = 0.15
"""Added to the weight of a user whose last task failed, which shortens bursts of failures."""

# Gauss-Hermite nodes and weights for a standard normal variable.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_MEMORY_SLOTS = 20
"""Running means forget at this pace."""
_MIN_QUEUE_SPREAD = 0.01
"""As a share of the deadline; it smooths the sum over nodes when the load is steady."""


@helper
def _fill_probabilities(
    constants: Constants,
    task: Task,
    amplitude_spread: float,
    queue_spread_s: float,
    delays_s: Array,
    probabilities: Array,
) -> None:
    """Add each option's probability of being on time, if the received amplitude and the queue each
    take one normal step from their last values. `delays_s` is room for each pair of levels."""
    spread_s = math.sqrt(2) * max(queue_spread_s, _MIN_QUEUE_SPREAD * task.deadline_s)
    for node in range(_NODES.size):
        received_w = (math.sqrt(task.received_w) + _NODES[node] * amplitude_spread) ** 2
        fill_server_delays(
            constants, meeting(task, received_w, task.queue_s), delays_s, delays_s[:0]
        )
        for pair, delay_s in enumerate(delays_s):
            in_time = 0.5 * math.erfc((delay_s - task.deadline_s) / spread_s)
            probabilities[1 + pair] += _WEIGHTS[node] * in_time


@lean_kernel
def _fill_table(
    constants: Constants,
    observations: Array,
    can_afford: Array,
    spreads: Array,
    delays_s: Array,
    table: Array,
) -> None:
    """The probabilities of the users that can afford any option, over zeros."""
    for env in range(table.shape[0]):
        for user in range(table.shape[1]):
            if can_afford[env, user]:
                spread = spreads[env, user] * math.sqrt(constants.transmit_power_w[user])
                task = observed_task(constants, observations[env], user, 0)
                _fill_probabilities(
                    constants, task, spread, spreads[env, -1], delays_s, table[env, user]
                )


@lean_kernel
def _price_risks(
    observations: Array, risks: Array, probabilities: Array, risk_prices: Array, values: Array
) -> None:
    """Take the price of risk off each expected reward."""
    for env in range(risks.shape[0]):
        for user in range(risks.shape[1]):
            seen = user_fields(observations[env], user)
            bonus = STREAK_BONUS if seen.streak > 0 else 0.0
            price = risk_prices[env] / math.sqrt(max(seen.budget, 1e-6))
            rebate = risk_prices[env] * RISK_ALLOWANCE
            for choice in range(1, values.shape[2]):
                gain = values[env, user, choice] + bonus * probabilities[env, user, choice]
                values[env, user, choice] = gain - price * risks[env, user, choice] + rebate


def queue_s_per_cycle(scenario: Scenario, server: int = 0) -> float:
    """The queueing delay of one cycle of load, before resources are scaled."""
    return 1 / float(scenario.unscaled_compute_hz[server])


def tasks_that_fit(scenario: Scenario) -> float:
    """At the reference allocation."""
    return min(
        scenario.total_bandwidth_hz / scenario.budget.reference_bandwidth_hz,
        scenario.total_compute_hz / scenario.budget.reference_compute_hz,
    )


class Planner(Policy):
    """Maximises the expected reward less a price on risk, exactly, in each slot.

    It remembers the slots seen, the mean number of tasks, and for each user's amplitude (the root
    of its gain) and for the queue, the last value and the mean square of its steps.
    """

    unread_fields = (*EPISODE_FIELDS, *WORLD_FIELDS, *BUDGET_RULE_FIELDS)

    def __init__(self, scenario: Scenario) -> None:
        require_papers_model(scenario)
        super().__init__(scenario)
        self.memory_size = 2 + 2 * (scenario.n_users + 1)
        self._options = OptionSet(scenario)
        self._solve = Solver(self._options, "exact")
        self._queue_noise_s = queue_s_per_cycle(scenario) * scenario.load.noise_cycles
        self._tasks_that_fit = tasks_that_fit(scenario)

    def _learn(self, observations: Array, memory: Array) -> tuple[Array, Array]:
        """Update `memory`; the mean number of tasks, and the spreads of the next steps."""
        scenario, fields = self.scenario, Fields(observations, self.scenario)
        seen, tasks = memory[:, :1], memory[:, 1:2]
        last, mean_square = np.split(memory[:, 2:], 2, axis=1)
        gains, queues_s, _backlogs_s = fields.links_and_queues()
        now = np.hstack([np.sqrt(gains[..., 0]), queues_s])
        # Before any step is seen, the scenario's fading and load noise stand in for one.
        by_model = now**2 * (1 - scenario.channel.fading_correlation**2) / 2
        by_model[:, -1] = self._queue_noise_s**2
        pace = 1 / np.minimum(seen + 1, _MEMORY_SLOTS)
        mean_square += pace * (np.where(seen > 0, (now - last) ** 2, by_model) - mean_square)
        if scenario.mobility.has_own_positions:  # A user who was absent begins anew.
            was_absent = last[:, :-1] ** 2 < 2 * GAIN_RANGE[0]
            mean_square[:, :-1][was_absent] = by_model[:, :-1][was_absent]
        tasks += pace * (fields.users.active.sum(axis=1, keepdims=True) - tasks)
        last[:] = now
        seen += 1
        return tasks[:, 0], np.sqrt(mean_square)

    def decide(self, observations: Array, memory: Array) -> Array:
        tasks, spreads = self._learn(observations, memory)
        contention = (tasks / self._tasks_that_fit) ** CONTENTION_EXPONENT
        prices = self.scenario.scheduler.risk_aversion * RISK_PRICE * contention
        table = OptionTable(self._options, observations)
        probabilities = np.zeros_like(table.risk)
        can_afford: Any = np.isfinite(rewards_within_budget(table)[..., 1:]).any(axis=2)
        room = np.empty(self._options.count - 1)
        _fill_table(self._options.constants, observations, can_afford, spreads, room, probabilities)
        values = rewards_within_budget(table, probabilities)
        _price_risks(observations, table.risk, probabilities, prices, values)
        return self._options.action(self._solve(values))
