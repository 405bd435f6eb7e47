"""How much compute a server should grant, when the load that it leaves unserved must wait.

Compute that the background load will not need is free. Each further share becomes backlog, and
delays every task of the next slot. The coming load is uncertain, so the best limit is the
newsvendor's: grant until the probability of a backlog, times its cost, equals the price of compute.
"""

import numpy as np

from aegis_agents.schedulers.lookahead.probabilities import NextQueue
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array

BACKLOG_COST = 1.0
"""A backlog as long as the mean deadline costs this many times the value at stake at its server.
It was chosen on training seeds."""
_LOGISTIC_SCALE = 1 / 1.702
"""With it, a logistic distribution is close to the standard normal one."""


def free_compute(scenario: Scenario, load: NextQueue, backlogs_s: Array) -> Array:
    """For each server, the share of its compute that the backlog and the expected load leave."""
    mean_s = load.low_s + load.high_probability * (load.high_s - load.low_s)
    return 1 - (backlogs_s + np.clip(mean_s, load.least_s, load.most_s)) / scenario.slot_s


def compute_limits(
    scenario: Scenario, load: NextQueue, free: Array, price: Array, at_stake: Array
) -> Array:
    """For each server, the share to grant at most. `price` is that of its whole compute, if only
    the `free` share is granted."""
    cost = BACKLOG_COST * at_stake[:, None] * scenario.slot_s / np.mean(scenario.tasks.deadline_s)
    probability = np.clip(price / (cost + 1e-12), 0.01, 0.99)
    between_states = load.high_probability * (1 - load.high_probability)
    spread_s = np.sqrt(load.spread_s**2 + between_states * (load.high_s - load.low_s) ** 2)
    beyond_s = spread_s * _LOGISTIC_SCALE * np.log(probability / (1 - probability))
    return np.clip(free + beyond_s / scenario.slot_s, 0, 1)
