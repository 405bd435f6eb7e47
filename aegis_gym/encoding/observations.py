"""The observation: its layout, its scaling, its bounds and its decoder.

It has a row of `USER_FIELDS` for each user first, and the `SHARED_FIELDS` last. A scenario with
offloading has the parts of `Offloading` between the two.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
from gymnasium.spaces import Box
from numba.extending import register_jitable

from aegis_gym.model.constants import Constants
from aegis_gym.model.rules import Task
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, helper
from aegis_gym.support.elementary import exp, log
from aegis_gym.world.arrays import GAIN_RANGE, max_load_cycles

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
DEVICE_UNIT_HZ = 1e8
STREAK_UNIT = 16.0
GAIN_CENTRE = 1e-11
GAIN_UNIT_NEPERS = math.log(100)


class Offloading(NamedTuple):
    """Where each of the further parts starts. A user's row then has its strongest link as its
    gain, and the shared queue is the mean over the servers."""

    gains: int
    """For each user, one for each server."""
    devices: int
    """For each user, its own compute."""
    queues: int
    backlogs: int
    """For each server, in seconds."""
    end: int


@register_jitable(_nrt=False, forceinline=True)
def offloading_parts(n_users: int, n_servers: int) -> Offloading:
    gains = n_users * ROW
    devices = gains + n_users * n_servers
    queues = devices + n_users
    return Offloading(gains, devices, queues, queues + n_servers, queues + 2 * n_servers)


@helper
def gain_feature(gain: float) -> float:
    """0 at -110 dB, and one unit for each 20 dB."""
    return log(gain * (1 / GAIN_CENTRE)) * (1 / GAIN_UNIT_NEPERS)


@register_jitable
def gain_of_feature(feature: Any) -> Any:
    """For a number inside a kernel, or an array outside."""
    return GAIN_CENTRE * exp(feature * GAIN_UNIT_NEPERS)


@helper
def observed_task(constants: Constants, observation: Array, user: int, server: int) -> Task:
    """An active user's task at one server, as an observation predicts it."""
    at = user * ROW
    gain, queue_s, device_hz = observation[at + GAIN], np.float64(observation[QUEUE]), 0.0
    if constants.has_offloading:
        parts = offloading_parts(constants.n_users, constants.n_servers)
        gain = observation[parts.gains + user * constants.n_servers + server]
        queue_s = np.float64(observation[parts.queues + server])
        queue_s += observation[parts.backlogs + server]
        device_hz = np.float64(observation[parts.devices + user]) * DEVICE_UNIT_HZ
    return Task(
        user=user,
        weight=np.float64(observation[at + WEIGHT]),
        data_bits=np.float64(observation[at + DATA]) * DATA_UNIT_BITS,
        cycles=np.float64(observation[at + CYCLES]) * CYCLES_UNIT,
        deadline_s=np.float64(observation[at + DEADLINE]),
        device_hz=device_hz,
        received_w=constants.transmit_power_w[user] * gain_of_feature(np.float64(gain)),
        queue_s=queue_s,
    )


def observation_size(scenario: Scenario) -> int:
    if scenario.has_offloading:
        return offloading_parts(scenario.n_users, scenario.servers.count).end + len(SHARED_FIELDS)
    return scenario.n_users * ROW + len(SHARED_FIELDS)


def users_in(size: int) -> int | None:
    """The number of users whose observation without offloading has `size` entries, if any."""
    n_users, rest = divmod(size - len(SHARED_FIELDS), ROW)
    return n_users if n_users > 0 and rest == 0 else None


def user_rows(observation: Array, n_users: int | None = None) -> Array:
    """A view of the users' rows as (..., users, fields). With offloading it needs `n_users`."""
    end = QUEUE if n_users is None else n_users * ROW
    return observation[..., :end].reshape(*observation.shape[:-1], -1, ROW)


class OffloadingViews(NamedTuple):
    gains: Array
    """(..., users, servers)."""
    devices: Array
    queues: Array
    backlogs: Array


def offloading_views(observation: Array, scenario: Scenario) -> OffloadingViews:
    parts = offloading_parts(scenario.n_users, scenario.servers.count)
    gains = observation[..., parts.gains : parts.devices]
    return OffloadingViews(
        gains.reshape(*observation.shape[:-1], scenario.n_users, -1),
        observation[..., parts.devices : parts.queues],
        observation[..., parts.queues : parts.backlogs],
        observation[..., parts.backlogs : parts.end],
    )


def links_and_queues(observation: Array, scenario: Scenario) -> tuple[Array, Array, Array]:
    """In any scenario: the gains as (..., users, servers), and each server's load and backlog in
    seconds."""
    if scenario.has_offloading:
        gains, _devices, queues, backlogs = offloading_views(observation, scenario)
    else:
        gains, queues = user_rows(observation)[..., GAIN, None], observation[..., QUEUE, None]
        backlogs = np.zeros_like(queues)
    features, queues_s, backlogs_s = (one.astype(np.float64) for one in (gains, queues, backlogs))
    return gain_of_feature(features), queues_s, backlogs_s


