"""The belief features, from which a budget's value is predicted: running means of observations.

No action changes any of it, and it is in ratios that mean the same in every scenario.
"""

from typing import NamedTuple

import numpy as np

from aegis_agents.schedulers.lookahead.forecast import HIGH, STRESSED, Forecast, pace_of
from aegis_agents.solvers.levels import levels_of
from aegis_agents.solvers.pricing import prices_of
from aegis_gym.encoding import observations as layout
from aegis_gym.encoding.options import OptionSet
from aegis_gym.encoding.table import OptionTable
from aegis_gym.model.constants import Constants
from aegis_gym.model.rules import rate_bps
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


@lean_kernel
def _fill_surplus(
    probabilities: Array, risks: Array, paid: Array, weight: Array, news: Array
) -> None:
    """At each price of risk, what the best option gains for a unit of weight, and its risk."""
    for env in range(probabilities.shape[0]):
        for user in range(probabilities.shape[1]):
            for k in range(len(_RISK_PRICES) if news[env, user, 0] else 0):
                most, its_risk, per_weight = 0.0, 0.0, 1 / weight[env, user]
                for choice in range(1, probabilities.shape[2]):
                    risk = risks[env, user, choice]
                    gain = probabilities[env, user, choice] - paid[env, choice] * per_weight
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


class BeliefTracker:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.options = scenario, OptionSet(scenario)
        self._levels = levels_of(self.options)
        self._forecast = Forecast(scenario, self.options.constants)
        self._sizes = self._forecast.memory_size, _SHARED * _SHARED_SLOTS.size
        self.memory_size = sum(self._sizes) + _OWN * scenario.n_users

    def update(self, observations: Array, memory: Array) -> Belief:
        """Take in a slot, updating `memory`."""
        constants, levels, size = self.options.constants, self._levels, len(memory)
        tracked, shared, own = np.split(memory, np.cumsum(self._sizes), axis=1)
        own_pace, shared_pace = (pace_of(tracked, n)[..., None] for n in (12, _SHARED_SLOTS))
        probabilities, usual_gain = self._forecast.update(observations, tracked)
        table, rows = OptionTable(self.options, observations), layout.user_rows(observations)
        weight, active = rows[..., layout.WEIGHT].astype(np.float64), rows[..., layout.ACTIVE]
        per_hz = prices_of(levels, probabilities * weight[..., None]) / levels.totals_hz
        paid = per_hz[:, :1] * levels.bandwidth_hz + per_hz[:, 1:] * levels.compute_hz

        news = np.zeros((*active.shape, _OWN))
        news[..., 0] = active
        _fill_surplus(probabilities, table.risk, paid, weight, news)
        means = own.reshape(news.shape)
        means = means + own_pace * (news - means)
        own[:] = means.reshape(size, -1)
        now = np.column_stack(
            [
                per_hz * (levels.bandwidth_hz[-1], levels.compute_hz[-1]),
                observations[:, layout.QUEUE] / np.mean(self.scenario.tasks.deadline_s),
                observations[:, layout.GATE],
                (observations[:, layout.SMOOTHED_RISK] - constants.gate_threshold),
            ]
        )
        lately = shared.reshape(size, -1, _SHARED)
        lately = lately + shared_pace * (now[:, None] - lately)
        shared[:] = lately.reshape(size, -1)

        gain = layout.gain_of_feature(rows[..., layout.GAIN].astype(np.float64))
        tasks = np.maximum(active.sum(axis=1), 1)
        mean_risk = rows[..., layout.REFERENCE_RISK].sum(axis=1, dtype=np.float64) / tasks
        columns = [
            *scenario_features(self.scenario, constants),
            *np.moveaxis(3 * np.sqrt(means) - 1, -1, 0),
            *(
                upload_share(self.scenario.tasks, constants, one, share * levels.bandwidth_hz[-1])
                for one in (gain, usual_gain)
                for share in (0.3, 1)
            ),
            5 * (mean_risk[:, None] - constants.gate_threshold),
            2 * tracked[:, STRESSED, None] - 1,
            2 * tracked[:, HIGH, None] - 1,
            np.log(weight / weight.mean(axis=1, keepdims=True)),
        ]
        for one in (now, *lately.swapaxes(0, 1)):
            columns += [np.sqrt(one[:, k, None] / weight) * 1.5 - 1 for k in (0, 1)]
            columns += [2 * one[:, 2, None] - 1, 2 * one[:, 3, None] - 1, 8 * one[:, 4, None]]
        features = np.empty((*active.shape, FEATURES), np.float32)
        for k, column in zip(range(FEATURES), columns, strict=True):
            features[..., k] = column
        return Belief(table, probabilities, features.clip(-4, 4), means[..., 0].sum(axis=1))
