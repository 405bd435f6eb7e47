"""The start of a slot: the tasks' reference risks, and the smoothed risk that sets the gate."""

from aegis_gym.model.constants import Constants
from aegis_gym.model.rules import delay_of, risk_of, upload_s
from aegis_gym.simulation.state import State
from aegis_gym.support.compiling import Array, helper, kept_if
from aegis_gym.world.arrays import WorldArrays
from aegis_gym.world.conditions import Conditions, server_queue_s


@helper
def fill_reference_risks(
    constants: Constants, world: WorldArrays, state: State, env: int, seen: Conditions, risks: Array
) -> None:
    """Of variant 0 with the reference allocation, at the server where it is lowest. They mean
    nothing for idle users, which are left in so that the loop can be vectorised."""
    slot, data_factor, cycles_factor = (
        state.slot[env],
        constants.data_factor[0],
        constants.cycles_factor[0],
    )
    bandwidth_hz, compute_hz = constants.reference_bandwidth_hz, constants.reference_compute_hz
    for user in range(risks.size):
        risks[user] = 1.0
    for server in range(constants.n_servers):
        gains = seen.gain[server, seen.row]
        queue_s = server_queue_s(constants, seen, state.backlog_cycles[env], server)
        for user in range(risks.size):
            if (constants.own_rate or constants.own_risk) and not world.active[env, slot, user]:
                continue
            data_bits = world.data_bits[env, slot, user] * data_factor
            received_w = constants.transmit_power_w[user] * gains[user]
            sending_s = upload_s(constants, data_bits, bandwidth_hz, received_w)
            cycles = world.cycles[env, slot, user] * cycles_factor
            delay_s = delay_of(sending_s, queue_s, cycles, compute_hz).total_s
            deadline_s = world.deadline_s[env, slot, user]
            risk = risk_of(constants, delay_s, deadline_s, constants.risk_sensitivity[user])
            risks[user] = min(risks[user], risk)


@helper
def smooth_risk(active: Array, slot: int, risks: Array, recent: Array) -> float:
    """The mean over the last slots of the tasks' mean reference risk. It sets the risks of idle
    users to 0. A slot with no task repeats the mean of the slot before."""
    risk_sum, n_tasks, recent_sum = 0.0, 0, 0.0
    for user in range(risks.size):
        risks[user] = kept_if(risks[user], active[user])
        risk_sum += risks[user]
        n_tasks += active[user]
    newest = slot % recent.size
    recent[newest] = risk_sum / n_tasks if n_tasks else recent[newest - 1]
    for k in range(recent.size):
        recent_sum += recent[k]
    return recent_sum / min(recent.size, slot + 1)
