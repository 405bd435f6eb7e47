"""The one kind of request that the simulator takes, whatever the form of the action was.

Requests are an array of (environments, users, 4) floats, with the fields of an `Option`.
"""

import numpy as np

from aegis_gym.model.rules import Option
from aegis_gym.support.compiling import Array, helper

PLACE, VARIANT, BANDWIDTH_HZ, COMPUTE_HZ = range(len(Option._fields))


def no_requests(*shape: int) -> Array:
    """Rejections for this many environments and users."""
    return np.zeros((*shape, len(Option._fields)))


@helper
def request_of(requests: Array, user: int) -> Option:
    """From one environment's requests."""
    place, variant = int(requests[user, PLACE]), int(requests[user, VARIANT])
    return Option(place, variant, requests[user, BANDWIDTH_HZ], requests[user, COMPUTE_HZ])


@helper
def set_request(requests: Array, user: int, option: Option) -> None:
    requests[user, PLACE], requests[user, VARIANT] = option.place, option.variant
    requests[user, BANDWIDTH_HZ] = option.bandwidth_hz
    requests[user, COMPUTE_HZ] = option.compute_hz
