"""The tasks that wait in a slot, and what becomes of an agent's answer for the next one."""

from typing import NamedTuple

import numpy as np

from aegis_gym.encoding.marks import NOBODY, SHOWN_SERVERS, rank_servers
from aegis_gym.encoding.observations import observed_task, risk_limit, user_fields
from aegis_gym.encoding.options import OptionArrays, option_at
from aegis_gym.model.constants import DEVICE, FIRST_SERVER, REJECTED, Constants
from aegis_gym.model.requests import no_requests, set_request
from aegis_gym.model.rules import Option, admit, grant_nothing, server_of, task_risk
from aegis_gym.support.compiling import Array, helper
from aegis_gym.support.heap import heapify, pop

DEMAND, WEIGHTED_DEMAND = range(2)


class Queue(NamedTuple):
    """The first axis is the environment."""

    users: Array
    """Who waits, the next one last."""
    waiting: Array
    """How many do."""
    servers: Array
    """For each user that waits, the servers that it is shown, by rising predicted reference delay;
    `NOBODY` where there are too few."""
    used_hz: Array
    """For each server, the `BANDWIDTH` and the `COMPUTE` granted so far."""
    demand: Array
    """At k, the `DEMAND` of the first k `users`, which is the sum of 1 - reference risk, and their
    `WEIGHTED_DEMAND`, in which each counts with its weight."""
    server_demand: Array
    """For each server, the demand of the waiting users whose first server it is."""
    granted: Array
    """The slot's requests that were granted so far."""
    asked: Array
    """Each user's latest request, also if it was refused. It stays after its slot."""
    keys: Array
    reference_delays_s: Array
    risks: Array
    """Room to work in."""


def blank_queue(num_envs: int, constants: Constants, n_shown: int, n_risks: int) -> Queue:
    n_users, n_servers = constants.n_users, constants.n_servers
    return Queue(
        users=np.zeros((num_envs, n_users), np.int64),
        waiting=np.zeros(num_envs, np.int64),
        servers=np.zeros((num_envs, n_users, n_shown), np.int64),
        used_hz=np.zeros((num_envs, n_servers, 2)),
        demand=np.zeros((num_envs, n_users + 1, 2)),
        server_demand=np.zeros((num_envs, n_servers)),
        granted=no_requests(num_envs, n_users),
        asked=no_requests(num_envs, n_users),
        keys=np.zeros((num_envs, n_users)),
        reference_delays_s=np.zeros((num_envs, n_shown)),
        risks=np.zeros((num_envs, n_risks)),
    )


@helper
def has_places(queue: Queue) -> bool:
    return queue.servers.shape[2] == SHOWN_SERVERS


@helper
def next_user(queue: Queue, env: int) -> int:
    return queue.users[env, queue.waiting[env] - 1] if queue.waiting[env] else NOBODY


@helper
def _has_any_option(
    constants: Constants, safest: OptionArrays, seen: Array, shown: Array, user: int
) -> bool:
    """Whether any of the `safest` options is within budget, at a place that the user is shown."""
    for choice in range(safest.place.size):
        server, is_shown = safest.server[choice], safest.place[choice] == DEVICE
        for rank in range(shown.size):
            is_shown |= shown[rank] == server
        if is_shown:
            task = observed_task(constants, seen, user, server)
            risk = task_risk(constants, task, option_at(safest, choice))
            if risk <= risk_limit(constants, seen, user):
                return True
    return False


@helper
def line_up(constants: Constants, safest: OptionArrays, seen: Array, queue: Queue, env: int) -> int:
    """Queue the tasks that have any option within budget, by rising reference risk. The result is
    the number of the other tasks, which are rejected unasked."""
    users, keys, demand = queue.users[env], queue.keys[env], queue.demand[env]
    n_tasks = count = 0
    for user in range(users.size):
        set_request(queue.granted[env], user, Option(REJECTED, 0, 0.0, 0.0))
        fields, shown = user_fields(seen, user), queue.servers[env, user]
        keys[user] = fields.reference_risk
        if fields.active:
            if has_places(queue):
                rank_servers(constants, seen, user, shown, queue.reference_delays_s[env])
            users[count], n_tasks = user, n_tasks + 1
            count += _has_any_option(constants, safest, seen, shown, user)
    heapify(users, keys, count)
    for left in range(count, 0, -1):
        pop(users, keys, left)
    grant_nothing(queue.used_hz[env])
    for server in range(constants.n_servers):
        queue.server_demand[env, server] = 0.0
    for k in range(count):
        own, weight = 1 - keys[users[k]], user_fields(seen, users[k]).weight
        demand[k + 1, DEMAND] = demand[k, DEMAND] + own
        demand[k + 1, WEIGHTED_DEMAND] = demand[k, WEIGHTED_DEMAND] + own * weight
        queue.server_demand[env, queue.servers[env, users[k], 0]] += own
    queue.waiting[env] = count
    return n_tasks - count


@helper
def answer(
    constants: Constants, seen: Array, queue: Queue, env: int, request: Option
) -> tuple[Option, bool]:
    """Settle the next task. `request` counts the servers in the order in which they are shown, and
    one that does not exist is a rejection. The result is the option that the task gets, and whether
    it asked for more than the budget or the capacities allow, and so is rejected."""
    user, rejection = next_user(queue, env), Option(REJECTED, 0, 0.0, 0.0)
    queue.waiting[env] -= 1
    queue.server_demand[env, queue.servers[env, user, 0]] -= 1 - queue.keys[env, user]
    server = queue.servers[env, user, server_of(request.place)]
    if request.place == REJECTED or server == NOBODY:
        return rejection, False
    place = DEVICE if request.place == DEVICE else FIRST_SERVER + server
    option = Option(place, request.variant, request.bandwidth_hz, request.compute_hz)
    set_request(queue.asked[env], user, option)
    risk = task_risk(constants, observed_task(constants, seen, user, server), option)
    if risk > risk_limit(constants, seen, user):
        return rejection, True
    if not admit(constants, queue.used_hz[env], server, option.bandwidth_hz, option.compute_hz):
        return rejection, True
    set_request(queue.granted[env], user, option)
    return option, False
