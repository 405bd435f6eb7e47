"""The tasks that wait in a slot, and what becomes of an agent's answer for the next one."""

from typing import NamedTuple

import numpy as np

from aegis_gym.encoding import observations as layout
from aegis_gym.encoding.actions import PLACED_ENTRIES, share_or_level_hz
from aegis_gym.encoding.options import OptionArrays, option_at
from aegis_gym.model.constants import DEVICE, FIRST_SERVER, REJECTED, Constants
from aegis_gym.model.rules import BANDWIDTH, COMPUTE, Option, delay_and_energy, has_room, task_risk
from aegis_gym.support.compiling import Array, helper
from aegis_gym.support.heap import heapify, pop

NOBODY = -1
SHOWN_SERVERS = 3
"""With offloading, an agent chooses among this many servers, whatever their number."""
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
    action: Array
    """The slot's joint action so far."""
    keys: Array
    reference_delays_s: Array
    risks: Array
    """Room to work in."""


def blank_queue(num_envs: int, constants: Constants, with_places: bool, n_risks: int) -> Queue:
    n_users, n_servers = constants.n_users, constants.n_servers
    shown, entries = (SHOWN_SERVERS, PLACED_ENTRIES) if with_places else (1, 2)
    return Queue(
        users=np.zeros((num_envs, n_users), np.int64),
        waiting=np.zeros(num_envs, np.int64),
        servers=np.zeros((num_envs, n_users, shown), np.int64),
        used_hz=np.zeros((num_envs, n_servers, 2)),
        demand=np.zeros((num_envs, n_users + 1, 2)),
        server_demand=np.zeros((num_envs, n_servers)),
        action=np.zeros((num_envs, n_users * entries)),
        keys=np.zeros((num_envs, n_users)),
        reference_delays_s=np.zeros((num_envs, shown)),
        risks=np.zeros((num_envs, n_risks)),
    )


@helper
def has_places(queue: Queue) -> bool:
    return queue.servers.shape[2] == SHOWN_SERVERS


@helper
def risk_limit(constants: Constants, seen: Array, user: int) -> float:
    budget = np.float64(seen[user * layout.ROW + layout.BUDGET])
    return budget if constants.enforce_budget else 1.0


@helper
def next_user(queue: Queue, env: int) -> int:
    return queue.users[env, queue.waiting[env] - 1] if queue.waiting[env] else NOBODY


@helper
def reference_delay_s(constants: Constants, seen: Array, user: int, server: int) -> float:
    allocation = constants.reference_bandwidth_hz, constants.reference_compute_hz
    task = layout.observed_task(constants, seen, user, server)
    return delay_and_energy(constants, task, Option(FIRST_SERVER + server, 0, *allocation))[0]


@helper
def _rank_servers(constants: Constants, seen: Array, queue: Queue, env: int, user: int) -> None:
    shown, delays_s = queue.servers[env, user], queue.reference_delays_s[env]
    for rank in range(shown.size):
        shown[rank] = NOBODY
    for server in range(constants.n_servers):
        delay_s, rank = reference_delay_s(constants, seen, user, server), min(server, shown.size)
        while rank > 0 and delay_s < delays_s[rank - 1]:
            if rank < shown.size:
                shown[rank], delays_s[rank] = shown[rank - 1], delays_s[rank - 1]
            rank -= 1
        if rank < shown.size:
            shown[rank], delays_s[rank] = server, delay_s


@helper
def _has_any_option(
    constants: Constants, safest: OptionArrays, seen: Array, queue: Queue, env: int, user: int
) -> bool:
    """Whether any of the `safest` options is within budget, at a place that the user is shown."""
    for choice in range(safest.place.size):
        server, is_shown = safest.server[choice], safest.place[choice] == DEVICE
        for rank in range(queue.servers.shape[2]):
            is_shown |= queue.servers[env, user, rank] == server
        if is_shown:
            task = layout.observed_task(constants, seen, user, server)
            risk = task_risk(constants, task, option_at(safest, choice))
            if risk <= risk_limit(constants, seen, user):
                return True
    return False


