"""What an option costs, and the delay and the energy that follow from that.

`work_of` is the only function that knows what a place and a variant mean. `delay_of` is the only
one that puts a delay together. The simulator, the gate, the option table, the bounds, the
difference reward and the account all go through these two.
"""

from typing import NamedTuple

import numpy as np

from aegis_gym.model import equations
from aegis_gym.model.constants import DEVICE, FIRST_SERVER, Constants
from aegis_gym.model.parts import call_part
from aegis_gym.model.tasks import Option, Task
from aegis_gym.support.compiling import Array, any_int, helper, kept_if


class Work(NamedTuple):
    """All that running a task in one way costs. A rejection costs nothing, and a split model has
    all three parts."""

    device_s: float
    upload_bits: float
    server_cycles: float


class Delay(NamedTuple):
    upload_s: float
    queue_s: float
    compute_s: float
    """On the device and at the server together."""
    total_s: float


# These functions use `kept_if` in place of `if`, so that a loop over users can be vectorised.


@helper
def exists(constants: Constants, place: int, variant: int) -> bool:
    """False on a device that is not there, or that cannot run the variant. To ask for such an
    option is to reject the task."""
    return (place != DEVICE) | (constants.device_factor[variant] < np.inf)


@helper
def _device_s(task: Task, factor: float) -> float:
    return equations.compute_delay_s(task.cycles * factor, task.device_hz)


@helper
def work_of(constants: Constants, task: Task, place: int, variant: int) -> Work:
    data_bits = task.data_bits * constants.data_factor[variant]
    cycles = task.cycles * constants.cycles_factor[variant]
    at_server = place >= FIRST_SERVER
    device_s = kept_if(_device_s(task, constants.device_factor[variant]), place == DEVICE)
    if constants.has_split:  # The usual kernels are compiled without this branch.
        device_s += kept_if(_device_s(task, constants.head_factor[variant]), at_server)
    return Work(
        device_s=device_s,
        upload_bits=kept_if(data_bits, at_server),
        server_cycles=kept_if(cycles, at_server),
    )


@helper
def rate_bps(constants: Constants, bandwidth_hz: float, received_w: float) -> float:
    snr = equations.signal_to_noise(received_w, constants.noise_w_per_hz, bandwidth_hz)
    if constants.own_rate:
        return call_part(constants.own_rate, (bandwidth_hz, snr)) if bandwidth_hz > 0 else 0.0
    return equations.shannon_rate_bps(bandwidth_hz, snr)


@helper
def upload_s(constants: Constants, work: Work, bandwidth_hz: float, received_w: float) -> float:
    """0 with no bandwidth."""
    rate = rate_bps(constants, bandwidth_hz, received_w)
    return kept_if(equations.transmission_delay_s(work.upload_bits, rate), bandwidth_hz > 0)


@helper
def delay_of(work: Work, sending_s: float, queue_s: float, compute_hz: float) -> Delay:
    """`sending_s` is the work's `upload_s`, which many options share. A task that has no compute
    at the server does not wait in its queue."""
    at_server = compute_hz > 0
    waiting_s = kept_if(queue_s, at_server)
    server_s = kept_if(equations.compute_delay_s(work.server_cycles, compute_hz), at_server)
    compute_s = work.device_s + server_s
    total_s = equations.end_to_end_delay_s(sending_s, waiting_s, compute_s)
    return Delay(sending_s, waiting_s, compute_s, total_s)


@helper
def energy_of(constants: Constants, task: Task, work: Work, sending_s: float) -> float:
    """The user's own energy. It computes first and then uploads, and it stops at the deadline."""
    computing_j = equations.energy_j(constants.device_power_w, work.device_s, task.deadline_s)
    left_s = max(task.deadline_s - work.device_s, 0.0)
    sending_j = equations.energy_j(constants.transmit_power_w[task.user], sending_s, left_s)
    return computing_j + sending_j


@helper
def task_delay(constants: Constants, task: Task, option: Option) -> Delay:
    """At a server, `task` must be that of the option's server."""
    work = work_of(constants, task, option.place, option.variant)
    sending_s = 0.0
    if option.bandwidth_hz > 0:  # For a single option, a branch is quicker than a logarithm.
        sending_s = upload_s(constants, work, option.bandwidth_hz, task.received_w)
    return delay_of(work, sending_s, task.queue_s, option.compute_hz)


@helper
def task_energy_j(constants: Constants, task: Task, option: Option, delay: Delay) -> float:
    work = work_of(constants, task, option.place, option.variant)
    return energy_of(constants, task, work, delay.upload_s)


@helper
def fill_level_delays(
    constants: Constants, task: Task, variant: int, delays_s: Array, energies_j: Array
) -> None:
    """Write the delay of each pair of levels at the task's server, and its energy unless
    `energies_j` is empty. It finds the rate of each bandwidth level only once."""
    work = work_of(constants, task, any_int(FIRST_SERVER), variant)
    bandwidths_hz = constants.bandwidth_levels_hz
    computes_hz = constants.compute_levels_hz
    width = np.uint64(computes_hz.size)  # With no sign, an index needs no check.
    for i in range(bandwidths_hz.size):  # In a loop of their own, the logarithms overlap.
        delays_s[i] = upload_s(constants, work, bandwidths_hz[i], task.received_w)
    for i in range(bandwidths_hz.size - 1, -1, -1):  # Each upload is read before it is overwritten.
        sending_s = delays_s[i]
        first = np.uint64(i) * width
        for j in range(width):
            delays_s[first + j] = delay_of(work, sending_s, task.queue_s, computes_hz[j]).total_s
        if energies_j.size:
            spent_j = energy_of(constants, task, work, sending_s)
            for j in range(width):
                energies_j[first + j] = spent_j
