"""The tasks that wait in a slot, and what becomes of an agent's answer for the next one."""

from typing import NamedTuple

import numpy as np

from aegis_gym.encoding.marks import NOBODY, SHOWN_SERVERS, rank_servers
from aegis_gym.encoding.observations import observed_task, risk_limit, user_fields
from aegis_gym.encoding.options import OptionArrays, option_at
from aegis_gym.model.capacity import admit, grant_nothing
from aegis_gym.model.constants import DEVICE, FIRST_SERVER, REJECTED, Constants
from aegis_gym.model.requests import PLACE, no_requests, request_of, set_request
from aegis_gym.model.rules import task_risk
from aegis_gym.model.tasks import REJECTION, Option, server_of
from aegis_gym.support.compiling import Array, any_int, helper, lean_kernel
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
    n_users = constants.n_users
    n_servers = constants.n_servers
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
    return queue.users[env, queue.waiting[env] - 1] if queue.waiting[env] > 0 else NOBODY


@helper
def _has_any_option(
    constants: Constants, safest: OptionArrays, seen: Array, shown: Array, user: int
) -> bool:
    """Whether any of the `safest` options is within budget, at a place that the user is shown."""
    for choice in range(safest.place.size):
        server = safest.server[choice]
        is_shown = safest.place[choice] == DEVICE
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
    users = queue.users[env]
    keys = queue.keys[env]
    demand = queue.demand[env]
    n_tasks = count = 0
    for user in range(users.size):
        set_request(queue.granted[env], user, REJECTION)
        fields = user_fields(seen, user)
        shown = queue.servers[env, user]
        keys[user] = fields.reference_risk
        if fields.active:
            if has_places(queue):
                rank_servers(constants, seen, user, shown, queue.reference_delays_s[env])
            users[count] = user
            n_tasks += 1
            count += _has_any_option(constants, safest, seen, shown, user)
    heapify(users, keys, count)
    for left in range(count, 0, -1):
        pop(users, keys, left)
    grant_nothing(queue.used_hz[env])
    for server in range(constants.n_servers):
        queue.server_demand[env, server] = 0.0
    for k in range(count):
        own = 1 - keys[users[k]]
        weight = user_fields(seen, users[k]).weight
        demand[k + 1, DEMAND] = demand[k, DEMAND] + own
        demand[k + 1, WEIGHTED_DEMAND] = demand[k, WEIGHTED_DEMAND] + own * weight
        queue.server_demand[env, queue.servers[env, users[k], 0]] += own
    queue.waiting[env] = count
    return n_tasks - count


@lean_kernel
def ranks_to_servers(queue: Queue, requests: Array) -> None:
    """An agent names a server by its rank among those that the next task is shown. Put the real
    server into each environment's request, or a rejection if that rank has none."""
    for env in range(len(requests)):
        request = request_of(requests[env], any_int(0))
        user = next_user(queue, env)
        if user == NOBODY or request.place < FIRST_SERVER:
            continue
        server = queue.servers[env, user, server_of(request.place)]
        if server == NOBODY:
            set_request(requests[env], any_int(0), REJECTION)
        else:
            requests[env, 0, PLACE] = FIRST_SERVER + server


@helper
def answer(
    constants: Constants, seen: Array, queue: Queue, env: int, request: Option
) -> tuple[Option, bool]:
    """Take the next task off the queue. The result is the option that it gets, and whether it asked
    for more than the budget or the capacities allow, and so is rejected."""
    user = next_user(queue, env)
    queue.waiting[env] -= 1
    queue.server_demand[env, queue.servers[env, user, 0]] -= 1 - queue.keys[env, user]
    if request.place == REJECTED:
        return REJECTION, False
    set_request(queue.asked[env], user, request)
    server = server_of(request.place)
    risk = task_risk(constants, observed_task(constants, seen, user, server), request)
    if risk > risk_limit(constants, seen, user):
        return REJECTION, True
    if not admit(constants, queue.used_hz[env], server, request.bandwidth_hz, request.compute_hz):
        return REJECTION, True
    set_request(queue.granted[env], user, request)
    return request, False
