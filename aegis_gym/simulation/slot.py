"""What the core is told of one slot, and what it decides. An array has an entry for each user,
unless its description says otherwise."""

from typing import NamedTuple

from aegis_gym.model import equations
from aegis_gym.model.constants import Constants
from aegis_gym.model.tasks import Task, TaskTerms
from aegis_gym.support.compiling import Array, helper


class Tasks(NamedTuple):
    """The tasks that arrived. An idle user has no data, no cycles and no deadline."""

    active: Array
    weight: Array
    data_bits: Array
    cycles: Array
    deadline_s: Array
    device_hz: Array


class Conditions(NamedTuple):
    """The channel and the load that the tasks meet, or are expected to meet."""

    gain: Array
    """(servers, users). The servers' rows may lie apart, but each must be contiguous."""
    load_cycles: Array
    """For each server."""


class Grants(NamedTuple):
    """A feasible allocation. All of a user's entries are 0 unless its task is admitted."""

    place: Array
    variant: Array
    bandwidth_hz: Array
    compute_hz: Array
    risk: Array
    """By the estimate."""
    used_hz: Array
    """For each server, the `BANDWIDTH` and the `COMPUTE` that it has granted on the levels."""


class Served(NamedTuple):
    """How the tasks really fared. All of a user's entries are 0 unless its task was admitted."""

    delay_s: Array
    energy_j: Array
    load_cycles: Array
    """For each server, the other load that it had to serve."""


class Settled(NamedTuple):
    on_time: Array
    reward: Array


@helper
def server_queue_s(
    constants: Constants, conditions: Conditions, backlog_cycles: Array, server: int
) -> float:
    queued_cycles = conditions.load_cycles[server] + backlog_cycles[server]
    return equations.queue_delay_s(queued_cycles, constants.server_compute_hz[server])


@helper
def task_of(tasks: Tasks, user: int, received_w: float, queue_s: float) -> Task:
    """A user's task, with the link and the queue that it meets."""
    return Task(
        user,
        tasks.weight[user],
        tasks.data_bits[user],
        tasks.cycles[user],
        tasks.deadline_s[user],
        tasks.device_hz[user],
        received_w,
        queue_s,
    )


@helper
def terms_of(tasks: Tasks, user: int) -> TaskTerms:
    return TaskTerms(user, tasks.weight[user], tasks.deadline_s[user])


@helper
def task_at(
    constants: Constants,
    tasks: Tasks,
    conditions: Conditions,
    backlog_cycles: Array,
    user: int,
    server: int,
) -> Task:
    """A user's task at one server, under these conditions and each server's backlog."""
    received_w = constants.transmit_power_w[user] * conditions.gain[server, user]
    queue_s = server_queue_s(constants, conditions, backlog_cycles, server)
    return task_of(tasks, user, received_w, queue_s)
