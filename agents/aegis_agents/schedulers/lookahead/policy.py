"""Schedulers that weigh each task's chance against what the budget that it spends is worth."""

import math
from collections.abc import Mapping

import numpy as np

from aegis_agents.policy import Policy
from aegis_agents.schedulers.aegis import Aegis
from aegis_agents.schedulers.lookahead.belief import Outlook, Sight
from aegis_agents.schedulers.planner import tasks_that_fit
from aegis_agents.solvers.knapsack import Solver
from aegis_gym.encoding.observations import ACTIVE, BUDGET, GATE, ROW, WEIGHT, user_rows
from aegis_gym.model.constants import Constants, budget_after
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, helper, lean_kernel

KNOTS = np.array([0, 2, 4, 7, 10, 14, 19, 25, 32, 40, 48]) / 48
"""Shares of the full budget. The network gives the worth's slope between each two."""

# Chosen on training seeds, one set for all scenarios.
HINDSIGHT = 1.25
"""A factor on the worth, which was learned from plans that knew the future."""
SAFE_MARGIN = 0.99
"""The share of AEGIS's APR that the safe scheduler aims at."""
SAFE_PRICE = 0.83, 0.95
"""The price of risk for a unit of weight when as many tasks come as reference allocations fit,
and the power by which it grows with them."""
SAFE_FEEDBACK = 9.0
"""The price grows by this many nepers for an APR of twice the target."""
SAFE_HINDSIGHT = 1.1
"""Lower, since the price of risk already saves budget."""


def _caution(model: Constants) -> Array:
    """For each user, a factor on the worth that is below 1 where the budget holds less risk, or
    refills more slowly, than the paper's. There a worth that is a little too high outweighs every
    task, and the budget is never spent."""
    holds = model.max_budget / np.maximum(2 * model.eta, model.max_budget)
    refills = np.minimum(model.kappa_rec / (0.2 * model.max_budget), 1)
    return np.maximum(holds**0.4 * refills**0.2, 0.6)


def slopes_of(layers: list[tuple[Array, Array]], features: Array) -> Array:
    """The network: the worth of a whole budget at each stretch's slope, for a unit of weight."""
    for weights, bias in layers[:-1]:
        features = np.maximum(features @ weights + bias, 0)
    return np.logaddexp(features @ layers[-1][0] + layers[-1][1], 0, dtype=np.float64)


@helper
def _worth(slopes: Array, share: float) -> float:
    total = 0.0
    for k in range(slopes.size):
        total += slopes[k] * min(max(share - KNOTS[k], 0.0), KNOTS[k + 1] - KNOTS[k])
    return total


@lean_kernel
def _fill_values(
    model: Constants, observations: Array, sight: Sight, slopes: Array, values: Array
) -> None:
    """Expected reward less the worth of the budget spent, where a choice is open."""
    for env in range(values.shape[0]):
        gate = observations[env, GATE] > 0
        for user in range(values.shape[1]):
            row, per_budget = observations[env, user * ROW :], 1 / model.max_budget[user]
            if not row[ACTIVE]:
                continue
            budget, own = np.float64(row[BUDGET]), slopes[env, user]
            kept = _worth(own, budget_after(model, user, budget, 0.0, gate) * per_budget)
            for choice in range(1, values.shape[2]):
                risk = sight.risks[env, user, choice]
                if risk <= budget:
                    left = _worth(own, budget_after(model, user, budget, risk, gate) * per_budget)
                    chance = sight.chances[env, user, choice]
                    values[env, user, choice] = row[WEIGHT] * (chance - (kept - left))


