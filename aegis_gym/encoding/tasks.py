"""A slot as a queue of single tasks: their order, what an agent sees of each, and its answer.

All of it is computed from the slot's observation, so it can tell nothing of the true channel or
load, nor of how the slot's earlier tasks fare.
"""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Discrete

from aegis_gym.encoding import observations as layout
from aegis_gym.encoding.actions import amount_of_entry, checked_action, share_of_entry
from aegis_gym.encoding.candidates import Choices, fill_risks
from aegis_gym.encoding.interfaces import checked_choice
from aegis_gym.model.constants import Constants, budget_after, fits, task_risk
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, helper, lean_kernel
from aegis_gym.support.heap import heapify, pop

TaskActions = Literal["discrete", "box"]
CLOSED = -1.0
"""In the observation, a pair of levels that is over budget or no longer fits."""
FACTS = 22
"""The entries after those of the pairs. The last is the gate."""
LIMIT = 5.0
NOBODY = -1


class Offer(NamedTuple):
    """What a task can be given."""

    bandwidth_hz: Array
    compute_hz: Array
    """For each choice."""
    most_bandwidth_hz: float
    most_compute_hz: float
    """The most that an action can ask for and get; 0 if not even the lowest level fits."""


class Queue(NamedTuple):
    """The first axis is the environment."""

    users: Array
    """Who waits, the next one last."""
    waiting: Array
    """How many do."""
    used_hz: Array
    """Bandwidth and compute granted so far."""
    ahead: Array
    """At k, the sums of 1 - reference risk, and of weight times that, over the first k `users`."""
    action: Array
    """The slot's joint action so far."""
    keys: Array
    risks: Array
    """Room to work in."""


def blank_queue(num_envs: int, n_users: int, n_choices: int) -> Queue:
    return Queue(
        users=np.zeros((num_envs, n_users), np.int64),
        waiting=np.zeros(num_envs, np.int64),
        used_hz=np.zeros((num_envs, 2)),
        ahead=np.zeros((num_envs, n_users + 1, 2)),
        action=np.zeros((num_envs, 2 * n_users)),
        keys=np.zeros((num_envs, n_users)),
        risks=np.zeros((num_envs, n_choices)),
    )


def task_space(pairs: int) -> Box:
    high = np.array([1.0] * pairs + [LIMIT] * (FACTS - 1) + [1.0], np.float32)
    return Box(-high, high)


class TaskCoding:
    """The spaces of the task-by-task form, and the way from its actions to pairs of entries."""

    def __init__(self, scenario: Scenario, actions: TaskActions) -> None:
        if actions not in ("discrete", "box"):
            raise ValueError(f'actions must be "discrete" or "box", got {actions!r}')
        self.scenario, self.actions, self.choices = scenario, actions, Choices(scenario)
        self.discrete = actions == "discrete"
        model, menu, pairs = self.choices.model, self.choices.menu, self.choices.count - 1
        most = [model.total_bandwidth_hz, model.total_compute_hz]
        if self.discrete or not model.continuous:
            most = [float(hz[hz <= total].max()) for hz, total in zip(menu[:2], most, strict=True)]
        self.offer = Offer(menu.bandwidth_hz, menu.compute_hz, *most)
        self.observation_space = task_space(pairs)
        self.action_space = Discrete(pairs + 1) if self.discrete else Box(-1.0, 1.0, (2,))

    def __reduce__(self) -> tuple[Any, ...]:
        return TaskCoding, (self.scenario, self.actions)

    def entries(self, action: Any, leading: tuple[int, ...]) -> Array:
        """Checked actions of the shape `leading`, as a row of two entries for each."""
        if not self.discrete:
            return checked_action(action, (*leading, 2), "bandwidth and compute").reshape(-1, 2)
        table = self.choices.exact_entries
        if not leading and type(action) in (int, np.int64) and 0 <= action < len(table):
            return table[action : action + 1]
        return table[checked_choice(action, leading, len(table)).reshape(-1)]

    def masks(self, observations: Array) -> Array:
        """Which discrete actions are open; rejection always is."""
        if not self.discrete:
            raise ValueError('action masks need actions="discrete"')
        pairs = observations[..., :-FACTS] > CLOSED
        return np.concatenate([np.ones_like(pairs[..., :1]), pairs], axis=-1)


