"""The observation: its layout, its scaling, its bounds and its decoder."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
from gymnasium.spaces import Box
from numba.extending import register_jitable

from aegis_gym.model.constants import Constants, Task
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, helper
from aegis_gym.support.elementary import exp, log
from aegis_gym.world.draw import GAIN_RANGE, max_load_cycles

USER_FIELDS = (
    "active",
    "data_bits",
    "cycles",
    "deadline_s",
    "weight",
    "gain",
    "budget",
    "reference_risk",
    "failure_streak",
)
SHARED_FIELDS = ("load_cycles", "smoothed_risk", "gate")
ROW = len(USER_FIELDS)
ACTIVE, DATA, CYCLES, DEADLINE, WEIGHT, GAIN, BUDGET, REFERENCE_RISK, STREAK = range(ROW)
QUEUE, SMOOTHED_RISK, GATE = range(-len(SHARED_FIELDS), 0)

# The units of the observation are the same in every scenario, so agents carry over.
DATA_UNIT_BITS = 8e6
CYCLES_UNIT = 1e9
STREAK_UNIT = 16.0
GAIN_CENTRE = 1e-11
GAIN_UNIT_NEPERS = math.log(100)


@helper
def gain_feature(gain: float) -> float:
    """0 at -110 dB, and one unit for each 20 dB."""
    return log(gain * (1 / GAIN_CENTRE)) * (1 / GAIN_UNIT_NEPERS)


@register_jitable
def gain_of_feature(feature: Any) -> Any:
    """For a number inside a kernel, or an array outside."""
    return GAIN_CENTRE * exp(feature * GAIN_UNIT_NEPERS)


@helper
def observed_task(model: Constants, observation: Array, user: int) -> Task:
    """An active user's task as one observation predicts it."""
    at = user * ROW
    return Task(
        np.float64(observation[at + DATA]) * DATA_UNIT_BITS,
        np.float64(observation[at + CYCLES]) * CYCLES_UNIT,
        np.float64(observation[at + DEADLINE]),
        model.transmit_power_w[user] * gain_of_feature(np.float64(observation[at + GAIN])),
        model.noise_w_per_hz,
        np.float64(observation[QUEUE]),
        model.risk_sensitivity[user],
    )


def observation_size(n_users: int) -> int:
    return n_users * ROW + len(SHARED_FIELDS)


def users_in(size: int) -> int | None:
    """The number of users whose observation has `size` entries, if there is one."""
    n_users, rest = divmod(size - len(SHARED_FIELDS), ROW)
    return n_users if n_users > 0 and rest == 0 else None


def user_rows(observation: Array) -> Array:
    """A view of the users' part as (..., users, fields)."""
    return observation[..., :QUEUE].reshape(*observation.shape[:-1], -1, ROW)


def local_views(observation: Array) -> Array:
    """For each user, that user's row and then the shared values."""
    rows = user_rows(observation)
    return np.hstack([rows, np.tile(observation[QUEUE:], (len(rows), 1))])


def observation_space(scenario: Scenario) -> Box:
    tasks = scenario.tasks
    low = np.zeros(observation_size(scenario.n_users))
    high = np.ones_like(low)
    rows = user_rows(high)
    rows[:, DATA] = tasks.data_bits[1] / DATA_UNIT_BITS
    rows[:, CYCLES] = tasks.cycles[1] / CYCLES_UNIT
    rows[:, DEADLINE] = tasks.deadline_s[1]
    rows[:, WEIGHT] = np.max(tasks.user_weight or tasks.weights)
    rows[:, BUDGET] = np.max(scenario.budget.maximum)
    rows[:, STREAK] = scenario.n_slots / STREAK_UNIT
    user_rows(low)[:, GAIN], rows[:, GAIN] = (
        np.log(np.divide(GAIN_RANGE, GAIN_CENTRE)) / GAIN_UNIT_NEPERS
    )
    high[QUEUE] = max_load_cycles(scenario) / scenario.total_compute_hz
    # Rounding outwards to whole numbers gives every entry a range, and room for rounding.
    return Box(np.floor(low).astype(np.float32), np.ceil(high).clip(1).astype(np.float32))


def checked_observation(observation: npt.ArrayLike, n_users: int) -> Array:
    """One observation or a batch as float32, or an error that says what it is instead."""
    values = np.array(observation, np.float32, order="C", ndmin=1)  # A copy is never read-only.
    if values.ndim > 2 or values.shape[-1] != observation_size(n_users):
        other = users_in(values.shape[-1]) if values.ndim <= 2 else None
        raise ValueError(
            f"expected an observation of {n_users} users ({observation_size(n_users)} entries) or "
            f"a batch of them, got shape {values.shape}" + f", which is {other} users" * bool(other)
        )
    return values


@dataclass(frozen=True, eq=False)
class Observation:
    """An observation in physical units. The first nine arrays have one entry for each user, and
    all gain a leading axis for a batch. `gain` and `load_cycles` are the estimates."""

    active: Array
    data_bits: Array
    cycles: Array
    deadline_s: Array
    weight: Array
    gain: Array
    budget: Array
    reference_risk: Array
    failure_streak: Array
    load_cycles: Array
    smoothed_risk: Array
    gate: Array


def decode_observation(observation: npt.ArrayLike, scenario: Scenario) -> Observation:
    """Turn one observation, or a batch, into named arrays in physical units."""
    values = checked_observation(observation, scenario.n_users).astype(np.float64)
    rows = user_rows(values)
    return Observation(
        active=rows[..., ACTIVE] > 0.5,
        data_bits=rows[..., DATA] * DATA_UNIT_BITS,
        cycles=rows[..., CYCLES] * CYCLES_UNIT,
        deadline_s=rows[..., DEADLINE],
        weight=rows[..., WEIGHT],
        gain=gain_of_feature(rows[..., GAIN].copy()),
        budget=rows[..., BUDGET],
        reference_risk=rows[..., REFERENCE_RISK],
        failure_streak=np.rint(rows[..., STREAK] * STREAK_UNIT).astype(np.int64),
        load_cycles=values[..., QUEUE] * scenario.total_compute_hz,
        smoothed_risk=values[..., SMOOTHED_RISK],
        gate=values[..., GATE] > 0.5,
    )
