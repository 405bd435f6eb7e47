"""The slot forms' observation and action in physical units, for a user's own scheduler."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from aegis_gym.encoding.actions import entries_of_shares
from aegis_gym.encoding.observations import (
    CYCLES_UNIT,
    DATA_UNIT_BITS,
    DEVICE_UNIT_HZ,
    STREAK_UNIT,
    Fields,
    checked_observation,
)
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array


@dataclass(frozen=True, eq=False)
class Observation:
    """An observation in physical units. The first nine arrays and `device_hz` have one entry for
    each user, and all gain a leading axis for a batch. `gain` and `load_cycles` are the estimates.
    With offloading, those two and `backlog_cycles` end with an axis of servers."""

    active: Array
    data_bits: Array
    cycles: Array
    deadline_s: Array
    weight: Array
    gain: Array
    budget: Array
    reference_risk: Array
    failure_streak: Array
    load_cycles: Array
    smoothed_risk: Array
    gate: Array
    device_hz: Array
    backlog_cycles: Array


def decode_observation(observation: npt.ArrayLike, scenario: Scenario) -> Observation:
    """Turn an observation into named arrays in physical units.

    Args:
        observation: One observation of AegisEdge-v0 or AegisOffload-v0, or a batch of them.
        scenario: The environment's scenario.

    Returns:
        An object whose arrays `active`, `data_bits`, `cycles`, `deadline_s`, `weight`, `gain`,
            `budget`, `reference_risk`, `failure_streak` and `device_hz` have an entry for each
            user. It also has `load_cycles`, `backlog_cycles`, `smoothed_risk` and `gate`. With
            offloading, the gain, the load and the backlog have a last axis of servers.

    Example:
        ```python
        seen = decode_observation(observation, env.unwrapped.scenario)
        print(seen.deadline_s[seen.active])
        ```
    """
    fields = Fields(checked_observation(observation, scenario).astype(np.float64), scenario)
    gains, queues_s, backlogs_s = fields.links_and_queues()
    users = fields.users
    servers = slice(None) if scenario.has_offloading else 0
    return Observation(
        active=users.active > 0.5,
        data_bits=users.data * DATA_UNIT_BITS,
        cycles=users.cycles * CYCLES_UNIT,
        deadline_s=users.deadline_s,
        weight=users.weight,
        gain=gains[..., servers],
        budget=users.budget,
        reference_risk=users.reference_risk,
        failure_streak=np.rint(users.streak * STREAK_UNIT).astype(np.int64),
        load_cycles=(queues_s * scenario.server_compute_hz).T[servers].T,
        smoothed_risk=fields.shared.smoothed_risk,
        gate=fields.shared.gate > 0.5,
        device_hz=fields.devices * DEVICE_UNIT_HZ,
        backlog_cycles=(backlogs_s * scenario.server_compute_hz).T[servers].T,
    )


def _shares(
    name: str, amount: npt.ArrayLike, levels: tuple[float, ...], total: float, scenario: Scenario
) -> Array:
    values = np.asarray(amount, dtype=np.float64)
    if values.shape[-1:] != (scenario.n_users,):
        raise ValueError(f"{name} needs one entry for each of {scenario.n_users} users")
    if scenario.allocation == "continuous":
        shares = values / total
        wrong = ~((shares >= 0) & (shares <= 1 + 1e-6))
        expected = f"from 0 to {total:g} Hz"
    else:
        choices = np.array([0.0, *levels])
        level = np.searchsorted((choices[1:] + choices[:-1]) / 2, values)
        shares = level / len(levels)
        wrong = ~(np.abs(values - choices[level]) <= 1e-6 * choices[level])
        expected = f"0 or one of the levels ({', '.join(f'{hz:g}' for hz in levels)} Hz)"
    if wrong.any():
        raise ValueError(f"{name} has {values[wrong][0]:g}; each entry must be {expected}")
    return np.minimum(shares, 1)


def encode_action(
    bandwidth_hz: npt.ArrayLike, compute_hz: npt.ArrayLike, scenario: Scenario
) -> Array:
    """Turn allocations in hertz into an action of AegisEdge-v0.

    Args:
        bandwidth_hz: The bandwidth for each user, or a batch of those. 0 rejects the task. Unless
            the allocation is continuous, every other value must be one of the levels.
        compute_hz: The compute for each user, in the same way.
        scenario: The environment's scenario.

    Returns:
        The action, or a batch of actions.

    Example:
        ```python
        action = encode_action(4e6 * seen.active, 6e9 * seen.active, scenario)
        ```
    """
    if scenario.has_offloading:
        raise ValueError("with offloading, an action has places too; use options(...).action")
    capacity = scenario.capacity
    bandwidth = _shares(
        "bandwidth_hz",
        bandwidth_hz,
        capacity.bandwidth_levels_hz,
        scenario.total_bandwidth_hz,
        scenario,
    )
    compute = _shares(
        "compute_hz", compute_hz, capacity.compute_levels_hz, scenario.total_compute_hz, scenario
    )
    bandwidth, compute = np.broadcast_arrays(bandwidth, compute)
    return entries_of_shares(bandwidth, compute)
