"""The slot's observation: its layout, its scaling, its bounds and its decoder.

It has a row of `USER_FIELDS` for each user first, and the `SHARED_FIELDS` last. A scenario with
offloading has the parts of `Offloading` between the two. Every form makes its own view from it.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
from gymnasium.spaces import Box
from numba.extending import register_jitable

from aegis_gym.model.constants import Constants
from aegis_gym.model.tasks import Task
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, exp, helper, log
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


class UserFields(NamedTuple):
    """A user's `USER_FIELDS`, in the observation's own scaling."""

    active: Any
    data: Any
    cycles: Any
    deadline_s: Any
    weight: Any
    gain: Any
    budget: Any
    reference_risk: Any
    streak: Any


class SharedFields(NamedTuple):
    queue_s: Any
    smoothed_risk: Any
    gate: Any


@helper
def user_fields(observation: Array, user: int) -> UserFields:
    row = observation[user * ROW :]
    return UserFields(
        row[ACTIVE],
        row[DATA],
        row[CYCLES],
        row[DEADLINE],
        row[WEIGHT],
        row[GAIN],
        row[BUDGET],
        row[REFERENCE_RISK],
        row[STREAK],
    )


@helper
def shared_fields(observation: Array) -> SharedFields:
    return SharedFields(observation[QUEUE], observation[SMOOTHED_RISK], observation[GATE])


@helper
def risk_limit(constants: Constants, observation: Array, user: int) -> float:
    """The highest risk that the user may be admitted with."""
    return np.float64(observation[user * ROW + BUDGET]) if constants.enforce_budget else 1.0


@helper
def observed_backlog_s(constants: Constants, observation: Array, server: int) -> float:
    backlogs = offloading_parts(constants.n_users, constants.n_servers).backlogs
    return np.float64(observation[backlogs + server]) if constants.has_offloading else 0.0


@helper
def observed_task(constants: Constants, observation: Array, user: int, server: int) -> Task:
    """An active user's task at one server, as an observation predicts it."""
    at = user * ROW
    gain = observation[at + GAIN]
    queue_s = np.float64(observation[QUEUE])
    device_hz = 0.0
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


def users_of(observation: Array, n_users: int) -> UserFields:
    """Views of the shape (..., users)."""
    return UserFields(*[observation[..., k : n_users * ROW : ROW] for k in range(ROW)])


class Fields:
    """Views of an observation's parts by name, in its own scaling. They are alike in all scenarios,
    and each starts with the axes of the batch."""

    def __init__(self, observation: Array, scenario: Scenario) -> None:
        n_users = scenario.n_users
        leading = observation.shape[:-1]
        self.users = users_of(observation, n_users)
        self.shared = SharedFields(*(observation[..., k] for k in (QUEUE, SMOOTHED_RISK, GATE)))
        if scenario.has_offloading:
            parts = offloading_parts(n_users, scenario.servers.count)
            gains = observation[..., parts.gains : parts.devices].reshape(*leading, n_users, -1)
            devices = observation[..., parts.devices : parts.queues]
            queues_s = observation[..., parts.queues : parts.backlogs]
            backlogs_s = observation[..., parts.backlogs : parts.end]
        else:
            gains = self.users.gain[..., None]
            devices = np.zeros_like(self.users.gain)
            queues_s = observation[..., QUEUE, None]
            backlogs_s = np.zeros_like(queues_s)
        self.gains, self.devices = gains, devices
        """For each user. The gains end with an axis of servers."""
        self.queues_s, self.backlogs_s = queues_s, backlogs_s
        """For each server."""

    def links_and_queues(self) -> tuple[Array, Array, Array]:
        """The gains as power ratios, the queues and the backlogs, each in a new array."""
        parts = self.gains, self.queues_s, self.backlogs_s
        features, queues_s, backlogs_s = (part.astype(np.float64, order="C") for part in parts)
        return gain_of_feature(features), queues_s, backlogs_s


def observation_space(scenario: Scenario) -> Box:
    low = np.zeros(observation_size(scenario))
    high = np.ones_like(low)
    tasks = scenario.tasks
    least = Fields(low, scenario)
    most = Fields(high, scenario)
    most.users.data[:] = tasks.data_bits[1] / DATA_UNIT_BITS
    most.users.cycles[:] = tasks.cycles[1] / CYCLES_UNIT
    most.users.deadline_s[:] = tasks.deadline_s[1]
    most.users.weight[:] = np.max(tasks.user_weight or tasks.weights)
    most.users.budget[:] = np.max(scenario.budget.maximum)
    most.users.streak[:] = scenario.n_slots / STREAK_UNIT
    weakest, strongest = np.log(np.divide(GAIN_RANGE, GAIN_CENTRE)) / GAIN_UNIT_NEPERS
    least.users.gain[:] = least.gains[:] = weakest
    most.users.gain[:] = most.gains[:] = strongest
    most.queues_s[:] = high[QUEUE] = np.max(max_load_cycles(scenario) / scenario.server_compute_hz)
    most.backlogs_s[:] = scenario.slot_s
    most.devices[:] = 0
    if device := scenario.device:
        fastest_hz = np.max(device.user_compute_hz or device.compute_hz) * np.max(device.speed)
        most.devices[:] = fastest_hz / DEVICE_UNIT_HZ
    # Rounding outwards to whole numbers gives every entry a range, and room for rounding.
    return Box(np.floor(low).astype(np.float32), np.ceil(high).clip(1).astype(np.float32))


def checked_observation(observation: npt.ArrayLike, scenario: Scenario) -> Array:
    """One observation or a batch as float32, or an error that says what it is instead."""
    values = np.array(observation, np.float32, order="C", ndmin=1)  # A copy is never read-only.
    size = observation_size(scenario)
    if values.ndim <= 2 and values.shape[-1] == size:
        return values
    whose = f"{scenario.n_users} users"
    other = None if scenario.has_offloading else users_in(values.shape[-1])
    if scenario.has_offloading:
        whose += f" and {scenario.servers.count} server(s)"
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
    fields = Fields(checked_observation(observation, scenario).astype(np.float64), scenario)
    gains, queues_s, backlogs_s = fields.links_and_queues()
    users = fields.users
    servers = slice(None) if scenario.has_offloading else 0
    return Observation(
        active=users.active > 0.5,
        data_bits=users.data * DATA_UNIT_BITS,
        cycles=users.cycles * CYCLES_UNIT,
        deadline_s=users.deadline_s,
        weight=users.weight,
        gain=gains[..., servers],
        budget=users.budget,
        reference_risk=users.reference_risk,
        failure_streak=np.rint(users.streak * STREAK_UNIT).astype(np.int64),
        load_cycles=(queues_s * scenario.server_compute_hz).T[servers].T,
        smoothed_risk=fields.shared.smoothed_risk,
        gate=fields.shared.gate > 0.5,
        device_hz=fields.devices * DEVICE_UNIT_HZ,
        backlog_cycles=(backlogs_s * scenario.server_compute_hz).T[servers].T,
    )
