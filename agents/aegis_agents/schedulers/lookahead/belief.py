"""The belief features, from which a budget's value is predicted: running means of observations.

Only through a backlog can an action change any of it. It is in ratios that mean the same in every
scenario. With several servers, a user has the features of the one with its best usual gain.
"""

from typing import NamedTuple

import numpy as np

from aegis_agents.schedulers.lookahead.backlog import compute_limits, free_compute
from aegis_agents.schedulers.lookahead.forecast import Forecast, Prediction, pace_of
from aegis_agents.solvers.solver import Solver
from aegis_gym.encoding.observations import Fields
from aegis_gym.encoding.options import OptionSet
from aegis_gym.encoding.table import OptionTable
from aegis_gym.model.constants import Constants
from aegis_gym.model.equations import task_reward
from aegis_gym.model.work import rate_bps
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.sections import Tasks
from aegis_gym.support.compiling import Array, lean_kernel

FEATURES = 40
_RISK_PRICES = (0.0, 1.0, 3.0)
_OWN = 1 + 2 * len(_RISK_PRICES)
_SHARED_SLOTS = np.array([10.0, 40.0])
_SHARED = 5


class Belief(NamedTuple):
    """Tables of (environments, users, ...)."""

    table: OptionTable
    probabilities: Array
    """Of being on time, for each option."""
    features: Array
    tasks: Array
    """For each environment, the running mean number of tasks."""
    compute_limits: Array | None
    """With a backlog, the share of each server's compute that is worth granting."""


@lean_kernel
def _to_rewards(accuracy: Array, prices: Array, energies_j: Array, table: Array) -> None:
    """Replace probabilities of being on time by rewards, at each user's price of energy."""
    for env in range(table.shape[0]):
        for user in range(table.shape[1]):
            row, price, spent_j = table[env, user], prices[env, user, 0], energies_j[env, user]
            for choice in range(row.size):
                row[choice] = task_reward(
                    1.0, accuracy[choice], row[choice], price, spent_j[choice]
                )


@lean_kernel
def _fill_surplus(rewards: Array, risks: Array, paid: Array, weight: Array, news: Array) -> None:
    """At each price of risk, what the best option gains for a unit of weight, and its risk."""
    for env in range(rewards.shape[0]):
        for user in range(rewards.shape[1]):
            for k in range(len(_RISK_PRICES) if news[env, user, 0] else 0):
                most, its_risk, per_weight = 0.0, 0.0, 1 / weight[env, user]
                for choice in range(1, rewards.shape[2]):
                    risk = risks[env, user, choice]
                    gain = rewards[env, user, choice] - paid[env, choice] * per_weight
                    if gain - _RISK_PRICES[k] * risk > most:
                        most, its_risk = gain - _RISK_PRICES[k] * risk, risk
                news[env, user, 1 + 2 * k], news[env, user, 2 + 2 * k] = most, its_risk


def scenario_features(scenario: Scenario, constants: Constants) -> list[Array | float]:
    """Ten numbers near 0, each for all users or for each."""
    stress, deadline_s = scenario.stress, np.mean(scenario.tasks.deadline_s)
    fastest_s = np.mean(scenario.tasks.cycles) / constants.compute_levels_hz[-1]
    return [
        np.log(constants.max_budget),
        np.log(constants.eta + 0.01) + 0.7,
        np.log(constants.rho_0 / constants.max_budget + 3e-4) / 2 + 2.7,
        np.log(constants.kappa_rec / constants.max_budget + 0.01) + 1.8,
        2 * np.log(constants.risk_sensitivity / 6),
        np.log(1.01 - scenario.channel.fading_correlation) / 2 + 1.3,
        10 * fastest_s / deadline_s - 1,
        stress.enabled * min(stress.duration_slots, 100) / 50 - 1,
        stress.enabled * min(stress.attenuation_db, 14) / 6 - 1,
        stress.enabled * min(stress.load_factor - 1, 2) - 0.8,
    ]


@lean_kernel
def _fill_rates(constants: Constants, bandwidth_hz: float, gain: Array, rates_bps: Array) -> None:
    for env in range(gain.shape[0]):
        for user in range(gain.shape[1]):
            received_w = constants.transmit_power_w[user] * gain[env, user]
            rates_bps[env, user] = rate_bps(constants, bandwidth_hz, received_w)


def upload_share(tasks: Tasks, constants: Constants, gain: Array, bandwidth_hz: float) -> Array:
    """The logarithm of a typical task's upload time over its deadline."""
    gain, rates_bps = np.ascontiguousarray(gain, np.float64), np.empty(gain.shape)
    _fill_rates(constants, bandwidth_hz, gain, rates_bps)
    needed_bps = sum(tasks.data_bits) / sum(tasks.deadline_s)
    return np.log(needed_bps / (rates_bps + 0.05 * needed_bps))


def _stacked(columns: list[Array | float], shape: tuple[int, ...]) -> Array:
    features = np.empty((*shape, FEATURES), np.float32)
    for k, column in zip(range(FEATURES), columns, strict=True):
        features[..., k] = column
    return features.clip(-4, 4)


