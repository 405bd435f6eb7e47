"""The rate, delay, risk, reward and next budget of one task, by the scenario's own parts.

The simulator, the policies, the bound and the training all call these, and restate none of them.
"""

from typing import NamedTuple

from aegis_gym.model import equations
from aegis_gym.model.constants import DEVICE, Constants
from aegis_gym.model.parts import call_part
from aegis_gym.support.compiling import Array, helper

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
        return call_part(constants.own_rate, (bandwidth_hz, snr))
    return equations.shannon_rate_bps(bandwidth_hz, snr)


@helper
def upload_s(
    constants: Constants, data_bits: float, bandwidth_hz: float, received_w: float
) -> float:
    return equations.transmission_delay_s(data_bits, rate_bps(constants, bandwidth_hz, received_w))


@helper
def risk_of(constants: Constants, delay_s: float, deadline_s: float, sensitivity: float) -> float:
    if constants.own_risk:
        return call_part(constants.own_risk, (min(delay_s, _LONGEST_S), deadline_s))
    return equations.deadline_risk(delay_s, deadline_s, sensitivity)


@helper
def delay_parts(constants: Constants, task: Task, option: Option) -> tuple[float, float, float]:
    """An admitted task's time to upload, to queue and to compute. At a server, `task` must be that
    of the option's server."""
    cycles = task.cycles * constants.cycles_factor[option.variant]
    if option.place == DEVICE:
        return 0.0, 0.0, equations.compute_delay_s(cycles, task.device_hz)
    data_bits = task.data_bits * constants.data_factor[option.variant]
    sending_s = upload_s(constants, data_bits, option.bandwidth_hz, task.received_w)
    return sending_s, task.queue_s, equations.compute_delay_s(cycles, option.compute_hz)


@helper
def energy_of(
    constants: Constants, task: Task, option: Option, parts: tuple[float, float, float]
) -> float:
    """The user's own energy, given the `delay_parts`."""
    sending_s, _queue_s, computing_s = parts
    if option.place == DEVICE:
        return equations.energy_j(constants.device_power_w, computing_s, task.deadline_s)
    return equations.energy_j(constants.transmit_power_w[task.user], sending_s, task.deadline_s)


@helper
def delay_and_energy(constants: Constants, task: Task, option: Option) -> tuple[float, float]:
    parts = delay_parts(constants, task, option)
    return equations.end_to_end_delay_s(*parts), energy_of(constants, task, option, parts)


@helper
def task_risk(constants: Constants, task: Task, option: Option) -> float:
    delay_s, _energy_j = delay_and_energy(constants, task, option)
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
def budget_tolerance(risk_sensitivity: float) -> float:
    """The most that a policy can misjudge a risk by from a float32 observation."""
    return 1e-6 * (risk_sensitivity + 4)


@helper
def over_budget(risk: float, budget: float, risk_sensitivity: float) -> bool:
    return risk > budget + budget_tolerance(risk_sensitivity)
