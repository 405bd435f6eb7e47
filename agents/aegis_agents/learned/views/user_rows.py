"""What the equivariant agent sees: a row for each user, computed from the observation."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from gymnasium.utils import RecordConstructorArgs

from aegis_agents.prices import SUMMARY_SIZE, Prices
from aegis_gym.encoding.observations import user_fields
from aegis_gym.encoding.table import OptionTable
from aegis_gym.forms.slots.interfaces import LevelChoices
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, lean_kernel
from aegis_gym.wrappers.through import ThroughBoth

PRESENT, CAN_ACT, POOL_WEIGHT = range(3)
"""Columns for bookkeeping: a user and not padding; has an open choice; weight in the pool."""
FIRST_INPUT = 3
"""Then come the network's inputs, and last the risk of each pair of levels, or `CLOSED`."""
CLOSED = 2.0
_FIRST_RISK = FIRST_INPUT + 12 + SUMMARY_SIZE
LIMIT = 10.0


@lean_kernel
def _fill_rows(
    observations: Array,
    risks: Array,
    allowed: Array,
    summaries: Array,
    pool_weight: float,
    rows: Array,
) -> None:
    num_envs, n_users, n_choices = risks.shape
    for env in range(num_envs):
        for user in range(n_users):
            seen, row = user_fields(observations[env], user), rows[env, user]
            open_choices = 0
            for choice in range(1, n_choices):
                is_open = allowed[env, user, choice]
                row[_FIRST_RISK + choice - 1] = risks[env, user, choice] if is_open else CLOSED
                open_choices += is_open
            row[PRESENT], row[CAN_ACT], row[POOL_WEIGHT] = 1, open_choices > 0, pool_weight
            own = (
                2.0 * seen.active - 1,
                3.0 * seen.data - 1,
                3.0 * seen.cycles - 1,
                3.0 * seen.deadline_s - 1,
                2.0 * seen.weight - 3,
                2.0 * seen.gain + 1,
                3.0 * seen.budget - 2,
                0.5 * math.log(seen.budget + 0.01) + 0.5,
                3.0 * seen.reference_risk - 1,
                3.0 * risks[env, user, -1] - 1,
                math.tanh(4.0 * seen.streak),
                2.0 * open_choices / n_choices - 1,
            )
            for k in range(len(own)):
                row[FIRST_INPUT + k] = min(max(own[k], -LIMIT), LIMIT)
            for k in range(summaries.shape[1]):
                row[FIRST_INPUT + len(own) + k] = summaries[env, k]


class RowView(LevelChoices):
    """A matrix with a row for each user as the observation, and a choice for each as the action."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._summary = Prices(scenario)
        # Pooled sums then measure demand against bandwidth, whatever the population.
        self._pool_weight = min(
            LIMIT, scenario.budget.reference_bandwidth_hz / scenario.total_bandwidth_hz
        )
        self.shape = (scenario.n_users, _FIRST_RISK + self.options.count - 1)
        self.observation_space = Box(-LIMIT, LIMIT, self.shape)

    def observe(self, observation: Array) -> Array:
        batch = np.atleast_2d(observation)
        table = OptionTable(self.options, batch)
        rows = np.empty((len(batch), *self.shape), np.float32)
        summaries = self._summary.observe(batch)
        _fill_rows(batch, table.risk, table.allowed, summaries, self._pool_weight, rows)
        return rows.reshape(*observation.shape[:-1], *self.shape)

    def policy_kwargs(self) -> dict[str, Any]:
        """What `EquivariantPolicy` must know of the levels."""
        options = self.options.arrays
        return {"bandwidth_hz": options.bandwidth_hz[1:], "compute_hz": options.compute_hz[1:]}


class UserRows(ThroughBoth, RecordConstructorArgs):
    """Give `EquivariantPolicy` its observation, which has a row for each user.

    A row has 3 columns of bookkeeping, 12 inputs on the user and 13 on the slot. Then it has the
    risk of each pair of levels, which is 2 if the pair is closed. The action is that of
    `LevelActions`.

    Args:
        env: A single AegisEdge-v0 environment.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._attach(RowView)

    @property
    def policy_kwargs(self) -> dict[str, Any]:
        """For `PPO(EquivariantPolicy, env, policy_kwargs=env.policy_kwargs)`."""
        return self._interface.policy_kwargs()