class Lookahead(Policy):
    """Maximises weight x chance + the worth of the budget that is left, in each slot."""

    def __init__(self, scenario: Scenario, weights: Mapping[str, Array]) -> None:
        super().__init__(scenario)
        self.outlook = Outlook(scenario)
        self.memory_size = self.outlook.memory_size
        self._solve = Solver(self.outlook.choices.menu, scenario.n_users)
        self._caution = _caution(self.outlook.choices.model)[:, None]
        self._layers = [
            (np.array(weights[name].T, order="C"), weights[name.replace("weight", "bias")])
            for name in sorted(weights)
            if name.endswith("weight")
        ]

    def _values(self, observations: Array, memory: Array, hindsight: float) -> tuple[Array, Sight]:
        sight = self.outlook.look(observations, memory[:, : self.outlook.memory_size])
        slopes = hindsight * self._caution * slopes_of(self._layers, sight.features)
        values = np.full(sight.risks.shape, -math.inf)
        _fill_values(self.outlook.choices.model, observations, sight, slopes, values)
        return values, sight

    def decide(self, observations: Array, memory: Array) -> Array:
        return self.outlook.choices.action(
            self._solve(self._values(observations, memory, HINDSIGHT)[0])
        )


@lean_kernel
def _spend(model: Constants, observations: Array, risks: Array, budgets: Array) -> None:
    for env in range(budgets.shape[0]):
        gate = observations[env, GATE] > 0
        for user in range(budgets.shape[1]):
            budgets[env, user] = budget_after(
                model, user, budgets[env, user], risks[env, user], gate
            )


class SafeLookahead(Lookahead):
    """The same with a price on risk that steers its APR to just below AEGIS's.

    Risks and the gate do not depend on actions, so it can play AEGIS in its head, on budgets of
    its own, and knows the APR that AEGIS would have reached so far.
    """

    def __init__(self, scenario: Scenario, weights: Mapping[str, Array]) -> None:
        super().__init__(scenario, weights)
        self._aegis = Aegis(scenario)
        self.memory_size += 4 + scenario.n_users

    def _shadow(self, observations: Array, spent: Array) -> tuple[Array, Array]:
        """AEGIS's choices and the table of risks. Updates what it has `spent` of each budget."""
        model, imagined = self._aegis.choices.model, observations.copy()
        user_rows(imagined)[..., BUDGET] = budgets = model.max_budget - spent
        choices, risks = self._aegis.choose(imagined, self._aegis.prices(len(imagined)))
        _spend(model, observations, _risks_of(choices, risks), budgets)
        spent[:] = model.max_budget - budgets
        return choices, risks

    def decide(self, observations: Array, memory: Array) -> Array:
        own, aegis, spent = np.split(memory[:, self.outlook.memory_size :], [2, 4], axis=1)
        aegis += _admissions(*self._shadow(observations, spent))
        values, sight = self._values(observations, memory, SAFE_HINDSIGHT)
        target = SAFE_MARGIN * aegis[:, 0] / np.maximum(aegis[:, 1], 1)
        # About ten slots' worth of admissions steadies the first estimates.
        steadied = own[:, 1] + 3 * self.scenario.n_users
        excess = (own[:, 0] - target * own[:, 1]) / (np.maximum(target, 1e-3) * steadied)
        weight = user_rows(observations)[..., WEIGHT].mean(axis=1, dtype=np.float64)
        price = (
            SAFE_PRICE[0] * weight * (sight.tasks / tasks_that_fit(self.scenario)) ** SAFE_PRICE[1]
        )
        price *= np.exp(np.clip(SAFE_FEEDBACK * excess, -3, 3))
        values -= price[:, None, None] * (sight.risks - target[:, None, None])
        choices = self._solve(values)
        own += _admissions(choices, sight.risks)
        return self.outlook.choices.action(choices)


def _risks_of(choices: Array, risks: Array) -> Array:
    return np.take_along_axis(risks, choices[..., None], axis=2)[..., 0].copy()


def _admissions(choices: Array, risks: Array) -> Array:
    """Their sum of risks, and their number."""
    return np.column_stack([_risks_of(choices, risks).sum(axis=1), (choices > 0).sum(axis=1)])
