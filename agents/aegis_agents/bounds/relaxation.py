"""An upper bound on the mean return of every policy that keeps the budget on the levels.

With rewards replaced by their expectations, the future shown, and each slot's two capacities sold
at a price, every user is a dynamic programme over its own budget. The users' optima plus the price
of all capacity bound the return at any prices. Prices are sought on a coarse grid of budgets; the
bound is then taken on a fine one, with every budget rounded up.
"""

import math
from typing import NamedTuple

import numpy as np

from aegis_agents.bounds.expected_rewards import Prospects, prospects_of
from aegis_agents.solvers.knapsack import TooLargeError
from aegis_gym.encoding.candidates import Choices
from aegis_gym.model.constants import CAPACITY_ROUNDING, Constants, budget_after, budget_tolerance
from aegis_gym.model.equations import replenishment
from aegis_gym.scenario import Scenario
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.support.compiling import Array, any_bool, helper, lean_kernel

MAX_CELLS = 100_000_000
"""Users x slots x choices, and slots x coarse grid; a cell takes up to 40 bytes."""
COARSE, FINE = 49, 4097
STEPS = 32


class Market(NamedTuple):
    shares: Array
    """Of both totals, for each choice."""
    prices: Array
    """Of both whole totals, for each slot."""
    risk_price: float
    allowance: float
    """An admission also pays `risk_price` times its risk above this."""


@helper
def _frontier(tasks: Prospects, market: Market, task: int, kept: Array) -> int:
    """Rows of (net value, risk, choice) for the pairs that beat all safer ones; how many."""
    count, best, prices = 0, 0.0, market.prices[tasks.slot[task]]
    for k in range(tasks.risk.shape[1]):
        choice, risk = tasks.choice[task, k], tasks.risk[task, k]
        paid = prices[0] * market.shares[choice, 0] + prices[1] * market.shares[choice, 1]
        net = tasks.value[task, k] - paid - market.risk_price * (risk - market.allowance)
        if net > best:
            kept[count, 0], kept[count, 1], kept[count, 2] = net, risk, choice
            count, best = count + 1, net
    return count


@helper
def _worth_at(worth: Array, place: float, round_up: bool) -> float:
    """Between grid points, the straight line or the higher point."""
    place = min(max(place, 0.0), worth.size - 1.0)
    above = np.uint32(max(np.ceil(place), 1.0))
    short = 0.0 if round_up else above - place
    return worth[above] - short * (worth[above] - worth[above - np.uint32(1)])


@helper
def _step_back(
    model: Constants, user: int, gate: bool, kept: Array, later: Array, now: Array, round_up: bool
) -> None:
    """The worth of each budget before a slot, from that after it and the options `kept`."""
    full = model.max_budget[user]
    scale = (now.size - 1) / full
    refill = replenishment(0.0, full, model.rho_0, model.kappa_rec, gate)
    # Where the refill favours an emptier budget, grant that to all: more must never be worse.
    slope = max(0.0, 1 - (refill - model.rho_0) / full)
    for point in range(now.size):
        now[point] = _worth_at(later, slope * point + refill * scale, round_up)
    for k in range(len(kept)):
        net, risk = kept[k, 0], kept[k, 1]
        first = math.ceil((risk - budget_tolerance(model.risk_sensitivity[user])) * scale)
        first, offset = max(first, 0), (refill - model.eta[user] * risk) * scale
        affordable = now[first:]
        for point in range(affordable.size):
            offer = net + _worth_at(later, slope * (first + point) + offset, round_up)
            affordable[point] = max(affordable[point], offer)


@lean_kernel
def plan_user(
    model: Constants,
    tasks: Prospects,
    market: Market,
    user: int,
    kept: Array,
    worth: Array,
    round_up: bool,
) -> None:
    """Fill `worth[slot % rows]` with what the user can make of each budget from that slot on."""
    task, rows, n_slots = tasks.start[user + 1] - 1, len(worth), tasks.gate.size
    for point in range(worth.shape[1]):
        worth[n_slots % rows, point] = 0.0
    for slot in range(n_slots - 1, -1, -1):
        count = 0
        if task >= tasks.start[user] and tasks.slot[task] == slot:
            count = _frontier(tasks, market, task, kept)
            task -= 1
        later, now = worth[(slot + 1) % rows], worth[slot % rows]
        _step_back(model, user, tasks.gate[slot], kept[:count], later, now, round_up)


