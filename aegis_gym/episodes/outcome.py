"""What a slot leaves behind, for each environment of a batch."""

from typing import NamedTuple

import numpy as np

from aegis_gym.encoding.observations import observation_size
from aegis_gym.scenario import Scenario
from aegis_gym.simulation.slot import Grants
from aegis_gym.support.compiling import Array, helper


class Outcome(NamedTuple):
    """Of one slot, with a row for each environment. A user's values are 0 unless it is admitted,
    but for its budget and its reward. The delays are the true ones."""

    observation: Array
    """Of the next slot."""
    reward: Array
    cost: Array
    repairs: Array
    on_time: Array
    place: Array
    variant: Array
    backlog_cycles: Array
    bandwidth_hz: Array
    compute_hz: Array
    risk: Array
    budget: Array
    delay_s: Array
    upload_s: Array
    queue_s: Array
    compute_s: Array
    energy_j: Array
    task_reward: Array


USER_NUMBERS = Outcome._fields[Outcome._fields.index("bandwidth_hz") :]
"""These fields are floats for each user, and share one block of memory."""


def blank_outcome(scenario: Scenario, n_rows: int) -> Outcome:
    users = n_rows, scenario.n_users
    return Outcome(
        np.empty((n_rows, observation_size(scenario)), np.float32),
        np.empty(n_rows),
        np.empty(n_rows),
        np.empty(n_rows, np.int64),
        np.empty(users, bool),
        np.empty(users, np.int64),
        np.empty(users, np.int64),
        np.empty((n_rows, scenario.servers.count)),
        *np.empty((len(USER_NUMBERS), *users)),
    )


@helper
def grants_in(out: Outcome, row: int, used_hz: Array) -> Grants:
    """Views of one row. An outcome does not keep `used_hz`."""
    return Grants(
        out.place[row],
        out.variant[row],
        out.bandwidth_hz[row],
        out.compute_hz[row],
        out.risk[row],
        used_hz,
    )


def as_requests(granted: Outcome | Grants, rows: int | slice = slice(None)) -> Array:
    """The allocation in some rows of an outcome, or that of one slot's grants."""
    fields = granted.place, granted.variant, granted.bandwidth_hz, granted.compute_hz
    return np.stack([field[rows] for field in fields], axis=-1)
