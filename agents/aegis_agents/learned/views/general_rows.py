"""What the general agent sees: the scenario's constants, and rows in ratios that fit any."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from aegis_agents.learned.views.user_rows import (
    CAN_ACT,
    CLOSED,
    FIRST_INPUT,
    LIMIT,
    POOL_WEIGHT,
    PRESENT,
    RowView,
)
from aegis_agents.schedulers.lookahead.belief import scenario_features, upload_share
from aegis_agents.schedulers.planner import queue_s_per_cycle
from aegis_agents.solvers.levels import levels_of
from aegis_agents.solvers.pricing import prices_of
from aegis_gym.encoding import observations as layout
from aegis_gym.encoding.table import OptionTable
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array

_INPUTS = 39


class GeneralRowView(RowView):
    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.shape = (scenario.n_users, FIRST_INPUT + _INPUTS + self.options.count - 1)
        self.observation_space = Box(-LIMIT, LIMIT, self.shape)
        self._levels = levels = levels_of(self.options)
        self._top_hz = np.array([levels.bandwidth_hz[-1], levels.compute_hz[-1]])
        self._top_shares = self._top_hz / levels.totals_hz
        self._scenario_features = scenario_features(scenario, self.options.constants)
        self._noise_s = scenario.load.noise_cycles * queue_s_per_cycle(scenario)

    def policy_kwargs(self) -> dict[str, Any]:
        """The levels as if the highest were the paper's."""
        levels, (bandwidth_hz, compute_hz) = self._levels, self._top_hz
        return {
            "bandwidth_hz": levels.bandwidth_hz[1:] * (10e6 / bandwidth_hz),
            "compute_hz": levels.compute_hz[1:] * (12e9 / compute_hz),
        }

    def _inputs(self, batch: Array, risks: Array, allowed: Array) -> list[Any]:
        constants, levels = self.options.constants, self._levels
        seen = layout.Fields(batch, self.scenario)
        users, shared, weight, budget = (
            seen.users,
            seen.shared,
            seen.users.weight,
            seen.users.budget,
        )
        per_second = 1 / np.maximum(users.deadline_s, 1e-6)
        queue_s, gain = seen.queues_s, layout.gain_of_feature(users.gain)
        values = np.where(allowed, weight[..., None] * (1 - risks), 0.0)
        values[..., 0] = 0
        # What the highest levels would cost if all tasks took their best pair at market prices.
        prices = prices_of(levels, values) * self._top_shares
        paid = prices[:, :1] * levels.bandwidth_hz / self._top_hz[0]
        paid += prices[:, 1:] * levels.compute_hz / self._top_hz[1]
        surplus = values - paid[:, None]
        best = surplus.argmax(axis=2)
        demand = (values[..., -1] / weight).sum(axis=1, keepdims=True)
        return [
            *self._scenario_features,
            np.log(weight / weight.mean(axis=1, keepdims=True)) * 2,
            2 * budget - 1,
            3 * budget / constants.max_budget - 2,
            0.5 * np.log(budget + 0.01) + 0.5,
            3 * risks[..., -1] - 1,
            np.log(risks[..., -1] + 1e-3) / 2 + 1,
            3 * risks[..., levels.compute_levels] - 2,
            3 * risks[..., -levels.compute_levels] - 2,
            3 * users.reference_risk - 1,
            2 * allowed.mean(axis=2) - 1,
            users.data * layout.DATA_UNIT_BITS * per_second / self._top_hz[0] - 1,
            10 * users.cycles * layout.CYCLES_UNIT * per_second / self._top_hz[1] - 1,
            3 * queue_s * per_second - 1,
            np.log(self._noise_s * per_second + 0.01) + 2.5,
            upload_share(self.scenario.tasks, constants, gain, 0.4 * self._top_hz[0]) + 0.5,
            3 * surplus.max(axis=2) / weight - 1,
            3 * levels.bandwidth_hz[best] / self._top_hz[0] - 1,
            2 * levels.compute_hz[best] / self._top_hz[1] - 1,
            2 * np.sqrt(prices[:, :1] / weight) - 1,
            2 * np.sqrt(prices[:, 1:] / weight) - 1,
            np.log1p(demand * self._top_shares[0]) - 1,
            np.log1p(demand * self._top_shares[1]) - 1,
            *(np.log(self._top_shares) / 2 + 1),
            np.log(self.scenario.n_users * self._top_shares[0]) - 2,
            3 * queue_s / np.mean(self.scenario.tasks.deadline_s) - 1,
            2 * shared.gate[:, None] - 1,
            8 * (shared.smoothed_risk[:, None] - constants.gate_threshold),
            3 * (budget / constants.max_budget).mean(axis=1, keepdims=True) - 2,
        ]

    def observe(self, observation: Array) -> Array:
        batch = np.atleast_2d(observation)
        table = OptionTable(self.options, batch)
        risks, allowed = table.risk, table.allowed
        rows = np.empty((len(batch), *self.shape), np.float32)
        can_act = allowed[..., 1:].any(axis=2)
        rows[..., PRESENT], rows[..., CAN_ACT] = 1, can_act
        rows[..., POOL_WEIGHT] = 1 / (can_act.sum(axis=1, keepdims=True) + 2)
        inputs = rows[..., FIRST_INPUT : FIRST_INPUT + _INPUTS]
        for k, column in zip(range(_INPUTS), self._inputs(batch, risks, allowed), strict=True):
            inputs[..., k] = column
        inputs.clip(-5, 5, out=inputs)
        rows[..., FIRST_INPUT + _INPUTS :] = np.where(allowed, risks, CLOSED)[..., 1:]
        return rows.reshape(*observation.shape[:-1], *self.shape)
