"""The arrays that a slot reads and writes. The first axis of each is the environment."""

from typing import NamedTuple

import numpy as np

from aegis_gym.encoding.observations import observation_size
from aegis_gym.model import equations
from aegis_gym.model.constants import Constants
from aegis_gym.model.rules import Task
from aegis_gym.scenario import Scenario
from aegis_gym.simulation.metrics import TALLY
from aegis_gym.support.compiling import Array, helper
from aegis_gym.world.arrays import WorldArrays


class State(NamedTuple):
    slot: Array
    """Slots played so far."""
    budget: Array
    failure_streak: Array
    backlog_cycles: Array
    """For each server."""
    recent_risk: Array
    """The mean reference risks z of the last H slots, as a ring."""
    smoothed_risk: Array
    tally: Array
    slot_tir: Array


def blank_state(scenario: Scenario, num_envs: int) -> State:
    users = num_envs, scenario.n_users
    return State(
        slot=np.full(num_envs, scenario.n_slots),  # Ended, until the first reset.
        budget=np.zeros(users),
        failure_streak=np.zeros(users, np.int64),
        backlog_cycles=np.zeros((num_envs, scenario.servers.count)),
        recent_risk=np.zeros((num_envs, scenario.budget.window_slots)),
        smoothed_risk=np.zeros(num_envs),
        tally=np.zeros(num_envs, TALLY),
        slot_tir=np.zeros((num_envs, scenario.n_slots)),
    )


class Outcome(NamedTuple):
    """Of one slot. A user's values are 0 unless it is admitted, but for its budget and reward."""

    observation: Array
    reward: Array
    cost: Array
    repairs: Array
    on_time: Array
    place: Array
    variant: Array
    backlog_cycles: Array
    bandwidth_hz: Array
    compute_hz: Array
    risk: Array
    budget: Array
    delay_s: Array
    upload_s: Array
    queue_s: Array
    compute_s: Array
    energy_j: Array
    task_reward: Array


USER_NUMBERS = Outcome._fields[Outcome._fields.index("bandwidth_hz") :]
"""These fields are floats for each user, and share one block of memory."""


def blank_outcome(scenario: Scenario, num_envs: int) -> Outcome:
    users = num_envs, scenario.n_users
    return Outcome(
        np.empty((num_envs, observation_size(scenario)), np.float32),
        np.empty(num_envs),
        np.empty(num_envs),
        np.empty(num_envs, np.int64),
        np.empty(users, bool),
        np.empty(users, np.int64),
        np.empty(users, np.int64),
        np.empty((num_envs, scenario.servers.count)),
        *np.empty((len(USER_NUMBERS), *users)),
    )


class Scratch(NamedTuple):
    """Room for one thread to work in."""

    data_bits: Array
    cycles: Array
    received_w: Array
    speed_hz: Array
    values: Array
    order: Array
    spare_order: Array
    """For each user."""
    used_hz: Array
    """For each server, the bandwidth and the compute that it has granted."""


def blank_scratch(scenario: Scenario) -> Scratch:
    n_users, n_servers, gap = scenario.n_users, scenario.servers.count, 16
    # The gap keeps two threads' arrays off one cache line.
    for_users = [np.zeros(n_users + gap)[:n_users] for _ in range(5)]
    orders = [np.zeros(n_users + gap, np.int64)[:n_users] for _ in range(2)]
    return Scratch._make([*for_users, *orders, np.zeros((n_servers + gap, 2))[:n_servers]])


class Conditions(NamedTuple):
    """The gains and the load that one environment's slot meets, or is expected to meet."""

    gain: Array
    load_cycles: Array
    row: int
    """Of both arrays, whose first axis is the server."""


@helper
def truth_of(world: WorldArrays, env: int, slot: int) -> Conditions:
    return Conditions(world.gain[env], world.load_cycles[env], slot + 1)


@helper
def estimate_of(world: WorldArrays, env: int, slot: int) -> Conditions:
    """The paper's estimate is the row before. Any other was made with the world."""
    if world.estimated_gain.size:
        return Conditions(world.estimated_gain[env], world.estimated_load_cycles[env], slot)
    return Conditions(world.gain[env], world.load_cycles[env], slot)


@helper
def server_queue_s(
    constants: Constants, conditions: Conditions, backlog_cycles: Array, server: int
) -> float:
    queued_cycles = conditions.load_cycles[server, conditions.row] + backlog_cycles[server]
    return equations.queue_delay_s(queued_cycles, constants.server_compute_hz[server])


@helper
def world_task(
    constants: Constants,
    world: WorldArrays,
    env: int,
    slot: int,
    user: int,
    server: int,
    conditions: Conditions,
    backlog_cycles: Array,
) -> Task:
    """A user's task at one server, under these conditions and each server's backlog."""
    return Task(
        user=user,
        weight=world.weight[env, user],
        data_bits=world.data_bits[env, slot, user],
        cycles=world.cycles[env, slot, user],
        deadline_s=world.deadline_s[env, slot, user],
        device_hz=world.device_hz[env, user],
        received_w=constants.transmit_power_w[user] * conditions.gain[server, conditions.row, user],
        queue_s=server_queue_s(constants, conditions, backlog_cycles, server),
    )
