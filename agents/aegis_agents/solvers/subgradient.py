"""Prices for any number of capacities, by subgradient steps."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from aegis_gym.support.compiling import Array, lean_kernel


@cache
def _rates(steps: int) -> list[float]:
    return np.geomspace(0.1, 0.005, steps).tolist()


@lean_kernel
def _step(
    prices: Array, scale: Array, demand: Array, pull: Array, size: Array, rate: float, step: int
) -> None:
    """Move every price once, and set `demand` back to minus the whole capacity."""
    for k in range(prices.size):
        excess, demand[k] = min(demand[k], 1.0), -1.0
        pull[k] += (excess - pull[k]) * 0.8
        size[k] += (excess**2 - size[k]) / min(step + 1, 10)
        prices[k] = max(prices[k] + rate * scale[k] * pull[k] / math.sqrt(size[k] + 1e-4), 0.0)


def seek_prices(
    prices: Array, scale: Array, add_demand: Callable[[Array], None], steps: int
) -> None:
    """Move `prices`, each that of one whole capacity, towards those at which demand just fits.

    The steps have momentum, and each price has a pace of its own. `scale` is about the value that
    is at stake at each capacity. `add_demand` adds to an array the share of each capacity that
    users take at the present prices.
    """
    demand, (pull, size) = np.full(prices.shape, -1.0), np.zeros((2, prices.size))
    flat = prices.reshape(-1), np.broadcast_to(scale, prices.shape).flatten(), demand.reshape(-1)
    for step, rate in enumerate(_rates(steps)):
        add_demand(demand)
        _step(*flat, pull, size, rate, step)
