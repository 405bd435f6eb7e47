"""What an agent sees of the next task: an entry for each option that it is shown, then facts.

With offloading, the options shown are those of the device, all of the first server, and for each
variant a small and a large one at each other server. Facts on the device and on each server that
is shown then come before the `FACTS`.
"""

import math

import numpy as np

from aegis_gym.encoding import observations as layout
from aegis_gym.encoding.options import (
    OptionArrays,
    delays_to_risks,
    fill_device_delays,
    fill_server_delays,
)
from aegis_gym.encoding.tasks.queue import (
    DEMAND,
    NOBODY,
    SHOWN_SERVERS,
    WEIGHTED_DEMAND,
    Queue,
    answer,
    has_places,
    line_up,
    next_user,
    reference_delay_s,
    risk_limit,
)
from aegis_gym.model.constants import DEVICE, FIRST_SERVER, Constants
from aegis_gym.model.rules import (
    BANDWIDTH,
    COMPUTE,
    Option,
    budget_after,
    fits,
    has_room,
    task_risk,
)
from aegis_gym.support.compiling import Array, helper, lean_kernel

CLOSED = -1.0
"""In the observation, an option that is over budget, no longer fits or does not exist."""
FACTS = 22
"""The last entries of every observation."""
WAITING_FACT, GATE_FACT = 15, 21
DEVICE_FACTS, SERVER_FACTS = 2, 7
OFFLOADING_FACTS = DEVICE_FACTS + SHOWN_SERVERS * SERVER_FACTS
PAIRS_AT_OTHER_SERVERS = 2
LIMIT = 5.0
"""Facts are clipped to this size."""


@helper
def _entry(risk: float, is_open: bool) -> float:
    return 1 - 1.5 * risk if is_open else CLOSED


@helper
def _describe_device(
    constants: Constants, seen: Array, queue: Queue, env: int, user: int, entries: Array
) -> None:
    risks = queue.risks[env, : entries.size * constants.has_device]
    task = layout.observed_task(constants, seen, user, 0)
    fill_device_delays(constants, task, risks, risks[:0])
    delays_to_risks(constants, task, risks)
    for variant in range(risks.size):
        entries[variant] = _entry(
            risks[variant], risks[variant] <= risk_limit(constants, seen, user)
        )


@helper
def _describe_server(
    constants: Constants,
    seen: Array,
    queue: Queue,
    env: int,
    user: int,
    server: int,
    entries: Array,
) -> None:
    """Write an entry for each of the server's options."""
    risks, used_hz = queue.risks[env], queue.used_hz[env, server]
    task, limit = (
        layout.observed_task(constants, seen, user, server),
        risk_limit(constants, seen, user),
    )
    fill_server_delays(constants, task, risks, risks[:0])
    delays_to_risks(constants, task, risks)
    bandwidths_hz, computes_hz = constants.bandwidth_levels_hz, constants.compute_levels_hz
    total_bandwidth_hz = constants.server_bandwidth_hz[server]
    total_compute_hz, k = constants.server_compute_hz[server], np.uint64(0)
    for _variant in range(constants.accuracy.size):
        for i in range(bandwidths_hz.size):
            has_bandwidth = fits(used_hz[BANDWIDTH], bandwidths_hz[i], total_bandwidth_hz)
            for j in range(computes_hz.size):
                room = has_bandwidth & fits(used_hz[COMPUTE], computes_hz[j], total_compute_hz)
                entries[k] = _entry(risks[k], room & (risks[k] <= limit))
                k += np.uint64(1)


