"""The baselines that know nothing of risk or reward."""

import numpy as np

from aegis_agents.policy import Policy, require_papers_model
from aegis_agents.schedulers.aegis import Aegis
from aegis_agents.solvers.greedy import serve_in_order
from aegis_gym.encoding.actions import entries_of_shares
from aegis_gym.encoding.observations import UserFields, users_of
from aegis_gym.encoding.options import OptionSet
from aegis_gym.encoding.table import OptionTable
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array


class _CheapestInOrder(Policy):
    """Each user in turn gets the cheapest option that fits and is predicted to be on time."""

    unread_fields = Aegis.unread_fields

    def __init__(self, scenario: Scenario) -> None:
        require_papers_model(scenario)
        super().__init__(scenario)
        self._options = OptionSet(scenario)
        self._thrift = -self._options.shares.sum(axis=1)

    def priority(self, users: UserFields) -> Array:
        """Users with lower values go first."""
        raise NotImplementedError

    def decide(self, observations: Array, memory: Array) -> Array:
        users = users_of(observations.astype(np.float64), self.scenario.n_users)
        table = OptionTable(self._options, observations)
        allowed_s = (1 - self.scenario.scheduler.margin) * table.deadline_s
        allowed_s = np.where(users.active[..., None] > 0, allowed_s, -1.0)
        values = np.where(table.delay_s <= allowed_s, self._thrift, -np.inf)
        return self._options.action(serve_in_order(self._options, values, self.priority(users)))


class SloEdge(_CheapestInOrder):
    def priority(self, users: UserFields) -> Array:
        return users.deadline_s / users.weight


class ChannelFirst(_CheapestInOrder):
    def priority(self, users: UserFields) -> Array:
        return -users.gain


class EqualShare(Policy):
    """Both totals split evenly among the active users."""

    unread_fields = Aegis.unread_fields

    def decide(self, observations: Array, memory: Array) -> Array:
        active = users_of(observations, self.scenario.n_users).active.astype(np.float64)
        shares = active / np.maximum(active.sum(axis=1, keepdims=True), 1)
        return entries_of_shares(shares, shares)


class Random(Policy):
    """Uniform actions: what repair gives for free."""

    unread_fields = Aegis.unread_fields

    def __init__(self, scenario: Scenario, seed: int) -> None:
        super().__init__(scenario)
        self._rng = np.random.default_rng([seed, 1])  # Not the stream of the world with that seed.

    def decide_batch(self, observations: Array, memory: Array, deterministic: bool) -> Array:
        return self.actions.draw(self._rng, len(observations))
