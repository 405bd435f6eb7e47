"""The options of a task: every way to handle it, and what each takes.

Option 0 rejects. Then come the variants on the device, if there is one. Then, for each server, each
variant, each bandwidth level and each compute level, with the last changing fastest. In the paper's
scenario, option 1 + i * (compute levels) + j therefore has the levels i and j, counted from 0.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from aegis_gym.encoding.actions import actions_of
from aegis_gym.model.constants import (
    DEVICE,
    FIRST_SERVER,
    REJECTED,
    Constants,
    constants_of,
    parts_of,
)
from aegis_gym.model.rules import ServiceQuality, risk_of
from aegis_gym.model.tasks import Option, Task
from aegis_gym.model.work import fill_level_delays, task_delay, task_energy_j
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, helper, packed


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


def option_arrays(constants: Constants, placed: Array) -> OptionArrays:
    """From the rows of `placed_options`."""
    place, variant, bandwidth_level, compute_level = placed.T.copy()
    at_server = place >= FIRST_SERVER
    return packed(
        OptionArrays(
            place=place,
            variant=variant,
            server=np.maximum(place - FIRST_SERVER, 0),
            bandwidth_hz=np.where(at_server, constants.bandwidth_levels_hz[bandwidth_level], 0),
            compute_hz=np.where(at_server, constants.compute_levels_hz[compute_level], 0),
            accuracy=np.where(place == REJECTED, 0, constants.accuracy[variant]),
        )
    )


def requests_of(options: OptionArrays) -> Array:
    return np.column_stack(
        [options.place, options.variant, options.bandwidth_hz, options.compute_hz]
    )


def _missing_options(constants: Constants) -> Array:
    """Those on the device, of variants that cannot run there."""
    return 1 + np.flatnonzero(np.isinf(constants.device_factor) & constants.has_device)


class OptionSet:
    """The options of a scenario, and the way from a choice among them to a request or an action."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.constants = constants = constants_of(scenario)
        self._parts = parts_of(constants)
        self.levels = constants.bandwidth_levels_hz.size, constants.compute_levels_hz.size
        self.n_variants = n_variants = constants.accuracy.size
        placed = placed_options(constants.n_servers, n_variants, self.levels, constants.has_device)
        self.count = len(placed)
        self.first_at_server = 1 + n_variants if constants.has_device else 1
        self.arrays = arrays = option_arrays(constants, placed)
        self.missing = _missing_options(constants)
        """The numbers of the options that do not exist. Their delay is infinite."""
        self.shares = np.column_stack(
            [
                arrays.bandwidth_hz / constants.server_bandwidth_hz[arrays.server],
                arrays.compute_hz / constants.server_compute_hz[arrays.server],
            ]
        )
        """For each option, the shares of its server's bandwidth and compute that it takes."""
        self.requests = requests_of(arrays)
        """A row for each option."""
        self._entries = actions_of(scenario).encode(self.requests[:, None])

    def __reduce__(self) -> tuple[Any, ...]:
        return OptionSet, (self.scenario,)

    def refresh_parts(self) -> None:
        for part in self._parts:
            part.refresh()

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
def quality_of_option(
    options: OptionArrays, k: int, delay_s: float, risk: float, energy_j: float
) -> ServiceQuality:
    return ServiceQuality(
        delay_s, risk, options.accuracy[k], energy_j, options.place[k], options.variant[k]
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
        option = Option(DEVICE, variant, 0.0, 0.0)
        delay = task_delay(constants, task, option)
        delays_s[variant] = delay.total_s
        if energies_j.size:
            energies_j[variant] = task_energy_j(constants, task, option, delay)


@helper
def fill_server_delays(
    constants: Constants, task: Task, delays_s: Array, energies_j: Array
) -> None:
    """Write the delay of each of one server's options, and its energy unless `energies_j` is
    empty."""
    n_pairs = constants.bandwidth_levels_hz.size * constants.compute_levels_hz.size
    for variant in range(constants.accuracy.size):
        first = variant * n_pairs
        fill_level_delays(constants, task, variant, delays_s[first:], energies_j[first:])


@helper
def delays_to_risks(constants: Constants, task: Task, values: Array) -> None:
    """Replace each of the task's delays by its risk."""
    sensitivity = constants.risk_sensitivity[task.user]
    for k in range(values.size):
        values[k] = risk_of(constants, values[k], task.deadline_s, sensitivity)
