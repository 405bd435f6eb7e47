"""One server as the knapsack and the price solver take it: a rejection, or a pair of levels."""

from typing import NamedTuple

import numpy as np

from aegis_gym.encoding.options import OptionSet
from aegis_gym.support.compiling import Array


class ServerLevels(NamedTuple):
    """What each choice takes, and how much there is. Choice 0 takes nothing."""

    bandwidth_hz: Array
    compute_hz: Array
    total_bandwidth_hz: float
    total_compute_hz: float
    compute_levels: int

    @property
    def totals_hz(self) -> tuple[float, float]:
        return self.total_bandwidth_hz, self.total_compute_hz


def levels_of(options: OptionSet, server: int = 0) -> ServerLevels:
    constants, (n_bandwidth, n_compute) = options.constants, options.levels
    return ServerLevels(
        bandwidth_hz=np.append(0.0, constants.bandwidth_levels_hz.repeat(n_compute)),
        compute_hz=np.append(0.0, np.tile(constants.compute_levels_hz, n_bandwidth)),
        total_bandwidth_hz=float(constants.server_bandwidth_hz[server]),
        total_compute_hz=float(constants.server_compute_hz[server]),
        compute_levels=n_compute,
    )
