"""What a task meets in a slot: the true channel and load, or their estimate."""

from typing import NamedTuple

from aegis_gym.model import equations
from aegis_gym.model.constants import Constants
from aegis_gym.model.rules import Task
from aegis_gym.support.compiling import Array, helper
from aegis_gym.world.arrays import WorldArrays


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
