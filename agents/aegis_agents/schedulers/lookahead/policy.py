"""Schedulers that weigh each task's expected reward against the value of the budget it spends."""

import math
from collections.abc import Mapping

import numpy as np

from aegis_agents.policy import Policy, require_papers_model
from aegis_agents.schedulers.aegis import Aegis
from aegis_agents.schedulers.lookahead.belief import Belief, BeliefTracker
from aegis_agents.schedulers.planner import tasks_that_fit
from aegis_gym.encoding.observations import shared_fields, user_fields, users_of
from aegis_gym.encoding.table import rewards_within_budget
from aegis_gym.model.constants import Constants
from aegis_gym.model.rules import budget_after
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, helper, lean_kernel

KNOTS = np.array([0, 2, 4, 7, 10, 14, 19, 25, 32, 40, 48]) / 48
"""Shares of the full budget. The network gives the value's slope between each two."""

# Chosen on training seeds, one set for all scenarios.
HINDSIGHT = 1.25
"""A factor on the value, which was learned from plans that knew the future."""
SAFE_MARGIN = 0.99
"""The share of AEGIS's APR that the safe scheduler aims at."""
SAFE_PRICE, SAFE_PRICE_POWER = 0.83, 0.95
"""The price of risk for a unit of weight when as many tasks come as reference allocations fit,
and the power by which it grows with them."""
SAFE_FEEDBACK = 9.0
"""The price grows by this many nepers for an APR of twice the target."""
SAFE_HINDSIGHT = 1.1
"""Lower, since the price of risk already saves budget."""
RISK_SUM, ADMITTED = range(2)


def _caution(constants: Constants) -> Array:
    """For each user, a factor on the value that is below 1 where the budget holds less risk, or
    refills more slowly, than the paper's. There a value that is a little too high outweighs every
    task, and the budget is never spent."""
    holds = constants.max_budget / np.maximum(2 * constants.eta, constants.max_budget)
    refills = np.minimum(constants.kappa_rec / (0.2 * constants.max_budget), 1)
    return np.maximum(holds**0.4 * refills**0.2, 0.6)


def slopes_of(layers: list[tuple[Array, Array]], features: Array) -> Array:
    """The network: the value of a whole budget at each stretch's slope, for a unit of weight."""
    for weights, bias in layers[:-1]:
        features = np.maximum(features @ weights + bias, 0)
    return np.logaddexp(features @ layers[-1][0] + layers[-1][1], 0, dtype=np.float64)


@helper
def _budget_value(slopes: Array, share: float) -> float:
    total = 0.0
    for k in range(slopes.size):
        total += slopes[k] * min(max(share - KNOTS[k], 0.0), KNOTS[k + 1] - KNOTS[k])
    return total


@helper
def _gate_of(observation: Array) -> tuple[bool, float]:
    shared = shared_fields(observation)
    return shared.gate > 0, np.float64(shared.smoothed_risk)


@lean_kernel
def _charge_for_budget(
    constants: Constants, observations: Array, risks: Array, slopes: Array, values: Array
) -> None:
    """Take the value of the budget spent off the expected reward of each option that is allowed."""
    for env in range(values.shape[0]):
        gate = _gate_of(observations[env])
        for user in range(values.shape[1]):
            seen, per_budget = user_fields(observations[env], user), 1 / constants.max_budget[user]
            if not seen.active:
                continue
            budget, own = np.float64(seen.budget), slopes[env, user]
            kept = _budget_value(
                own, budget_after(constants, user, budget, 0.0, *gate) * per_budget
            )
            for choice in range(1, values.shape[2]):
                if values[env, user, choice] > -math.inf:
                    left = budget_after(constants, user, budget, risks[env, user, choice], *gate)
                    spent = kept - _budget_value(own, left * per_budget)
                    values[env, user, choice] -= seen.weight * spent


