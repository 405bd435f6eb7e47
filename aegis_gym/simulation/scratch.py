"""Room for one thread to work in, so that a slot makes no new array."""

from typing import NamedTuple

import numpy as np

from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array


class Scratch(NamedTuple):
    """All but the last have an entry for each user."""

    device_s: Array
    upload_bits: Array
    server_cycles: Array
    """The `Work` of each user's option."""
    received_w: Array
    upload_s: Array
    queue_s: Array
    compute_s: Array
    delay_s: Array
    """The predicted `Delay` of that option."""
    reference_risks: Array
    spare: Array
    order: Array
    spare_order: Array
    used_hz: Array
    """For the slot's `Grants`."""


def _apart(rows: int, *shape: int, dtype: type = float) -> Array:
    """The unused rows keep two threads' arrays off one cache line."""
    return np.zeros((rows + 16, *shape), dtype)[:rows]


def blank_scratch(scenario: Scenario) -> Scratch:
    n_users = scenario.n_users
    floats = Scratch._fields[: Scratch._fields.index("order")]
    return Scratch(
        **{name: _apart(n_users) for name in floats},
        order=_apart(n_users, dtype=np.int64),
        spare_order=_apart(n_users, dtype=np.int64),
        used_hz=_apart(scenario.servers.count, 2),
    )
