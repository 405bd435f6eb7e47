"""The arrays that a slot reads and writes."""

from typing import NamedTuple

import numpy as np

from aegis_gym.encoding.observations import observation_size
from aegis_gym.scenario import Scenario
from aegis_gym.simulation.metrics import TALLY
from aegis_gym.support.compiling import Array


class State(NamedTuple):
    """The first axis is the environment."""

    slot: Array
    """Slots played so far."""
    budget: Array
    failure_streak: Array
    backlog_cycles: Array
    """For each server."""
    recent_risk: Array
    """The mean reference risks z of the last H slots, as a ring."""
    smoothed_risk: Array
    tally: Array
    slot_tir: Array


def blank_state(scenario: Scenario, num_envs: int) -> State:
    users = num_envs, scenario.n_users
    return State(
        slot=np.full(num_envs, scenario.n_slots),  # Ended, until the first reset.
        budget=np.zeros(users),
        failure_streak=np.zeros(users, np.int64),
        backlog_cycles=np.zeros((num_envs, scenario.servers.count)),
        recent_risk=np.zeros((num_envs, scenario.budget.window_slots)),
        smoothed_risk=np.zeros(num_envs),
        tally=np.zeros(num_envs, TALLY),
        slot_tir=np.zeros((num_envs, scenario.n_slots)),
    )


class Outcome(NamedTuple):
    """Of one slot, with a row for each environment. A user's values are 0 unless it is admitted,
    but for its budget and its reward. The delays are the true ones."""

    observation: Array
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


def granted_in(out: Outcome, rows: int | slice) -> Array:
    """The allocation in some rows, as requests."""
    fields = out.place, out.variant, out.bandwidth_hz, out.compute_hz
    return np.stack([one[rows] for one in fields], axis=-1)


def blank_outcome(scenario: Scenario, num_envs: int) -> Outcome:
    users = num_envs, scenario.n_users
    return Outcome(
        np.empty((num_envs, observation_size(scenario)), np.float32),
        np.empty(num_envs),
        np.empty(num_envs),
        np.empty(num_envs, np.int64),
        np.empty(users, bool),
        np.empty(users, np.int64),
        np.empty(users, np.int64),
        np.empty((num_envs, scenario.servers.count)),
        *np.empty((len(USER_NUMBERS), *users)),
    )


class Delays(NamedTuple):
    """The fields of a `Delay`, for each user."""

    upload_s: Array
    queue_s: Array
    compute_s: Array
    total_s: Array


class Scratch(NamedTuple):
    """Room for one thread to work in. All but the last two have an entry for each user."""

    data_bits: Array
    cycles: Array
    speed_hz: Array
    received_w: Array
    """What a request's delay is made from."""
    reference_risks: Array
    spare: Array
    order: Array
    spare_order: Array
    predicted: Array
    """A row for each of the predicted `Delays`."""
    used_hz: Array
    """For each server, the bandwidth and the compute that it has granted."""


def blank_scratch(scenario: Scenario) -> Scratch:
    def apart(rows: int, *shape: int, dtype: type = float) -> Array:
        """The unused rows keep two threads' arrays off one cache line."""
        return np.zeros((rows + 16, *shape), dtype)[:rows]

    n_users = scenario.n_users
    numbers = [apart(n_users) for _ in range(Scratch._fields.index("order"))]
    orders = [apart(n_users, dtype=np.int64) for _ in range(2)]
    predicted = apart(len(Delays._fields) * n_users).reshape(-1, n_users)
    return Scratch._make([*numbers, *orders, predicted, apart(scenario.servers.count, 2)])