@helper
def _risk_limit(model: Constants, seen: Array, user: int) -> float:
    return np.float64(seen[user * layout.ROW + layout.BUDGET]) if model.enforce_budget else 1.0


@helper
def _has_room(model: Constants, used_hz: Array, bandwidth_hz: float, compute_hz: float) -> bool:
    return fits(used_hz[0], bandwidth_hz, model.total_bandwidth_hz) & fits(
        used_hz[1], compute_hz, model.total_compute_hz
    )


@helper
def next_user(queue: Queue, env: int) -> int:
    return queue.users[env, queue.waiting[env] - 1] if queue.waiting[env] else NOBODY


@helper
def line_up(model: Constants, offer: Offer, seen: Array, queue: Queue, env: int) -> None:
    """Queue the tasks that have any choice within budget, by rising reference risk."""
    users, keys, ahead, count = queue.users[env], queue.keys[env], queue.ahead[env], 0
    for user in range(users.size):
        queue.action[env, 2 * user] = queue.action[env, 2 * user + 1] = -1.0
        keys[user] = seen[user * layout.ROW + layout.REFERENCE_RISK]
        if seen[user * layout.ROW + layout.ACTIVE] and min(offer[2], offer[3]) > 0:
            task = layout.observed_task(model, seen, user)
            least = task_risk(task, offer.most_bandwidth_hz, offer.most_compute_hz)
            users[count] = user
            count += least <= _risk_limit(model, seen, user)
    heapify(users, keys, count)
    for left in range(count, 0, -1):
        pop(users, keys, left)
    for k in range(count):
        promise = 1 - keys[users[k]]
        ahead[k + 1, 0] = ahead[k, 0] + promise
        ahead[k + 1, 1] = ahead[k, 1] + promise * seen[users[k] * layout.ROW + layout.WEIGHT]
    queue.waiting[env] = count
    queue.used_hz[env, 0] = queue.used_hz[env, 1] = 0.0


@helper
def _describe_task(model: Constants, offer: Offer, seen: Array, user: int, facts: Array) -> None:
    row, gate = seen[user * layout.ROW :], seen[layout.GATE] > 0
    budget, full = np.float64(row[layout.BUDGET]), model.max_budget[user]
    facts[0] = math.log2(row[layout.WEIGHT])
    facts[1] = 2 * min(budget, 3.0) - 1
    facts[2] = 2 * budget / full - 1
    facts[3] = model.eta[user] / full
    facts[4] = 10 * (budget_after(model, user, 0.0, 0.0, gate) / full)
    facts[5] = row[layout.GAIN]
    facts[6] = 2 * row[layout.REFERENCE_RISK] - 1
    per_second = 1 / np.float64(row[layout.DEADLINE])
    facts[7] = row[layout.DATA] * layout.DATA_UNIT_BITS * per_second / offer.bandwidth_hz[-1] - 1
    facts[8] = 10 * row[layout.CYCLES] * layout.CYCLES_UNIT * per_second / offer.compute_hz[-1] - 1
    facts[9] = 2 * seen[layout.QUEUE] * per_second - 1
    facts[10] = math.tanh(4.0 * row[layout.STREAK])


