"""The clairvoyant bound on return. It reads the world, so it is not a policy."""

from aegis_agents.solvers.knapsack import grid_of, solve_exactly
from aegis_gym.encoding.candidates import Choices, blank_table, fill_delays
from aegis_gym.model.constants import Constants
from aegis_gym.scenario import Scenario
from aegis_gym.simulation.dynamics import slot_of, task_in
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.support.compiling import Array, lean_kernel
from aegis_gym.world.draw import WorldArrays


@lean_kernel
def fill_true_rewards(model: Constants, world: WorldArrays, slots: Array, values: Array) -> None:
    """The reward that each choice would really earn, over a table of zeros."""
    for env in range(values.shape[0]):
        true = slot_of(model, world, env, slots[env], slots[env] + 1)
        for user in range(values.shape[1]):
            if world.active[env, slots[env], user]:
                row, weight = values[env, user], world.weight[env, user]
                fill_delays(model, task_in(model, true, user), row)
                for choice in range(1, row.size):
                    row[choice] = weight * (row[choice] <= true.deadline_s[user])


class Ceiling:
    """The best allocation on the levels, knowing the slot's true channel and load.

    With budgets ignored no slot affects another, so the best of each slot is the best episode.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._choices = Choices(scenario)
        self._grid = grid_of(self._choices.menu, scenario.n_users)

    def actions(self, simulator: Simulator) -> Array:
        values = blank_table(simulator.model, simulator.num_envs, 0.0)
        fill_true_rewards(simulator.model, simulator.worlds, simulator.state.slot, values)
        return self._choices.action(solve_exactly(self._grid, values))
