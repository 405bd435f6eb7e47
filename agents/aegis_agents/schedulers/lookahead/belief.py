"""What tells how much a user's budget is worth: running means of what a policy observes.

No action changes any of it, and it is in ratios that mean the same in every scenario.
"""

from typing import NamedTuple

import numpy as np

from aegis_agents.schedulers.lookahead.forecast import HIGH, STRESSED, Forecast, pace_of
from aegis_agents.solvers.pricing import prices_of
from aegis_gym.encoding import observations as layout
from aegis_gym.encoding.candidates import Choices, candidate_risks
from aegis_gym.model.constants import Constants
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.sections import Tasks
from aegis_gym.support.compiling import Array, lean_kernel

FEATURES = 40
_RISK_PRICES = (0.0, 1.0, 3.0)
_OWN = 1 + 2 * len(_RISK_PRICES)
_SHARED_SLOTS = np.array([10.0, 40.0])
_SHARED = 5


class Sight(NamedTuple):
    """Tables of (environments, users, ...)."""

    risks: Array
    chances: Array
    features: Array
    tasks: Array
    """For each environment, the running mean number of tasks."""


@lean_kernel
def _fill_surplus(chances: Array, risks: Array, paid: Array, weight: Array, news: Array) -> None:
    """At each price of risk, what the best choice gains for a unit of weight, and its risk."""
    for env in range(chances.shape[0]):
        for user in range(chances.shape[1]):
            for k in range(len(_RISK_PRICES) if news[env, user, 0] else 0):
                most, its_risk, per_weight = 0.0, 0.0, 1 / weight[env, user]
                for choice in range(1, chances.shape[2]):
                    risk = risks[env, user, choice]
                    gain = chances[env, user, choice] - paid[env, choice] * per_weight
                    if gain - _RISK_PRICES[k] * risk > most:
                        most, its_risk = gain - _RISK_PRICES[k] * risk, risk
                news[env, user, 1 + 2 * k], news[env, user, 2 + 2 * k] = most, its_risk


def scenario_features(scenario: Scenario, model: Constants) -> list[Array | float]:
    """Ten numbers near 0, each for all users or for each."""
    stress, deadline_s = scenario.stress, np.mean(scenario.tasks.deadline_s)
    fastest_s = np.mean(scenario.tasks.cycles) / model.compute_levels_hz[-1]
    return [
        np.log(model.max_budget),
        np.log(model.eta + 0.01) + 0.7,
        np.log(model.rho_0 / model.max_budget + 3e-4) / 2 + 2.7,
        np.log(model.kappa_rec / model.max_budget + 0.01) + 1.8,
        2 * np.log(model.risk_sensitivity / 6),
        np.log(1.01 - scenario.channel.fading_correlation) / 2 + 1.3,
        10 * fastest_s / deadline_s - 1,
        stress.enabled * min(stress.duration_slots, 100) / 50 - 1,
        stress.enabled * min(stress.attenuation_db, 14) / 6 - 1,
        stress.enabled * min(stress.load_factor - 1, 2) - 0.8,
    ]


def upload_share(tasks: Tasks, model: Constants, gain: Array, bandwidth_hz: float) -> Array:
    """The logarithm of a typical task's upload time over its deadline."""
    snr = model.transmit_power_w * gain / (model.noise_w_per_hz * bandwidth_hz)
    needed_bps = sum(tasks.data_bits) / sum(tasks.deadline_s)
    return np.log(needed_bps / (bandwidth_hz * np.log2(1 + snr) + 0.05 * needed_bps))


class Outlook:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.choices = scenario, Choices(scenario)
        self._forecast = Forecast(scenario, self.choices.model)
        self._sizes = self._forecast.memory_size, _SHARED * _SHARED_SLOTS.size
        self.memory_size = sum(self._sizes) + _OWN * scenario.n_users

    def look(self, observations: Array, memory: Array) -> Sight:
        """Take in a slot, updating `memory`."""
        (model, menu), size = (self.choices.model, self.choices.menu), len(memory)
        tracked, shared, own = np.split(memory, np.cumsum(self._sizes), axis=1)
        paces = pace_of(tracked, 12)[..., None], pace_of(tracked, _SHARED_SLOTS)[..., None]
        chances, usual_gain = self._forecast.update(observations, tracked)
        risks, rows = candidate_risks(model, observations), layout.user_rows(observations)
        weight, active = rows[..., layout.WEIGHT].astype(np.float64), rows[..., layout.ACTIVE]
        per_hz = prices_of(menu, chances * weight[..., None]) / menu[2:4]
        paid = per_hz[:, :1] * menu.bandwidth_hz + per_hz[:, 1:] * menu.compute_hz

        news = np.zeros((*active.shape, _OWN))
        news[..., 0] = active
        _fill_surplus(chances, risks, paid, weight, news)
        means = own.reshape(news.shape)
        means = means + paces[0] * (news - means)
        own[:] = means.reshape(size, -1)
        now = np.column_stack(
            [
                per_hz * (menu.bandwidth_hz[-1], menu.compute_hz[-1]),
                observations[:, layout.QUEUE] / np.mean(self.scenario.tasks.deadline_s),
                observations[:, layout.GATE],
                (observations[:, layout.SMOOTHED_RISK] - model.gate_threshold),
            ]
        )
        lately = shared.reshape(size, -1, _SHARED)
        lately = lately + paces[1] * (now[:, None] - lately)
        shared[:] = lately.reshape(size, -1)

        gain = layout.gain_of_feature(rows[..., layout.GAIN].astype(np.float64))
        tasks = np.maximum(active.sum(axis=1), 1)
        mean_risk = rows[..., layout.REFERENCE_RISK].sum(axis=1, dtype=np.float64) / tasks
        columns = [
            *scenario_features(self.scenario, model),
            *np.moveaxis(3 * np.sqrt(means) - 1, -1, 0),
            *(
                upload_share(self.scenario.tasks, model, one, share * menu.bandwidth_hz[-1])
                for one in (gain, usual_gain)
                for share in (0.3, 1)
            ),
            5 * (mean_risk[:, None] - model.gate_threshold),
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
        return Sight(risks, chances, features.clip(-4, 4), means[..., 0].sum(axis=1))
