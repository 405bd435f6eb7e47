"""The clairvoyant bound on return. It reads the world, so it is not a policy."""

import numpy as np

from aegis_agents.bounds.true_rewards import OptionRoom, add_rewards, fill_predictions
from aegis_agents.policy import NotApplicableError
from aegis_agents.solvers.solver import Solver
from aegis_gym.encoding.options import OptionArrays, OptionSet, server_options
from aegis_gym.episodes import Episodes
from aegis_gym.model.constants import Constants
from aegis_gym.scenario import Scenario
from aegis_gym.simulation.ledger import Ledger
from aegis_gym.simulation.slot import task_at
from aegis_gym.support.compiling import Array, lean_kernel
from aegis_gym.world.arrays import WorldArrays
from aegis_gym.world.slots import measure, truth_of


@lean_kernel
def _fill_true_rewards(
    constants: Constants,
    options: OptionArrays,
    worlds: WorldArrays,
    ledgers: Ledger,
    risks: Array,
    room: OptionRoom,
    values: Array,
) -> None:
    """The reward that each option would really earn, over a table of zeros. `risks` is room for a
    number for each option."""
    for env in range(values.shape[0]):
        tasks, estimate = measure(worlds, env, ledgers.slot[env])
        truth = truth_of(worlds, env, ledgers.slot[env])
        backlog = ledgers.backlog_cycles[env]
        for user in range(values.shape[1]):
            if not tasks.active[user]:
                continue
            row = values[env, user]
            if constants.own_reward or constants.has_device:  # Only these need more than the truth.
                fill_predictions(
                    constants, options, tasks, estimate, backlog, user, risks, row, room
                )
            for server in range(constants.n_servers):
                task = task_at(constants, tasks, truth, backlog, user, server)
                own = server_options(constants, server)
                add_rewards(constants, options, task, own, 1.0, risks, row, room)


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

    def requests(self, episodes: Episodes) -> Array:
        options = self._options
        values = np.zeros((episodes.num_envs, episodes.scenario.n_users, options.count))
        risks = np.zeros(options.count)
        room = OptionRoom(np.zeros(options.count), np.zeros(options.count))
        _fill_true_rewards(
            episodes.constants,
            options.arrays,
            episodes.worlds,
            episodes.ledgers,
            risks,
            room,
            values,
        )
        return options.requests[self._solve(values)]
