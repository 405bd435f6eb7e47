"""The one kind of request that the simulator takes, whatever the form of the action was.

Requests are an array of (environments, users, 4) floats, with the fields of an `Option`.
"""

import numpy as np

from aegis_gym.model.tasks import Option
from aegis_gym.support.compiling import Array, helper

PLACE, VARIANT, BANDWIDTH_HZ, COMPUTE_HZ = range(len(Option._fields))


def no_requests(*shape: int) -> Array:
    """Rejections for this many environments and users."""
    return np.zeros((*shape, len(Option._fields)))


@helper
def request_of(requests: Array, user: int) -> Option:
    """From one environment's requests."""
    return Option(
        place=int(requests[user, PLACE]),
        variant=int(requests[user, VARIANT]),
        bandwidth_hz=requests[user, BANDWIDTH_HZ],
        compute_hz=requests[user, COMPUTE_HZ],
    )


@helper
def set_request(requests: Array, user: int, option: Option) -> None:
    requests[user, PLACE] = option.place
    requests[user, VARIANT] = option.variant
    requests[user, BANDWIDTH_HZ] = option.bandwidth_hz
    requests[user, COMPUTE_HZ] = option.compute_hz
