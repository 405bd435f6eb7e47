"""AEGIS and its relatives: policies that maximise a sum of per-user potentials."""

import numpy as np

from aegis_agents.policy import (
    BUDGET_RULE_FIELDS,
    EPISODE_FIELDS,
    NOISE_FIELDS,
    REFERENCE_FIELDS,
    WORLD_FIELDS,
    NotApplicableError,
    Policy,
)
from aegis_agents.solvers.greedy import algorithm_1
from aegis_agents.solvers.solver import Method, Solver
from aegis_gym.encoding.observations import Fields, users_of
from aegis_gym.encoding.options import OptionArrays, OptionSet
from aegis_gym.encoding.table import OptionTable, rewards_within_budget
from aegis_gym.model.constants import ALPHA, BETA, DEVICE, FIRST_SERVER, GAMMA, potential_prices
from aegis_gym.model.equations import budget_pressure, next_risk_debt, potential_term
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.presets import OFFLOAD_PRESET
from aegis_gym.support.compiling import Array, lean_kernel


@lean_kernel
def to_potentials(
    options: OptionArrays,
    has_task: Array,
    budgets: Array,
    risks: Array,
    prices: Array,
    budgeted: bool,
    epsilon: float,
    values: Array,
) -> None:
    """Replace each option's expected reward by its term of the potential. `prices` has three for
    each environment and user. If `budgeted`, the price of risk is divided by the budget."""
    bandwidth_hz, compute_hz = options.bandwidth_hz, options.compute_hz
    for env in range(risks.shape[0]):
        for user in range(risks.shape[1]):
            own, row = prices[env, user], values[env, user]
            if not has_task[env, user]:
                continue
            alpha, beta, risk_price = own[ALPHA], own[BETA], own[GAMMA]
            if budgeted:
                risk_price = budget_pressure(risk_price, np.float64(budgets[env, user]), epsilon)
            for k in range(row.size):
                amounts_hz = bandwidth_hz[k], compute_hz[k]
                row[k] = potential_term(
                    row[k], risks[env, user, k], *amounts_hz, alpha, beta, risk_price
                )


@lean_kernel
def _add_to_debts(debts: Array, risks: Array, choices: Array, target: float) -> None:
    for env in range(debts.shape[0]):
        for user in range(debts.shape[1]):
            risk = risks[env, user, choices[env, user]]
            debts[env, user] = next_risk_debt(debts[env, user], risk, target)


class Aegis(Policy):
    """Algorithm 1 on v - gamma r / (B + epsilon), with r <= B."""

    budgeted = True
    unread_fields = (
        *EPISODE_FIELDS,
        *WORLD_FIELDS,
        *NOISE_FIELDS,
        *BUDGET_RULE_FIELDS,
        *REFERENCE_FIELDS,
    )

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.options, self._settings = OptionSet(scenario), scenario.scheduler
        self._prices = potential_prices(scenario)[None]
        if not self.budgeted:
            self._prices[..., GAMMA] = 0

    def prices(self, num_envs: int) -> Array:
        """A new array of the scenario's prices: (environments, users, 3)."""
        return self._prices.repeat(num_envs, axis=0)

    def potentials(self, observations: Array, prices: Array) -> tuple[Array, Array]:
        """Each option's term of the potential under `prices`, and its risk."""
        table, epsilon = OptionTable(self.options, observations), self._settings.epsilon
        values = rewards_within_budget(table) if self.budgeted else table.expected_reward()
        risks, users = table.risk, users_of(observations, self.scenario.n_users)
        predicted = self.options.arrays, users.active, users.budget, risks
        to_potentials(*predicted, prices, self.budgeted, epsilon, values)
        return values, risks

    def choose(self, observations: Array, prices: Array) -> tuple[Array, Array]:
        """The choices under `prices`, and the table of risks behind them."""
        values, risks = self.potentials(observations, prices)
        return self._maximise(values, observations), risks

    def _maximise(self, values: Array, observations: Array) -> Array:
        return algorithm_1(self.options, values)

    def decide(self, observations: Array, memory: Array) -> Array:
        choices, _risks = self.choose(observations, self.prices(len(observations)))
        return self.options.action(choices)


class AegisExact(Aegis):
    """The true maximum of AEGIS's potential in each slot."""

    method: Method = "exact"

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._solve = Solver(self.options, self.method)

    def _maximise(self, values: Array, observations: Array) -> Array:
        return self._solve(values)


class AegisPriced(AegisExact):
    """Nearly the maximum of AEGIS's potential, by prices on the capacities."""

    method = "prices"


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
        prices[..., GAMMA] = self._settings.lyapunov_weight * memory
        choices, risks = self.choose(observations, prices)
        _add_to_debts(memory, risks, choices, self._settings.lyapunov_target)
        return self.options.action(choices)


class _Restricted(Aegis):
    """AEGIS over some of the options."""

    def _may_take(self, observations: Array) -> Array:
        """It broadcasts to (environments, users, options)."""
        raise NotImplementedError

    def _maximise(self, values: Array, observations: Array) -> Array:
        return algorithm_1(self.options, np.where(self._may_take(observations), values, -np.inf))


class LocalOnly(_Restricted):
    def __init__(self, scenario: Scenario) -> None:
        if scenario.device is None:
            raise NotApplicableError(
                "it runs every task on the device, and there is none", OFFLOAD_PRESET
            )
        if not any(scenario.variants.device_factor or [1]):
            raise NotApplicableError("it runs every task on the device, where no model can run")
        super().__init__(scenario)

    def _may_take(self, observations: Array) -> Array:
        return self.options.arrays.place == DEVICE


class OffloadOnly(_Restricted):
    def _may_take(self, observations: Array) -> Array:
        return self.options.arrays.place != DEVICE


class NearestServer(_Restricted):
    """Variant 0 at the server with the strongest estimated link."""

    def _may_take(self, observations: Array) -> Array:
        options = self.options.arrays
        nearest = Fields(observations, self.scenario).gains.argmax(axis=2, keepdims=True)
        return (options.place == FIRST_SERVER + nearest) & (options.variant == 0)
