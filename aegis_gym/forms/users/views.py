"""A user's view: a mark for each option that it is shown, then `ServerFacts` for each server that
it is shown, and then its own `UserFacts`. Each fact is scaled to lie near 0.

With offloading, the marks are those of the device's variants and of three servers' options, whether
or not these places exist. In the paper's model they are those of its one server.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from aegis_gym.encoding import observations as layout
from aegis_gym.encoding.marks import (
    CLOSED,
    RISK_SCALE,
    SHOWN_SERVERS,
    mark_device,
    mark_server,
    rank_servers,
    write_facts,
)
from aegis_gym.forms.users.broadcast import (
    BANDWIDTH_ASKED,
    BANDWIDTH_PRICE,
    COMPUTE_ASKED,
    COMPUTE_PRICE,
    SMOOTHED_RISK,
    price_units,
)
from aegis_gym.model.constants import Constants
from aegis_gym.model.equations import gate_is_open
from aegis_gym.support.compiling import Array, any_int, helper, lean_kernel
from aegis_gym.support.threads import enrol, take

LIMIT = 100.0
"""Facts are clipped to this size. It is so wide that a view keeps all of a task."""
DATA_UNIT_BITS = 4e6
CYCLES_UNIT = 5e8
DEADLINE_UNIT_S = 0.5
DEVICE_UNIT_HZ = 1e8
SECONDS_SCALE = 4.0
PRICE_SCALE = 4.0


class ServerFacts(NamedTuple):
    exists: Any
    gain: Any
    queue: Any
    backlog: Any
    bandwidth_price: Any
    compute_price: Any
    bandwidth_asked: Any
    compute_asked: Any
    log_bandwidth: Any
    log_compute: Any


class UserFacts(NamedTuple):
    has_task: Any
    log_data: Any
    log_cycles: Any
    log_deadline: Any
    log_weight: Any
    budget: Any
    budget_share: Any
    failure_streak: Any
    log_device: Any
    smoothed_risk: Any
    gate: Any


N_SERVER_FACTS, N_USER_FACTS = len(ServerFacts._fields), len(UserFacts._fields)


def facts_in(views: Array, n_shown: int) -> tuple[ServerFacts, UserFacts]:
    """The facts of any batch of views. Those on servers end with an axis of the servers shown."""
    of_servers = views[..., -N_USER_FACTS - n_shown * N_SERVER_FACTS : -N_USER_FACTS]
    return (
        ServerFacts(*(of_servers[..., k::N_SERVER_FACTS] for k in range(N_SERVER_FACTS))),
        UserFacts(*(views[..., k] for k in range(-N_USER_FACTS, 0))),
    )


def risks_in(marks: Array) -> Array:
    """A closed option has more than 1."""
    return (1 - marks) / RISK_SCALE


def budgets_in(facts: UserFacts) -> Array:
    return np.expm1(facts.budget.astype(np.float64) / 3)


def deadlines_in(facts: UserFacts) -> Array:
    return np.exp(facts.log_deadline) * DEADLINE_UNIT_S


def queues_in(facts: ServerFacts) -> Array:
    """In seconds, with the backlog."""
    return (facts.queue + 1 + facts.backlog) / SECONDS_SCALE


def prices_in(
    facts: ServerFacts, constants: Constants, bandwidth_hz: float, compute_hz: float
) -> tuple[Array, Array]:
    """The posted cost of this much bandwidth, and that of this much compute."""
    units = price_units(constants, bandwidth_hz, compute_hz)
    return (
        facts.bandwidth_price * (units[0] / PRICE_SCALE),
        facts.compute_price * (units[1] / PRICE_SCALE),
    )


@helper
def _server_facts(
    constants: Constants, seen: Array, user: int, server: int, broadcast: Array
) -> ServerFacts:
    task = layout.observed_task(constants, seen, user, server)
    backlog_s = layout.observed_backlog_s(constants, seen, server)
    bandwidths = constants.server_bandwidth_hz[server] / constants.reference_bandwidth_hz
    computes = constants.server_compute_hz[server] / constants.reference_compute_hz
    return ServerFacts(
        exists=1.0,
        gain=layout.gain_feature(task.received_w / constants.transmit_power_w[user]),
        queue=SECONDS_SCALE * (task.queue_s - backlog_s) - 1,
        backlog=SECONDS_SCALE * backlog_s,
        bandwidth_price=PRICE_SCALE * broadcast[BANDWIDTH_PRICE],
        compute_price=PRICE_SCALE * broadcast[COMPUTE_PRICE],
        bandwidth_asked=broadcast[BANDWIDTH_ASKED] - 1,
        compute_asked=broadcast[COMPUTE_ASKED] - 1,
        log_bandwidth=math.log(bandwidths / 10),
        log_compute=math.log(computes / 10),
    )


@helper
def _user_facts(constants: Constants, seen: Array, user: int, smoothed_risk: float) -> UserFacts:
    own = layout.user_fields(seen, user)
    task = layout.observed_task(constants, seen, user, any_int(0))
    return UserFacts(
        has_task=2.0 * own.active - 1,
        log_data=math.log(task.data_bits / DATA_UNIT_BITS) if own.active else 0.0,
        log_cycles=math.log(task.cycles / CYCLES_UNIT) if own.active else 0.0,
        log_deadline=math.log(task.deadline_s / DEADLINE_UNIT_S) if own.active else 0.0,
        log_weight=math.log(task.weight),
        budget=3 * math.log1p(np.float64(own.budget)),
        budget_share=2 * own.budget / constants.max_budget[user] - 1,
        failure_streak=math.tanh(4.0 * own.streak),
        log_device=math.log(task.device_hz / DEVICE_UNIT_HZ) if constants.has_device else 0.0,
        smoothed_risk=5 * (smoothed_risk - constants.gate_threshold),
        gate=2.0 * gate_is_open(smoothed_risk, constants.gate_threshold) - 1,
    )


@helper
def marks_of(constants: Constants, n_shown: int, rank: int) -> slice:
    """Where the marks of one of the servers shown are. The device's come before them."""
    n_variants = constants.accuracy.size
    size = n_variants * constants.bandwidth_levels_hz.size * constants.compute_levels_hz.size
    first = n_variants * (n_shown == SHOWN_SERVERS) + rank * size
    return slice(first, first + size)


