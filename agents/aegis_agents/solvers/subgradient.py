"""Prices for any number of capacities, by subgradient steps."""

from collections.abc import Callable

import numpy as np

from aegis_gym.support.compiling import Array


def seek_prices(
    prices: Array, scale: Array, add_demand: Callable[[Array], None], steps: int
) -> None:
    """Move `prices`, each that of one whole capacity, towards those at which demand just fits.

    The steps have momentum, and each price has a pace of its own. `scale` is about the value that
    is at stake at each capacity. `add_demand` adds to an array the share of each capacity that
    users take at the present prices.
    """
    demand, pull, size = np.empty_like(prices), np.zeros_like(prices), np.zeros_like(prices)
    for step, rate in enumerate(np.geomspace(0.1, 0.005, steps)):
        demand[:] = -1
        add_demand(demand)
        excess = np.minimum(demand, 1)
        pull += (excess - pull) * 0.8
        size += (excess**2 - size) / min(step + 1, 10)
        prices += rate * scale * pull / np.sqrt(size + 1e-4)
        np.maximum(prices, 0, out=prices)
