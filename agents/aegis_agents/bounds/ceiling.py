"""The clairvoyant bound on return. It reads the world, so it is not a policy."""

import numpy as np

from aegis_agents.bounds.true_rewards import add_rewards, fill_predictions
from aegis_agents.policy import NotApplicableError
from aegis_agents.solvers.solver import Solver
from aegis_gym.encoding.options import OptionArrays, OptionSet, server_options
from aegis_gym.model.constants import Constants
from aegis_gym.scenario import Scenario
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.simulation.state import State
from aegis_gym.support.compiling import Array, lean_kernel
from aegis_gym.world.arrays import WorldArrays
from aegis_gym.world.conditions import truth_of, world_task


@lean_kernel
def _fill_true_rewards(
    constants: Constants,
    options: OptionArrays,
    world: WorldArrays,
    state: State,
    work: Array,
    values: Array,
) -> None:
    """The reward that each option would really earn, over a table of zeros."""
    risks, room = work[0], (work[1], work[2])
    for env in range(values.shape[0]):
        slot, backlog = state.slot[env], state.backlog_cycles[env]
        for user in range(values.shape[1]):
            if not world.active[env, slot, user]:
                continue
            row, truth = values[env, user], truth_of(world, env, slot)
            if constants.own_reward or constants.has_device:  # Only these need more than the truth.
                fill_predictions(
                    constants, options, world, env, slot, user, backlog, risks, row, *room
                )
            for server in range(constants.n_servers):
                task = world_task(constants, world, env, slot, user, server, truth, backlog)
                own = server_options(constants, server)
                add_rewards(constants, options, task, own, 1.0, risks, row, *room)


class Ceiling:
    """The best allocation on the levels, knowing the slot's true channel and load.

    With budgets ignored no slot affects another, so the best of each slot is the best episode.
    """

    def __init__(self, scenario: Scenario) -> None:
        if scenario.servers.backlog:
            raise NotApplicableError(
                "with a backlog, the best of each slot is not the best episode"
            )
        self._options = OptionSet(scenario)
        self._solve = Solver(self._options, "exact")

    def requests(self, simulator: Simulator) -> Array:
        options = self._options
        values = np.zeros((simulator.num_envs, simulator.scenario.n_users, options.count))
        held = simulator.constants, options.arrays, simulator.worlds, simulator.state
        _fill_true_rewards(*held, np.zeros((3, options.count)), values)
        return options.requests[self._solve(values)]
