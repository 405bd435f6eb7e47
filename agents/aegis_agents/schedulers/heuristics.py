"""The baselines that know nothing of risk or reward."""

from typing import Any

import numpy as np

from aegis_agents.policy import Policy, require_papers_model
from aegis_agents.schedulers.aegis import Aegis
from aegis_agents.solvers.greedy import serve_in_order
from aegis_gym.encoding.actions import entries_of_shares
from aegis_gym.encoding.observations import Fields, UserFields, users_of
from aegis_gym.encoding.options import OptionSet
from aegis_gym.encoding.table import OptionTable
from aegis_gym.model.capacity import fits
from aegis_gym.model.constants import FIRST_SERVER
from aegis_gym.model.requests import BANDWIDTH_HZ, COMPUTE_HZ, PLACE, no_requests
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, in_python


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


def _even_level_hz(levels_hz: tuple[float, ...], total_hz: Array, n_tasks: Array) -> Array:
    """The highest level that each of `n_tasks` can get. If there is none, it is the lowest."""
    levels = np.array(levels_hz)
    wanted_hz: Any = n_tasks[..., None] * levels
    n_fitting = np.sum(in_python(fits)(0.0, wanted_hz, total_hz[..., None]), axis=-1)
    return levels[np.maximum(n_fitting - 1, 0)]


class EqualShare(Policy):
    """Both totals split evenly among the active users."""

    unread_fields = Aegis.unread_fields

    def decide(self, observations: Array, memory: Array) -> Array:
        active = users_of(observations, self.scenario.n_users).active.astype(np.float64)
        if self.scenario.has_offloading:
            return self.actions.encode(self._on_levels(observations, active > 0))
        shares = active / np.maximum(active.sum(axis=1, keepdims=True), 1)
        return entries_of_shares(shares, shares)

    def _on_levels(self, observations: Array, active: Array) -> Array:
        """Offloading has no continuous shares, so they are rounded down. Each task takes variant 0
        to the server with its strongest estimated link."""
        scenario = self.scenario
        server = Fields(observations, scenario).gains.argmax(axis=2)
        is_there = active[..., None] & (server[..., None] == np.arange(scenario.servers.count))
        n_tasks = np.take_along_axis(is_there.sum(axis=1), server, axis=1)
        requests = no_requests(*active.shape)
        requests[..., PLACE] = FIRST_SERVER + server
        requests[..., BANDWIDTH_HZ] = _even_level_hz(
            scenario.capacity.bandwidth_levels_hz, scenario.server_bandwidth_hz[server], n_tasks
        )
        requests[..., COMPUTE_HZ] = _even_level_hz(
            scenario.capacity.compute_levels_hz, scenario.server_compute_hz[server], n_tasks
        )
        return requests * active[..., None]


class Random(Policy):
    """Uniform actions: what repair gives for free."""

    unread_fields = Aegis.unread_fields

    def __init__(self, scenario: Scenario, seed: int) -> None:
        super().__init__(scenario)
        self._rng = np.random.default_rng([seed, 1])  # Not the stream of the world with that seed.

    def decide_batch(self, observations: Array, memory: Array, deterministic: bool) -> Array:
        return self.actions.draw(self._rng, len(observations))