@helper
def _describe_other_server(
    constants: Constants,
    seen: Array,
    queue: Queue,
    env: int,
    user: int,
    server: int,
    entries: Array,
) -> None:
    """For each variant, the levels that are a third of the way up, and the highest ones."""
    bandwidths_hz, computes_hz = constants.bandwidth_levels_hz, constants.compute_levels_hz
    task, limit = (
        layout.observed_task(constants, seen, user, server),
        risk_limit(constants, seen, user),
    )
    for k in range(entries.size):
        variant, is_large = divmod(k, PAIRS_AT_OTHER_SERVERS)
        bandwidth_hz = bandwidths_hz[-1 if is_large else (bandwidths_hz.size - 1) // 3]
        compute_hz = computes_hz[-1 if is_large else (computes_hz.size - 1) // 3]
        if has_room(constants, queue.used_hz[env], server, bandwidth_hz, compute_hz):
            option = Option(FIRST_SERVER + server, variant, bandwidth_hz, compute_hz)
            risk = task_risk(constants, task, option)
            entries[k] = _entry(risk, risk <= limit)


@helper
def _left_hz(constants: Constants, queue: Queue, env: int, server: int) -> tuple[float, float]:
    used_hz = queue.used_hz[env, server]
    return (
        max(constants.server_bandwidth_hz[server] - used_hz[BANDWIDTH], 0.0),
        max(constants.server_compute_hz[server] - used_hz[COMPUTE], 0.0),
    )


@helper
def _offloading_facts(
    constants: Constants, seen: Array, queue: Queue, env: int, user: int, facts: Array
) -> None:
    task = layout.observed_task(constants, seen, user, 0)
    if constants.has_device:
        facts[0] = 0.5 * math.log(task.cycles / (task.device_hz * task.deadline_s)) - 1
    facts[1] = 2 * constants.energy_price_per_j * constants.device_power_w * task.deadline_s - 1
    backlogs = layout.offloading_parts(constants.n_users, constants.n_servers).backlogs
    for rank in range(min(SHOWN_SERVERS, constants.n_servers)):
        server, own = queue.servers[env, user, rank], facts[DEVICE_FACTS + rank * SERVER_FACTS :]
        bandwidth_hz, compute_hz = _left_hz(constants, queue, env, server)
        own[0] = 1.0
        own[1] = math.log(reference_delay_s(constants, seen, user, server) / task.deadline_s)
        own[2] = 4 * layout.observed_task(constants, seen, user, server).queue_s - 1
        own[3] = 4 * seen[backlogs + server] if constants.has_offloading else 0.0
        own[4] = 2 * bandwidth_hz / constants.server_bandwidth_hz[server] - 1
        own[5] = 2 * compute_hz / constants.server_compute_hz[server] - 1
        own[6] = math.log1p(max(queue.server_demand[env, server], 0.0)) - 1


@helper
def _task_facts(constants: Constants, seen: Array, user: int, facts: Array) -> None:
    row, gate = seen[user * layout.ROW :], seen[layout.GATE] > 0
    budget, full = np.float64(row[layout.BUDGET]), constants.max_budget[user]
    refill = budget_after(constants, user, 0.0, 0.0, gate, np.float64(seen[layout.SMOOTHED_RISK]))
    top_bandwidth_hz = constants.bandwidth_levels_hz[-1]
    top_compute_hz = constants.compute_levels_hz[-1]
    facts[0] = math.log2(row[layout.WEIGHT])
    facts[1] = 2 * min(budget, 3.0) - 1
    facts[2] = 2 * budget / full - 1
    facts[3] = constants.eta[user] / full
    facts[4] = 10 * (refill / full)
    facts[5] = row[layout.GAIN]
    facts[6] = 2 * row[layout.REFERENCE_RISK] - 1
    per_second = 1 / np.float64(row[layout.DEADLINE])
    facts[7] = row[layout.DATA] * layout.DATA_UNIT_BITS * per_second / top_bandwidth_hz - 1
    facts[8] = 10 * row[layout.CYCLES] * layout.CYCLES_UNIT * per_second / top_compute_hz - 1
    facts[9] = 2 * seen[layout.QUEUE] * per_second - 1
    facts[10] = math.tanh(4.0 * row[layout.STREAK])


def budget_facts(views: Array) -> tuple[Array, Array, Array]:
    """From task observations: the weight, the share of the budget that is left, and the share that
    one unit of risk spends."""
    facts = views[..., -FACTS:]
    return 2 ** facts[..., 0], (facts[..., 2] + 1) / 2, facts[..., 3]


@helper
def _slot_facts(
    constants: Constants, seen: Array, queue: Queue, env: int, server: int, facts: Array
) -> None:
    others = max(queue.waiting[env] - 1, 0)
    demand, weighted = queue.demand[env, others, DEMAND], queue.demand[env, others, WEIGHTED_DEMAND]
    left_hz = _left_hz(constants, queue, env, server)
    totals_hz = constants.server_bandwidth_hz[server], constants.server_compute_hz[server]
    tops_hz = constants.bandwidth_levels_hz[-1], constants.compute_levels_hz[-1]
    for k in (BANDWIDTH, COMPUTE):
        facts[11 + k] = 2 * left_hz[k] / totals_hz[k] - 1
        facts[13 + k] = math.log(
            (2 * left_hz[k] / tops_hz[k] + 0.5) / (demand / constants.n_servers + 0.5)
        )
    facts[WAITING_FACT] = math.log1p(others) - 1
    facts[16] = math.log1p(demand) - 1
    facts[17] = math.log1p(weighted) - 1
    facts[18] = math.log2((weighted + 1e-3) / (demand + 1e-3))
    facts[19] = 4 * seen[layout.QUEUE] - 1
    facts[20] = 5 * (seen[layout.SMOOTHED_RISK] - constants.gate_threshold)
    facts[GATE_FACT] = 2 * seen[layout.GATE] - 1


@helper
def describe(constants: Constants, seen: Array, queue: Queue, env: int, view: Array) -> None:
    """Write the observation of the next task. With no task, every option is closed."""
    user, server, n_variants = next_user(queue, env), 0, constants.accuracy.size
    n_entries = view.size - FACTS - OFFLOADING_FACTS * has_places(queue)
    entries, facts = view[:n_entries], view[n_entries:]
    for k in range(view.size):
        view[k] = CLOSED if k < n_entries else 0.0
    if user != NOBODY:
        server, start = queue.servers[env, user, 0], n_variants * has_places(queue)
        _describe_server(constants, seen, queue, env, user, server, entries[start:])
        _task_facts(constants, seen, user, facts[facts.size - FACTS :])
        if has_places(queue):
            _describe_device(constants, seen, queue, env, user, entries[:start])
            start, size = start + queue.risks.shape[1], n_variants * PAIRS_AT_OTHER_SERVERS
            for rank in range(1, min(SHOWN_SERVERS, constants.n_servers)):
                own, other = entries[start : start + size], queue.servers[env, user, rank]
                _describe_other_server(constants, seen, queue, env, user, other, own)
                start += size
            _offloading_facts(constants, seen, queue, env, user, facts)
    _slot_facts(constants, seen, queue, env, server, facts[facts.size - FACTS :])
    for k in range(facts.size):
        facts[k] = min(max(facts[k], -LIMIT), LIMIT)


@lean_kernel
def fill_open_options(constants: Constants, seen: Array, queue: Queue, entries: Array) -> None:
    """For the next task of each queue, write the entry of every option at every place that it is
    shown, over (environments, places, variants x levels) that are all `CLOSED`."""
    for env in range(len(seen)):
        user = next_user(queue, env)
        if user == NOBODY:
            continue
        on_device = entries[env, DEVICE, : constants.accuracy.size]
        _describe_device(constants, seen[env], queue, env, user, on_device)
        for rank in range(min(SHOWN_SERVERS, constants.n_servers)):
            server, own = queue.servers[env, user, rank], entries[env, FIRST_SERVER + rank]
            _describe_server(constants, seen[env], queue, env, user, server, own)


@lean_kernel
def open_queues(
    constants: Constants, safest: OptionArrays, seen: Array, queue: Queue, views: Array
) -> None:
    """Line up a batch of slots, and describe the first task of each."""
    for env in range(len(seen)):
        line_up(constants, safest, seen[env], queue, env)
        describe(constants, seen[env], queue, env, views[env])


@lean_kernel
def answer_queues(
    constants: Constants, seen: Array, queue: Queue, entries: Array, views: Array
) -> None:
    """Settle the next task of each queue that has one, and describe the task after it."""
    for env in range(len(seen)):
        if queue.waiting[env]:
            answer(constants, seen[env], queue, env, entries[env])
            describe(constants, seen[env], queue, env, views[env])
