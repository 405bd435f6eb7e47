"""Each user's possible actions on the levels, and what an observation predicts for them.

A choice is a number: 0 rejects, and 1 + i * (compute levels) + j takes bandwidth level i and
compute level j, both counted from 0. Tables have the shape (environments, users, choices).
"""

import math
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from aegis_gym.encoding.actions import entries_of_shares
from aegis_gym.encoding.observations import (
    ACTIVE,
    BUDGET,
    ROW,
    checked_observation,
    observed_task,
    user_rows,
)
from aegis_gym.model.constants import Constants, Task, constants_of, upload_s
from aegis_gym.model.equations import deadline_risk, end_to_end_delay_s
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, helper, lean_kernel


class Menu(NamedTuple):
    """What each choice takes, and how much there is."""

    bandwidth_hz: Array
    compute_hz: Array
    total_bandwidth_hz: float
    total_compute_hz: float
    compute_levels: int


class Choices:
    """The choices of a scenario, and the way from them to an action."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.model = model = constants_of(scenario)
        n_bandwidth, n_compute = model.bandwidth_levels_hz.size, model.compute_levels_hz.size
        bandwidth, compute = np.divmod(np.arange(n_bandwidth * n_compute), n_compute)
        self.count = 1 + bandwidth.size
        self.menu = menu = Menu(
            np.append(0.0, model.bandwidth_levels_hz[bandwidth]),
            np.append(0.0, model.compute_levels_hz[compute]),
            model.total_bandwidth_hz,
            model.total_compute_hz,
            n_compute,
        )
        if model.continuous:
            shares = menu.bandwidth_hz / menu[2], menu.compute_hz / menu[3]
        else:
            shares = (
                np.append(0, bandwidth + 1) / n_bandwidth,
                np.append(0, compute + 1) / n_compute,
            )
        self.exact_entries = entries_of_shares(*shares, np.float64).clip(-1, 1).reshape(-1, 2)
        self._entries = self.exact_entries.astype(np.float32)

    def __reduce__(self) -> tuple[Any, ...]:
        return Choices, (self.scenario,)  # Unpickled arrays may be read-only.

    def action(self, choices: Array) -> Array:
        return self._entries.take(choices, axis=0).reshape(*choices.shape[:-1], -1)

    def allowed(self, observations: Array, risks: Array) -> Array:
        """Which choices are open: rejection always, the rest to active users within budget."""
        rows = user_rows(observations)
        limit = rows[..., BUDGET] if self.model.enforce_budget else 1.0
        allowed = risks <= np.where(rows[..., ACTIVE] > 0, limit, -1.0)[..., None]
        allowed[..., 0] = True
        return allowed


def blank_table(model: Constants, num_envs: int, value: float) -> Array:
    choices = 1 + model.bandwidth_levels_hz.size * model.compute_levels_hz.size
    return np.full((num_envs, model.eta.size, choices), value)


@helper
def fill_delays(model: Constants, task: Task, delays_s: Array) -> None:
    """Write the task's delay under each choice but the first."""
    n_bandwidth, n_compute = model.bandwidth_levels_hz.size, model.compute_levels_hz.size
    for i in range(n_bandwidth):  # In a loop of their own, the logarithms overlap.
        delays_s[1 + i] = upload_s(task, model.bandwidth_levels_hz[i])
    for i in range(n_bandwidth - 1, -1, -1):
        transmission_s = delays_s[1 + i]
        for j in range(n_compute):
            delays_s[1 + i * n_compute + j] = end_to_end_delay_s(
                transmission_s, task.queue_s, task.cycles, model.compute_levels_hz[j]
            )


@helper
def fill_risks(model: Constants, task: Task, risks: Array) -> None:
    """Write the task's risk under each choice but the first."""
    fill_delays(model, task, risks)
    pairs = risks[1:]
    for pair in range(pairs.size):
        pairs[pair] = deadline_risk(pairs[pair], task.deadline_s, task.risk_sensitivity)


@lean_kernel
def _predict(model: Constants, observations: Array, as_risks: bool, table: Array) -> None:
    for env in range(table.shape[0]):
        for user in range(table.shape[1]):
            if observations[env, user * ROW + ACTIVE]:
                task = observed_task(model, observations[env], user)
                if as_risks:
                    fill_risks(model, task, table[env, user])
                else:
                    fill_delays(model, task, table[env, user])


def candidate_delays(model: Constants, observations: Array) -> Array:
    """Predicted delays; infinite for a rejection and for idle users."""
    _predict(model, observations, False, table := blank_table(model, len(observations), math.inf))
    return table


def candidate_risks(model: Constants, observations: Array) -> Array:
    """Predicted risks; 0 for a rejection and for idle users."""
    _predict(model, observations, True, table := blank_table(model, len(observations), 0.0))
    return table


def predicted_risk(observation: npt.ArrayLike, scenario: Scenario) -> Array:
    """The risk of each user's task under each pair of levels, from one observation or a batch.

    The shape is (..., users, bandwidth levels, compute levels). Idle users have NaN.
    """
    values, model = checked_observation(observation, scenario.n_users), constants_of(scenario)
    batch = np.atleast_2d(values)
    risks = candidate_risks(model, batch)[..., 1:]
    risks[user_rows(batch)[..., ACTIVE] == 0] = np.nan
    return risks.reshape(*values.shape[:-1], scenario.n_users, -1, model.compute_levels_hz.size)
