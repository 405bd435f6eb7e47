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
    all_fit: Any = in_python(fits)
    n_fitting = all_fit(0.0, n_tasks[..., None] * levels, total_hz[..., None]).sum(axis=-1)
    return levels[np.maximum(n_fitting - 1, 0)]


class EqualShare(Policy):
    """Both totals split evenly among the active users."""

    unread_fields = Aegis.unread_fields

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        if scenario.has_offloading:
            self._options = OptionSet(scenario)

    def decide(self, observations: Array, memory: Array) -> Array:
        active = users_of(observations, self.scenario.n_users).active.astype(np.float64)
        if self.scenario.has_offloading:
            return self._options.action(self._choices(observations, active > 0))
        shares = active / np.maximum(active.sum(axis=1, keepdims=True), 1)
        return entries_of_shares(shares, shares)

    def _has_even_share(self, observations: Array, active: Array) -> Array:
        """For each user and option. A task goes to the server with its strongest estimated link.
        Offloading has no continuous shares, so they are rounded down to levels."""
        scenario = self.scenario
        options = self._options.arrays
        server = Fields(observations, scenario).gains.argmax(axis=2)
        is_there = active[..., None] & (server[..., None] == np.arange(scenario.servers.count))
        n_tasks = np.take_along_axis(is_there.sum(axis=1), server, axis=1)
        bandwidth_hz = _even_level_hz(
            scenario.capacity.bandwidth_levels_hz, scenario.server_bandwidth_hz[server], n_tasks
        )
        compute_hz = _even_level_hz(
            scenario.capacity.compute_levels_hz, scenario.server_compute_hz[server], n_tasks
        )
        return (
            (options.server == server[..., None])
            & (options.bandwidth_hz == bandwidth_hz[..., None])
            & (options.compute_hz == compute_hz[..., None])
        )

    def _choices(self, observations: Array, active: Array) -> Array:
        """The most accurate variant that is predicted to be on time, or else the fastest one."""
        table = OptionTable(self._options, observations)
        is_on_time = table.delay_s <= table.deadline_s
        merit = np.where(is_on_time, self._options.arrays.accuracy, -np.nan_to_num(table.delay_s))
        merit[~self._has_even_share(observations, active)] = -np.inf
        return merit.argmax(axis=2) * active


class Random(Policy):
    """Uniform actions: what repair gives for free."""

    unread_fields = Aegis.unread_fields

    def __init__(self, scenario: Scenario, seed: int) -> None:
        super().__init__(scenario)
        self._rng = np.random.default_rng([seed, 1])  # Not the stream of the world with that seed.

    def decide_batch(self, observations: Array, memory: Array, deterministic: bool) -> Array:
        return self.actions.draw(self._rng, len(observations))
