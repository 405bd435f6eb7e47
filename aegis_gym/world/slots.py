"""A world's part in a slot: it is measured before the decision, and it serves the tasks after."""

from aegis_gym.model.constants import Constants
from aegis_gym.model.work import energy_of
from aegis_gym.simulation.delays import Delays, fill_delays, work_in
from aegis_gym.simulation.scratch import Scratch
from aegis_gym.simulation.slot import Conditions, Grants, Tasks, task_of
from aegis_gym.support.compiling import Array, helper
from aegis_gym.world.arrays import WorldArrays


@helper
def measure(worlds: WorldArrays, env: int, slot: int) -> tuple[Tasks, Conditions]:
    """All that a scheduler may know: the slot's tasks, and the estimate of channel and load."""
    tasks = Tasks(
        active=worlds.active[env, slot],
        weight=worlds.weight[env],
        data_bits=worlds.data_bits[env, slot],
        cycles=worlds.cycles[env, slot],
        deadline_s=worlds.deadline_s[env, slot],
        device_hz=worlds.device_hz[env],
    )
    gain, load_cycles = worlds.gain, worlds.load_cycles  # The paper's estimate is the row before.
    if worlds.estimated_gain.size:
        gain, load_cycles = worlds.estimated_gain, worlds.estimated_load_cycles
    return tasks, Conditions(gain[env, :, slot], load_cycles[env, :, slot])


@helper
def truth_of(worlds: WorldArrays, env: int, slot: int) -> Conditions:
    """The channel and the load that the slot's tasks really meet."""
    return Conditions(worlds.gain[env, :, slot + 1], worlds.load_cycles[env, :, slot + 1])


@helper
def serve(
    constants: Constants,
    tasks: Tasks,
    truth: Conditions,
    backlog_cycles: Array,
    grants: Grants,
    scratch: Scratch,
    delays: Delays,
    energies_j: Array,
) -> None:
    """Run the admitted tasks. It writes their `delays` and `energies_j`."""
    fill_delays(constants, tasks, truth, backlog_cycles, grants, scratch, delays)
    for user in range(energies_j.size):
        task = task_of(tasks, user, scratch.received_w[user], delays.queue_s[user])
        energies_j[user] = energy_of(constants, task, work_in(scratch, user), delays.upload_s[user])
