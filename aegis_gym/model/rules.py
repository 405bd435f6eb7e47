"""The rate, delay, risk, reward and next budget of one task, by the scenario's own parts.

The simulator, the policies, the bound and the training all call these, and restate none of them.
"""

from typing import NamedTuple

import numpy as np

from aegis_gym.model import equations
from aegis_gym.model.constants import DEVICE, FIRST_SERVER, Constants
from aegis_gym.model.parts import call_part
from aegis_gym.support.compiling import Array, any_int, helper, kept_if

BANDWIDTH, COMPUTE = range(2)
CAPACITY_ROUNDING = 1e-10
"""Sums of levels may exceed a capacity by this share, which is rounding and not overbooking."""
_LONGEST_S = 1e9
"""A user's function sees this in place of the infinite delay of a dead link."""


class Task(NamedTuple):
    """One user's task, with the link and the queue that it meets, or is expected to meet, at one
    server."""

    user: int
    weight: float
    data_bits: float
    cycles: float
    deadline_s: float
    device_hz: float
    received_w: float
    queue_s: float


class Option(NamedTuple):
    """One way to run a task."""

    place: int
    variant: int
    bandwidth_hz: float
    compute_hz: float
    """What it takes of its server. Both are 0 for a rejection and on the device."""


class Delay(NamedTuple):
    upload_s: float
    queue_s: float
    compute_s: float
    total_s: float


@helper
def server_of(place: int) -> int:
    """0 for a place that is no server."""
    return max(place - FIRST_SERVER, 0)


@helper
def meeting(task: Task, received_w: float, queue_s: float) -> Task:
    """The same task, with another link and another queue."""
    return Task(
        task.user,
        task.weight,
        task.data_bits,
        task.cycles,
        task.deadline_s,
        task.device_hz,
        received_w,
        queue_s,
    )


@helper
def rate_bps(constants: Constants, bandwidth_hz: float, received_w: float) -> float:
    snr = equations.signal_to_noise(received_w, constants.noise_w_per_hz, bandwidth_hz)
    if constants.own_rate:
        return call_part(constants.own_rate, (bandwidth_hz, snr)) if bandwidth_hz > 0 else 0.0
    return equations.shannon_rate_bps(bandwidth_hz, snr)


@helper
def risk_of(constants: Constants, delay_s: float, deadline_s: float, sensitivity: float) -> float:
    if constants.own_risk:
        return call_part(constants.own_risk, (min(delay_s, _LONGEST_S), deadline_s))
    return equations.deadline_risk(delay_s, deadline_s, sensitivity)


@helper
def upload_s(
    constants: Constants, data_bits: float, bandwidth_hz: float, received_w: float
) -> float:
    """0 with no bandwidth. It has no branch, so that a loop over users can be vectorised."""
    rate = rate_bps(constants, bandwidth_hz, received_w)
    return kept_if(equations.transmission_delay_s(data_bits, rate), bandwidth_hz > 0)


@helper
def delay_of(sending_s: float, queue_s: float, cycles: float, compute_hz: float) -> Delay:
    """With no compute, nothing is computed."""
    compute_s = kept_if(equations.compute_delay_s(cycles, compute_hz), compute_hz > 0)
    total_s = equations.end_to_end_delay_s(sending_s, queue_s, compute_s)
    return Delay(sending_s, queue_s, compute_s, total_s)


@helper
def fill_level_delays(
    constants: Constants, task: Task, variant: int, delays_s: Array, energies_j: Array
) -> None:
    """`task_delay` and `energy_of` for each pair of levels at the task's server. An empty
    `energies_j` is left out. It is a second form for speed: it finds each rate only once."""
    bandwidths_hz, computes_hz = constants.bandwidth_levels_hz, constants.compute_levels_hz
    data_bits = task.data_bits * constants.data_factor[variant]
    cycles, width = task.cycles * constants.cycles_factor[variant], np.uint64(computes_hz.size)
    for i in range(bandwidths_hz.size):  # In a loop of their own, the logarithms overlap.
        delays_s[i] = upload_s(constants, data_bits, bandwidths_hz[i], task.received_w)
    for i in range(bandwidths_hz.size - 1, -1, -1):  # Each upload is read before it is overwritten.
        sending_s, first = delays_s[i], np.uint64(i) * width
        for j in range(width):
            delays_s[first + j] = delay_of(sending_s, task.queue_s, cycles, computes_hz[j]).total_s
        if energies_j.size:
            place = any_int(FIRST_SERVER)
            spent_j = energy_of(constants, task.user, task.deadline_s, place, sending_s, 0.0)
            for j in range(width):
                energies_j[first + j] = spent_j


@helper
def task_delay(constants: Constants, task: Task, option: Option) -> Delay:
    """At a server, `task` must be that of the option's server."""
    cycles = task.cycles * constants.cycles_factor[option.variant]
    if option.place == DEVICE:
        return delay_of(0.0, 0.0, cycles, task.device_hz)
    data_bits = task.data_bits * constants.data_factor[option.variant]
    sending_s = upload_s(constants, data_bits, option.bandwidth_hz, task.received_w)
    return delay_of(sending_s, task.queue_s, cycles, option.compute_hz)


