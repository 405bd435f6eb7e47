"""An upper bound on the mean return of every policy that keeps the budget on the levels.

With rewards replaced by their expectations, the future shown, and each slot's capacities sold at a
price, every user is a dynamic programme over its own budget. The users' optima plus the price of
all capacity bound the return at any prices. Prices are sought on a coarse grid of budgets; the
bound is then taken on a fine one, with every budget rounded up.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from aegis_agents.bounds.conditions import check_conditions
from aegis_agents.bounds.expected_rewards import ExpectedRewards, expected_rewards_of
from aegis_agents.policy import NotApplicableError
from aegis_agents.solvers.subgradient import seek_prices
from aegis_gym.encoding.options import OptionSet
from aegis_gym.episodes import Episodes
from aegis_gym.model.capacity import BANDWIDTH, CAPACITY_ROUNDING, COMPUTE
from aegis_gym.model.constants import Constants
from aegis_gym.model.equations import gate_is_open, next_budget
from aegis_gym.model.rules import budget_after, budget_tolerance, refill_of
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, any_bool, helper, lean_kernel

MAX_CELLS = 100_000_000
"""Users x slots x options, and slots x coarse grid; a cell takes up to 40 bytes."""
COARSE = 49
FINE = 4097
STEPS = 32
FINE_WITH_OFFLOADING = 1025
"""Many more options cost time, and a coarser grid only loosens the bound a little."""
NET_VALUE, RISK, CHOICE = range(3)


class Market(NamedTuple):
    server: Array
    shares: Array
    """For each option, its server and the shares of that server's two capacities."""
    prices: Array
    """Of each whole capacity: (slots, servers, 2)."""
    risk_price: float
    allowance: float
    """An admission also pays `risk_price` times its risk above this."""


@helper
def _frontier(tasks: ExpectedRewards, market: Market, task: int, kept: Array) -> int:
    """Write a row for each option that beats all safer ones at the prices; how many there are."""
    count = 0
    best = 0.0
    prices = market.prices[tasks.slot[task]]
    for k in range(tasks.risk.shape[1]):
        risk = tasks.risk[task, k]
        net = tasks.value[task, k] - market.risk_price * (risk - market.allowance)
        if net <= best:  # Paying can only lower it.
            continue
        choice = tasks.choice[task, k]
        server = market.server[choice]
        paid = prices[server, BANDWIDTH] * market.shares[choice, BANDWIDTH]
        net -= paid + prices[server, COMPUTE] * market.shares[choice, COMPUTE]
        if net > best:
            kept[count, NET_VALUE] = net
            kept[count, RISK] = risk
            kept[count, CHOICE] = choice
            count += 1
            best = net
    return count


@helper
def _value_at(values: Array, point: float, round_up: bool) -> float:
    """Between grid points, the straight line or the higher point."""
    above = np.uint32(max(np.ceil(point), 1.0))
    short = 0.0 if round_up else above - point
    return values[above] - short * (values[above] - values[above - np.uint32(1)])


@helper
def _fill_refills(constants: Constants, user: int, smoothed_risk: float, refills: Array) -> None:
    """The refill at each point of the grid, in steps of the grid. Where it would let an emptier
    budget end higher, the fuller one is granted as much, so that more is never worse."""
    full = constants.max_budget[user]
    least = 0.0
    scale = (refills.size - 1) / full
    gate = gate_is_open(smoothed_risk, constants.gate_threshold)
    for point in range(refills.size):
        refill = scale * refill_of(constants, point / scale, full, gate, smoothed_risk)
        refills[point] = max(refill, least)
        least = refills[point] - 1


@helper
def _step_back(
    constants: Constants,
    user: int,
    refills: Array,
    kept: Array,
    later: Array,
    now: Array,
    round_up: bool,
) -> None:
    """The value of each budget before a slot, from that after it and the options `kept`. Budgets
    are in steps of the grid."""
    top = now.size - 1.0
    eta = constants.eta[user]
    scale = top / constants.max_budget[user]
    tolerance = budget_tolerance(constants.risk_sensitivity[user])
    for point in range(now.size):
        now[point] = _value_at(later, next_budget(point, top, eta, 0.0, refills[point]), round_up)
    for k in range(len(kept)):
        net = kept[k, NET_VALUE]
        risk = kept[k, RISK]
        first = max(math.ceil((risk - tolerance) * scale), 0)
        affordable = now[first:]
        own_refills = refills[first:]
        for point in range(affordable.size):
            left = next_budget(first + point, top, eta, risk * scale, own_refills[point])
            affordable[point] = max(affordable[point], net + _value_at(later, left, round_up))


