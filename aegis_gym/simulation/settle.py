"""The end of a slot: the rewards, the running sums, and the next budgets and backlogs."""

import math

from aegis_gym.model import equations
from aegis_gym.model.capacity import COMPUTE
from aegis_gym.model.constants import REJECTED, Constants
from aegis_gym.model.rules import ServiceQuality, budget_after, over_budget, reward_of
from aegis_gym.simulation.ledger import Ledger
from aegis_gym.simulation.slot import Grants, Served, Settled, Tasks, terms_of
from aegis_gym.support.compiling import Array, helper, kept_if


@helper
def settle(
    constants: Constants,
    tasks: Tasks,
    grants: Grants,
    served: Served,
    ledger: Ledger,
    settled: Settled,
) -> tuple[float, float]:
    """Write what each task earned, and move the ledger on to the next slot. The result is the
    slot's reward and its cost, which is the sum of the granted risks."""
    for user in range(constants.n_users):
        is_in_time = equations.is_on_time(served.delay_s[user], tasks.deadline_s[user])
        settled.on_time[user] = (grants.place[user] != REJECTED) & is_in_time
    fill_rewards(constants, tasks, grants, served, settled.reward)
    _count_tasks(constants, tasks.active, grants, settled.on_time, ledger)
    reward_and_cost = _add_up(settled.reward, grants.risk, ledger.tally)
    _update_budgets(constants, grants.risk, ledger.smoothed_risk[0], ledger.budget)
    if constants.has_backlog:
        _update_backlogs(constants, served.load_cycles, grants.used_hz, ledger.backlog_cycles)
    ledger.slot[0] += 1
    return reward_and_cost


@helper
def fill_rewards(
    constants: Constants, tasks: Tasks, grants: Grants, served: Served, rewards: Array
) -> None:
    for user in range(rewards.size):
        if constants.own_reward and not tasks.active[user]:
            rewards[user] = 0.0
            continue
        is_admitted = grants.place[user] != REJECTED
        quality = ServiceQuality(
            delay_s=served.delay_s[user],
            risk=grants.risk[user],
            accuracy=kept_if(constants.accuracy[grants.variant[user]], is_admitted),
            energy_j=served.energy_j[user],
            place=grants.place[user],
            variant=grants.variant[user] * is_admitted,
        )
        rewards[user] = reward_of(constants, terms_of(tasks, user), quality)


@helper
def _count_tasks(
    constants: Constants, active: Array, grants: Grants, on_time: Array, ledger: Ledger
) -> None:
    """The failure streaks, and the counts behind the episode's metrics."""
    arrived = served = admitted = overdrawn = new_runs = 0
    for user in range(constants.n_users):
        failed = active[user] & (not on_time[user])
        streak = ledger.failure_streak[user]
        ledger.failure_streak[user] = 0 if on_time[user] else streak + failed
        arrived += active[user]
        served += on_time[user]
        admitted += grants.place[user] != REJECTED
        sensitivity = constants.risk_sensitivity[user]
        overdrawn += over_budget(grants.risk[user], ledger.budget[user], sensitivity)
        new_runs += failed & (streak == 0)
    tally = ledger.tally[0]
    tally["arrived"] += arrived
    tally["admitted"] += admitted
    tally["on_time"] += served
    tally["over_budget"] += overdrawn
    tally["failure_runs"] += new_runs
    ledger.slot_tir[ledger.slot[0]] = served / arrived if arrived else math.nan


@helper
def _add_up(rewards: Array, risks: Array, tally: Array) -> tuple[float, float]:
    reward = cost = 0.0
    for user in range(rewards.size):
        reward += rewards[user]
        cost += risks[user]
    tally[0]["reward"] += reward
    tally[0]["risk"] += cost
    return reward, cost


@helper
def _update_budgets(
    constants: Constants, risks: Array, smoothed_risk: float, budgets: Array
) -> None:
    gate = equations.gate_is_open(smoothed_risk, constants.gate_threshold)
    for user in range(budgets.size):
        budget = budgets[user]
        budgets[user] = budget_after(constants, user, budget, risks[user], gate, smoothed_risk)


@helper
def _update_backlogs(
    constants: Constants, load_cycles: Array, used_hz: Array, backlog_cycles: Array
) -> None:
    for server in range(constants.n_servers):
        backlog_cycles[server] = equations.next_backlog_cycles(
            backlog_cycles[server],
            load_cycles[server],
            constants.server_compute_hz[server],
            used_hz[server, COMPUTE],
            constants.slot_s,
        )
