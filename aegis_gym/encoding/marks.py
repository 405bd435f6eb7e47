"""How one task's options are shown to an agent: the best servers, and a mark for each option.

A mark is 1 - 1.5 x the option's risk, or `CLOSED`.
"""

import numpy as np

from aegis_gym.encoding.observations import observed_task, risk_limit
from aegis_gym.encoding.options import delays_to_risks, fill_device_delays, fill_server_delays
from aegis_gym.model.capacity import BANDWIDTH, COMPUTE, fits
from aegis_gym.model.constants import DEVICE, FIRST_SERVER, Constants
from aegis_gym.model.tasks import Option
from aegis_gym.model.work import exists, task_delay
from aegis_gym.support.compiling import Array, helper

CLOSED = -1.0
"""The mark of an option that is over budget, does not fit or does not exist."""
RISK_SCALE = 1.5
NOBODY = -1
SHOWN_SERVERS = 3
"""With offloading, an agent chooses among this many servers, whatever their number."""


@helper
def mark(risk: float, is_open: bool) -> float:
    return 1 - RISK_SCALE * risk if is_open else CLOSED


@helper
def reference_delay_s(constants: Constants, seen: Array, user: int, server: int) -> float:
    reference = Option(
        FIRST_SERVER + server, 0, constants.reference_bandwidth_hz, constants.reference_compute_hz
    )
    return task_delay(constants, observed_task(constants, seen, user, server), reference).total_s


@helper
def rank_servers(
    constants: Constants, seen: Array, user: int, shown: Array, delays_s: Array
) -> None:
    """Write the servers with the lowest reference delays, in order, and `NOBODY` where there are
    too few. `delays_s` is room for as many numbers."""
    for rank in range(shown.size):
        shown[rank] = NOBODY
    for server in range(constants.n_servers):
        delay_s = reference_delay_s(constants, seen, user, server)
        rank = min(server, shown.size)
        while rank > 0 and delay_s < delays_s[rank - 1]:
            if rank < shown.size:
                shown[rank], delays_s[rank] = shown[rank - 1], delays_s[rank - 1]
            rank -= 1
        if rank < shown.size:
            shown[rank], delays_s[rank] = server, delay_s


@helper
def mark_device(constants: Constants, seen: Array, user: int, room: Array, marks: Array) -> None:
    """A mark for each variant, if there is a device. `room` is for as many numbers."""
    risks = room[: constants.accuracy.size * constants.has_device]
    task = observed_task(constants, seen, user, 0)
    fill_device_delays(constants, task, risks, risks[:0])
    delays_to_risks(constants, task, risks)
    for variant in range(risks.size):
        is_in_budget = risks[variant] <= risk_limit(constants, seen, user)
        marks[variant] = mark(risks[variant], is_in_budget & exists(constants, DEVICE, variant))


@helper
def mark_server(
    constants: Constants,
    seen: Array,
    user: int,
    server: int,
    used_hz: Array,
    risks: Array,
    marks: Array,
) -> None:
    """A mark and a risk for each option of a server that has granted `used_hz`."""
    task = observed_task(constants, seen, user, server)
    limit = risk_limit(constants, seen, user)
    fill_server_delays(constants, task, risks, risks[:0])
    delays_to_risks(constants, task, risks)
    bandwidths_hz, computes_hz = constants.bandwidth_levels_hz, constants.compute_levels_hz
    total_bandwidth_hz = constants.server_bandwidth_hz[server]
    total_compute_hz = constants.server_compute_hz[server]
    k = np.uint64(0)  # With no sign, an index needs no check.
    for _variant in range(constants.accuracy.size):
        for i in range(bandwidths_hz.size):
            has_bandwidth = fits(used_hz[BANDWIDTH], bandwidths_hz[i], total_bandwidth_hz)
            for j in range(computes_hz.size):
                room = has_bandwidth & fits(used_hz[COMPUTE], computes_hz[j], total_compute_hz)
                marks[k] = mark(risks[k], room & (risks[k] <= limit))
                k += np.uint64(1)


@helper
def write_facts(facts: tuple[float, ...], view: Array, first: int, limit: float) -> None:
    """The numbers that follow the marks, clipped to the size `limit`."""
    for k in range(len(facts)):
        view[first + k] = min(max(facts[k], -limit), limit)
