"""Turn any action into a feasible allocation."""

from typing import NamedTuple

from aegis_gym.encoding.actions import amount_of_entry, share_of_entry
from aegis_gym.model.constants import Constants, fits
from aegis_gym.support.compiling import Array, helper
from aegis_gym.support.elementary import kept_if
from aegis_gym.support.heap import heapify, pop

FLOAT32_STEP = 2.0**-24


class Allocation(NamedTuple):
    """One slot's allocation with an entry for each user; all three are 0 unless admitted."""

    bandwidth_hz: Array
    compute_hz: Array
    risk: Array


@helper
def keep_if(allocation: Allocation, user: int, keep: bool) -> None:
    """Otherwise reject."""
    allocation.bandwidth_hz[user] = kept_if(allocation.bandwidth_hz[user], keep)
    allocation.compute_hz[user] = kept_if(allocation.compute_hz[user], keep)
    allocation.risk[user] = kept_if(allocation.risk[user], keep)


@helper
def request_levels(model: Constants, active: Array, action: Array, allocation: Allocation) -> None:
    """Write the levels that active users ask for."""
    for user in range(active.size):
        bandwidth_hz = amount_of_entry(action[2 * user], model.bandwidth_levels_hz)
        compute_hz = amount_of_entry(action[2 * user + 1], model.compute_levels_hz)
        asks = active[user] & (bandwidth_hz > 0) & (compute_hz > 0)
        allocation.bandwidth_hz[user] = kept_if(bandwidth_hz, asks)
        allocation.compute_hz[user] = kept_if(compute_hz, asks)


@helper
def request_shares(model: Constants, active: Array, action: Array, allocation: Allocation) -> bool:
    """Write the shares that active users ask for, scaled to fit; whether that was a repair."""
    bandwidth_sum = compute_sum = 0.0
    for user in range(active.size):
        bandwidth, compute = share_of_entry(action[2 * user]), share_of_entry(action[2 * user + 1])
        asks = active[user] & (bandwidth > 0) & (compute > 0)
        allocation.bandwidth_hz[user] = asks * bandwidth
        allocation.compute_hz[user] = asks * compute
        bandwidth_sum += allocation.bandwidth_hz[user]
        compute_sum += allocation.compute_hz[user]
    for user in range(active.size):
        allocation.bandwidth_hz[user] *= model.total_bandwidth_hz / max(bandwidth_sum, 1.0)
        allocation.compute_hz[user] *= model.total_compute_hz / max(compute_sum, 1.0)
    return max(bandwidth_sum, compute_sum) > 1 + active.size * FLOAT32_STEP


@helper
def grant_by_rising_risk(model: Constants, allocation: Allocation, asking: Array) -> None:
    """Keep requests in order of risk, then of user, and reject those that no longer fit.
    `asking` is room for a number for each user."""
    bandwidth_hz, compute_hz = allocation.bandwidth_hz, allocation.compute_hz
    count = 0
    for user in range(asking.size):
        asking[count] = user
        count += bandwidth_hz[user] > 0
    heapify(asking, allocation.risk, count)
    used_bandwidth_hz = used_compute_hz = 0.0
    for left in range(count, 0, -1):
        user = pop(asking, allocation.risk, left)
        room = fits(used_bandwidth_hz, bandwidth_hz[user], model.total_bandwidth_hz) & fits(
            used_compute_hz, compute_hz[user], model.total_compute_hz
        )
        keep_if(allocation, user, room)
        used_bandwidth_hz += bandwidth_hz[user]
        used_compute_hz += compute_hz[user]