class BeliefTracker:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.options = scenario, OptionSet(scenario)
        self.solver, self._forecast = Solver(self.options), Forecast(self.options)
        constants, n_servers = self.options.constants, scenario.servers.count
        self._totals_hz = np.column_stack(
            [constants.server_bandwidth_hz, constants.server_compute_hz]
        )
        self._top_hz = constants.bandwidth_levels_hz[-1], constants.compute_levels_hz[-1]
        self._scenario_features = scenario_features(scenario, constants)
        self._sizes = self._forecast.memory_size, _SHARED * _SHARED_SLOTS.size * n_servers
        self.memory_size = sum(self._sizes) + _OWN * scenario.n_users

    def _rewards(self, table: OptionTable, probabilities: Array) -> Array:
        """The built-in reward that each option is expected to earn, for a unit of weight."""
        rewards, price = probabilities.copy(), self.scenario.reward.energy_price_per_j
        if price or min(self.scenario.variants.accuracy) < 1:  # Otherwise nothing would change.
            _to_rewards(self.options.arrays.accuracy, price / table.weight, table.energy_j, rewards)
        return rewards

    def _market(
        self, values: Array, coming: Prediction, backlogs_s: Array
    ) -> tuple[Array, Array | None]:
        """Each server's prices for one hertz of both resources, and the limits on compute."""
        if not self.scenario.servers.backlog:
            return self.solver.prices(values)[0] / self._totals_hz, None
        free = free_compute(self.scenario, coming.queues, backlogs_s)
        prices, at_stake = self.solver.prices(values, free.clip(0, 1))
        limits = compute_limits(self.scenario, coming.queues, free, prices[..., 1], at_stake)
        return prices / self._totals_hz, limits

    def update(self, observations: Array, memory: Array) -> Belief:
        """Take in a slot, updating `memory`."""
        scenario, constants, size = self.scenario, self.options.constants, len(memory)
        tracked, shared, own = np.split(memory, np.cumsum(self._sizes), axis=1)
        own_pace, shared_pace = (pace_of(tracked, n)[..., None] for n in (12, _SHARED_SLOTS))
        table = OptionTable(self.options, observations)
        coming, options = self._forecast.update(observations, tracked), self.options.arrays
        seen = Fields(observations, scenario)
        weight, active = seen.users.weight.astype(np.float64), seen.users.active
        gains, queues_s, backlogs_s = seen.links_and_queues()
        rewards = self._rewards(table, coming.probabilities)
        per_hz, limits = self._market(rewards * weight[..., None], coming, backlogs_s)
        paid = per_hz[:, options.server, 0] * options.bandwidth_hz
        paid = np.ascontiguousarray(paid + per_hz[:, options.server, 1] * options.compute_hz)

        news = np.zeros((*active.shape, _OWN))
        news[..., 0] = active
        _fill_surplus(rewards, table.risk, paid, weight, news)
        means = own.reshape(news.shape)
        means = means + own_pace * (news - means)
        own[:] = means.reshape(size, -1)
        now = np.empty((*queues_s.shape, 1, _SHARED))
        now[..., 0, :2] = per_hz * self._top_hz
        now[..., 0, 2] = (queues_s + backlogs_s) / np.mean(scenario.tasks.deadline_s)
        now[..., 0, 3] = seen.shared.gate[:, None]
        now[..., 0, 4] = seen.shared.smoothed_risk[:, None] - constants.gate_threshold
        lately = shared.reshape(*queues_s.shape, -1, _SHARED)
        lately = lately + shared_pace[:, None] * (now - lately)
        shared[:] = lately.reshape(size, -1)

        home = np.arange(size)[:, None], coming.usual_gain.argmax(axis=2)
        tasks = np.maximum(active.sum(axis=1), 1)
        mean_risk = seen.users.reference_risk.sum(axis=1, dtype=np.float64) / tasks
        columns = [
            *self._scenario_features,
            *np.moveaxis(3 * np.sqrt(means) - 1, -1, 0),
            *(
                upload_share(scenario.tasks, constants, one.max(axis=2), share * self._top_hz[0])
                for one in (gains, coming.usual_gain)
                for share in (0.3, 1)
            ),
            5 * (mean_risk[:, None] - constants.gate_threshold),
            2 * coming.is_stressed[home] - 1,
            2 * coming.high_probability[home] - 1,
            np.log(weight / weight.mean(axis=1, keepdims=True)),
        ]
        for one in np.concatenate([now, lately], axis=2)[home].transpose(2, 3, 0, 1):
            columns += [np.sqrt(one[k] / weight) * 1.5 - 1 for k in (0, 1)]
            columns += [2 * one[2] - 1, 2 * one[3] - 1, 8 * one[4]]
        features, mean_tasks = _stacked(columns, active.shape), means[..., 0].sum(axis=1)
        return Belief(table, coming.probabilities, features, mean_tasks, limits)
