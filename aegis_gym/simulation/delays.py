"""The delays of all users' options at once, under any conditions."""

from typing import NamedTuple

from aegis_gym.model.constants import FIRST_SERVER, REJECTED, Constants
from aegis_gym.model.work import Work, delay_of, upload_s, work_of
from aegis_gym.simulation.scratch import Scratch
from aegis_gym.simulation.slot import Conditions, Grants, Tasks, server_queue_s, task_of
from aegis_gym.support.compiling import Array, any_int, as_contiguous, helper, kept_if


class Delays(NamedTuple):
    """The fields of a `Delay`, for each user."""

    upload_s: Array
    queue_s: Array
    compute_s: Array
    total_s: Array


@helper
def work_in(scratch: Scratch, user: int) -> Work:
    """As the latest `fill_delays` found it."""
    return Work(scratch.device_s[user], scratch.upload_bits[user], scratch.server_cycles[user])


@helper
def _keep_work(
    constants: Constants, tasks: Tasks, user: int, place: int, variant: int, scratch: Scratch
) -> None:
    task = task_of(tasks, user, 0.0, 0.0)  # Work depends on no link and no queue.
    work = work_of(constants, task, place, variant)
    scratch.device_s[user], scratch.upload_bits[user], scratch.server_cycles[user] = work


@helper
def fill_delays(
    constants: Constants,
    tasks: Tasks,
    conditions: Conditions,
    backlog_cycles: Array,
    grants: Grants,
    scratch: Scratch,
    delays: Delays,
) -> None:
    """Write each user's `task_delay`, or 0 for a rejection.

    For speed, it goes in several short loops over all users, which the compiler can vectorise.
    """
    places = grants.place
    received_w = scratch.received_w
    uploads_s, queues_s, computes_s, totals_s = delays
    for server in range(constants.n_servers):
        queue_s = server_queue_s(constants, conditions, backlog_cycles, server)
        gains = as_contiguous(conditions.gain[server])
        for user in range(places.size):
            if (places[user] == FIRST_SERVER + server) | (server == 0):
                received_w[user] = constants.transmit_power_w[user] * gains[user]
                queues_s[user] = queue_s
    if constants.accuracy.size == 1:  # Only a loop that looks up no variant can be vectorised.
        for user in range(places.size):
            _keep_work(constants, tasks, user, places[user], any_int(0), scratch)
    else:
        for user in range(places.size):
            _keep_work(constants, tasks, user, places[user], grants.variant[user], scratch)
    for user in range(places.size):
        work = work_in(scratch, user)
        uploads_s[user] = upload_s(constants, work, grants.bandwidth_hz[user], received_w[user])
    for user in range(places.size):
        work = work_in(scratch, user)
        delay = delay_of(work, uploads_s[user], queues_s[user], grants.compute_hz[user])
        is_admitted = places[user] != REJECTED
        queues_s[user] = kept_if(delay.queue_s, is_admitted)
        computes_s[user] = kept_if(delay.compute_s, is_admitted)
        totals_s[user] = kept_if(delay.total_s, is_admitted)
