"""A model-based scheduler that keeps the budget and sees only observations."""

import math

import numpy as np

from aegis_agents.policy import LAWS, Policy
from aegis_agents.solvers.knapsack import grid_of, solve_exactly
from aegis_gym.encoding.candidates import Choices, candidate_risks
from aegis_gym.encoding.observations import (
    ACTIVE,
    BUDGET,
    GAIN,
    QUEUE,
    ROW,
    STREAK,
    WEIGHT,
    gain_of_feature,
    observed_task,
    user_rows,
)
from aegis_gym.model.constants import Constants, Task
from aegis_gym.model.equations import end_to_end_delay_s, transmission_delay_s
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
def _fill_chances(
    model: Constants, task: Task, amplitude_spread: float, queue_spread_s: float, chances: Array
) -> None:
    """Each choice's chance of being on time, if the received amplitude and the queue each take
    one normal step from their last values."""
    for choice in range(chances.size):
        chances[choice] = 0.0
    n_compute = model.compute_levels_hz.size
    spread_s = math.sqrt(2) * max(queue_spread_s, _MIN_QUEUE_SPREAD * task.deadline_s)
    for node in range(_NODES.size):
        received_w = (math.sqrt(task.received_w) + _NODES[node] * amplitude_spread) ** 2
        for i, bandwidth_hz in enumerate(model.bandwidth_levels_hz):
            upload_s = transmission_delay_s(
                task.data_bits, bandwidth_hz, received_w, task.noise_w_per_hz
            )
            for j, compute_hz in enumerate(model.compute_levels_hz):
                delay_s = end_to_end_delay_s(upload_s, task.queue_s, task.cycles, compute_hz)
                in_time = 0.5 * math.erfc((delay_s - task.deadline_s) / spread_s)
                chances[1 + i * n_compute + j] += _WEIGHTS[node] * in_time


@lean_kernel
def _fill_values(
    model: Constants,
    observations: Array,
    risks: Array,
    spreads: Array,
    risk_prices: Array,
    chances: Array,
    values: Array,
) -> None:
    """Expected reward less the price of risk, where a choice is open."""
    for env in range(risks.shape[0]):
        observation = observations[env]
        for user in range(risks.shape[1]):
            row = observation[user * ROW : (user + 1) * ROW]
            if not row[ACTIVE] or risks[env, user, -1] > row[BUDGET]:
                continue
            amplitude_spread = spreads[env, user] * math.sqrt(model.transmit_power_w[user])
            task = observed_task(model, observation, user)
            _fill_chances(model, task, amplitude_spread, spreads[env, -1], chances)
            worth = row[WEIGHT] + STREAK_BONUS * (row[STREAK] > 0)
            price = risk_prices[env] / math.sqrt(max(row[BUDGET], 1e-6))
            credit = risk_prices[env] * RISK_ALLOWANCE
            for choice in range(1, chances.size):
                risk = risks[env, user, choice]
                if risk <= row[BUDGET]:
                    values[env, user, choice] = worth * chances[choice] - price * risk + credit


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

    never_reads = LAWS

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.memory_size = 2 + 2 * (scenario.n_users + 1)
        self._choices = Choices(scenario)
        self._grid = grid_of(self._choices.menu, scenario.n_users)
        self._tasks_that_fit = tasks_that_fit(scenario)

    def _learn(self, observations: Array, memory: Array) -> tuple[Array, Array]:
        """Update `memory`; the mean number of tasks, and the spreads of the next steps."""
        scenario, rows = self.scenario, user_rows(observations)
        seen, tasks = memory[:, :1], memory[:, 1:2]
        last, mean_square = np.split(memory[:, 2:], 2, axis=1)
        amplitude = np.sqrt(gain_of_feature(rows[..., GAIN].astype(np.float64)))
        now = np.hstack([amplitude, observations[:, QUEUE, None]])
        # Before any step is seen, the scenario's fading and load laws stand in for one.
        by_law = now**2 * (1 - scenario.channel.fading_correlation**2) / 2
        by_law[:, -1] = (scenario.load.noise_cycles / scenario.capacity.compute_hz) ** 2
        pace = 1 / np.minimum(seen + 1, _MEMORY_SLOTS)
        mean_square += pace * (np.where(seen > 0, (now - last) ** 2, by_law) - mean_square)
        tasks += pace * (rows[..., ACTIVE].sum(axis=1, keepdims=True) - tasks)
        last[:] = now
        seen += 1
        return tasks[:, 0], np.sqrt(mean_square)

    def decide(self, observations: Array, memory: Array) -> Array:
        model = self._choices.model
        tasks, spreads = self._learn(observations, memory)
        contention = (tasks / self._tasks_that_fit) ** CONTENTION_EXPONENT
        prices = self.scenario.scheduler.risk_aversion * RISK_PRICE * contention
        risks = candidate_risks(model, observations)
        values, chances = np.full(risks.shape, -math.inf), np.empty(risks.shape[2])
        _fill_values(model, observations, risks, spreads, prices, chances, values)
        return self._choices.action(solve_exactly(self._grid, values))
