"""Turn any action into a feasible allocation."""

from typing import NamedTuple

import numpy as np

from aegis_gym.encoding.actions import level_of_entry, share_of_entry
from aegis_gym.model.constants import Model, fits
from aegis_gym.support.compiling import Array, kernel

FLOAT32_STEP = 2.0**-24


class Allocation(NamedTuple):
    """One slot's allocation with an entry for each user; all three are 0 unless admitted."""

    bandwidth_hz: Array
    compute_hz: Array
    risk: Array


@kernel
def reject(allocation: Allocation, user: int) -> None:
    allocation.bandwidth_hz[user] = allocation.compute_hz[user] = allocation.risk[user] = 0.0


@kernel
def request_levels(model: Model, active: Array, action: Array, allocation: Allocation) -> None:
    """Write the levels that active users ask for."""
    for user in range(active.size):
        bandwidth = level_of_entry(action[2 * user], model.bandwidth_levels_hz.size)
        compute = level_of_entry(action[2 * user + 1], model.compute_levels_hz.size)
        asks = active[user] & (bandwidth > 0) & (compute > 0)
        allocation.bandwidth_hz[user] = asks * model.bandwidth_levels_hz[bandwidth - 1]
        allocation.compute_hz[user] = asks * model.compute_levels_hz[compute - 1]


@kernel
def request_shares(model: Model, active: Array, action: Array, allocation: Allocation) -> bool:
    """Write the shares that active users ask for, scaled to fit; whether that was a repair."""
    for user in range(active.size):
        bandwidth, compute = share_of_entry(action[2 * user]), share_of_entry(action[2 * user + 1])
        asks = active[user] & (bandwidth > 0) & (compute > 0)
        allocation.bandwidth_hz[user] = asks * bandwidth
        allocation.compute_hz[user] = asks * compute
    bandwidth_sum, compute_sum = allocation.bandwidth_hz.sum(), allocation.compute_hz.sum()
    for user in range(active.size):
        allocation.bandwidth_hz[user] *= model.total_bandwidth_hz / max(bandwidth_sum, 1.0)
        allocation.compute_hz[user] *= model.total_compute_hz / max(compute_sum, 1.0)
    return max(bandwidth_sum, compute_sum) > 1 + active.size * FLOAT32_STEP


@kernel
def _by_rising_risk(allocation: Allocation) -> Array:
    """The users who ask for something, by risk and then by number."""
    asking = np.empty(allocation.risk.size, np.int64)
    risk = np.empty(allocation.risk.size)
    count = 0
    for user in range(asking.size):
        asking[count], risk[count] = user, allocation.risk[user]
        count += allocation.bandwidth_hz[user] > 0
    if count > 64:
        return asking[np.argsort(risk[:count], kind="mergesort")]
    order = np.empty(count, np.int64)
    for this in range(count):  # For a short list, counting ranks beats sorting: it never branches.
        rank = 0
        for other in range(count):
            rank += (risk[other] < risk[this]) | ((risk[other] == risk[this]) & (other < this))
        order[rank] = asking[this]
    return order


@kernel
def grant_by_rising_risk(model: Model, allocation: Allocation) -> None:
    """Keep requests in order of risk, then of user, and reject those that no longer fit."""
    bandwidth_hz, compute_hz = allocation.bandwidth_hz, allocation.compute_hz
    used_bandwidth_hz = used_compute_hz = 0.0
    for user in _by_rising_risk(allocation):
        if fits(used_bandwidth_hz, bandwidth_hz[user], model.total_bandwidth_hz) and fits(
            used_compute_hz, compute_hz[user], model.total_compute_hz
        ):
            used_bandwidth_hz += bandwidth_hz[user]
            used_compute_hz += compute_hz[user]
        else:
            reject(allocation, user)
