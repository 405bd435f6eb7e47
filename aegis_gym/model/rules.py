"""The risk, the reward and the next budget of one task, by the scenario's own parts.

The simulator, the policies, the bound and the training all call these, and restate none of them.
"""

from typing import NamedTuple

from aegis_gym.model import equations
from aegis_gym.model.constants import REJECTED, Constants
from aegis_gym.model.parts import call_part
from aegis_gym.model.tasks import Option, Task, TaskTerms
from aegis_gym.model.work import task_delay, task_energy_j
from aegis_gym.support.compiling import helper

_LONGEST_S = 1e9
"""A user's function sees this in place of the infinite delay of a dead link."""


class ServiceQuality(NamedTuple):
    """All that a reward may know of how a task was run. It is all 0 for a rejection."""

    delay_s: float
    risk: float
    accuracy: float
    energy_j: float
    place: int
    variant: int


@helper
def risk_of(constants: Constants, delay_s: float, deadline_s: float, sensitivity: float) -> float:
    if constants.own_risk:
        return call_part(constants.own_risk, (min(delay_s, _LONGEST_S), deadline_s))
    return equations.deadline_risk(delay_s, deadline_s, sensitivity)


@helper
def task_risk(constants: Constants, task: Task, option: Option) -> float:
    delay_s = task_delay(constants, task, option).total_s
    return risk_of(constants, delay_s, task.deadline_s, constants.risk_sensitivity[task.user])


@helper
def quality_of(constants: Constants, task: Task, option: Option, risk: float) -> ServiceQuality:
    """Of an admitted task. Its `risk` is given, since a risk is always that of the estimate."""
    delay = task_delay(constants, task, option)
    energy_j = task_energy_j(constants, task, option, delay)
    accuracy = constants.accuracy[option.variant]
    return ServiceQuality(delay.total_s, risk, accuracy, energy_j, option.place, option.variant)


@helper
def reward_of(constants: Constants, task: Task | TaskTerms, quality: ServiceQuality) -> float:
    """Of a task that arrived."""
    admitted = quality.delay_s > 0
    on_time = admitted & equations.is_on_time(quality.delay_s, task.deadline_s)
    if constants.own_reward:
        task_result = (
            task.weight,
            1.0 * admitted,
            1.0 * on_time,
            min(quality.delay_s, _LONGEST_S),
            task.deadline_s,
            quality.risk,
            quality.accuracy,
            quality.energy_j,
            1.0 * task.user,
            1.0 * quality.place,
            1.0 * quality.variant,
        )
        return call_part(constants.own_reward, task_result)
    price = constants.energy_price_per_j
    return equations.task_reward(task.weight, quality.accuracy, on_time, price, quality.energy_j)


@helper
def rejection_reward(constants: Constants, task: Task | TaskTerms) -> float:
    """0, unless the user's own reward says otherwise."""
    return reward_of(constants, task, ServiceQuality(0.0, 0.0, 0.0, 0.0, REJECTED, 0))


@helper
def expected_reward(
    constants: Constants,
    task: Task | TaskTerms,
    predicted: ServiceQuality,
    on_time_probability: float,
) -> float:
    """Of an admitted task.

    A user's own reward may depend on the delay. Each of the two outcomes then takes the predicted
    delay, moved just as far as is needed to be on time, or late.
    """
    delay_s, risk, accuracy, energy_j, place, variant = predicted
    if not constants.own_reward:  # The paper's reward is linear, so this is its expectation.
        price = constants.energy_price_per_j
        return equations.task_reward(task.weight, accuracy, on_time_probability, price, energy_j)
    early_s = min(delay_s, task.deadline_s)
    late_s = max(delay_s, task.deadline_s * (1 + 1e-9))
    early = ServiceQuality(early_s, risk, accuracy, energy_j, place, variant)
    late = ServiceQuality(late_s, risk, accuracy, energy_j, place, variant)
    if_on_time = reward_of(constants, task, early)
    if_late = reward_of(constants, task, late)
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
def budget_tolerance(risk_sensitivity: float) -> float:
    """The most that a policy can misjudge a risk by from a float32 observation."""
    return 1e-6 * (risk_sensitivity + 4)


@helper
def over_budget(risk: float, budget: float, risk_sensitivity: float) -> bool:
    return risk > budget + budget_tolerance(risk_sensitivity)
