"""Each user's difference reward: what the slot would lose without that user's request.

It is the user's reward less what its allocation keeps from the others, so that no user gains by
crowding them out. It reads the true world, and serves training only.
"""

from typing import NamedTuple

import numpy as np

from aegis_gym.episodes import Episodes
from aegis_gym.model.capacity import BANDWIDTH, COMPUTE, admit, has_room
from aegis_gym.model.constants import DEVICE, REJECTED, Constants
from aegis_gym.model.requests import BANDWIDTH_HZ, COMPUTE_HZ, request_of
from aegis_gym.model.rules import over_budget, quality_of, rejection_reward, reward_of, task_risk
from aegis_gym.model.tasks import server_of
from aegis_gym.scenario import Scenario
from aegis_gym.simulation.ledger import Ledger
from aegis_gym.simulation.slot import task_at
from aegis_gym.support.compiling import Array, helper, lean_kernel, packed
from aegis_gym.support.heap import sort_falling
from aegis_gym.world.arrays import WorldArrays
from aegis_gym.world.slots import measure, truth_of

_BUDGET_VALUE = 0.5
"""The value of a whole budget to another user, for a unit of weight. A user that is crowded out
loses its reward but keeps its budget; one's own budget is the critic's to value."""


class _Room(NamedTuple):
    """All but the last have an entry for each user."""

    risk: Array
    earned: Array
    """What its request earns beyond a rejection, if it is granted."""
    worth: Array
    """That, less the value of the budget that it spends."""
    harm: Array
    """The worth that its grant keeps from the others."""
    spare: Array
    server: Array
    """The one that it asks within its budget, or -1."""
    queue: Array
    """The users that ask one server, in falling order of risk. Repair takes the last one first."""
    spare_queue: Array
    used_hz: Array


@helper
def _judge_requests(
    constants: Constants,
    worlds: WorldArrays,
    ledgers: Ledger,
    env: int,
    requests: Array,
    cost_weight: float,
    room: _Room,
    differences: Array,
) -> None:
    """Fill in `room` for each request that is within budget. A task on its device harms nobody."""
    tasks, estimate = measure(worlds, env, ledgers.slot[env])
    truth = truth_of(worlds, env, ledgers.slot[env])
    backlog = ledgers.backlog_cycles[env]
    for user in range(constants.n_users):
        request = request_of(requests, user)
        room.server[user] = -1
        if request.place == REJECTED or not tasks.active[user]:
            continue
        server = server_of(request.place)
        predicted = task_at(constants, tasks, estimate, backlog, user, server)
        risk = room.risk[user] = task_risk(constants, predicted, request)
        is_over = over_budget(risk, ledgers.budget[env, user], constants.risk_sensitivity[user])
        if constants.enforce_budget and is_over:
            continue
        task = task_at(constants, tasks, truth, backlog, user, server)
        quality = quality_of(constants, task, request, risk)
        earned = reward_of(constants, task, quality) - cost_weight * risk
        earned -= rejection_reward(constants, task)
        spent = constants.enforce_budget * constants.eta[user] * risk / constants.max_budget[user]
        room.earned[user] = earned
        room.worth[user] = earned - _BUDGET_VALUE * task.weight * spent
        if request.place == DEVICE:
            differences[user] = earned
        else:
            room.server[user] = server


@helper
def _worth_granted(
    constants: Constants, server: int, requests: Array, queue: Array, absent: int, room: _Room
) -> float:
    """What repair goes on to grant to the users of `queue`, without the user `absent`."""
    least_bandwidth_hz = constants.bandwidth_levels_hz[0]
    least_compute_hz = constants.compute_levels_hz[0]
    total = 0.0
    for k in range(queue.size - 1, -1, -1):
        if not has_room(constants, room.used_hz, server, least_bandwidth_hz, least_compute_hz):
            break
        user = queue[k]
        bandwidth_hz, compute_hz = requests[user, BANDWIDTH_HZ], requests[user, COMPUTE_HZ]
        if user != absent and admit(constants, room.used_hz, server, bandwidth_hz, compute_hz):
            total += room.worth[user]
    return total


