"""A scenario's numbers in the form that kernels take, and the equations applied to one task."""

from typing import NamedTuple

import numpy as np

from aegis_gym.model.equations import (
    deadline_risk,
    end_to_end_delay_s,
    next_budget,
    replenishment,
    transmission_delay_s,
)
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.fields import PerUser
from aegis_gym.support.compiling import Array, helper, lean_kernel

CAPACITY_ROUNDING = 1e-10
"""Sums of levels may exceed a capacity by this share, which is rounding and not overbooking."""


class Constants(NamedTuple):
    """The constants of an episode. Arrays other than the levels have one entry for each user."""

    total_bandwidth_hz: float
    total_compute_hz: float
    bandwidth_levels_hz: Array
    compute_levels_hz: Array
    continuous: bool
    enforce_budget: bool
    noise_w_per_hz: float
    transmit_power_w: Array
    risk_sensitivity: Array
    max_budget: Array
    eta: Array
    rho_0: float
    kappa_rec: float
    gate_threshold: float
    reference_bandwidth_hz: float
    reference_compute_hz: float


class Task(NamedTuple):
    """One user's task, with the link and the queue that it meets or is expected to meet."""

    data_bits: float
    cycles: float
    deadline_s: float
    received_w: float
    noise_w_per_hz: float
    queue_s: float
    risk_sensitivity: float


def for_each_user(value: PerUser, scenario: Scenario) -> Array:
    return np.full(scenario.n_users, value, dtype=np.float64)


def noise_w_per_hz(scenario: Scenario) -> float:
    return 10 ** (scenario.channel.noise_dbm_per_hz / 10 - 3)


def constants_of(scenario: Scenario) -> Constants:
    budget = scenario.budget
    return Constants(
        total_bandwidth_hz=scenario.total_bandwidth_hz,
        total_compute_hz=scenario.total_compute_hz,
        bandwidth_levels_hz=np.array(scenario.capacity.bandwidth_levels_hz),
        compute_levels_hz=np.array(scenario.capacity.compute_levels_hz),
        continuous=scenario.allocation == "continuous",
        enforce_budget=scenario.enforce_budget,
        noise_w_per_hz=noise_w_per_hz(scenario),
        transmit_power_w=for_each_user(scenario.channel.transmit_power_w, scenario),
        risk_sensitivity=for_each_user(budget.risk_sensitivity, scenario),
        max_budget=for_each_user(budget.maximum, scenario),
        eta=for_each_user(budget.eta, scenario),
        rho_0=budget.rho_0,
        kappa_rec=budget.kappa_rec,
        gate_threshold=budget.gate_threshold,
        reference_bandwidth_hz=budget.reference_bandwidth_hz,
        reference_compute_hz=budget.reference_compute_hz,
    )


@lean_kernel
def upload_s(task: Task, bandwidth_hz: float) -> float:
    return transmission_delay_s(task.data_bits, bandwidth_hz, task.received_w, task.noise_w_per_hz)


@helper
def task_delay_s(task: Task, bandwidth_hz: float, compute_hz: float) -> float:
    return end_to_end_delay_s(upload_s(task, bandwidth_hz), task.queue_s, task.cycles, compute_hz)


@helper
def task_risk(task: Task, bandwidth_hz: float, compute_hz: float) -> float:
    delay_s = task_delay_s(task, bandwidth_hz, compute_hz)
    return deadline_risk(delay_s, task.deadline_s, task.risk_sensitivity)


@helper
def fits(used: float, wanted: float, total: float) -> bool:
    return used + wanted <= total * (1 + CAPACITY_ROUNDING)


@helper
def budget_tolerance(risk_sensitivity: float) -> float:
    """The most that a policy can misjudge a risk by from a float32 observation."""
    return 1e-6 * (risk_sensitivity + 4)


@helper
def over_budget(risk: float, budget: float, risk_sensitivity: float) -> bool:
    return risk > budget + budget_tolerance(risk_sensitivity)


@helper
def budget_after(model: Constants, user: int, budget: float, risk: float, gate: bool) -> float:
    full = model.max_budget[user]
    refill = replenishment(budget, full, model.rho_0, model.kappa_rec, gate)
    return next_budget(budget, full, model.eta[user], risk, refill)
