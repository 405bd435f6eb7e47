"""What the scheduler is told of the coming slot's gains and load.

No action changes an estimate, so a drawn world gets all of them at once. A real system gets one
after each measurement.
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
def _smooth(values: Array, smoothing: float, first: int, stop: int) -> None:
    """An exponentially weighted moving average along the rows of (servers, rows, any), in place.
    The rows before `first` are averages already."""
    for server in range(values.shape[0]):
        for row in range(max(first, 1), stop):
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


class Estimator:
    """The scenario's estimator, at work on one world."""

    def __init__(self, scenario: Scenario, rng: Generator, world: WorldArrays) -> None:
        self._scenario = scenario
        self._world = world
        self._seen_gain = world.gain
        self._errors: Array | None = None
        if noise_db := scenario.estimate.noise_db:
            self._errors = 10 ** (noise_db * rng.standard_normal(world.gain.shape) / 10)
            self._seen_gain = np.empty_like(world.gain)
        self._gain = np.empty_like(world.gain)
        self._load_cycles = np.empty_like(world.load_cycles)
        """In row k, what the method makes of the rows up to k."""
        self._highest_cycles = max_load_cycles(scenario)

    def allow_load(self, load_cycles: Array) -> None:
        """Estimates are clipped to the highest possible load, which a real system can raise."""
        self._highest_cycles = np.maximum(self._highest_cycles, load_cycles)

    def fill(self, first: int, stop: int) -> None:
        """Write the estimates of the rows from `first` to before `stop`. Those before them must
        have been filled. Only the method "perfect" reads a later row."""
        estimate = self._scenario.estimate
        world = self._world
        rows = slice(first, stop)
        if self._errors is not None:
            noisy = world.gain[:, rows] * self._errors[:, rows]
            self._seen_gain[:, rows] = np.clip(noisy, *GAIN_RANGE)
        gain = self._seen_gain
        load_cycles = world.load_cycles
        newest = np.maximum(np.arange(first, stop) - estimate.delay_slots, 0)
        if estimate.function:
            first_new = max(first - estimate.delay_slots, 1) if first else 0
            gain, load_cycles = self._by_own_function(range(first_new, newest[-1] + 1))
        elif estimate.method == "ewma":
            gain, load_cycles = self._by_moving_average(first, stop)
        elif estimate.method == "perfect":
            newest = np.minimum(newest + 1, self._scenario.n_slots)
        np.clip(gain[:, newest], *GAIN_RANGE, out=world.estimated_gain[:, rows])
        highest_cycles = self._highest_cycles[:, None]
        np.minimum(load_cycles[:, newest], highest_cycles, out=world.estimated_load_cycles[:, rows])

    def _by_moving_average(self, first: int, stop: int) -> tuple[Array, Array]:
        smoothing = self._scenario.estimate.smoothing
        self._gain[:, first:stop] = self._seen_gain[:, first:stop]
        self._load_cycles[:, first:stop] = self._world.load_cycles[:, first:stop]
        _smooth(self._gain, smoothing, first, stop)
        _smooth(self._load_cycles.reshape(*self._load_cycles.shape, 1), smoothing, first, stop)
        return self._gain, self._load_cycles

    def _by_own_function(self, rows: range) -> tuple[Array, Array]:
        scenario = self._scenario
        arrays = self._seen_gain, self._world.load_cycles, self._gain, self._load_cycles
        gain, load_cycles, to_gain, to_load = (
            as_users_see(array, scenario.has_offloading) for array in arrays
        )
        highest_cycles = _MOST_OVERSHOOT * self._highest_cycles.max()
        torch = sys.modules.get("torch")
        with torch.no_grad() if torch else nullcontext():
            for row in rows:
                to_gain[row], to_load[row] = _own_estimate(
                    scenario, gain[: row + 1], load_cycles[: row + 1], highest_cycles
                )
        return self._gain, self._load_cycles
