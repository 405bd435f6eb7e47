"""The baselines that know nothing of risk."""

import numpy as np

from aegis_agents.policy import LAWS, NOISE, Policy
from aegis_agents.solvers.greedy import serve_in_order
from aegis_gym.encoding.actions import entries_of_shares
from aegis_gym.encoding.candidates import Choices, candidate_delays
from aegis_gym.encoding.observations import ACTIVE, DEADLINE, GAIN, WEIGHT, user_rows
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array

_UNREAD = f"{LAWS}|{NOISE}|budget.reference"


class _CheapestInOrder(Policy):
    """Each user in turn gets the cheapest pair that fits and is predicted to be on time."""

    never_reads = _UNREAD

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._choices = Choices(scenario)
        menu = self._choices.menu
        self._thrift = -(
            menu.bandwidth_hz / menu.total_bandwidth_hz + menu.compute_hz / menu.total_compute_hz
        )

    def priority(self, rows: Array) -> Array:
        """Users with lower values go first."""
        raise NotImplementedError

    def decide(self, observations: Array, memory: Array) -> Array:
        rows = user_rows(observations).astype(np.float64)
        allowed_s = (1 - self.scenario.scheduler.margin) * rows[..., DEADLINE, None]
        in_time = candidate_delays(self._choices.model, observations) <= allowed_s
        values = np.where(in_time, self._thrift, -np.inf)
        return self._choices.action(serve_in_order(self._choices.menu, values, self.priority(rows)))


class SloEdge(_CheapestInOrder):
    def priority(self, rows: Array) -> Array:
        return rows[..., DEADLINE] / rows[..., WEIGHT]


class ChannelFirst(_CheapestInOrder):
    def priority(self, rows: Array) -> Array:
        return -rows[..., GAIN]


class EqualShare(Policy):
    """Both totals split evenly among the active users."""

    never_reads = _UNREAD

    def decide(self, observations: Array, memory: Array) -> Array:
        active = user_rows(observations)[..., ACTIVE].astype(np.float64)
        shares = active / np.maximum(active.sum(axis=1, keepdims=True), 1)
        return entries_of_shares(shares, shares)


class Random(Policy):
    """Uniform actions: what repair gives for free."""

    never_reads = _UNREAD

    def __init__(self, scenario: Scenario, seed: int) -> None:
        super().__init__(scenario)
        self._rng = np.random.default_rng([seed, 1])  # Not the stream of the world with that seed.

    def decide_batch(self, observations: Array, memory: Array, deterministic: bool) -> Array:
        shape = (len(observations), 2 * self.scenario.n_users)
        return self._rng.uniform(-1, 1, shape).astype(np.float32)
