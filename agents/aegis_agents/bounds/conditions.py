"""Check, on a grid of inputs, what the bound's argument asks of a user's own functions."""

from itertools import product

import numpy as np

from aegis_agents.policy import NotApplicableError
from aegis_gym.model.constants import FIRST_SERVER, Constants, constants_of
from aegis_gym.model.rules import ServiceQuality, refill_of, reward_of, risk_of
from aegis_gym.model.tasks import TaskTerms
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, lean_kernel

_SHARES = np.linspace(0, 1, 257)
_FEW_SHARES = np.linspace(0, 1, 21)
_DEADLINES = np.linspace(0.01, 4, 400)
"""Delays, in deadlines."""
_SOME_ENERGY_J = 0.05


@lean_kernel
def _fill_refills(
    constants: Constants, budgets: Array, smoothed_risks: Array, gates: Array, refills: Array
) -> None:
    for i, smoothed_risk in enumerate(smoothed_risks):
        for j, budget in enumerate(budgets):
            refills[i, j] = refill_of(constants, budget, budgets[-1], gates[i], smoothed_risk)


@lean_kernel
def _fill_risks_and_rewards(
    constants: Constants,
    task: TaskTerms,
    place: int,
    variant: int,
    delays_s: Array,
    risks: Array,
    rewards: Array,
) -> None:
    """The rewards are for each of `_FEW_SHARES` as the risk, and each delay."""
    accuracy = constants.accuracy[variant]
    for j, delay_s in enumerate(delays_s):
        risks[j] = risk_of(constants, delay_s, task.deadline_s, constants.risk_sensitivity[0])
        for i, risk in enumerate(_FEW_SHARES):
            quality = ServiceQuality(delay_s, risk, accuracy, _SOME_ENERGY_J, place, variant)
            rewards[i, j] = reward_of(constants, task, quality)


def _require_never_falls(values: Array, axis: int, reason: str) -> None:
    if (np.diff(values, axis=axis) < -1e-9).any():
        raise NotApplicableError(f"its argument fails, since {reason}")


def _check_delays(
    constants: Constants, task: TaskTerms, place: int, variant: int, delays_s: Array
) -> None:
    risks = np.empty(delays_s.size)
    rewards = np.empty((_FEW_SHARES.size, delays_s.size))
    _fill_risks_and_rewards(constants, task, place, variant, delays_s, risks, rewards)
    _require_never_falls(risks, 0, "budget.risk_function can fall as a backlog adds delay")
    for axis, what in enumerate(("risk", "delay")):
        _require_never_falls(-rewards, axis, f"reward.function can rise as a backlog adds {what}")


def check_conditions(scenario: Scenario) -> None:
    """More budget must never be worse, and with a backlog, less backlog must never be worse."""
    constants = constants_of(scenario)
    has_backlog = scenario.servers.backlog
    gates = scenario.budget.gate_threshold > _FEW_SHARES
    fullest = constants.max_budget
    for max_budget in {fullest.min(), fullest.max()} if constants.own_refill else ():
        budgets = max_budget * _SHARES
        refills = np.empty((_FEW_SHARES.size, _SHARES.size))
        _fill_refills(constants, budgets, _FEW_SHARES, gates, refills)
        reason = "under budget.refill_function a higher budget can lead to a lower one"
        _require_never_falls(np.minimum(budgets + refills, max_budget), 1, reason)
        if has_backlog:
            reason = "budget.refill_function can give more when a backlog raises the smoothed risk"
            _require_never_falls(-refills, 0, reason)
    if not (has_backlog and (constants.own_risk or constants.own_reward)):
        return
    n_variants = constants.accuracy.size
    n_cases = max(constants.n_users, constants.n_servers, n_variants) if constants.own_reward else 1
    weights = np.unique(scenario.tasks.user_weight or scenario.tasks.weights)[[0, -1]]
    # Each user, server and variant is in some case. Later cases have fewer delays, to save time.
    for case, deadline_s, weight in product(range(n_cases), scenario.tasks.deadline_s, weights):
        task = TaskTerms(case % constants.n_users, float(weight), deadline_s)
        place = FIRST_SERVER + case % constants.n_servers
        delays_s = deadline_s * (_DEADLINES[::20] if case else _DEADLINES)
        _check_delays(constants, task, place, case % n_variants, delays_s)
