"""The payoffs of the paper's game: each admitted user's term of the potential."""

from aegis_gym.model.constants import ALPHA, BETA, GAMMA, REJECTED, Constants
from aegis_gym.model.equations import budget_pressure, potential_term
from aegis_gym.model.rules import (
    Option,
    delay_and_energy,
    expected_reward,
    rejection_reward,
    server_of,
)
from aegis_gym.simulation.state import Outcome
from aegis_gym.support.compiling import Array, lean_kernel
from aegis_gym.world.arrays import WorldArrays
from aegis_gym.world.conditions import estimate_of, world_task


@lean_kernel
def fill_payoffs(
    constants: Constants,
    world: WorldArrays,
    slot: int,
    budgets: Array,
    backlog_cycles: Array,
    out: Outcome,
    prices: Array,
    epsilon: float,
    payoffs: Array,
) -> None:
    """For the slot that a batch of one has just played, from the budgets and backlog before it."""
    env = 0
    for user in range(payoffs.size):
        place, variant, risk = out.place[env, user], out.variant[env, user], out.risk[env, user]
        if place == REJECTED:
            continue
        option = Option(place, variant, out.bandwidth_hz[env, user], out.compute_hz[env, user])
        server, seen = server_of(place), estimate_of(world, env, slot)
        task = world_task(constants, world, env, slot, user, server, seen, backlog_cycles)
        delay_s, energy_j = delay_and_energy(constants, task, option)
        outcome = delay_s, risk, constants.accuracy[variant], energy_j
        gain = expected_reward(constants, task.weight, task.deadline_s, *outcome, 1 - risk)
        payoffs[user] = potential_term(
            gain - rejection_reward(constants, task.weight, task.deadline_s),
            risk,
            option.bandwidth_hz,
            option.compute_hz,
            prices[user, ALPHA],
            prices[user, BETA],
            budget_pressure(prices[user, GAMMA], budgets[user], epsilon),
        )
