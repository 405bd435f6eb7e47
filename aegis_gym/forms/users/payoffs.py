"""Each user's reward. The payoff of the paper's game is the user's term of the potential."""

import numpy as np

from aegis_gym.episodes import Episodes
from aegis_gym.episodes.outcome import Outcome
from aegis_gym.model.constants import ALPHA, BETA, GAMMA, REJECTED, Constants, potential_prices
from aegis_gym.model.equations import budget_pressure, potential_term
from aegis_gym.model.rules import expected_reward, quality_of, rejection_reward
from aegis_gym.model.tasks import Option, server_of
from aegis_gym.simulation.ledger import Ledger
from aegis_gym.simulation.slot import task_at
from aegis_gym.support.compiling import Array, lean_kernel, packed, unpacked
from aegis_gym.world.arrays import WorldArrays
from aegis_gym.world.slots import measure


@lean_kernel
def _fill_payoffs(
    constants: Constants,
    worlds: WorldArrays,
    before: Ledger,
    out: Outcome,
    prices: Array,
    epsilon: float,
    payoffs: Array,
) -> None:
    for env in range(len(payoffs)):
        tasks, estimate = measure(worlds, env, before.slot[env])
        backlog = before.backlog_cycles[env]
        for user in range(constants.n_users):
            grant = Option(
                out.place[env, user],
                out.variant[env, user],
                out.bandwidth_hz[env, user],
                out.compute_hz[env, user],
            )
            if grant.place == REJECTED:
                continue
            risk = out.risk[env, user]
            task = task_at(constants, tasks, estimate, backlog, user, server_of(grant.place))
            predicted = quality_of(constants, task, grant, risk)
            reward = expected_reward(constants, task, predicted, 1 - risk)
            payoffs[env, user] = potential_term(
                reward - rejection_reward(constants, task),
                risk,
                grant.bandwidth_hz,
                grant.compute_hz,
                prices[user, ALPHA],
                prices[user, BETA],
                budget_pressure(prices[user, GAMMA], before.budget[env, user], epsilon),
            )


def ledgers_before(episodes: Episodes) -> Ledger:
    """Call it before a slot. It copies what `rewards_of_users` reads of the ledgers."""
    ledgers = unpacked(episodes.ledgers)
    kept = {name: getattr(ledgers, name).copy() for name in ("slot", "budget", "backlog_cycles")}
    return packed(ledgers._replace(**kept), like=episodes.ledgers)


def rewards_of_users(kind: str, episodes: Episodes, before: Ledger, out: Outcome) -> Array:
    """Each user's "team", "own" or "marginal" reward in the slot that has the outcome `out`."""
    scenario = episodes.scenario
    if kind == "team":
        return out.reward[:, None].repeat(scenario.n_users, axis=1)
    if kind == "own":
        return out.task_reward.copy()
    prices = potential_prices(scenario)
    epsilon = scenario.scheduler.epsilon
    payoffs = np.zeros(out.risk.shape)
    _fill_payoffs(episodes.constants, episodes.worlds, before, out, prices, epsilon, payoffs)
    return payoffs