@helper
def _first_alike(requests: Array, queue: Array, user: int) -> int:
    """The first user of `queue` that asks for the same amounts, which may be `user` itself."""
    for k in range(queue.size - 1, -1, -1):
        same_bandwidth = requests[queue[k], BANDWIDTH_HZ] == requests[user, BANDWIDTH_HZ]
        if same_bandwidth and requests[queue[k], COMPUTE_HZ] == requests[user, COMPUTE_HZ]:
            return queue[k]
    return user


@helper
def _replay_server(
    constants: Constants, server: int, requests: Array, room: _Room, differences: Array
) -> None:
    """Repair grants all requests up to the first that does not fit, with or without any one user.
    So only the rest is replayed, and only once for all early users who ask for the same amounts.
    The work then grows with the number of users, and not with its square."""
    queue = room.queue
    used_hz = room.used_hz[server]
    count = 0
    for user in range(constants.n_users):
        queue[count] = user
        count += room.server[user] == server
    sort_falling(queue, room.risk, count, room.spare_queue, room.spare)
    used_hz[BANDWIDTH] = used_hz[COMPUTE] = 0.0
    n_late = count
    while n_late:
        request = requests[queue[n_late - 1]]
        if not admit(constants, room.used_hz, server, request[BANDWIDTH_HZ], request[COMPUTE_HZ]):
            break
        n_late -= 1
    early = queue[n_late:count]
    late = queue[:n_late]
    by_early_hz = used_hz[BANDWIDTH], used_hz[COMPUTE]
    with_all = _worth_granted(constants, server, requests, late, constants.n_users, room)
    for k in range(early.size - 1, -1, -1):
        user = early[k]
        alike = _first_alike(requests, early, user)
        if alike == user:
            used_hz[BANDWIDTH] = by_early_hz[BANDWIDTH] - requests[user, BANDWIDTH_HZ]
            used_hz[COMPUTE] = by_early_hz[COMPUTE] - requests[user, COMPUTE_HZ]
            without = _worth_granted(constants, server, requests, late, user, room)
            room.harm[user] = without - with_all
        differences[user] = room.earned[user] - room.harm[alike]
    bandwidth_hz, compute_hz = by_early_hz
    for k in range(late.size - 1, -1, -1):
        user = late[k]
        used_hz[BANDWIDTH], used_hz[COMPUTE] = bandwidth_hz, compute_hz
        asked = request_of(requests, user)
        if has_room(constants, room.used_hz, server, asked.bandwidth_hz, asked.compute_hz):
            with_all -= room.worth[user]  # It is now the worth of those after this user.
            without = _worth_granted(constants, server, requests, late[:k], user, room)
            differences[user] = room.earned[user] - (without - with_all)
            bandwidth_hz += asked.bandwidth_hz
            compute_hz += asked.compute_hz


@lean_kernel
def _fill(
    constants: Constants,
    worlds: WorldArrays,
    ledgers: Ledger,
    playing: Array,
    requests: Array,
    cost_weight: float,
    room: _Room,
    differences: Array,
) -> None:
    for env in range(len(requests)):
        has_ended = ledgers.slot[env] == ledgers.slot_tir.shape[1]  # Its world has no truth left.
        if has_ended or not playing[env]:
            continue
        own = requests[env]
        _judge_requests(constants, worlds, ledgers, env, own, cost_weight, room, differences[env])
        for server in range(constants.n_servers):
            _replay_server(constants, server, own, room, differences[env])


class DifferenceRewards:
    """`cost_weight` times a granted task's risk is taken off its reward."""

    def __init__(self, scenario: Scenario, cost_weight: float = 0.0) -> None:
        n_users = scenario.n_users
        room = _Room(
            risk=np.zeros(n_users),
            earned=np.zeros(n_users),
            worth=np.zeros(n_users),
            harm=np.zeros(n_users),
            spare=np.zeros(n_users),
            server=np.zeros(n_users, np.int64),
            queue=np.zeros(n_users, np.int64),
            spare_queue=np.zeros(n_users, np.int64),
            used_hz=np.zeros((scenario.servers.count, 2)),
        )
        self._room = packed(room)
        self._cost_weight = float(cost_weight)

    def __call__(self, episodes: Episodes, requests: Array, playing: Array) -> Array:
        """For requests on the levels, before they are played. It is 0 where not `playing`."""
        differences = np.zeros(requests.shape[:2])
        _fill(
            episodes.constants,
            episodes.worlds,
            episodes.ledgers,
            playing,
            requests,
            self._cost_weight,
            self._room,
            differences,
        )
        return differences
