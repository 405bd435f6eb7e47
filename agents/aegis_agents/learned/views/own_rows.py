"""What `users-ppo` reads: ratios from one user's view and from the scenario's constants."""

from typing import Any

import numpy as np

from aegis_agents.learned.views.user_rows import CLOSED
from aegis_agents.schedulers.lookahead.belief import scenario_features
from aegis_agents.schedulers.planner import queue_s_per_cycle
from aegis_gym.encoding import marks
from aegis_gym.forms.users import views as layout
from aegis_gym.forms.users.choices import UserChoices
from aegis_gym.model.constants import FIRST_SERVER
from aegis_gym.support.compiling import Array

N_INPUTS = 42
"""For each place that the user is shown."""
_NO_SURPLUS = -1.0


class OwnRows:
    """A row has the inputs of each place, then each option's risk or `CLOSED`, and then each
    option's surplus: its expected reward less its posted cost, over the user's weight."""

    def __init__(self, choices: UserChoices) -> None:
        self.choices, scenario, constants = choices, choices.scenario, choices.constants
        options = choices.options
        self.place = options.place[1:] - options.place[1]
        """For each option but the rejection, its place among those shown, from 0."""
        self._starts = np.flatnonzero(np.diff(self.place, prepend=-1))
        self._is_server = options.place[1:][self._starts] >= FIRST_SERVER
        self._top_hz = constants.bandwidth_levels_hz[-1], constants.compute_levels_hz[-1]
        self._bandwidth = options.bandwidth_hz[1:] / self._top_hz[0]
        self._compute = options.compute_hz[1:] / self._top_hz[1]
        self._noise_s = scenario.load.noise_cycles * np.mean(queue_s_per_cycle(scenario))
        tasks = scenario.tasks
        mean_weight = np.average(tasks.weights, weights=tasks.weight_probabilities)
        self._mean_weight = float(np.mean(tasks.user_weight or mean_weight))
        of_scenario = (
            *scenario_features(scenario, constants),
            np.log(scenario.n_users * self._top_hz[0] / constants.server_bandwidth_hz.sum()) - 2,
            np.log(scenario.n_users * self._top_hz[1] / constants.server_compute_hz.sum()) - 1,
            2.0 * constants.has_backlog - 1,
        )
        self._of_scenario = np.column_stack(
            [np.broadcast_to(one, scenario.n_users) for one in of_scenario]
        )

    def policy_kwargs(self) -> dict[str, Any]:
        """The levels are given as if the highest were the paper's."""
        return {
            "place": self.place,
            "bandwidth_hz": 10e6 * self._bandwidth,
            "compute_hz": 12e9 * self._compute,
            "accuracy": self.choices.options.accuracy[1:],
        }

    def can_act(self, views: Array) -> Array:
        return views[..., : len(self.place)].max(axis=-1) > marks.CLOSED

    def _of_places(self, of_servers: Array) -> Array:
        """0 for the device."""
        values = np.zeros((len(of_servers), len(self._starts)), np.float32)
        values[:, self._is_server] = of_servers
        return values

    def _inputs(self, views: Array, users: Array, risks: Array, surplus: Array) -> list[Any]:
        """Each broadcasts to (rows, places)."""
        constants, rows = self.choices.constants, np.arange(len(views))[:, None]
        servers, own = layout.facts_in(views, self.choices.n_shown)
        own = layout.UserFacts(*(one[:, None] for one in own))
        weight, per_second = np.exp(own.log_weight), 1 / layout.deadlines_in(own)
        blocks = zip(self._starts, np.split(surplus, self._starts[1:], axis=1), strict=True)
        best = np.column_stack([start + block.argmax(axis=1) for start, block in blocks])
        best_surplus, least_risk = surplus[rows, best], np.minimum.reduceat(risks, self._starts, 1)
        least_risk, budget = least_risk.clip(0, 1), layout.budgets_in(own)
        bandwidth_price, compute_price = layout.prices_in(servers, constants, *self._top_hz)
        of_servers = (
            servers.gain + 0.5,
            3 * layout.queues_in(servers) * per_second - 1,
            servers.backlog,
            2 * np.sqrt(bandwidth_price / weight) - 1,
            2 * np.sqrt(compute_price / weight) - 1,
            np.log(servers.bandwidth_asked + 1.2),
            np.log(servers.compute_asked + 1.2),
            servers.log_bandwidth
            + np.log(2.5 * constants.reference_bandwidth_hz / self._top_hz[0]),
            servers.log_compute + np.log(2 * constants.reference_compute_hz / self._top_hz[1]),
        )
        return [
            *self._of_scenario[users].T[..., None],
            *map(self._of_places, of_servers),
            2.0 * self._is_server - 1,
            2 * (own.log_weight - np.log(self._mean_weight)),
            2 * budget - 1,
            0.5 * np.log(budget + 0.01) + 0.5,
            1.5 * own.budget_share - 0.5,
            own.failure_streak,
            1.5 * own.smoothed_risk,
            own.gate,
            own.log_data + np.log(5e6 * per_second / self._top_hz[0]),
            own.log_cycles + np.log(6e9 * per_second / self._top_hz[1]),
            np.log(self._noise_s * per_second + 0.01) + 2.5,
            3 * least_risk - 1,
            np.log(least_risk + 1e-3) / 2 + 1,
            3 * risks[rows, best].clip(0, 1) - 1,
            3 * best_surplus - 1,
            3 * (best_surplus - best_surplus.max(axis=1, keepdims=True)),
            3 * self._bandwidth[best] - 1,
            2 * self._compute[best] - 1,
            5 * self.choices.options.accuracy[1:][best] - 4.5,
            2 * np.add.reduceat(risks < CLOSED, self._starts, 1, np.int32) / np.bincount(self.place)
            - 1,
        ]

    def rows(self, views: Array, users: Array, n_options: int) -> Array:
        """For users that can act. The options are padded with closed ones up to `n_options`."""
        n_inputs, count = len(self._starts) * N_INPUTS, len(self.place)
        rows = np.empty((len(views), n_inputs + 2 * n_options), np.float32)
        risks, surplus = rows[:, n_inputs:][:, :n_options], rows[:, n_inputs + n_options :]
        risks[:, count:], surplus[:, count:] = CLOSED, _NO_SURPLUS
        risks, surplus = risks[:, :count], surplus[:, :count]
        own_risks = layout.risks_in(views[:, :count])
        risks[:] = np.where(own_risks > 1.1, CLOSED, own_risks)
        weight = np.exp(layout.facts_in(views, 1)[1].log_weight)
        surplus[:] = self.choices.values(views, users, pays_prices=True)[:, 1:]
        surplus /= weight[:, None]
        np.maximum(surplus, _NO_SURPLUS, out=surplus)
        inputs = np.empty((len(views), len(self._starts), N_INPUTS), np.float32)
        for k, column in zip(
            range(N_INPUTS), self._inputs(views, users, risks, surplus), strict=True
        ):
            inputs[..., k] = column
        rows[:, :n_inputs] = inputs.clip(-5, 5).reshape(len(views), n_inputs)
        return rows
