"""Each user's own share of a slot's reward: what the slot would lose without that user's request.

It is the user's reward less what its allocation keeps from the others, so that no user gains by
crowding them out. It reads the true world, and serves training only.
"""

import numpy as np

from aegis_gym.encoding.candidates import Menu
from aegis_gym.model.constants import Constants, fits, task_delay_s
from aegis_gym.simulation.dynamics import slot_of, task_in
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.support.compiling import Array, helper, lean_kernel
from aegis_gym.world.draw import WorldArrays

_BUDGET_WORTH = 0.5
"""What a whole budget is taken to be worth to another user, for a unit of weight. A user that is
crowded out loses its reward but keeps its budget; one's own budget is the critic's to value."""


@helper
def _granted_reward(
    menu: Menu, asking: Array, choices: Array, rewards: Array, absent: int
) -> float:
    """What repair makes of the requests in this order, less that of the user `absent`."""
    total = bandwidth_hz = compute_hz = 0.0
    for user in asking:
        b, f = menu.bandwidth_hz[choices[user]], menu.compute_hz[choices[user]]
        room = fits(bandwidth_hz, b, menu.total_bandwidth_hz) & fits(
            compute_hz, f, menu.total_compute_hz
        )
        if room & (user != absent):
            total, bandwidth_hz, compute_hz = (
                total + rewards[user],
                bandwidth_hz + b,
                compute_hz + f,
            )
    return total


@lean_kernel
def _fill(
    model: Constants,
    menu: Menu,
    world: WorldArrays,
    slot: int,
    choices: Array,
    order: Array,
    rewards: Array,
    credits: Array,
) -> None:
    for env in range(len(choices)):
        true, chosen, count = slot_of(model, world, env, slot, slot + 1), choices[env], 0
        for user in range(chosen.size):
            if chosen[user]:
                b, f = menu.bandwidth_hz[chosen[user]], menu.compute_hz[chosen[user]]
                on_time = task_delay_s(task_in(model, true, user), b, f) <= true.deadline_s[user]
                rewards[env, user] += on_time * world.weight[env, user]
                count += 1
        asking = order[env, :count]
        whole = _granted_reward(menu, asking, chosen, rewards[env], chosen.size)
        for user in asking:
            credits[env, user] = whole - _granted_reward(menu, asking, chosen, rewards[env], user)


def credits_of(
    simulator: Simulator, menu: Menu, choices: Array, risks: Array, cost_weight: float
) -> tuple[Array, Array]:
    """For `choices` within budget that have these `risks`, before the simulator plays them: the
    credits less the worth of the user's own spending if it is admitted, and that worth."""
    order = np.argsort(np.where(choices > 0, risks, np.inf), axis=1, kind="stable")
    model, credits, slot = simulator.model, np.zeros(choices.shape), simulator.state.slot[0]
    spent = _BUDGET_WORTH * simulator.worlds.weight * model.eta / model.max_budget * risks
    spent *= model.enforce_budget
    costs = -cost_weight * risks - spent
    _fill(model, menu, simulator.worlds, slot, choices, order, costs, credits)
    return credits, spent
