"""What a task's options earn under a given channel and queue, beyond the reward of a rejection."""

from aegis_gym.encoding.options import (
    OptionArrays,
    delays_to_risks,
    fill_device_delays,
    fill_server_delays,
    server_options,
)
from aegis_gym.model.constants import Constants
from aegis_gym.model.rules import Task, rejection_reward, reward_of
from aegis_gym.support.compiling import Array, helper
from aegis_gym.world.arrays import WorldArrays
from aegis_gym.world.conditions import estimate_of, world_task


@helper
def _add(
    constants: Constants,
    options: OptionArrays,
    task: Task,
    own: slice,
    share: float,
    risks: Array,
    values: Array,
    delays_s: Array,
    energies_j: Array,
) -> None:
    if_rejected = rejection_reward(constants, task.weight, task.deadline_s)
    for k in range(own.start, own.stop):
        outcome = delays_s[k], risks[k], options.accuracy[k], energies_j[k]
        reward = reward_of(constants, task.weight, task.deadline_s, *outcome)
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
    delays_s: Array,
    energies_j: Array,
) -> None:
    """Add `share` of the rewards of one server's options, which are `own` among all. The last two
    arrays are room for a number for each option."""
    fill_server_delays(constants, task, delays_s[own], energies_j[own])
    _add(constants, options, task, own, share, risks, values, delays_s, energies_j)


@helper
def fill_predictions(
    constants: Constants,
    options: OptionArrays,
    world: WorldArrays,
    env: int,
    slot: int,
    user: int,
    backlog_cycles: Array,
    risks: Array,
    values: Array,
    delays_s: Array,
    energies_j: Array,
) -> None:
    """Write all that is certain before the slot: every option's risk, and the rewards on the
    device. The last two arrays are room for a number for each option."""
    seen = estimate_of(world, env, slot)
    for server in range(constants.n_servers):
        task = world_task(constants, world, env, slot, user, server, seen, backlog_cycles)
        fill_server_delays(constants, task, risks[server_options(constants, server)], risks[:0])
    on_device = slice(1, server_options(constants, 0).start)
    fill_device_delays(constants, task, delays_s[on_device], energies_j[on_device])
    for k in range(on_device.start, on_device.stop):
        risks[k] = delays_s[k]
    delays_to_risks(constants, task, risks[1:])
    _add(constants, options, task, on_device, 1.0, risks, values, delays_s, energies_j)
