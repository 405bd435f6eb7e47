"""What `offload-ppo` sees of a task: the task form's observation, and more of the same slot.

The task form shows only two options of each other server, and no sign of how much the waiting
tasks need a server. This view adds every option of those servers, and each server's market prices.
"""

import math

import numpy as np
from gymnasium.spaces import Box

from aegis_agents.solvers.solver import Solver
from aegis_gym.encoding.marks import SHOWN_SERVERS
from aegis_gym.encoding.observations import Fields
from aegis_gym.encoding.table import OptionTable
from aegis_gym.forms import OffloadTasks
from aegis_gym.forms.stepper import Stepper
from aegis_gym.forms.tasks.facts import LIMIT
from aegis_gym.forms.tasks.queue import Queue
from aegis_gym.forms.tasks.stepper import TaskStepper
from aegis_gym.model.constants import FIRST_SERVER
from aegis_gym.support.compiling import Array

MARKET_FACTS = 4 * SHOWN_SERVERS


class MarketView:
    """A view is the task form's observation, the `MARKET_FACTS`, and the other servers' options.

    For each server that is shown, the facts are the prices of its highest bandwidth and compute
    levels for a unit of weight, and the shares of its capacities that those levels take.
    """

    def __init__(self, form: OffloadTasks) -> None:
        self._form, options, constants = form, form.options, form.options.constants
        self._solver = Solver(options)
        self._top_shares = options.shares[options.first_at_server :].reshape(
            constants.n_servers, -1, 2
        )[:, -1]
        at_other_servers = (SHOWN_SERVERS - 1) * options.n_variants * math.prod(options.levels)
        size = form.observation_space.shape[0] + MARKET_FACTS + at_other_servers
        self.observation_space = Box(-LIMIT, LIMIT, (size,))
        self.action_space = form.action_space
        self._priced, self._facts = np.empty(0), np.empty(0)

    def _market_facts(self, observations: Array, shown: Array) -> Array:
        """For each environment and user. The prices are those at which the options' expected
        rewards would fill the capacities, with no backlog."""
        scenario, table = self._form.scenario, OptionTable(self._form.options, observations)
        values, free = np.where(table.allowed, table.expected_reward(), -np.inf), None
        if scenario.servers.backlog:
            _gains, queues_s, backlogs_s = Fields(observations, scenario).links_and_queues()
            free = np.clip(1 - (queues_s + backlogs_s) / scenario.slot_s, 0, 1)
        prices = self._solver.prices(values, free)[0] * self._top_shares
        paid = prices[np.arange(len(shown))[:, None, None], shown] / table.weight[..., None]
        facts = np.concatenate([np.sqrt(paid) - 1, np.log(self._top_shares)[shown] + 1], axis=3)
        return (facts.clip(-3, 2) * (shown >= 0)[..., None]).reshape(*shown.shape[:2], -1)

    def observe(self, views: Array, observations: Array, queue: Queue) -> Array:
        """From the task form's `views`, their slots' `observations`, and those slots' queues."""
        if not np.array_equal(observations, self._priced):
            self._facts = self._market_facts(observations, queue.servers)
            self._priced = observations.copy()
        envs, entries = np.arange(len(views)), self._form.all_marks(observations, queue)
        facts = self._facts[envs, queue.users[envs, queue.waiting - 1]]
        others = entries[:, FIRST_SERVER + 1 :].reshape(len(views), -1)
        return np.concatenate([views, facts, others], axis=1, dtype=np.float32)

    def observe_on(self, views: Array, stepper: Stepper) -> Array:
        """From the latest `views` of an environment with this stepper."""
        assert isinstance(stepper, TaskStepper)
        return self.observe(views, stepper.progress.seen, stepper.queue)