class Lookahead(Policy):
    """Maximises the expected reward plus the value of the budget that is left, in each slot."""

    def __init__(self, scenario: Scenario, weights: Mapping[str, Array]) -> None:
        super().__init__(scenario)
        self.tracker = BeliefTracker(scenario)
        self.memory_size = self.tracker.memory_size
        self._solve = self.tracker.solver
        self._caution = _caution(self.tracker.options.constants)[:, None]
        self._layers = [
            (np.array(weights[name].T, order="C"), weights[name.replace("weight", "bias")])
            for name in sorted(weights)
            if name.endswith("weight")
        ]

    def _values(self, observations: Array, memory: Array, hindsight: float) -> tuple[Array, Belief]:
        belief = self.tracker.update(observations, memory[:, : self.tracker.memory_size])
        slopes = hindsight * self._caution * slopes_of(self._layers, belief.features)
        values, risks = rewards_within_budget(belief.table, belief.probabilities), belief.table.risk
        _charge_for_budget(self.tracker.options.constants, observations, risks, slopes, values)
        return values, belief

    def decide(self, observations: Array, memory: Array) -> Array:
        values, belief = self._values(observations, memory, HINDSIGHT)
        return self.tracker.options.action(self._solve(values, belief.compute_limits))


@lean_kernel
def _spend(constants: Constants, observations: Array, risks: Array, budgets: Array) -> None:
    for env in range(budgets.shape[0]):
        gate = _gate_of(observations[env])
        for user in range(budgets.shape[1]):
            budgets[env, user] = budget_after(
                constants, user, budgets[env, user], risks[env, user], *gate
            )


class SafeLookahead(Lookahead):
    """The same with a price on risk that steers its APR to just below AEGIS's.

    Risks and the gate do not depend on actions, so it can simulate AEGIS on budgets of its own,
    and knows the APR that AEGIS would have reached so far.
    """

    def __init__(self, scenario: Scenario, weights: Mapping[str, Array]) -> None:
        require_papers_model(scenario)
        super().__init__(scenario, weights)
        self._aegis = Aegis(scenario)
        self.memory_size += 4 + scenario.n_users

    def _shadow(self, observations: Array, spent: Array) -> tuple[Array, Array]:
        """AEGIS's choices and the table of risks. Updates what it has `spent` of each budget."""
        constants, imagined = self._aegis.options.constants, observations.copy()
        users_of(imagined, constants.n_users).budget[:] = budgets = constants.max_budget - spent
        choices, risks = self._aegis.choose(imagined, self._aegis.prices(len(imagined)))
        _spend(constants, observations, _risks_of(choices, risks), budgets)
        spent[:] = constants.max_budget - budgets
        return choices, risks

    def decide(self, observations: Array, memory: Array) -> Array:
        own, aegis, spent = np.split(memory[:, self.tracker.memory_size :], [2, 4], axis=1)
        aegis += _admissions(*self._shadow(observations, spent))
        values, belief = self._values(observations, memory, SAFE_HINDSIGHT)
        target = SAFE_MARGIN * aegis[:, RISK_SUM] / np.maximum(aegis[:, ADMITTED], 1)
        # About ten slots' worth of admissions steadies the first estimates.
        steadied = own[:, ADMITTED] + 3 * self.scenario.n_users
        excess = (own[:, RISK_SUM] - target * own[:, ADMITTED]) / (
            np.maximum(target, 1e-3) * steadied
        )
        weight = belief.table.weight[..., 0].mean(axis=1)
        price = (
            SAFE_PRICE * weight * (belief.tasks / tasks_that_fit(self.scenario)) ** SAFE_PRICE_POWER
        )
        price *= np.exp(np.clip(SAFE_FEEDBACK * excess, -3, 3))
        values -= price[:, None, None] * (belief.table.risk - target[:, None, None])
        choices = self._solve(values)
        own += _admissions(choices, belief.table.risk)
        return self.tracker.options.action(choices)


def _risks_of(choices: Array, risks: Array) -> Array:
    return np.take_along_axis(risks, choices[..., None], axis=2)[..., 0].copy()


def _admissions(choices: Array, risks: Array) -> Array:
    """Their sum of risks, and their number."""
    return np.column_stack([_risks_of(choices, risks).sum(axis=1), (choices > 0).sum(axis=1)])
