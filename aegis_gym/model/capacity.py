"""Whether a request fits into what a server has left.

`used_hz` has a row for each server, with the `BANDWIDTH` and the `COMPUTE` that it has granted.
"""

from aegis_gym.model.constants import Constants
from aegis_gym.support.compiling import Array, helper, kept_if

BANDWIDTH, COMPUTE = range(2)
CAPACITY_ROUNDING = 1e-10
"""Sums of levels may exceed a capacity by this share, which is rounding and not overbooking."""


@helper
def fits(used: float, wanted: float, total: float) -> bool:
    return used + wanted <= total * (1 + CAPACITY_ROUNDING)


@helper
def has_room(
    constants: Constants, used_hz: Array, server: int, bandwidth_hz: float, compute_hz: float
) -> bool:
    bandwidth = fits(
        used_hz[server, BANDWIDTH], bandwidth_hz, constants.server_bandwidth_hz[server]
    )
    compute = fits(used_hz[server, COMPUTE], compute_hz, constants.server_compute_hz[server])
    return bandwidth & compute


@helper
def admit(
    constants: Constants, used_hz: Array, server: int, bandwidth_hz: float, compute_hz: float
) -> bool:
    """Add a request to what its server has granted, if it fits; whether it did."""
    room = has_room(constants, used_hz, server, bandwidth_hz, compute_hz)
    used_hz[server, BANDWIDTH] += kept_if(bandwidth_hz, room)
    used_hz[server, COMPUTE] += kept_if(compute_hz, room)
    return room


@helper
def grant_nothing(used_hz: Array) -> None:
    for server in range(len(used_hz)):
        used_hz[server, BANDWIDTH] = used_hz[server, COMPUTE] = 0.0