@helper
def energy_of(
    constants: Constants,
    user: int,
    deadline_s: float,
    place: int,
    sending_s: float,
    compute_s: float,
) -> float:
    """The user's own energy. It computes on its device, and otherwise it only uploads."""
    power_w = constants.device_power_w if place == DEVICE else constants.transmit_power_w[user]
    return equations.energy_j(power_w, compute_s if place == DEVICE else sending_s, deadline_s)


@helper
def delay_and_energy(constants: Constants, task: Task, option: Option) -> tuple[float, float]:
    delay = task_delay(constants, task, option)
    busy_s = delay.upload_s, delay.compute_s
    return delay.total_s, energy_of(constants, task.user, task.deadline_s, option.place, *busy_s)


@helper
def task_risk(constants: Constants, task: Task, option: Option) -> float:
    delay_s = task_delay(constants, task, option).total_s
    return risk_of(constants, delay_s, task.deadline_s, constants.risk_sensitivity[task.user])


@helper
def reward_of(
    constants: Constants,
    weight: float,
    deadline_s: float,
    delay_s: float,
    risk: float,
    accuracy: float,
    energy_j: float,
) -> float:
    """Of a task that arrived. If it is rejected, the last four are 0."""
    admitted = delay_s > 0
    on_time = admitted & equations.is_on_time(delay_s, deadline_s)
    if constants.own_reward:
        flags = 1.0 * admitted, 1.0 * on_time
        outcome = min(delay_s, _LONGEST_S), deadline_s, risk, accuracy, energy_j
        return call_part(constants.own_reward, (weight, *flags, *outcome))
    return equations.task_reward(weight, accuracy, on_time, constants.energy_price_per_j, energy_j)


@helper
def rejection_reward(constants: Constants, weight: float, deadline_s: float) -> float:
    """0, unless the user's own reward says otherwise."""
    return reward_of(constants, weight, deadline_s, 0.0, 0.0, 0.0, 0.0)


@helper
def expected_reward(
    constants: Constants,
    weight: float,
    deadline_s: float,
    delay_s: float,
    risk: float,
    accuracy: float,
    energy_j: float,
    on_time_probability: float,
) -> float:
    """Of an admitted task with this predicted delay and energy.

    A user's own reward may depend on the delay. Each of the two outcomes then takes the predicted
    delay, moved just as far as is needed to be on time, or late.
    """
    if not constants.own_reward:  # The paper's reward is linear, so this is its expectation.
        price = constants.energy_price_per_j
        return equations.task_reward(weight, accuracy, on_time_probability, price, energy_j)
    early_s, late_s = min(delay_s, deadline_s), max(delay_s, deadline_s * (1 + 1e-9))
    if_on_time = reward_of(constants, weight, deadline_s, early_s, risk, accuracy, energy_j)
    if_late = reward_of(constants, weight, deadline_s, late_s, risk, accuracy, energy_j)
    return if_late + on_time_probability * (if_on_time - if_late)


@helper
def refill_of(
    constants: Constants, budget: float, max_budget: float, gate: bool, smoothed_risk: float
) -> float:
    if constants.own_refill:
        return call_part(constants.own_refill, (budget, max_budget, 1.0 * gate, smoothed_risk))
    return equations.replenishment(budget, max_budget, constants.rho_0, constants.kappa_rec, gate)


@helper
def budget_after(
    constants: Constants, user: int, budget: float, risk: float, gate: bool, smoothed_risk: float
) -> float:
    max_budget = constants.max_budget[user]
    refill = refill_of(constants, budget, max_budget, gate, smoothed_risk)
    return equations.next_budget(budget, max_budget, constants.eta[user], risk, refill)


@helper
def fits(used: float, wanted: float, total: float) -> bool:
    return used + wanted <= total * (1 + CAPACITY_ROUNDING)


@helper
def has_room(
    constants: Constants, used_hz: Array, server: int, bandwidth_hz: float, compute_hz: float
) -> bool:
    """`used_hz` has the `BANDWIDTH` and the `COMPUTE` that each server has granted."""
    bandwidth = fits(
        used_hz[server, BANDWIDTH], bandwidth_hz, constants.server_bandwidth_hz[server]
    )
    compute = fits(used_hz[server, COMPUTE], compute_hz, constants.server_compute_hz[server])
    return bandwidth & compute


@helper
def admit(
    constants: Constants, used_hz: Array, server: int, bandwidth_hz: float, compute_hz: float
) -> bool:
    """Add a request to what its server has granted, if it fits; whether it did."""
    room = has_room(constants, used_hz, server, bandwidth_hz, compute_hz)
    used_hz[server, BANDWIDTH] += kept_if(bandwidth_hz, room)
    used_hz[server, COMPUTE] += kept_if(compute_hz, room)
    return room


@helper
def grant_nothing(used_hz: Array) -> None:
    for server in range(len(used_hz)):
        used_hz[server, BANDWIDTH] = used_hz[server, COMPUTE] = 0.0


@helper
def budget_tolerance(risk_sensitivity: float) -> float:
    """The most that a policy can misjudge a risk by from a float32 observation."""
    return 1e-6 * (risk_sensitivity + 4)


@helper
def over_budget(risk: float, budget: float, risk_sensitivity: float) -> bool:
    return risk > budget + budget_tolerance(risk_sensitivity)
