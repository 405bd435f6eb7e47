"""What the scheduler is told of the coming slot's gains and load.

No action changes an estimate, so all of them are made once, with the world.
"""

import sys
from contextlib import nullcontext
from typing import Any

import numpy as np
from numpy.random import Generator

from aegis_gym.scenario import Scenario
from aegis_gym.scenario.sections import function_name
from aegis_gym.support.compiling import Array, lean_kernel
from aegis_gym.support.user_code.errors import describe
from aegis_gym.world.arrays import GAIN_RANGE, WorldArrays, as_users_see, max_load_cycles

_MOST_OVERSHOOT = 10.0
"""A load estimate up to this many times the highest possible load is clipped to that load."""


@lean_kernel
def _smooth(values: Array, smoothing: float) -> None:
    """An exponentially weighted moving average along the rows of (servers, rows, any), in place."""
    for server in range(values.shape[0]):
        for row in range(1, values.shape[1]):
            for k in range(values.shape[2]):
                newest = values[server, row, k]
                before = values[server, row - 1, k]
                values[server, row, k] = smoothing * newest + (1 - smoothing) * before


def _checked(name: str, result: Any, shape: tuple[int, ...], highest: float) -> Array:
    values = np.asarray(result.detach().cpu() if hasattr(result, "detach") else result, np.float64)
    if values.shape != shape and not values.size == np.prod(shape) == 1:
        raise ValueError(f"returned a {name} of shape {values.shape} and not {shape}")
    if (wrong := values[~((values >= 0) & (values <= highest))]).size:
        raise ValueError(f"returned a {name} of {wrong[0]:g}, outside 0 to {highest:g},")
    return values.reshape(shape)


def _own_estimate(
    scenario: Scenario, gain: Array, load_cycles: Array, highest_cycles: float
) -> tuple[Array, Array]:
    """The user's estimate from these rows. It gets copies, which hold nothing of later rows."""
    function = scenario.estimate.function
    assert function is not None
    try:
        try:
            result = function(gain.copy(), load_cycles.copy(), scenario)
        except Exception as error:
            raise ValueError(f"raised {describe(error)}") from error
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise ValueError(f"returned {result!r:.60} and not a pair (gain, load_cycles),")
        return (
            _checked("gain", result[0], gain.shape[1:], GAIN_RANGE[1]),
            _checked("load", result[1], load_cycles.shape[1:], highest_cycles),
        )
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"estimate.function ({function_name(function)}) {error} for rows 0 to {len(gain) - 1}, "
            f"given as gain {gain.shape} and load_cycles {load_cycles.shape}"
        ) from error.__cause__


def _own_estimates(scenario: Scenario, gain: Array, load_cycles: Array, rows: int) -> list[Array]:
    """For each of the first `rows`, the estimate from the rows up to it."""
    seen = [as_users_see(true, scenario.has_offloading) for true in (gain, load_cycles)]
    estimates = [np.empty_like(gain), np.empty_like(load_cycles)]
    to_gain, to_load = (as_users_see(array, scenario.has_offloading) for array in estimates)
    highest_cycles = _MOST_OVERSHOOT * max_load_cycles(scenario).max()
    torch = sys.modules.get("torch")
    with torch.no_grad() if torch else nullcontext():
        for row in range(rows):
            past_gain, past_load = (series[: row + 1] for series in seen)
            to_gain[row], to_load[row] = _own_estimate(
                scenario, past_gain, past_load, highest_cycles
            )
    return estimates


def fill_estimates(scenario: Scenario, rng: Generator, world: WorldArrays) -> None:
    """Fill in the world's estimates from its true gains and load."""
    estimate = scenario.estimate
    gain = world.gain
    load_cycles = world.load_cycles
    if estimate.noise_db:
        error_db = estimate.noise_db * rng.standard_normal(gain.shape)
        gain = np.clip(gain * 10 ** (error_db / 10), *GAIN_RANGE)
    rows = np.arange(scenario.n_slots + 1)
    newest = np.maximum(rows - estimate.delay_slots, 0)
    if estimate.function:
        gain, load_cycles = _own_estimates(scenario, gain, load_cycles, newest[-1] + 1)
    elif estimate.method == "ewma":
        gain = gain.copy()
        load_cycles = load_cycles.copy()
        _smooth(gain, estimate.smoothing)
        _smooth(load_cycles.reshape(*load_cycles.shape, 1), estimate.smoothing)
    elif estimate.method == "perfect":
        newest = np.minimum(rows + 1, rows[-1])
    np.clip(gain[:, newest], *GAIN_RANGE, out=world.estimated_gain)
    highest_cycles = max_load_cycles(scenario)[:, None]
    np.minimum(load_cycles[:, newest], highest_cycles, out=world.estimated_load_cycles)
