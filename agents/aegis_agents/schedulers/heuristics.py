"""The baselines that know nothing of risk or reward."""

import numpy as np

from aegis_agents.policy import Policy, require_papers_model
from aegis_agents.schedulers.aegis import Aegis
from aegis_agents.solvers.greedy import serve_in_order
from aegis_gym.encoding.actions import entries_of_shares, placed_action_space
from aegis_gym.encoding.observations import ACTIVE, DEADLINE, GAIN, WEIGHT, user_rows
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

    def priority(self, rows: Array) -> Array:
        """Users with lower values go first."""
        raise NotImplementedError

    def decide(self, observations: Array, memory: Array) -> Array:
        rows, table = (
            user_rows(observations).astype(np.float64),
            OptionTable(self._options, observations),
        )
        allowed_s = (1 - self.scenario.scheduler.margin) * rows[..., DEADLINE, None]
        allowed_s = np.where(rows[..., ACTIVE, None] > 0, allowed_s, -1.0)
        values = np.where(table.delay_s <= allowed_s, self._thrift, -np.inf)
        return self._options.action(serve_in_order(self._options, values, self.priority(rows)))


class SloEdge(_CheapestInOrder):
    def priority(self, rows: Array) -> Array:
        return rows[..., DEADLINE] / rows[..., WEIGHT]


class ChannelFirst(_CheapestInOrder):
    def priority(self, rows: Array) -> Array:
        return -rows[..., GAIN]


class EqualShare(Policy):
    """Both totals split evenly among the active users."""

    unread_fields = Aegis.unread_fields

    def decide(self, observations: Array, memory: Array) -> Array:
        active = user_rows(observations)[..., ACTIVE].astype(np.float64)
        shares = active / np.maximum(active.sum(axis=1, keepdims=True), 1)
        return entries_of_shares(shares, shares)


class Random(Policy):
    """Uniform actions: what repair gives for free."""

    unread_fields = Aegis.unread_fields

    def __init__(self, scenario: Scenario, seed: int) -> None:
        super().__init__(scenario)
        self._rng = np.random.default_rng([seed, 1])  # Not the stream of the world with that seed.
        self._sizes = placed_action_space(scenario).nvec if scenario.has_offloading else None

    def decide_batch(self, observations: Array, memory: Array, deterministic: bool) -> Array:
        if self._sizes is not None:
            return self._rng.integers(self._sizes, size=(len(observations), self._sizes.size))
        shape = (len(observations), 2 * self.scenario.n_users)
        return self._rng.uniform(-1, 1, shape).astype(np.float32)
