"""The facts that follow the marks in a task's observation. Each is scaled to lie near 0."""

import math
from typing import Any, NamedTuple

import numpy as np

from aegis_gym.encoding import observations as layout
from aegis_gym.encoding.marks import SHOWN_SERVERS, reference_delay_s
from aegis_gym.forms.tasks.queue import DEMAND, WEIGHTED_DEMAND, Queue
from aegis_gym.model.capacity import BANDWIDTH, COMPUTE
from aegis_gym.model.constants import Constants
from aegis_gym.model.rules import budget_after
from aegis_gym.support.compiling import Array, helper

LIMIT = 5.0
"""Facts are clipped to this size."""


class DeviceFacts(NamedTuple):
    log_delay: float
    energy_cost: float


class ServerFacts(NamedTuple):
    exists: float
    log_reference_delay: float
    queue: float
    backlog: float
    bandwidth_left: float
    compute_left: float
    log_demand: float


class TaskFacts(NamedTuple):
    log_weight: Any
    budget: Any
    budget_share: Any
    spent_per_risk: Any
    refill: Any
    gain: Any
    reference_risk: Any
    bandwidth_need: Any
    compute_need: Any
    queue_over_deadline: Any
    failure_streak: Any


class SlotFacts(NamedTuple):
    bandwidth_left: Any
    compute_left: Any
    log_bandwidth_for_demand: Any
    log_compute_for_demand: Any
    log_waiting: Any
    log_demand: Any
    log_weighted_demand: Any
    log_mean_weight: Any
    queue: Any
    smoothed_risk: Any
    gate: Any


N_DEVICE_FACTS, N_SERVER_FACTS = len(DeviceFacts._fields), len(ServerFacts._fields)
N_TASK_FACTS, N_SLOT_FACTS = len(TaskFacts._fields), len(SlotFacts._fields)
N_FACTS = N_TASK_FACTS + N_SLOT_FACTS
N_OFFLOADING_FACTS = N_DEVICE_FACTS + SHOWN_SERVERS * N_SERVER_FACTS


def facts_in(views: Array) -> tuple[TaskFacts, SlotFacts]:
    """Views of the last entries of a task's observation, or of a batch of those."""
    facts = [views[..., k] for k in range(-N_FACTS, 0)]
    return TaskFacts(*facts[:N_TASK_FACTS]), SlotFacts(*facts[N_TASK_FACTS:])


@helper
def _left_hz(constants: Constants, used_hz: Array, server: int) -> tuple[float, float]:
    return (
        max(constants.server_bandwidth_hz[server] - used_hz[server, BANDWIDTH], 0.0),
        max(constants.server_compute_hz[server] - used_hz[server, COMPUTE], 0.0),
    )


@helper
def device_facts(constants: Constants, seen: Array, user: int) -> DeviceFacts:
    task = layout.observed_task(constants, seen, user, 0)
    log_delay = 0.5 * math.log(task.cycles / (task.device_hz * task.deadline_s)) - 1
    most_energy_cost = constants.energy_price_per_j * constants.device_power_w * task.deadline_s
    return DeviceFacts(log_delay if constants.has_device else 0.0, 2 * most_energy_cost - 1)


@helper
def server_facts(
    constants: Constants, seen: Array, queue: Queue, env: int, user: int, server: int
) -> ServerFacts:
    task = layout.observed_task(constants, seen, user, server)
    bandwidth_hz, compute_hz = _left_hz(constants, queue.used_hz[env], server)
    delay_s = reference_delay_s(constants, seen, user, server)
    return ServerFacts(
        exists=1.0,
        log_reference_delay=math.log(delay_s / task.deadline_s),
        queue=4 * task.queue_s - 1,
        backlog=4 * layout.observed_backlog_s(constants, seen, server),
        bandwidth_left=2 * bandwidth_hz / constants.server_bandwidth_hz[server] - 1,
        compute_left=2 * compute_hz / constants.server_compute_hz[server] - 1,
        log_demand=math.log1p(max(queue.server_demand[env, server], 0.0)) - 1,
    )


@helper
def task_facts(constants: Constants, seen: Array, user: int) -> TaskFacts:
    own = layout.user_fields(seen, user)
    shared = layout.shared_fields(seen)
    budget = np.float64(own.budget)
    full = constants.max_budget[user]
    smoothed_risk = np.float64(shared.smoothed_risk)
    refill_if_empty = budget_after(constants, user, 0.0, 0.0, shared.gate > 0, smoothed_risk)
    per_second = 1 / np.float64(own.deadline_s)
    needed_bps = own.data * layout.DATA_UNIT_BITS * per_second
    needed_hz = own.cycles * layout.CYCLES_UNIT * per_second
    return TaskFacts(
        log_weight=np.float64(math.log2(own.weight)),
        budget=2 * min(budget, 3.0) - 1,
        budget_share=2 * budget / full - 1,
        spent_per_risk=constants.eta[user] / full,
        refill=10 * (refill_if_empty / full),
        gain=np.float64(own.gain),
        reference_risk=2.0 * own.reference_risk - 1,
        bandwidth_need=needed_bps / constants.bandwidth_levels_hz[-1] - 1,
        compute_need=10 * needed_hz / constants.compute_levels_hz[-1] - 1,
        queue_over_deadline=2.0 * shared.queue_s * per_second - 1,
        failure_streak=math.tanh(4.0 * own.streak),
    )


@helper
def slot_facts(constants: Constants, seen: Array, queue: Queue, env: int, server: int) -> SlotFacts:
    """The demand is that of the tasks that wait after this one."""
    shared = layout.shared_fields(seen)
    others = max(queue.waiting[env] - 1, 0)
    demand = queue.demand[env, others, DEMAND]
    weighted = queue.demand[env, others, WEIGHTED_DEMAND]
    bandwidth_hz, compute_hz = _left_hz(constants, queue.used_hz[env], server)
    at_a_server = demand / constants.n_servers + 0.5
    bandwidth_halves = 2 * bandwidth_hz / constants.bandwidth_levels_hz[-1] + 0.5
    compute_halves = 2 * compute_hz / constants.compute_levels_hz[-1] + 0.5
    return SlotFacts(
        bandwidth_left=2 * bandwidth_hz / constants.server_bandwidth_hz[server] - 1,
        compute_left=2 * compute_hz / constants.server_compute_hz[server] - 1,
        log_bandwidth_for_demand=math.log(bandwidth_halves / at_a_server),
        log_compute_for_demand=math.log(compute_halves / at_a_server),
        log_waiting=math.log1p(others) - 1,
        log_demand=math.log1p(demand) - 1,
        log_weighted_demand=math.log1p(weighted) - 1,
        log_mean_weight=math.log2((weighted + 1e-3) / (demand + 1e-3)),
        queue=4.0 * shared.queue_s - 1,
        smoothed_risk=5 * (shared.smoothed_risk - constants.gate_threshold),
        gate=2.0 * shared.gate - 1,
    )