@helper
def line_up(
    constants: Constants, safest: OptionArrays, seen: Array, queue: Queue, env: int
) -> None:
    """Queue the tasks that have any option within budget, by rising reference risk."""
    users, keys, demand, count = queue.users[env], queue.keys[env], queue.demand[env], 0
    for user in range(users.size):
        if has_places(queue):
            queue.action[env, PLACED_ENTRIES * user] = REJECTED
        else:
            queue.action[env, 2 * user] = queue.action[env, 2 * user + 1] = -1.0
        keys[user] = seen[user * layout.ROW + layout.REFERENCE_RISK]
        if seen[user * layout.ROW + layout.ACTIVE]:
            if has_places(queue):
                _rank_servers(constants, seen, queue, env, user)
            users[count] = user
            count += _has_any_option(constants, safest, seen, queue, env, user)
    heapify(users, keys, count)
    for left in range(count, 0, -1):
        pop(users, keys, left)
    for server in range(constants.n_servers):
        queue.used_hz[env, server, BANDWIDTH] = queue.used_hz[env, server, COMPUTE] = 0.0
        queue.server_demand[env, server] = 0.0
    for k in range(count):
        own, weight = 1 - keys[users[k]], seen[users[k] * layout.ROW + layout.WEIGHT]
        demand[k + 1, DEMAND] = demand[k, DEMAND] + own
        demand[k + 1, WEIGHTED_DEMAND] = demand[k, WEIGHTED_DEMAND] + own * weight
        queue.server_demand[env, queue.servers[env, users[k], 0]] += own
    queue.waiting[env] = count


@helper
def _asked_for(constants: Constants, queue: Queue, env: int, user: int, entries: Array) -> Option:
    """The option that an agent's entries stand for. A place that does not exist is a rejection."""
    bandwidths_hz, computes_hz = constants.bandwidth_levels_hz, constants.compute_levels_hz
    if not has_places(queue):
        continuous = constants.continuous
        bandwidth_hz = share_or_level_hz(
            entries[0], continuous, constants.server_bandwidth_hz[0], bandwidths_hz
        )
        compute_hz = share_or_level_hz(
            entries[1], continuous, constants.server_compute_hz[0], computes_hz
        )
        place = FIRST_SERVER if min(bandwidth_hz, compute_hz) > 0 else REJECTED
        return Option(place, 0, bandwidth_hz, compute_hz)
    place, variant = int(entries[0]), int(entries[1])
    if place < FIRST_SERVER:
        return Option(place if constants.has_device else REJECTED, variant, 0.0, 0.0)
    server = queue.servers[env, user, place - FIRST_SERVER]
    place = REJECTED if server == NOBODY else FIRST_SERVER + server
    return Option(place, variant, bandwidths_hz[int(entries[2])], computes_hz[int(entries[3])])


@helper
def answer(
    constants: Constants, seen: Array, queue: Queue, env: int, entries: Array
) -> tuple[Option, bool]:
    """Settle the next task. The result is the option that it gets, and whether it asked for more
    than the budget or the capacities allow, and so is rejected."""
    user, used_hz, rejection = (
        next_user(queue, env),
        queue.used_hz[env],
        Option(REJECTED, 0, 0.0, 0.0),
    )
    queue.waiting[env] -= 1
    queue.server_demand[env, queue.servers[env, user, 0]] -= 1 - queue.keys[env, user]
    option = _asked_for(constants, queue, env, user, entries)
    if option.place == REJECTED:
        return rejection, False
    server = max(option.place - FIRST_SERVER, 0)
    risk = task_risk(constants, layout.observed_task(constants, seen, user, server), option)
    if risk > risk_limit(constants, seen, user):
        return rejection, True
    if not has_room(constants, used_hz, server, option.bandwidth_hz, option.compute_hz):
        return rejection, True
    used_hz[server, BANDWIDTH] += option.bandwidth_hz
    used_hz[server, COMPUTE] += option.compute_hz
    for k in range(entries.size):
        queue.action[env, entries.size * user + k] = entries[k]
    if has_places(queue):
        queue.action[env, PLACED_ENTRIES * user] = option.place
    return option, False