@helper
def first_fact_of(view: Array, n_shown: int, rank: int) -> int:
    return view.size - N_USER_FACTS - (n_shown - rank) * N_SERVER_FACTS


@helper
def _describe(
    constants: Constants,
    seen: Array,
    broadcast: Array,
    user: int,
    shown: Array,
    room: Array,
    view: Array,
) -> None:
    has_task = layout.user_fields(seen, user).active
    n_marks = first_fact_of(view, shown.size, 0)
    nothing_used_hz = room[:2]
    delays_s = room[2:]
    risks = room[2 + SHOWN_SERVERS :]
    view[:n_marks] = CLOSED
    view[n_marks:] = 0.0
    rank_servers(constants, seen, user, shown, delays_s)
    if has_task:
        mark_device(constants, seen, user, risks, view)
    for rank in range(min(shown.size, constants.n_servers)):
        server = shown[rank]
        marks = view[marks_of(constants, shown.size, rank)]
        if has_task:
            mark_server(constants, seen, user, server, nothing_used_hz, risks[: marks.size], marks)
        facts = _server_facts(constants, seen, user, server, broadcast[server])
        write_facts(facts, view, first_fact_of(view, shown.size, rank), LIMIT)
    own = _user_facts(constants, seen, user, broadcast[0, SMOOTHED_RISK])
    write_facts(own, view, view.size - N_USER_FACTS, LIMIT)


@helper
def _fill_mask(view: Array, mask: Array) -> None:
    """A rejection is always open."""
    mask[0] = True
    of_marks = mask[1:]
    for k in range(of_marks.size):
        of_marks[k] = view[k] > CLOSED


@lean_kernel
def describe_users(
    constants: Constants,
    seen: Array,
    broadcasts: Array,
    supply: Array,
    rooms: Array,
    shown: Array,
    views: Array,
    masks: Array,
) -> None:
    """Write each user's view, mask and servers, in all environments that this thread can take from
    `supply`. `rooms` has a row of zeros for each thread to work in."""
    thread = enrol(supply)
    while True:
        env, stop = take(supply, thread, len(seen), any_int(1))
        if env == stop:
            return
        for user in range(constants.n_users):
            view = views[env, user]
            _describe(
                constants, seen[env], broadcasts[env], user, shown[env, user], rooms[thread], view
            )
            _fill_mask(view, masks[env, user])
