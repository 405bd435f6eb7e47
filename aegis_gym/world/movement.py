"""Where the users are: on random waypoints, on a trace's tracks, or where a user's process says."""

import warnings

import numpy as np
from numpy.random import Generator

from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array
from aegis_gym.traces.cache import tracks_of
from aegis_gym.traces.geometry import looks_like_degrees
from aegis_gym.traces.places import SELDOM_PRESENT, in_area
from aegis_gym.world.processes import draw_waypoints

_SPEED_OF_SOUND_M_PER_S = 343


def _doubt(position_m: Array, scenario: Scenario) -> str | None:
    if (known_m := position_m[np.isfinite(position_m)]).size and looks_like_degrees(known_m):
        return "all positions lie within 2 m of each other, so they may be degrees"
    if np.mean(np.abs(position_m) <= scenario.mobility.radius_m) < SELDOM_PRESENT:
        return f"users are within mobility.radius_m for less than {SELDOM_PRESENT:.0%} of the time"
    if (np.abs(np.diff(position_m, axis=0)) > _SPEED_OF_SOUND_M_PER_S * scenario.slot_s).any():
        return "some users jump faster than sound"
    return None


def _from_process(scenario: Scenario, given: object) -> Array:
    shape = (scenario.n_slots + 1, scenario.n_users, 2)
    values = np.array(given, np.float64, order="C")
    meaning = "It gives metres east and north of the cell's centre, and NaN for an absent user"
    if values.shape != shape or np.isinf(values).any():
        found = "infinite values" if values.shape == shape else values.shape
        raise ValueError(
            f"mobility.process must return an array of shape {shape}, not {found}. {meaning}"
        )
    position_m = values.view(np.complex128)[..., 0]
    if doubt := _doubt(position_m, scenario):
        warnings.warn(f"with mobility.process, {doubt}. {meaning}", stacklevel=1)
    return position_m


def draw_positions(scenario: Scenario, rng: Generator) -> Array | None:
    """(rows, users) as x + iy in metres, with NaN for an absent user. It is None if the gains do
    not come from positions."""
    mobility = scenario.mobility
    if scenario.channel.trace or scenario.channel.process:
        return None
    if mobility.trace:
        return in_area(tracks_of(scenario, mobility.trace).window(rng), mobility.radius_m)
    if mobility.process:
        return in_area(_from_process(scenario, mobility.process(rng, scenario)), mobility.radius_m)
    sizes = (scenario.n_slots + 1, scenario.n_users)
    ring_m = (mobility.min_distance_m, mobility.radius_m)
    return draw_waypoints(rng, *sizes, scenario.slot_s, ring_m, mobility.speed_m_per_s)


def presence(scenario: Scenario, position_m: Array | None) -> Array | None:
    """For each row of tasks, who may have one; None if all always may. A task meets the gain of the
    next row and has an estimate from its own, so its user must be there in both."""
    if position_m is None or not scenario.mobility.has_own_positions:
        return None
    is_there = np.isfinite(position_m)
    is_there[:-1] &= is_there[1:]
    return is_there
