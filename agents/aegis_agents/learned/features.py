"""What the equivariant agent sees: a row for each user, computed from the observation."""

import math

import numpy as np
from gymnasium.spaces import Box

from aegis_agents.prices import Prices
from aegis_gym.encoding import observations as layout
from aegis_gym.encoding.candidates import candidate_risks
from aegis_gym.encoding.interfaces import LevelChoices
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, kernel

PRESENT, CAN_ACT, POOL_WEIGHT = range(3)
"""Columns for bookkeeping: a user and not padding; has an open choice; weight in the pool."""
INPUTS = slice(3, 28)
"""The network's inputs: the user's own, then the slot's summary."""
RISKS = slice(INPUTS.stop, None)
"""The risk of each pair of levels, or `CLOSED`."""
CLOSED = 2.0
_FIRST_INPUT, _FIRST_RISK = INPUTS.start, RISKS.start
_LIMIT = 10.0


@kernel
def _rows(
    observations: Array, risks: Array, allowed: Array, summaries: Array, pool_weight: float
) -> Array:
    num_envs, n_users, n_choices = risks.shape
    rows = np.empty((num_envs, n_users, _FIRST_RISK + n_choices - 1), np.float32)
    for env in range(num_envs):
        for user in range(n_users):
            seen, row = observations[env, user * layout.ROW :], rows[env, user]
            open_choices = 0
            for choice in range(1, n_choices):
                is_open = allowed[env, user, choice]
                row[_FIRST_RISK + choice - 1] = risks[env, user, choice] if is_open else CLOSED
                open_choices += is_open
            row[PRESENT], row[CAN_ACT], row[POOL_WEIGHT] = 1, open_choices > 0, pool_weight
            own = (
                2.0 * seen[layout.ACTIVE] - 1,
                3.0 * seen[layout.DATA] - 1,
                3.0 * seen[layout.CYCLES] - 1,
                3.0 * seen[layout.DEADLINE] - 1,
                2.0 * seen[layout.WEIGHT] - 3,
                2.0 * seen[layout.GAIN] + 1,
                3.0 * seen[layout.BUDGET] - 2,
                0.5 * math.log(seen[layout.BUDGET] + 0.01) + 0.5,
                3.0 * seen[layout.REFERENCE_RISK] - 1,
                3.0 * risks[env, user, -1] - 1,
                math.tanh(4.0 * seen[layout.STREAK]),
                2.0 * open_choices / n_choices - 1,
            )
            for k in range(len(own)):
                row[_FIRST_INPUT + k] = min(max(own[k], -_LIMIT), _LIMIT)
            for k in range(summaries.shape[1]):
                row[_FIRST_INPUT + len(own) + k] = summaries[env, k]
    return rows


class UserRows(LevelChoices):
    """A matrix with a row for each user as the observation, and a choice for each as the action."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._summary = Prices(scenario)
        # Pooled sums then measure demand against bandwidth, whatever the population.
        self._pool_weight = min(
            _LIMIT, scenario.budget.reference_bandwidth_hz / scenario.total_bandwidth_hz
        )
        shape = (scenario.n_users, _FIRST_RISK + self.choices.count - 1)
        self.observation_space = Box(-_LIMIT, _LIMIT, shape)

    def observe(self, observation: Array) -> Array:
        batch = np.atleast_2d(observation)
        risks = candidate_risks(self.choices.model, batch)
        allowed = self.choices.allowed(batch, risks)
        rows = _rows(batch, risks, allowed, self._summary.observe(batch), self._pool_weight)
        return rows.reshape(*observation.shape[:-1], *rows.shape[1:])