def local_views(observation: Array, scenario: Scenario | None = None) -> Array:
    """For each user, the observation of a cell in which it is the only user."""
    if scenario is None or not scenario.has_offloading:
        own, shared = [user_rows(observation)], [observation[QUEUE:]]
    else:
        views = offloading_views(observation, scenario)
        own = [user_rows(observation, scenario.n_users), views.gains, views.devices[:, None]]
        shared = [views.queues, views.backlogs, observation[QUEUE:]]
    return np.hstack([*own, np.tile(np.concatenate(shared), (len(own[0]), 1))])


def observation_space(scenario: Scenario) -> Box:
    tasks, n_users = scenario.tasks, scenario.n_users
    low = np.zeros(observation_size(scenario))
    high = np.ones_like(low)
    rows = user_rows(high, n_users)
    rows[:, DATA] = tasks.data_bits[1] / DATA_UNIT_BITS
    rows[:, CYCLES] = tasks.cycles[1] / CYCLES_UNIT
    rows[:, DEADLINE] = tasks.deadline_s[1]
    rows[:, WEIGHT] = np.max(tasks.user_weight or tasks.weights)
    rows[:, BUDGET] = np.max(scenario.budget.maximum)
    rows[:, STREAK] = scenario.n_slots / STREAK_UNIT
    weakest, strongest = np.log(np.divide(GAIN_RANGE, GAIN_CENTRE)) / GAIN_UNIT_NEPERS
    user_rows(low, n_users)[:, GAIN], rows[:, GAIN] = weakest, strongest
    high[QUEUE] = np.max(max_load_cycles(scenario) / scenario.server_compute_hz)
    if scenario.has_offloading:
        offloading_views(low, scenario).gains[:] = weakest
        views = offloading_views(high, scenario)
        views.gains[:], views.queues[:], views.backlogs[:] = strongest, high[QUEUE], scenario.slot_s
        views.devices[:] = scenario.device.compute_hz[1] / DEVICE_UNIT_HZ if scenario.device else 0
    # Rounding outwards to whole numbers gives every entry a range, and room for rounding.
    return Box(np.floor(low).astype(np.float32), np.ceil(high).clip(1).astype(np.float32))


def checked_observation(observation: npt.ArrayLike, scenario: Scenario) -> Array:
    """One observation or a batch as float32, or an error that says what it is instead."""
    values = np.array(observation, np.float32, order="C", ndmin=1)  # A copy is never read-only.
    size = observation_size(scenario)
    if values.ndim <= 2 and values.shape[-1] == size:
        return values
    whose, other = f"{scenario.n_users} users", users_in(values.shape[-1])
    if scenario.has_offloading:
        whose, other = f"{whose} and {scenario.servers.count} server(s)", None
    found = (
        f"{values.shape}, which is {other} users" if other and values.ndim <= 2 else values.shape
    )
    raise ValueError(
        f"expected an observation of {whose} ({size} entries) or a batch of them, got shape {found}"
    )


@dataclass(frozen=True, eq=False)
class Observation:
    """An observation in physical units. The first nine arrays and `device_hz` have one entry for
    each user, and all gain a leading axis for a batch. `gain` and `load_cycles` are the estimates.
    With offloading, those two and `backlog_cycles` end with an axis of servers."""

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
    device_hz: Array
    backlog_cycles: Array


def decode_observation(observation: npt.ArrayLike, scenario: Scenario) -> Observation:
    """Turn an observation into named arrays in physical units.

    Args:
        observation: One observation of AegisEdge-v0 or AegisOffload-v0, or a batch of them.
        scenario: The environment's scenario.

    Returns:
        An object whose arrays `active`, `data_bits`, `cycles`, `deadline_s`, `weight`, `gain`,
            `budget`, `reference_risk`, `failure_streak` and `device_hz` have an entry for each
            user. It also has `load_cycles`, `backlog_cycles`, `smoothed_risk` and `gate`. With
            offloading, the gain, the load and the backlog have a last axis of servers.

    Example:
        ```python
        seen = decode_observation(observation, env.unwrapped.scenario)
        print(seen.deadline_s[seen.active])
        ```
    """
    values = checked_observation(observation, scenario).astype(np.float64)
    rows = user_rows(values, scenario.n_users)
    compute_hz: Any = scenario.server_compute_hz
    if scenario.has_offloading:
        gains, devices, queues, backlogs = offloading_views(values, scenario)
    else:
        gains, queues, compute_hz = rows[..., GAIN], values[..., QUEUE], compute_hz[0]
        devices, backlogs = np.zeros_like(gains), np.zeros_like(queues)
    return Observation(
        active=rows[..., ACTIVE] > 0.5,
        data_bits=rows[..., DATA] * DATA_UNIT_BITS,
        cycles=rows[..., CYCLES] * CYCLES_UNIT,
        deadline_s=rows[..., DEADLINE],
        weight=rows[..., WEIGHT],
        gain=gain_of_feature(gains.copy()),
        budget=rows[..., BUDGET],
        reference_risk=rows[..., REFERENCE_RISK],
        failure_streak=np.rint(rows[..., STREAK] * STREAK_UNIT).astype(np.int64),
        load_cycles=queues * compute_hz,
        smoothed_risk=values[..., SMOOTHED_RISK],
        gate=values[..., GATE] > 0.5,
        device_hz=devices * DEVICE_UNIT_HZ,
        backlog_cycles=backlogs * compute_hz,
    )
