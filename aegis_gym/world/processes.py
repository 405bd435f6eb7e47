"""The synthetic random processes: tasks, movement, fading and load.

NumPy draws in bulk and a kernel shapes the draws. No kernel takes a `Generator`: numba crashes if
Ctrl-C arrives while it unpacks one.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from aegis_gym.model.equations import fading_power, next_fading, path_gain
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.fields import Span
from aegis_gym.support.compiling import Array, helper, kept_if, lean_kernel
from aegis_gym.traces.cache import server_positions_m


class LoadProcess(NamedTuple):
    low_cycles: float
    high_cycles: float
    range_cycles: Span
    persistence: float
    noise_cycles: float
    low_to_high: float
    high_to_low: float


def load_process(scenario: Scenario) -> LoadProcess:
    return LoadProcess(*(getattr(scenario.load, name) for name in LoadProcess._fields))


@helper
def _within(span: Span, uniform: float) -> float:
    return span[0] + (span[1] - span[0]) * uniform


@lean_kernel
def fill_sizes(active: Array, ranks: Array, span: Span, sizes: Array) -> None:
    """Put each task's rank from 0 to 1 into `span`; 0 with no task."""
    for row in range(active.shape[0]):
        for user in range(active.shape[1]):
            sizes[row, user] = active[row, user] * _within(span, ranks[row, user])


@lean_kernel
def fill_bursts(uniforms: Array, on_slots: float, off_slots: float, on: Array) -> None:
    """A two-state Markov chain for each column, started in its stationary distribution."""
    for row in range(on.shape[0]):
        for column in range(on.shape[1]):
            probability = on_slots / (on_slots + off_slots)
            if row > 0:
                probability = 1 - 1 / on_slots if on[row - 1, column] else 1 / off_slots
            on[row, column] = uniforms[row, column] < probability


@helper
def _point_in_ring(ring_m: Span, for_area: float, for_angle: float) -> complex:
    distance_m = math.sqrt(_within((ring_m[0] ** 2, ring_m[1] ** 2), for_area))
    angle = 2 * math.pi * for_angle
    return complex(distance_m * math.cos(angle), distance_m * math.sin(angle))


@lean_kernel
def _walk(uniforms: Array, slot_s: float, ring_m: Span, speeds: Span, position_m: Array) -> int:
    """Fill in the positions; how many of `uniforms` that took, or 0 if they ran out."""
    used = 0
    for user in range(position_m.shape[1]):
        if used + 2 > uniforms.size:
            return 0
        start = waypoint = _point_in_ring(ring_m, uniforms[used], uniforms[used + 1])
        used += 2
        velocity = 0j
        departure_s = 0.0
        arrival_s = 0.0
        for row in range(position_m.shape[0]):
            while arrival_s <= row * slot_s:
                if used + 3 > uniforms.size:
                    return 0
                start = waypoint
                waypoint = _point_in_ring(ring_m, uniforms[used], uniforms[used + 1])
                leg_s = abs(waypoint - start) / _within(speeds, uniforms[used + 2])
                used += 3
                velocity = (waypoint - start) * (1 / leg_s)
                departure_s = arrival_s
                arrival_s += leg_s
            position_m[row, user] = start + velocity * (row * slot_s - departure_s)
    return used


def draw_waypoints(
    rng: Generator, rows: int, n_users: int, slot_s: float, ring_m: Span, speed_m_per_s: Span
) -> Array:
    """Random waypoints with no pause. A position is x + iy in metres, from the centre."""
    position_m = np.empty((rows, n_users), np.complex128)
    # The number of legs is not known beforehand: draw ahead, then move on by what was used.
    before = rng.bit_generator.state
    ahead = 24 * n_users
    used = 0
    while not used:
        used = _walk(rng.random(ahead), slot_s, ring_m, speed_m_per_s, position_m)
        rng.bit_generator.state = before
        ahead *= 2
    rng.random(used)
    return position_m


@lean_kernel
def _fill_path_gains(
    position_m: Array,
    server_m: complex,
    min_distance_m: float,
    reference_gain: float,
    path_loss_exponent: float,
    gain: Array,
) -> None:
    for row in range(gain.shape[0]):
        for user in range(gain.shape[1]):
            way_m = position_m[row, user] - server_m
            distance_m = math.sqrt(way_m.real**2 + way_m.imag**2)
            distance_m = distance_m if distance_m > min_distance_m else min_distance_m
            mean_gain = path_gain(reference_gain, distance_m, path_loss_exponent)
            gain[row, user] = kept_if(mean_gain, not math.isnan(way_m.real))


def fill_path_gains(scenario: Scenario, position_m: Array, gain: Array) -> None:
    """The gains without fading, as (servers, rows, users). An absent user's are 0."""
    channel = scenario.channel
    nearest_m = scenario.mobility.min_distance_m
    servers_m = server_positions_m(scenario).tolist()
    for server_m, to_server in zip(servers_m, gain, strict=True):
        _fill_path_gains(
            position_m,
            server_m,
            nearest_m,
            channel.reference_gain,
            channel.path_loss_exponent,
            to_server,
        )


@lean_kernel
def apply_fading(fading: Array, correlation: float, gain: Array) -> None:
    """Multiply `gain` by correlated Rayleigh fading, started in its stationary distribution.
    `fading` comes as standard normal real and imaginary parts, and is overwritten."""
    for row in range(gain.shape[0]):
        before = fading[max(row - 1, 0)]
        memory = correlation if row > 0 else 0.0
        for user in range(gain.shape[1]):
            normal = fading[row, user]
            innovation = complex(math.sqrt(0.5) * normal.real, math.sqrt(0.5) * normal.imag)
            fading[row, user] = next_fading(before[user], memory, innovation)
            gain[row, user] *= fading_power(fading[row, user])


@helper
def pulled_load(process: LoadProcess, load_cycles: float, high: bool) -> float:
    """The next load before noise and clipping, in the new state."""
    centre = process.high_cycles if high else process.low_cycles
    return centre + process.persistence * (load_cycles - centre)


@lean_kernel
def fill_loads(uniforms: Array, normals: Array, process: LoadProcess, load_cycles: Array) -> None:
    """A clipped autoregression towards the centre of a two-state Markov chain; starts low."""
    lowest, highest = process.range_cycles
    load_cycles[0] = min(max(process.low_cycles, lowest), highest)
    high = False
    for row in range(1, uniforms.size):
        if uniforms[row] < (process.high_to_low if high else process.low_to_high):
            high = not high
        pulled = pulled_load(process, load_cycles[row - 1], high)
        load_cycles[row] = min(max(pulled + process.noise_cycles * normals[row], lowest), highest)
