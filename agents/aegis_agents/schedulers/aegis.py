"""AEGIS and its relatives: policies that maximise a sum of per-user potentials."""

import math

import numpy as np

from aegis_agents.policy import LAWS, NOISE, Policy
from aegis_agents.solvers.greedy import algorithm_1
from aegis_agents.solvers.knapsack import grid_of, solve_exactly
from aegis_gym.encoding.candidates import Choices, Menu, candidate_risks
from aegis_gym.encoding.observations import ACTIVE, BUDGET, ROW, WEIGHT
from aegis_gym.model.constants import for_each_user
from aegis_gym.model.equations import budget_pressure, next_risk_debt, potential_term
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, lean_kernel


@lean_kernel
def fill_potentials(
    menu: Menu,
    observations: Array,
    risks: Array,
    prices: Array,
    epsilon: float,
    values: Array,
) -> None:
    """Each pair's term of the potential, or minus infinity where it is not open.

    `prices` has alpha, beta and the price of risk for each environment and user. Unless `epsilon`
    is NaN, the last is divided by the budget and no risk may exceed the budget.
    """
    for env in range(risks.shape[0]):
        for user in range(risks.shape[1]):
            seen, own = observations[env, user * ROW :], prices[env, user]
            weight, limit, risk_price = np.float64(seen[WEIGHT]), 1.0, own[2]
            if not math.isnan(epsilon):
                limit = np.float64(seen[BUDGET])
                risk_price = budget_pressure(risk_price, limit, epsilon)
            limit, alpha, beta = limit if seen[ACTIVE] else -1.0, own[0], own[1]
            for choice in range(risks.shape[2]):
                risk = risks[env, user, choice]
                b, f = menu.bandwidth_hz[choice], menu.compute_hz[choice]
                value = potential_term(weight, risk, b, f, alpha, beta, risk_price)
                values[env, user, choice] = value if risk <= limit else -math.inf


@lean_kernel
def _add_to_debts(debts: Array, risks: Array, choices: Array, target: float) -> None:
    for env in range(debts.shape[0]):
        for user in range(debts.shape[1]):
            risk = risks[env, user, choices[env, user]]
            debts[env, user] = next_risk_debt(debts[env, user], risk, target)


class Aegis(Policy):
    """Algorithm 1 on v - gamma r / (B + epsilon), with r <= B."""

    budgeted = True
    never_reads = f"{LAWS}|{NOISE}|budget.reference"

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.choices = Choices(scenario)
        self._settings = settings = scenario.scheduler
        self._max_updates = settings.max_updates or max(120, math.ceil(1.2 * scenario.n_users))
        prices = (
            settings.alpha_per_mhz,
            settings.beta_per_ghz,
            settings.gamma if self.budgeted else 0,
        )
        self._prices = np.stack([for_each_user(price, scenario) for price in prices], axis=1)[None]

    def prices(self, num_envs: int) -> Array:
        """A new array of the scenario's prices: (environments, users, 3)."""
        return self._prices.repeat(num_envs, axis=0)

    def choose(self, observations: Array, prices: Array) -> tuple[Array, Array]:
        """The choices under `prices`, and the table of risks behind them."""
        risks = candidate_risks(self.choices.model, observations)
        values, epsilon = (
            np.empty_like(risks),
            self._settings.epsilon if self.budgeted else math.nan,
        )
        fill_potentials(self.choices.menu, observations, risks, prices, epsilon, values)
        return self._maximise(values), risks

    def _maximise(self, values: Array) -> Array:
        least = self._settings.min_improvement
        return algorithm_1(self.choices.menu, values, least, self._max_updates)

    def decide(self, observations: Array, memory: Array) -> Array:
        return self.choices.action(self.choose(observations, self.prices(len(observations)))[0])


class AegisExact(Aegis):
    """The true maximum of AEGIS's potential in each slot."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._grid = grid_of(self.choices.menu, scenario.n_users)

    def _maximise(self, values: Array) -> Array:
        return solve_exactly(self._grid, values)


class AegisNoBudget(Aegis):
    """Algorithm 1 on v alone."""

    budgeted = False


class LyapunovDpp(AegisNoBudget):
    """Algorithm 1 on v - weight Z r. Its memory is each user's risk debt Z."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.memory_size = scenario.n_users

    def decide(self, observations: Array, memory: Array) -> Array:
        prices = self.prices(len(observations))
        prices[..., 2] = self._settings.lyapunov_weight * memory
        choices, risks = self.choose(observations, prices)
        _add_to_debts(memory, risks, choices, self._settings.lyapunov_target)
        return self.choices.action(choices)
