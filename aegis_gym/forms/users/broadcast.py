"""What the servers tell all users after a slot: posted prices, and how much was asked for.

One environment's broadcast has a row for each server. It is all 0 when an episode starts.
"""

import numpy as np

from aegis_gym.encoding.observations import observed_task, shared_fields, user_fields
from aegis_gym.model import equations
from aegis_gym.model.constants import Constants
from aegis_gym.model.requests import request_of
from aegis_gym.model.tasks import Option, server_of
from aegis_gym.support.compiling import Array, any_int, helper, lean_kernel

N_COLUMNS = 5
BANDWIDTH_PRICE, COMPUTE_PRICE, BANDWIDTH_ASKED, COMPUTE_ASKED, SMOOTHED_RISK = range(N_COLUMNS)
"""The smoothed risk is that of the last slot, since the present one depends on all users' tasks."""


def blank_broadcasts(num_envs: int, n_servers: int) -> Array:
    return np.zeros((num_envs, n_servers, N_COLUMNS))


@lean_kernel
def price_units(
    constants: Constants, bandwidth_hz: float, compute_hz: float
) -> tuple[float, float]:
    """A price is for a quarter of the reference bandwidth, or for half of the reference compute.
    In the paper's scenario, these are 1 MHz and 3 GHz."""
    return (
        bandwidth_hz * (4 / constants.reference_bandwidth_hz),
        compute_hz * (2 / constants.reference_compute_hz),
    )


@helper
def posted_cost(
    constants: Constants, bandwidth_price: float, compute_price: float, option: Option
) -> float:
    bandwidth_units, compute_units = price_units(constants, option.bandwidth_hz, option.compute_hz)
    return bandwidth_price * bandwidth_units + compute_price * compute_units


@lean_kernel
def charge_for_compute(
    constants: Constants, broadcasts: Array, requests: Array, has_task: Array, rewards: Array
) -> None:
    """The posted price stands for the harm that a backlog does to the next slot."""
    for env in range(len(rewards)):
        for user in range(constants.n_users):
            request = request_of(requests[env], user)
            price = broadcasts[env, server_of(request.place), COMPUTE_PRICE]
            rewards[env, user] -= has_task[env, user] * posted_cost(constants, 0.0, price, request)


@helper
def _sum_requests(constants: Constants, seen: Array, requests: Array, broadcast: Array) -> None:
    for server in range(constants.n_servers):
        broadcast[server, BANDWIDTH_ASKED] = broadcast[server, COMPUTE_ASKED] = 0.0
    for user in range(constants.n_users):
        if user_fields(seen, user).active:
            option = request_of(requests, user)
            broadcast[server_of(option.place), BANDWIDTH_ASKED] += option.bandwidth_hz
            broadcast[server_of(option.place), COMPUTE_ASKED] += option.compute_hz
    for server in range(constants.n_servers):
        broadcast[server, BANDWIDTH_ASKED] /= constants.server_bandwidth_hz[server]
        broadcast[server, COMPUTE_ASKED] /= constants.server_compute_hz[server]


@lean_kernel
def update_broadcasts(
    constants: Constants, seen: Array, requests: Array, playing: Array, broadcasts: Array
) -> None:
    """After a slot with these observations and these requests."""
    for env in range(len(seen)):
        if not playing[env]:
            continue
        _sum_requests(constants, seen[env], requests[env], broadcasts[env])
        for server in range(constants.n_servers):
            own = broadcasts[env, server]
            compute_room = 1.0
            if constants.has_backlog:
                queue_s = observed_task(constants, seen[env], any_int(0), server).queue_s
                compute_room = equations.room_beside_load(queue_s, constants.slot_s)
            own[BANDWIDTH_PRICE] = equations.next_posted_price(
                own[BANDWIDTH_PRICE], own[BANDWIDTH_ASKED], 1.0
            )
            own[COMPUTE_PRICE] = equations.next_posted_price(
                own[COMPUTE_PRICE], own[COMPUTE_ASKED], compute_room
            )
            own[SMOOTHED_RISK] = shared_fields(seen[env]).smoothed_risk
