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
from aegis_gym.encoding.options import (
    OptionArrays,
    fill_device_delays,
    fill_server_delays,
    option_at,
)
from aegis_gym.forms.users.broadcast import (
    BANDWIDTH_ASKED,
    BANDWIDTH_PRICE,
    COMPUTE_ASKED,
    COMPUTE_PRICE,
    SMOOTHED_RISK,
    posted_cost,
    price_units,
)
from aegis_gym.model.constants import Constants
from aegis_gym.model.equations import gate_is_open
from aegis_gym.model.rules import ServiceQuality, expected_reward, rejection_reward
from aegis_gym.model.tasks import Task
from aegis_gym.support.compiling import Array, any_int, helper, lean_kernel
from aegis_gym.support.threads import enrol, take

LIMIT = 100.0
"""Facts are clipped to this size. It is so wide that a view keeps all of a task."""
_DATA_UNIT_BITS = 4e6
_CYCLES_UNIT = 5e8
_DEADLINE_UNIT_S = 0.5
_DEVICE_UNIT_HZ = 1e8
_SECONDS_SCALE = 4.0
_PRICE_SCALE = 4.0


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
    return np.exp(facts.log_deadline) * _DEADLINE_UNIT_S


def queues_in(facts: ServerFacts) -> Array:
    """In seconds, with the backlog."""
    return (facts.queue + 1 + facts.backlog) / _SECONDS_SCALE


def prices_in(
    facts: ServerFacts, constants: Constants, bandwidth_hz: float, compute_hz: float
) -> tuple[Array, Array]:
    """The posted cost of this much bandwidth, and that of this much compute."""
    units = price_units(constants, bandwidth_hz, compute_hz)
    return (
        facts.bandwidth_price * (units[0] / _PRICE_SCALE),
        facts.compute_price * (units[1] / _PRICE_SCALE),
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
        queue=_SECONDS_SCALE * (task.queue_s - backlog_s) - 1,
        backlog=_SECONDS_SCALE * backlog_s,
        bandwidth_price=_PRICE_SCALE * broadcast[BANDWIDTH_PRICE],
        compute_price=_PRICE_SCALE * broadcast[COMPUTE_PRICE],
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
        log_data=math.log(task.data_bits / _DATA_UNIT_BITS) if own.active else 0.0,
        log_cycles=math.log(task.cycles / _CYCLES_UNIT) if own.active else 0.0,
        log_deadline=math.log(task.deadline_s / _DEADLINE_UNIT_S) if own.active else 0.0,
        log_weight=math.log(task.weight),
        budget=3 * math.log1p(np.float64(own.budget)),
        budget_share=2 * own.budget / constants.max_budget[user] - 1,
        failure_streak=math.tanh(4.0 * own.streak),
        log_device=math.log(task.device_hz / _DEVICE_UNIT_HZ) if constants.has_device else 0.0,
        smoothed_risk=5 * (smoothed_risk - constants.gate_threshold),
        gate=2.0 * gate_is_open(smoothed_risk, constants.gate_threshold) - 1,
    )


@helper
def _marks_of(constants: Constants, n_shown: int, rank: int) -> slice:
    """Where the marks of one of the servers shown are. The device's come before them."""
    n_variants = constants.accuracy.size
    size = n_variants * constants.bandwidth_levels_hz.size * constants.compute_levels_hz.size
    first = n_variants * (n_shown == SHOWN_SERVERS) + rank * size
    return slice(first, first + size)


@helper
def _first_fact_of(view: Array, n_shown: int, rank: int) -> int:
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
    n_marks = _first_fact_of(view, shown.size, 0)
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
        marks = view[_marks_of(constants, shown.size, rank)]
        if has_task:
            mark_server(constants, seen, user, server, nothing_used_hz, risks[: marks.size], marks)
        facts = _server_facts(constants, seen, user, server, broadcast[server])
        write_facts(facts, view, _first_fact_of(view, shown.size, rank), LIMIT)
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


@helper
def _server_facts_at(view: Array, first: int) -> ServerFacts:
    f = view[first:]
    return ServerFacts(f[0], f[1], f[2], f[3], f[4], f[5], f[6], f[7], f[8], f[9])


@helper
def _user_facts_in(view: Array) -> UserFacts:
    f = view[view.size - N_USER_FACTS :]
    return UserFacts(f[0], f[1], f[2], f[3], f[4], f[5], f[6], f[7], f[8], f[9], f[10])


@helper
def _viewed_task(constants: Constants, user: int, own: UserFacts, server: ServerFacts) -> Task:
    gain = layout.gain_of_feature(np.float64(server.gain))
    return Task(
        user=user,
        weight=math.exp(np.float64(own.log_weight)),
        data_bits=math.exp(np.float64(own.log_data)) * _DATA_UNIT_BITS,
        cycles=math.exp(np.float64(own.log_cycles)) * _CYCLES_UNIT,
        deadline_s=math.exp(np.float64(own.log_deadline)) * _DEADLINE_UNIT_S,
        device_hz=math.exp(np.float64(own.log_device)) * _DEVICE_UNIT_HZ,
        received_w=constants.transmit_power_w[user] * gain,
        queue_s=(np.float64(server.queue) + 1 + server.backlog) / _SECONDS_SCALE,
    )


@lean_kernel
def fill_values(
    constants: Constants,
    options: OptionArrays,
    n_shown: int,
    users: Array,
    views: Array,
    pays_prices: bool,
    room: Array,
    values: Array,
) -> None:
    """From a view alone, the reward that each option is expected to earn beyond a rejection, less
    its posted cost if `pays_prices`. Closed options keep the value that they have. `room` has two
    rows as long as those of `values`."""
    for row in range(len(views)):
        view = views[row]
        own = _user_facts_in(view)
        if own.has_task < 0:
            continue
        delays_s, energies_j = room[0], room[1]
        for rank in range(min(n_shown, constants.n_servers)):
            server = _server_facts_at(view, _first_fact_of(view, n_shown, rank))
            task = _viewed_task(constants, users[row], own, server)
            marks = _marks_of(constants, n_shown, rank)
            fill_server_delays(constants, task, delays_s[marks], energies_j[marks])
            if rank == 0:  # The device's options are valued with those of the first server.
                fill_device_delays(constants, task, delays_s, energies_j)
            if_rejected = rejection_reward(constants, task.weight, task.deadline_s)
            scale = pays_prices / _PRICE_SCALE
            bandwidth_price = scale * server.bandwidth_price
            compute_price = scale * server.compute_price
            for k in range(marks.start if rank else 0, marks.stop):
                if view[k] == CLOSED:
                    continue
                choice = k + 1
                risk = (1 - np.float64(view[k])) / RISK_SCALE
                predicted = ServiceQuality(
                    delays_s[k], risk, options.accuracy[choice], energies_j[k]
                )
                reward = expected_reward(
                    constants, task.weight, task.deadline_s, predicted, 1 - risk
                )
                cost = posted_cost(
                    constants, bandwidth_price, compute_price, option_at(options, choice)
                )
                values[row, choice] = reward - if_rejected - cost
