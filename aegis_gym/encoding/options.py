"""The options of a task: every way to handle it, and what each takes.

Option 0 rejects. Then come the variants on the device, if there is one. Then, for each server, each
variant, each bandwidth level and each compute level, with the last changing fastest. In the paper's
scenario, option 1 + i * (compute levels) + j therefore has the levels i and j, counted from 0.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from aegis_gym.encoding.actions import entries_of_shares
from aegis_gym.model import equations
from aegis_gym.model.constants import DEVICE, FIRST_SERVER, REJECTED, Constants, constants_of
from aegis_gym.model.rules import Option, Task, delay_and_energy, rate_bps, risk_of
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, helper
from aegis_gym.support.packing import packed


class OptionArrays(NamedTuple):
    """Each has an entry for each option."""

    place: Array
    variant: Array
    server: Array
    """Whose capacities it takes. It is 0 for an option that takes none."""
    bandwidth_hz: Array
    compute_hz: Array
    accuracy: Array


def placed_options(
    n_servers: int, n_variants: int, levels: Sequence[int], has_device: bool
) -> Array:
    """A row for each option, in order: its place, its variant and its two levels."""
    at_servers = np.indices((n_servers, n_variants, *levels)).reshape(4, -1).T
    at_servers[:, 0] += FIRST_SERVER
    on_device = [(DEVICE, variant, 0, 0) for variant in range(n_variants) if has_device]
    return np.array([(REJECTED, 0, 0, 0), *on_device, *at_servers.tolist()])


class OptionSet:
    """The options of a scenario, and the way from a choice among them to an action.

    `with_places` asks for the actions of the offloading ids, which a scenario with offloading
    always has.
    """

    def __init__(self, scenario: Scenario, with_places: bool = False) -> None:
        self.scenario, self.with_places = scenario, with_places or scenario.has_offloading
        self.constants = constants = constants_of(scenario)
        self.levels = constants.bandwidth_levels_hz.size, constants.compute_levels_hz.size
        self.n_variants = n_variants = constants.accuracy.size
        self._with_places = placed_options(
            constants.n_servers, n_variants, self.levels, constants.has_device
        )
        self.count = len(self._with_places)
        self.first_at_server = 1 + n_variants if constants.has_device else 1
        place, variant, bandwidth_level, compute_level = self._with_places.T.copy()
        at_server = place >= FIRST_SERVER
        self.arrays = arrays = packed(
            OptionArrays(
                place=place,
                variant=variant,
                server=np.maximum(place - FIRST_SERVER, 0),
                bandwidth_hz=np.where(at_server, constants.bandwidth_levels_hz[bandwidth_level], 0),
                compute_hz=np.where(at_server, constants.compute_levels_hz[compute_level], 0),
                accuracy=np.where(place == REJECTED, 0, constants.accuracy[variant]),
            )
        )
        self.shares = np.column_stack(
            [
                arrays.bandwidth_hz / constants.server_bandwidth_hz[arrays.server],
                arrays.compute_hz / constants.server_compute_hz[arrays.server],
            ]
        )
        """For each option, the shares of its server's bandwidth and compute that it takes."""
        if constants.continuous:
            bandwidth, compute = self.shares.T
        else:
            bandwidth = np.where(at_server, bandwidth_level + 1, 0) / self.levels[0]
            compute = np.where(at_server, compute_level + 1, 0) / self.levels[1]
        entries = entries_of_shares(bandwidth, compute, np.float64).clip(-1, 1).reshape(-1, 2)
        self.exact_entries = self._with_places.astype(np.float64) if self.with_places else entries
        """For each option, one user's entries of the action, as the simulator takes them."""
        self._entries = self._with_places if self.with_places else entries.astype(np.float32)

    def __reduce__(self) -> tuple[Any, ...]:
        return OptionSet, (self.scenario, self.with_places)

    def action(self, choices: Array) -> Array:
        """The action for one option for each user, or for a batch of such choices."""
        return self._entries.take(choices, axis=0).reshape(*choices.shape[:-1], -1)


@helper
def option_at(options: OptionArrays, choice: int) -> Option:
    return Option(
        options.place[choice],
        options.variant[choice],
        options.bandwidth_hz[choice],
        options.compute_hz[choice],
    )


@helper
def server_options(constants: Constants, server: int) -> slice:
    """Where one server's options lie among all."""
    n_variants = constants.accuracy.size
    size = n_variants * constants.bandwidth_levels_hz.size * constants.compute_levels_hz.size
    start = 1 + n_variants * constants.has_device + server * size
    return slice(start, start + size)


@helper
def fill_device_delays(
    constants: Constants, task: Task, delays_s: Array, energies_j: Array
) -> None:
    """Write the delay and the energy of each variant on the device, if there is one."""
    for variant in range(constants.accuracy.size * constants.has_device):
        delay_s, energy_j = delay_and_energy(constants, task, Option(DEVICE, variant, 0.0, 0.0))
        delays_s[variant] = delay_s
        if energies_j.size:
            energies_j[variant] = energy_j


@helper
def fill_server_delays(
    constants: Constants, task: Task, delays_s: Array, energies_j: Array
) -> None:
    """Write the delay of each of one server's options, and its energy unless `energies_j` is
    empty. It is `delay_and_energy` with each rate found only once."""
    bandwidths_hz, computes_hz = constants.bandwidth_levels_hz, constants.compute_levels_hz
    power_w, width = constants.transmit_power_w[task.user], computes_hz.size
    for i in range(bandwidths_hz.size):  # In a loop of their own, the logarithms overlap.
        delays_s[i] = rate_bps(constants, bandwidths_hz[i], task.received_w)
    # Backwards, so that each rate is read before a delay is written over it.
    for variant in range(constants.accuracy.size - 1, -1, -1):
        data_bits = task.data_bits * constants.data_factor[variant]
        cycles = task.cycles * constants.cycles_factor[variant]
        for i in range(bandwidths_hz.size - 1, -1, -1):
            upload_s = equations.transmission_delay_s(data_bits, delays_s[i])
            first = np.uint64((variant * bandwidths_hz.size + i) * width)
            for j in range(np.uint64(width)):
                compute_s = equations.compute_delay_s(cycles, computes_hz[j])
                delays_s[first + j] = equations.end_to_end_delay_s(
                    upload_s, task.queue_s, compute_s
                )
            if energies_j.size:
                for j in range(np.uint64(width)):
                    energies_j[first + j] = equations.energy_j(power_w, upload_s, task.deadline_s)


@helper
def delays_to_risks(constants: Constants, task: Task, values: Array) -> None:
    """Replace each of the task's delays by its risk."""
    sensitivity = constants.risk_sensitivity[task.user]
    if constants.own_risk:
        for k in range(values.size):
            values[k] = risk_of(constants, values[k], task.deadline_s, sensitivity)
    else:  # With no branch inside, the compiler can vectorise the loop.
        for k in range(values.size):
            values[k] = equations.deadline_risk(values[k], task.deadline_s, sensitivity)
