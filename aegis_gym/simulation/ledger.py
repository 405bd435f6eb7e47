"""The ledger: all that one slot hands on to the next."""

from typing import NamedTuple

import numpy as np

from aegis_gym.scenario import Scenario
from aegis_gym.simulation.metrics import TALLY
from aegis_gym.support.compiling import Array, helper


class Ledger(NamedTuple):
    """Of one episode. A single value is an array of one entry, so that a kernel can change it.

    The ledgers of a batch are the same tuple, with the environment as each array's first axis.
    """

    slot: Array
    """The number of slots that were played."""
    smoothed_risk: Array
    tally: Array
    budget: Array
    failure_streak: Array
    """For each user."""
    backlog_cycles: Array
    """For each server."""
    recent_risk: Array
    """The mean reference risks z of the last H slots, as a ring."""
    slot_tir: Array
    """For each slot."""


def blank_ledgers(scenario: Scenario, num_envs: int) -> Ledger:
    return Ledger(
        slot=np.full(num_envs, scenario.n_slots),  # Ended, until the first restart.
        smoothed_risk=np.zeros(num_envs),
        tally=np.zeros(num_envs, TALLY),
        budget=np.zeros((num_envs, scenario.n_users)),
        failure_streak=np.zeros((num_envs, scenario.n_users), np.int64),
        backlog_cycles=np.zeros((num_envs, scenario.servers.count)),
        recent_risk=np.zeros((num_envs, scenario.budget.window_slots)),
        slot_tir=np.zeros((num_envs, scenario.n_slots)),
    )


@helper
def ledger_of(ledgers: Ledger, env: int) -> Ledger:
    """Views of one environment's entries."""
    own = slice(env, env + 1)
    return Ledger(
        ledgers.slot[own],
        ledgers.smoothed_risk[own],
        ledgers.tally[own],
        ledgers.budget[env],
        ledgers.failure_streak[env],
        ledgers.backlog_cycles[env],
        ledgers.recent_risk[env],
        ledgers.slot_tir[env],
    )