@lean_kernel
def _add_demand(
    model: Constants, tasks: Prospects, market: Market, kept: Array, worth: Array, demand: Array
) -> None:
    """Add the shares that each user takes in each slot when it follows its plan."""
    round_up = any_bool(False)
    for user in range(model.eta.size):
        plan_user(model, tasks, market, user, kept, worth, round_up)
        task, budget = tasks.start[user], model.max_budget[user]
        scale = (worth.shape[1] - 1) / budget
        for slot in range(tasks.gate.size):
            gate, later = tasks.gate[slot], worth[slot + 1]
            after = budget_after(model, user, budget, 0.0, gate)
            if task < tasks.start[user + 1] and tasks.slot[task] == slot:
                best, choice = _worth_at(later, after * scale, round_up), 0
                for k in range(_frontier(tasks, market, task, kept)):
                    left = budget_after(model, user, budget, kept[k, 1], gate)
                    offer = kept[k, 0] + _worth_at(later, left * scale, round_up)
                    if kept[k, 1] <= budget and offer > best:
                        best, choice, after = offer, int(kept[k, 2]), left
                demand[slot, 0] += market.shares[choice, 0]
                demand[slot, 1] += market.shares[choice, 1]
                task += 1
            budget = after


def check_size(scenario: Scenario) -> None:
    cells = scenario.n_slots * (scenario.n_users * Choices(scenario).count + COARSE)
    if cells > MAX_CELLS:
        raise TooLargeError(
            f"the bound would need {cells:,} cells for users x slots x choices; its limit is "
            f"{MAX_CELLS:,}"
        )


class Relaxation:
    """The relaxed problem of the world with this seed, at prices near the best.

    With a `risk_price`, the mean of `bound` holds for policies whose pooled APR is at most
    `allowance`; that price must be the same for all seeds.
    """

    def __init__(
        self, scenario: Scenario, seed: int, risk_price: float = 0.0, allowance: float = 0.0
    ) -> None:
        check_size(scenario)
        self.simulator = Simulator.on_seeds(scenario, [seed], keep_positions=True)
        self.tasks = prospects_of(self.simulator, np.random.default_rng([seed, 3]))
        menu = Choices(scenario).menu
        shares = np.column_stack([menu[0] / menu[2], menu[1] / menu[3]]) / (1 + CAPACITY_ROUNDING)
        self.tasks.value[shares.max(axis=1)[self.tasks.choice] > 1] = -np.inf
        prices = np.zeros((scenario.n_slots, 2))
        self.market = Market(shares, prices, float(risk_price), float(allowance))
        self._kept = np.empty((len(shares), 3))
        self._held = self.simulator.model, self.tasks, self.market

    def seek_prices(self, steps: int = STEPS) -> "Relaxation":
        """Subgradient steps with momentum, each price at a pace of its own."""
        prices = self.market.prices
        worth, demand = np.empty((len(prices) + 1, COARSE)), np.empty_like(prices)
        best = self.tasks.value.max(axis=1, initial=0.0)
        scale = np.bincount(self.tasks.slot, best, len(prices))[:, None]
        pull, size = np.zeros_like(prices), np.zeros_like(prices)
        for step, rate in enumerate(np.geomspace(0.1, 0.005, steps)):
            demand[:] = -1
            _add_demand(*self._held, self._kept, worth, demand)
            excess = np.minimum(demand, 1)
            pull += (excess - pull) * 0.8
            size += (excess**2 - size) / min(step + 1, 10)
            prices += rate * scale * pull / np.sqrt(size + 1e-4)
            np.maximum(prices, 0, out=prices)
        return self

    def worth(self, user: int) -> Array:
        """What the user can make of `COARSE` even budgets, from each slot on."""
        worth = np.empty((self.tasks.gate.size + 1, COARSE))
        plan_user(*self._held, user, self._kept, worth, False)
        return worth

    def bound(self) -> float:
        total, worth = float(self.market.prices.sum()), np.empty((2, FINE))
        for user in range(self.simulator.scenario.n_users):
            plan_user(*self._held, user, self._kept, worth, True)
            total += worth[0, -1]
        return float(total)
