"""A model-based scheduler that keeps the budget and sees only observations."""

import math

import numpy as np

from aegis_agents.policy import (
    BUDGET_RULE_FIELDS,
    EPISODE_FIELDS,
    WORLD_FIELDS,
    Policy,
    require_papers_model,
)
from aegis_agents.solvers.solver import Solver
from aegis_gym.encoding.observations import (
    ACTIVE,
    BUDGET,
    GAIN,
    QUEUE,
    ROW,
    STREAK,
    gain_of_feature,
    observed_task,
    user_rows,
)
from aegis_gym.encoding.options import OptionSet
from aegis_gym.encoding.table import OptionTable
from aegis_gym.model.constants import Constants
from aegis_gym.model.equations import compute_delay_s, end_to_end_delay_s
from aegis_gym.model.rules import Task, upload_s
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, helper, lean_kernel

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
    probabilities: Array,
) -> None:
    """Add each option's probability of being on time, if the received amplitude and the queue each
    take one normal step from their last values."""
    n_compute = constants.compute_levels_hz.size
    spread_s = math.sqrt(2) * max(queue_spread_s, _MIN_QUEUE_SPREAD * task.deadline_s)
    for node in range(_NODES.size):
        received_w = (math.sqrt(task.received_w) + _NODES[node] * amplitude_spread) ** 2
        for i, bandwidth_hz in enumerate(constants.bandwidth_levels_hz):
            sending_s = upload_s(constants, task.data_bits, bandwidth_hz, received_w)
            for j, compute_hz in enumerate(constants.compute_levels_hz):
                computing_s = compute_delay_s(task.cycles, compute_hz)
                delay_s = end_to_end_delay_s(sending_s, task.queue_s, computing_s)
                in_time = 0.5 * math.erfc((delay_s - task.deadline_s) / spread_s)
                probabilities[1 + i * n_compute + j] += _WEIGHTS[node] * in_time


@lean_kernel
def _fill_table(
    constants: Constants, observations: Array, risks: Array, spreads: Array, table: Array
) -> None:
    """The probabilities of the users that can afford any option, over zeros."""
    for env in range(risks.shape[0]):
        for user in range(risks.shape[1]):
            row, can_afford = observations[env, user * ROW :], False
            for choice in range(1, risks.shape[2]):
                can_afford |= risks[env, user, choice] <= row[BUDGET]
            if row[ACTIVE] and can_afford:
                spread = spreads[env, user] * math.sqrt(constants.transmit_power_w[user])
                task = observed_task(constants, observations[env], user, 0)
                _fill_probabilities(constants, task, spread, spreads[env, -1], table[env, user])


@lean_kernel
def _price_risks(
    observations: Array, risks: Array, probabilities: Array, risk_prices: Array, values: Array
) -> None:
    """Take the price of risk off each expected reward, and forbid what is over budget."""
    for env in range(risks.shape[0]):
        for user in range(risks.shape[1]):
            row = observations[env, user * ROW :]
            if not row[ACTIVE]:
                continue
            bonus = STREAK_BONUS if row[STREAK] > 0 else 0.0
            price = risk_prices[env] / math.sqrt(max(row[BUDGET], 1e-6))
            rebate = risk_prices[env] * RISK_ALLOWANCE
            for choice in range(1, values.shape[2]):
                risk = risks[env, user, choice]
                gain = values[env, user, choice] + bonus * probabilities[env, user, choice]
                is_allowed = risk <= row[BUDGET]
                values[env, user, choice] = (
                    gain - price * risk + rebate if is_allowed else -math.inf
                )


def queue_s_per_cycle(scenario: Scenario, server: int = 0) -> float:
    """The queueing delay of one cycle of load, before resources are scaled."""
    return 1 / float(np.broadcast_to(scenario.capacity.compute_hz, scenario.servers.count)[server])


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
        scenario, rows = self.scenario, user_rows(observations)
        seen, tasks = memory[:, :1], memory[:, 1:2]
        last, mean_square = np.split(memory[:, 2:], 2, axis=1)
        amplitude = np.sqrt(gain_of_feature(rows[..., GAIN].astype(np.float64)))
        now = np.hstack([amplitude, observations[:, QUEUE, None]])
        # Before any step is seen, the scenario's fading and load noise stand in for one.
        by_model = now**2 * (1 - scenario.channel.fading_correlation**2) / 2
        by_model[:, -1] = self._queue_noise_s**2
        pace = 1 / np.minimum(seen + 1, _MEMORY_SLOTS)
        mean_square += pace * (np.where(seen > 0, (now - last) ** 2, by_model) - mean_square)
        tasks += pace * (rows[..., ACTIVE].sum(axis=1, keepdims=True) - tasks)
        last[:] = now
        seen += 1
        return tasks[:, 0], np.sqrt(mean_square)

    def decide(self, observations: Array, memory: Array) -> Array:
        tasks, spreads = self._learn(observations, memory)
        contention = (tasks / self._tasks_that_fit) ** CONTENTION_EXPONENT
        prices = self.scenario.scheduler.risk_aversion * RISK_PRICE * contention
        table = OptionTable(self._options, observations)
        probabilities = np.zeros_like(table.risk)
        _fill_table(self._options.constants, observations, table.risk, spreads, probabilities)
        values = table.expected_reward(probabilities)
        _price_risks(observations, table.risk, probabilities, prices, values)
        return self._options.action(self._solve(values))
