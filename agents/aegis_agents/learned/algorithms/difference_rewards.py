"""Each user's difference reward: what the slot would lose without that user's request.

It is the user's reward less what its allocation keeps from the others, so that no user gains by
crowding them out. It reads the true world, and serves training only.
"""

import numpy as np

from aegis_gym.encoding.options import OptionArrays, OptionSet, option_at
from aegis_gym.model.constants import Constants
from aegis_gym.model.rules import (
    admit,
    delay_and_energy,
    grant_nothing,
    rejection_reward,
    reward_of,
)
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.simulation.state import State
from aegis_gym.support.compiling import Array, helper, lean_kernel
from aegis_gym.world.arrays import WorldArrays
from aegis_gym.world.conditions import truth_of, world_task

_BUDGET_VALUE = 0.5
"""The value of a whole budget to another user, for a unit of weight. A user that is crowded out
loses its reward but keeps its budget; one's own budget is the critic's to value."""


@helper
def _granted_reward(
    constants: Constants,
    options: OptionArrays,
    asking: Array,
    choices: Array,
    rewards: Array,
    absent: int,
    used_hz: Array,
) -> float:
    """What repair makes of the requests in this order, without that of the user `absent`."""
    grant_nothing(used_hz)
    total = 0.0
    for user in asking:
        choice = choices[user]
        taken_hz = options.bandwidth_hz[choice], options.compute_hz[choice]
        if user != absent and admit(constants, used_hz, options.server[choice], *taken_hz):
            total += rewards[user]
    return total


@lean_kernel
def _fill(
    constants: Constants,
    options: OptionArrays,
    world: WorldArrays,
    state: State,
    choices: Array,
    risks: Array,
    order: Array,
    used_hz: Array,
    rewards: Array,
    differences: Array,
) -> None:
    for env in range(len(choices)):
        slot, chosen, count = state.slot[env], choices[env], 0
        conditions = truth_of(world, env, slot), state.backlog_cycles[env]
        for user, choice in enumerate(chosen):
            if choice:
                task = world_task(
                    constants, world, env, slot, user, options.server[choice], *conditions
                )
                delay_s, energy_j = delay_and_energy(constants, task, option_at(options, choice))
                outcome = delay_s, np.float64(risks[env, user]), options.accuracy[choice], energy_j
                rewards[env, user] += reward_of(constants, task.weight, task.deadline_s, *outcome)
                rewards[env, user] -= rejection_reward(constants, task.weight, task.deadline_s)
                count += 1
        requests = constants, options, order[env, :count], chosen, rewards[env]
        with_all = _granted_reward(*requests, chosen.size, used_hz)
        for user in order[env, :count]:
            differences[env, user] = with_all - _granted_reward(*requests, user, used_hz)


def difference_rewards(
    simulator: Simulator, options: OptionSet, choices: Array, risks: Array, cost_weight: float
) -> tuple[Array, Array]:
    """For `choices` within budget that have these `risks`, before the simulator plays them: the
    difference rewards less the value of the budget that each would spend, and that value."""
    order = np.argsort(np.where(choices > 0, risks, np.inf), axis=1, kind="stable")
    constants, differences = simulator.constants, np.zeros(choices.shape)
    spent = _BUDGET_VALUE * simulator.worlds.weight * constants.eta / constants.max_budget * risks
    if not constants.enforce_budget:
        spent[:] = 0
    costs, used_hz = -cost_weight * risks - spent, np.empty((constants.n_servers, 2))
    held = constants, options.arrays, simulator.worlds, simulator.state
    _fill(*held, choices, risks, order, used_hz, costs, differences)
    return differences, spent