@helper
def _describe_slot(
    model: Constants, offer: Offer, seen: Array, queue: Queue, env: int, facts: Array
) -> None:
    others = max(queue.waiting[env] - 1, 0)
    promise, worth = queue.ahead[env, others, 0], queue.ahead[env, others, 1]
    totals = model.total_bandwidth_hz, model.total_compute_hz
    tops = offer.bandwidth_hz[-1], offer.compute_hz[-1]
    for k in range(2):
        left_hz = max(totals[k] - queue.used_hz[env, k], 0.0)
        facts[11 + k] = 2 * left_hz / totals[k] - 1
        facts[13 + k] = math.log((2 * left_hz / tops[k] + 0.5) / (promise + 0.5))
    facts[15] = math.log1p(others) - 1
    facts[16] = math.log1p(promise) - 1
    facts[17] = math.log1p(worth) - 1
    facts[18] = math.log2((worth + 1e-3) / (promise + 1e-3))
    facts[19] = 4 * seen[layout.QUEUE] - 1
    facts[20] = 5 * (seen[layout.SMOOTHED_RISK] - model.gate_threshold)
    facts[21] = 2 * seen[layout.GATE] - 1


@helper
def describe(
    model: Constants, offer: Offer, seen: Array, queue: Queue, env: int, view: Array
) -> None:
    """Write the observation of the next task. With none, every pair is closed."""
    user, risks, facts = next_user(queue, env), queue.risks[env], view[view.size - FACTS :]
    for k in range(view.size):
        view[k] = CLOSED if k < risks.size - 1 else 0.0
    if user != NOBODY:
        fill_risks(model, layout.observed_task(model, seen, user), risks)
        limit, used_hz = _risk_limit(model, seen, user), queue.used_hz[env]
        for k in range(1, risks.size):
            room = _has_room(model, used_hz, offer.bandwidth_hz[k], offer.compute_hz[k])
            view[k - 1] = 1 - 1.5 * risks[k] if room & (risks[k] <= limit) else CLOSED
        _describe_task(model, offer, seen, user, facts)
    _describe_slot(model, offer, seen, queue, env, facts)
    for k in range(FACTS):
        facts[k] = min(max(facts[k], -LIMIT), LIMIT)


@helper
def answer(
    model: Constants, seen: Array, queue: Queue, env: int, entries: Array
) -> tuple[float, float, bool]:
    """Settle the next task: the bandwidth and compute that it gets, and whether it asked for more
    than the budget or the capacities allow, and so gets none."""
    user, used_hz = next_user(queue, env), queue.used_hz[env]
    queue.waiting[env] -= 1
    if model.continuous:
        bandwidth_hz = share_of_entry(entries[0]) * model.total_bandwidth_hz
        compute_hz = share_of_entry(entries[1]) * model.total_compute_hz
    else:
        bandwidth_hz = amount_of_entry(entries[0], model.bandwidth_levels_hz)
        compute_hz = amount_of_entry(entries[1], model.compute_levels_hz)
    if min(bandwidth_hz, compute_hz) == 0:
        return 0.0, 0.0, False
    risk = task_risk(layout.observed_task(model, seen, user), bandwidth_hz, compute_hz)
    if risk > _risk_limit(model, seen, user):
        return 0.0, 0.0, True
    if not _has_room(model, used_hz, bandwidth_hz, compute_hz):
        return 0.0, 0.0, True
    used_hz[0] += bandwidth_hz
    used_hz[1] += compute_hz
    queue.action[env, 2 * user], queue.action[env, 2 * user + 1] = entries[0], entries[1]
    return bandwidth_hz, compute_hz, False


@lean_kernel
def open_queues(model: Constants, offer: Offer, seen: Array, queue: Queue, views: Array) -> None:
    """Line up a batch of slots, and describe the first task of each."""
    for env in range(len(seen)):
        line_up(model, offer, seen[env], queue, env)
        describe(model, offer, seen[env], queue, env, views[env])


@lean_kernel
def answer_queues(
    model: Constants, offer: Offer, seen: Array, queue: Queue, entries: Array, views: Array
) -> None:
    """Settle the next task of each queue that has one, and describe the task after it."""
    for env in range(len(seen)):
        if queue.waiting[env]:
            answer(model, seen[env], queue, env, entries[env])
            describe(model, offer, seen[env], queue, env, views[env])
