"""The start of a slot: the tasks' reference risks, and the smoothed risk that sets the gate."""

from aegis_gym.model.constants import FIRST_SERVER, Constants
from aegis_gym.model.rules import risk_of
from aegis_gym.model.work import delay_of, upload_s, work_of
from aegis_gym.simulation.ledger import Ledger
from aegis_gym.simulation.slot import Conditions, Tasks, server_queue_s, task_of
from aegis_gym.support.compiling import Array, any_int, as_contiguous, helper, kept_if


@helper
def update_gate(
    constants: Constants, tasks: Tasks, estimate: Conditions, ledger: Ledger, risks: Array
) -> None:
    """Write each user's reference risk into `risks`, and the smoothed risk into the ledger. A
    second call in the same slot changes nothing."""
    _fill_reference_risks(constants, tasks, estimate, ledger.backlog_cycles, risks)
    ledger.smoothed_risk[0] = _smooth_risk(tasks.active, risks, ledger.slot[0], ledger.recent_risk)


@helper
def _fill_reference_risks(
    constants: Constants, tasks: Tasks, estimate: Conditions, backlog_cycles: Array, risks: Array
) -> None:
    """Of variant 0 with the reference allocation, at the server where it is lowest. They mean
    nothing for idle users, which are left in so that the loop can be vectorised."""
    for user in range(risks.size):
        risks[user] = 1.0
    for server in range(constants.n_servers):
        gains = as_contiguous(estimate.gain[server])
        queue_s = server_queue_s(constants, estimate, backlog_cycles, server)
        for user in range(risks.size):
            if (constants.own_rate or constants.own_risk) and not tasks.active[user]:
                continue
            task = task_of(tasks, user, constants.transmit_power_w[user] * gains[user], queue_s)
            work = work_of(constants, task, any_int(FIRST_SERVER), any_int(0))
            sending_s = upload_s(constants, work, constants.reference_bandwidth_hz, task.received_w)
            delay_s = delay_of(work, sending_s, queue_s, constants.reference_compute_hz).total_s
            risk = risk_of(constants, delay_s, task.deadline_s, constants.risk_sensitivity[user])
            risks[user] = min(risks[user], risk)


@helper
def _smooth_risk(active: Array, risks: Array, slot: int, recent: Array) -> float:
    """The mean over the last slots of the tasks' mean reference risk. It sets the risks of idle
    users to 0. A slot with no task repeats the mean of the slot before."""
    risk_sum = 0.0
    n_tasks = 0
    for user in range(risks.size):
        risks[user] = kept_if(risks[user], active[user])
        risk_sum += risks[user]
        n_tasks += active[user]
    newest = slot % recent.size
    recent[newest] = risk_sum / n_tasks if n_tasks else recent[newest - 1]
    recent_sum = 0.0
    for k in range(recent.size):
        recent_sum += recent[k]
    return recent_sum / min(recent.size, slot + 1)