@lean_kernel
def plan_user(
    constants: Constants,
    tasks: ExpectedRewards,
    market: Market,
    user: int,
    kept: Array,
    refills: Array,
    values: Array,
    round_up: bool,
) -> None:
    """Fill `values[slot % rows]` with what the user can make of each budget from that slot on."""
    task = tasks.start[user + 1] - 1
    rows = len(values)
    n_slots = tasks.smoothed_risk.size
    for point in range(values.shape[1]):
        values[n_slots % rows, point] = 0.0
    later_gate = False
    for slot in range(n_slots - 1, -1, -1):
        gate = gate_is_open(tasks.smoothed_risk[slot], constants.gate_threshold)
        if constants.own_refill or slot == n_slots - 1 or gate != later_gate:
            _fill_refills(constants, user, tasks.smoothed_risk[slot], refills)
        count = 0
        later_gate = gate
        if task >= tasks.start[user] and tasks.slot[task] == slot:
            count = _frontier(tasks, market, task, kept)
            task -= 1
        later = values[(slot + 1) % rows]
        now = values[slot % rows]
        _step_back(constants, user, refills, kept[:count], later, now, round_up)


@lean_kernel
def _add_demand(
    constants: Constants,
    tasks: ExpectedRewards,
    market: Market,
    kept: Array,
    refills: Array,
    values: Array,
    demand: Array,
) -> None:
    """Add the shares that each user takes in each slot when it follows its plan."""
    round_up = any_bool(False)
    top = values.shape[1] - 1.0
    for user in range(constants.n_users):
        plan_user(constants, tasks, market, user, kept, refills, values, round_up)
        task = tasks.start[user]
        budget = constants.max_budget[user]
        scale = top / budget
        for slot, smoothed_risk in enumerate(tasks.smoothed_risk):
            gate = gate_is_open(smoothed_risk, constants.gate_threshold)
            later = values[slot + 1]
            after = budget_after(constants, user, budget, 0.0, gate, smoothed_risk)
            if task < tasks.start[user + 1] and tasks.slot[task] == slot:
                best = _value_at(later, min(after * scale, top), round_up)
                choice = 0
                for k in range(_frontier(tasks, market, task, kept)):
                    left = budget_after(constants, user, budget, kept[k, RISK], gate, smoothed_risk)
                    offer = kept[k, NET_VALUE] + _value_at(later, min(left * scale, top), round_up)
                    if kept[k, RISK] <= budget and offer > best:
                        best = offer
                        choice = int(kept[k, CHOICE])
                        after = left
                for resource in (BANDWIDTH, COMPUTE):
                    demand[slot, market.server[choice], resource] += market.shares[choice, resource]
                task += 1
            budget = after


def check_applies(scenario: Scenario) -> None:
    """Raises `NotApplicableError` if the bound is too large, or its argument fails."""
    cells = scenario.n_slots * (scenario.n_users * OptionSet(scenario).count + COARSE)
    if cells > MAX_CELLS:
        raise NotApplicableError(
            f"the bound would need {cells:,} cells for users x slots x options; its limit is "
            f"{MAX_CELLS:,}"
        )
    check_conditions(scenario)


class Relaxation:
    """The relaxed problem of the world with this seed, at prices near the best.

    With a `risk_price`, the mean of `bound` holds for policies whose pooled APR is at most
    `allowance`; that price must be the same for all seeds.
    """

    def __init__(
        self, scenario: Scenario, seed: int, risk_price: float = 0.0, allowance: float = 0.0
    ) -> None:
        check_applies(scenario)
        options = OptionSet(scenario)
        self.episodes = Episodes.on_seeds(scenario, [seed], keep_positions=True)
        self.tasks = expected_rewards_of(self.episodes, options, np.random.default_rng([seed, 3]))
        shares = options.shares / (1 + CAPACITY_ROUNDING)
        if (too_large := shares.max(axis=1) > 1).any():
            self.tasks.value[too_large[self.tasks.choice]] = -np.inf
        prices = np.zeros((scenario.n_slots, scenario.servers.count, 2))
        self.market = Market(
            options.arrays.server, shares, prices, float(risk_price), float(allowance)
        )
        self._kept = np.empty((options.count, 3))
        self._held = self.episodes.constants, self.tasks, self.market

    def seek_prices(self, steps: int = STEPS) -> "Relaxation":
        n_slots, n_servers, _ = self.market.prices.shape
        best = self.tasks.value.max(axis=1, initial=0.0)
        at_stake = np.bincount(self.tasks.slot, best, n_slots) / n_servers
        room = self._kept, np.empty(COARSE), np.empty((n_slots + 1, COARSE))
        add_demand = partial(_add_demand, *self._held, *room)
        seek_prices(self.market.prices, at_stake[:, None, None], add_demand, steps)
        return self

    def budget_values(self, user: int) -> Array:
        """What the user can make of `COARSE` even budgets, from each slot on."""
        values = np.empty((len(self.market.prices) + 1, COARSE))
        plan_user(*self._held, user, self._kept, np.empty(COARSE), values, False)
        return values

    def bound(self) -> float:
        total = self.tasks.if_all_rejected + self.market.prices.sum()
        points = FINE_WITH_OFFLOADING if self.episodes.scenario.has_offloading else FINE
        refills = np.empty(points)
        values = np.empty((2, points))
        for user in range(self.episodes.scenario.n_users):
            plan_user(*self._held, user, self._kept, refills, values, True)
            total += values[0, -1]
        return float(total)
