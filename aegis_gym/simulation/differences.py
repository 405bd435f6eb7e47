"""Each user's difference reward: what the slot would lose without that user's request.

It is the user's reward less what its allocation keeps from the others, so that no user gains by
crowding them out. It reads the true world, and serves training only.
"""

from typing import NamedTuple

import numpy as np

from aegis_gym.model.constants import DEVICE, FIRST_SERVER, REJECTED, Constants
from aegis_gym.model.requests import BANDWIDTH_HZ, COMPUTE_HZ, request_of
from aegis_gym.model.rules import (
    BANDWIDTH,
    COMPUTE,
    admit,
    delay_and_energy,
    has_room,
    over_budget,
    rejection_reward,
    reward_of,
    server_of,
    task_risk,
)
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.simulation.state import State
from aegis_gym.support.compiling import Array, helper, lean_kernel, packed
from aegis_gym.support.heap import sort_falling
from aegis_gym.world.arrays import WorldArrays
from aegis_gym.world.conditions import estimate_of, truth_of, world_task

_BUDGET_VALUE = 0.5
"""The value of a whole budget to another user, for a unit of weight. A user that is crowded out
loses its reward but keeps its budget; one's own budget is the critic's to value."""


class _Room(NamedTuple):
    """All but the last have an entry for each user."""

    risk: Array
    gain: Array
    """What its request earns beyond a rejection, if it is granted."""
    worth: Array
    """That gain, less the value of the budget that it spends."""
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
    world: WorldArrays,
    state: State,
    env: int,
    requests: Array,
    cost_weight: float,
    room: _Room,
    differences: Array,
) -> None:
    """Fill in `room` for each request that is within budget. A task on its device harms nobody."""
    slot, backlogs = state.slot[env], state.backlog_cycles[env]
    for user in range(constants.n_users):
        option, room.server[user] = request_of(requests, user), -1
        if option.place == REJECTED or not world.active[env, slot, user]:
            continue
        where = constants, world, env, slot, user, server_of(option.place)
        predicted = world_task(*where, estimate_of(world, env, slot), backlogs)
        risk = room.risk[user] = task_risk(constants, predicted, option)
        over = over_budget(risk, state.budget[env, user], constants.risk_sensitivity[user])
        if constants.enforce_budget and over:
            continue
        task = world_task(*where, truth_of(world, env, slot), backlogs)
        delay_s, energy_j = delay_and_energy(constants, task, option)
        outcome = delay_s, risk, constants.accuracy[option.variant], energy_j
        gain = reward_of(constants, task.weight, task.deadline_s, *outcome) - cost_weight * risk
        gain -= rejection_reward(constants, task.weight, task.deadline_s)
        spent = constants.enforce_budget * constants.eta[user] * risk / constants.max_budget[user]
        room.gain[user], room.worth[user] = gain, gain - _BUDGET_VALUE * task.weight * spent
        if option.place == DEVICE:
            differences[user] = gain
        else:
            room.server[user] = option.place - FIRST_SERVER


@helper
def _worth_granted(
    constants: Constants, server: int, requests: Array, queue: Array, absent: int, room: _Room
) -> float:
    """What repair goes on to grant to the users of `queue`, without the user `absent`."""
    total, least_hz = 0.0, (constants.bandwidth_levels_hz[0], constants.compute_levels_hz[0])
    for k in range(queue.size - 1, -1, -1):
        if not has_room(constants, room.used_hz, server, *least_hz):
            break
        amounts_hz = requests[queue[k], BANDWIDTH_HZ], requests[queue[k], COMPUTE_HZ]
        if queue[k] != absent and admit(constants, room.used_hz, server, *amounts_hz):
            total += room.worth[queue[k]]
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
def _settle_server(
    constants: Constants, server: int, requests: Array, room: _Room, differences: Array
) -> None:
    """Repair grants all requests up to the first that does not fit, with or without any one user.
    So only the rest is replayed, and only once for all early users who ask for the same amounts.
    The work then grows with the number of users, and not with its square."""
    queue, used_hz, count = room.queue, room.used_hz[server], 0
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
    early, late, by_early_hz = queue[n_late:count], queue[:n_late], (used_hz[0], used_hz[1])
    with_all = _worth_granted(constants, server, requests, late, constants.n_users, room)
    for k in range(early.size - 1, -1, -1):
        user = early[k]
        alike = _first_alike(requests, early, user)
        if alike == user:
            used_hz[BANDWIDTH] = by_early_hz[BANDWIDTH] - requests[user, BANDWIDTH_HZ]
            used_hz[COMPUTE] = by_early_hz[COMPUTE] - requests[user, COMPUTE_HZ]
            without = _worth_granted(constants, server, requests, late, user, room)
            room.harm[user] = without - with_all
        differences[user] = room.gain[user] - room.harm[alike]
    bandwidth_hz, compute_hz = by_early_hz
    for k in range(late.size - 1, -1, -1):
        user = late[k]
        used_hz[BANDWIDTH], used_hz[COMPUTE] = bandwidth_hz, compute_hz
        amounts_hz = requests[user, BANDWIDTH_HZ], requests[user, COMPUTE_HZ]
        if has_room(constants, room.used_hz, server, *amounts_hz):
            with_all -= room.worth[user]  # It is now the worth of those after this user.
            without = _worth_granted(constants, server, requests, late[:k], user, room)
            differences[user] = room.gain[user] - (without - with_all)
            bandwidth_hz, compute_hz = bandwidth_hz + amounts_hz[0], compute_hz + amounts_hz[1]


@lean_kernel
def _fill(
    constants: Constants,
    world: WorldArrays,
    state: State,
    requests: Array,
    cost_weight: float,
    room: _Room,
    differences: Array,
) -> None:
    for env in range(len(requests)):
        own = requests[env]
        _judge_requests(constants, world, state, env, own, cost_weight, room, differences[env])
        for server in range(constants.n_servers):
            _settle_server(constants, server, own, room, differences[env])


class DifferenceRewards:
    """`cost_weight` times a granted task's risk is taken off its reward."""

    def __init__(self, n_users: int, n_servers: int, cost_weight: float = 0.0) -> None:
        numbers, users = np.zeros((5, n_users)), np.zeros((3, n_users), np.int64)
        self._room = packed(_Room._make([*numbers, *users, np.zeros((n_servers, 2))]))
        self._cost_weight = float(cost_weight)

    def __call__(self, simulator: Simulator, requests: Array) -> Array:
        """For requests on the levels, before the simulator plays them."""
        differences = np.zeros(requests.shape[:2])
        held = simulator.constants, simulator.worlds, simulator.state
        _fill(*held, requests, self._cost_weight, self._room, differences)
        return differences
