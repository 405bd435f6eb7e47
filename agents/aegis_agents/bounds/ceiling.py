"""The clairvoyant bound on return. It reads the world, so it is not a policy."""

import math

import numpy as np

from aegis_agents.policy import Policy
from aegis_agents.solvers.knapsack import grid_of, solve_exactly
from aegis_gym.encoding.candidates import Choices, blank_table, fill_delays
from aegis_gym.env import AegisEdgeEnv
from aegis_gym.model.constants import Model
from aegis_gym.simulation.dynamics import task_in
from aegis_gym.support.compiling import Array, kernel
from aegis_gym.world.draw import Draw


@kernel
def _true_rewards(model: Model, world: Draw, slot: int) -> Array:
    """The reward that each choice would really earn in this slot."""
    values = blank_table(model, 1, 0.0)
    delays_s = np.full(values.shape[2], math.inf)
    for user in range(values.shape[1]):
        if world.active[0, slot, user]:
            task = task_in(model, world, 0, slot, slot + 1, user)
            fill_delays(model, task, delays_s)
            for choice in range(1, delays_s.size):
                values[0, user, choice] = world.weight[0, user] * (
                    delays_s[choice] <= task.deadline_s
                )
    return values


class Ceiling(Policy):
    """Plays `env`'s best allocation on the levels, knowing the slot's true channel and load.

    With budgets ignored no slot affects another, so the best of each slot is the best episode.
    """

    def __init__(self, env: AegisEdgeEnv) -> None:
        super().__init__(env.scenario)
        self._simulator = env.simulator
        self._choices = Choices(env.scenario)
        self._grid = grid_of(self._choices.menu, env.scenario.n_users)

    def decide(self, observations: Array, memory: Array) -> Array:
        simulator = self._simulator
        values = _true_rewards(simulator.model, simulator.worlds, simulator.state.slot[0])
        return self._choices.action(solve_exactly(self._grid, values))
