"""The delay of every user's request, by the estimate or by the truth."""

from aegis_gym.model.constants import DEVICE, FIRST_SERVER, Constants
from aegis_gym.model.rules import delay_of, upload_s
from aegis_gym.simulation.state import Delays, Outcome, Scratch, State
from aegis_gym.support.compiling import helper, kept_if
from aegis_gym.world.arrays import WorldArrays
from aegis_gym.world.conditions import Conditions, server_queue_s


@helper
def fill_delays(
    constants: Constants,
    world: WorldArrays,
    state: State,
    env: int,
    conditions: Conditions,
    scratch: Scratch,
    out: Outcome,
    row: int,
    delays: Delays,
) -> None:
    """`task_delay` for the allocation in `out`; 0 where there is none.

    For speed, it goes in several short loops over all users, which the compiler can vectorise.
    """
    slot, places, received_w = state.slot[env], out.place[row], scratch.received_w
    uploads_s, queues_s, computes_s, totals_s = delays
    for server in range(constants.n_servers):
        queue_s = server_queue_s(constants, conditions, state.backlog_cycles[env], server)
        gains = conditions.gain[server, conditions.row]
        for user in range(places.size):
            is_here = places[user] == FIRST_SERVER + server
            if is_here | (server == 0):
                received_w[user] = constants.transmit_power_w[user] * gains[user]
                queues_s[user] = kept_if(queue_s, is_here)
    data_bits, cycles = world.data_bits[env, slot], world.cycles[env, slot]
    bandwidths_hz, speeds_hz = out.bandwidth_hz[row], out.compute_hz[row]
    if constants.has_offloading:  # Otherwise all of these stay as they are.
        for user in range(places.size):
            variant, on_device = out.variant[row, user], places[user] == DEVICE
            scratch.data_bits[user] = data_bits[user] * constants.data_factor[variant]
            scratch.cycles[user] = cycles[user] * constants.cycles_factor[variant]
            scratch.speed_hz[user] = world.device_hz[env, user] if on_device else speeds_hz[user]
        data_bits, cycles, speeds_hz = scratch.data_bits, scratch.cycles, scratch.speed_hz
    for user in range(places.size):
        uploads_s[user] = upload_s(
            constants, data_bits[user], bandwidths_hz[user], received_w[user]
        )
    for user in range(places.size):
        delay = delay_of(uploads_s[user], queues_s[user], cycles[user], speeds_hz[user])
        computes_s[user], totals_s[user] = delay.compute_s, delay.total_s
