"""Each user's reward. The payoff of the paper's game is the user's term of the potential."""

import numpy as np

from aegis_gym.model.constants import ALPHA, BETA, GAMMA, REJECTED, Constants, potential_prices
from aegis_gym.model.equations import budget_pressure, potential_term
from aegis_gym.model.rules import (
    Option,
    delay_and_energy,
    expected_reward,
    rejection_reward,
    server_of,
)
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.simulation.state import Outcome, State
from aegis_gym.support.compiling import Array, lean_kernel, packed, unpacked
from aegis_gym.world.arrays import WorldArrays
from aegis_gym.world.conditions import estimate_of, world_task


@lean_kernel
def _fill_payoffs(
    constants: Constants,
    world: WorldArrays,
    before: State,
    out: Outcome,
    prices: Array,
    epsilon: float,
    payoffs: Array,
) -> None:
    for env in range(len(payoffs)):
        slot, backlogs = before.slot[env], before.backlog_cycles[env]
        for user in range(constants.n_users):
            place, variant = out.place[env, user], out.variant[env, user]
            if place == REJECTED:
                continue
            amounts_hz = out.bandwidth_hz[env, user], out.compute_hz[env, user]
            seen, risk = estimate_of(world, env, slot), out.risk[env, user]
            task = world_task(constants, world, env, slot, user, server_of(place), seen, backlogs)
            option = Option(place, variant, *amounts_hz)
            delay_s, energy_j = delay_and_energy(constants, task, option)
            outcome = delay_s, risk, constants.accuracy[variant], energy_j
            gain = expected_reward(constants, task.weight, task.deadline_s, *outcome, 1 - risk)
            payoffs[env, user] = potential_term(
                gain - rejection_reward(constants, task.weight, task.deadline_s),
                risk,
                *amounts_hz,
                prices[user, ALPHA],
                prices[user, BETA],
                budget_pressure(prices[user, GAMMA], before.budget[env, user], epsilon),
            )


def state_before(simulator: Simulator) -> State:
    """What `rewards_of_users` must know of the state before a slot."""
    state = unpacked(simulator.state)
    kept = {name: getattr(state, name).copy() for name in ("slot", "budget", "backlog_cycles")}
    return packed(state._replace(**kept), like=simulator.state)


def rewards_of_users(kind: str, simulator: Simulator, before: State, out: Outcome) -> Array:
    """Each user's "team", "own" or "marginal" reward in the slot that has the outcome `out`."""
    if kind == "team":
        return out.reward[:, None].repeat(simulator.scenario.n_users, axis=1)
    if kind == "own":
        return out.task_reward.copy()
    scenario, payoffs = simulator.scenario, np.zeros(out.risk.shape)
    prices = potential_prices(scenario), scenario.scheduler.epsilon
    _fill_payoffs(simulator.constants, simulator.worlds, before, out, *prices, payoffs)
    return payoffs
