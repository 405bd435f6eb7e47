"""What a task's options earn under a given channel and queue, beyond the reward of a rejection."""

from typing import NamedTuple

from aegis_gym.encoding.options import (
    OptionArrays,
    delays_to_risks,
    fill_device_delays,
    fill_server_delays,
    quality_of_option,
    server_options,
)
from aegis_gym.model.constants import Constants
from aegis_gym.model.rules import rejection_reward, reward_of
from aegis_gym.model.tasks import Task
from aegis_gym.model.work import exists
from aegis_gym.simulation.slot import Conditions, Tasks, task_at
from aegis_gym.support.compiling import Array, helper


class OptionRoom(NamedTuple):
    """Room for a number for each option."""

    delays_s: Array
    energies_j: Array


@helper
def _add(
    constants: Constants,
    options: OptionArrays,
    task: Task,
    own: slice,
    share: float,
    risks: Array,
    values: Array,
    room: OptionRoom,
) -> None:
    if_rejected = rejection_reward(constants, task)
    for k in range(own.start, own.stop):
        if not exists(constants, options.place[k], options.variant[k]):
            continue
        quality = quality_of_option(options, k, room.delays_s[k], risks[k], room.energies_j[k])
        reward = reward_of(constants, task, quality)
        values[k] += share * (reward - if_rejected)


@helper
def add_rewards(
    constants: Constants,
    options: OptionArrays,
    task: Task,
    own: slice,
    share: float,
    risks: Array,
    values: Array,
    room: OptionRoom,
) -> None:
    """Add `share` of the rewards of one server's options, which are `own` among all."""
    fill_server_delays(constants, task, room.delays_s[own], room.energies_j[own])
    _add(constants, options, task, own, share, risks, values, room)


@helper
def fill_predictions(
    constants: Constants,
    options: OptionArrays,
    tasks: Tasks,
    estimate: Conditions,
    backlog_cycles: Array,
    user: int,
    risks: Array,
    values: Array,
    room: OptionRoom,
) -> None:
    """Write all that is certain before the slot: every option's risk, and the rewards on the
    device."""
    for server in range(constants.n_servers):
        task = task_at(constants, tasks, estimate, backlog_cycles, user, server)
        fill_server_delays(constants, task, risks[server_options(constants, server)], risks[:0])
    on_device = slice(1, server_options(constants, 0).start)
    fill_device_delays(constants, task, room.delays_s[on_device], room.energies_j[on_device])
    for k in range(on_device.start, on_device.stop):
        risks[k] = room.delays_s[k]
    delays_to_risks(constants, task, risks[1:])
    _add(constants, options, task, on_device, 1.0, risks, values, room)
