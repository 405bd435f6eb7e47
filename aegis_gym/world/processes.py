"""The synthetic random processes: tasks, movement, fading and load.

NumPy draws in bulk and a kernel shapes the draws. No kernel takes a `Generator`: numba crashes if
Ctrl-C arrives while it unpacks one.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from aegis_gym.model.equations import channel_gain, next_fading
from aegis_gym.scenario.fields import Span
from aegis_gym.support.compiling import Array, kernel


class ChannelLaw(NamedTuple):
    min_distance_m: float
    reference_gain: float
    path_loss_exponent: float
    fading_correlation: float


class LoadLaw(NamedTuple):
    low_cycles: float
    high_cycles: float
    range_cycles: Span
    persistence: float
    noise_cycles: float
    low_to_high: float
    high_to_low: float


@kernel
def _within(span: Span, uniform: float) -> float:
    return span[0] + (span[1] - span[0]) * uniform


@kernel
def fill_tasks(
    uniforms: Array,
    activity: Array,
    spans: tuple[Span, ...],
    active: Array,
    fields: tuple[Array, ...],
) -> None:
    """Who has a task in each row, and each of its `fields` within its span (0 with no task)."""
    for row in range(active.shape[0]):
        for user in range(active.shape[1]):
            active[row, user] = uniforms[0, row, user] < activity[user]
    for k, field in enumerate(fields):
        span = spans[k]
        for row in range(active.shape[0]):
            for user in range(active.shape[1]):
                field[row, user] = active[row, user] * _within(span, uniforms[k + 1, row, user])


@kernel
def _point_in_ring(ring_m: Span, for_area: float, for_angle: float) -> complex:
    distance_m = math.sqrt(_within((ring_m[0] ** 2, ring_m[1] ** 2), for_area))
    angle = 2 * math.pi * for_angle
    return complex(distance_m * math.cos(angle), distance_m * math.sin(angle))


@kernel
def _walk(uniforms: Array, slot_s: float, ring_m: Span, speeds: Span, position_m: Array) -> int:
    """Fill in the positions; how many of `uniforms` that took, or 0 if they ran out."""
    used = 0
    for user in range(position_m.shape[1]):
        if used + 2 > uniforms.size:
            return 0
        start = waypoint = _point_in_ring(ring_m, uniforms[used], uniforms[used + 1])
        used += 2
        velocity, departure_s, arrival_s = 0j, 0.0, 0.0
        for row in range(position_m.shape[0]):
            while arrival_s <= row * slot_s:
                if used + 3 > uniforms.size:
                    return 0
                start = waypoint
                waypoint = _point_in_ring(ring_m, uniforms[used], uniforms[used + 1])
                leg_s = abs(waypoint - start) / _within(speeds, uniforms[used + 2])
                used += 3
                velocity = (waypoint - start) * (1 / leg_s)
                departure_s, arrival_s = arrival_s, arrival_s + leg_s
            position_m[row, user] = start + velocity * (row * slot_s - departure_s)
    return used


def draw_positions(
    rng: Generator, rows: int, n_users: int, slot_s: float, ring_m: Span, speed_m_per_s: Span
) -> Array:
    """Random waypoints with no pause. A position is x + iy in metres, with the server at 0."""
    position_m = np.empty((rows, n_users), np.complex128)
    # The number of legs is not known beforehand: draw ahead, then move on by what was used.
    before, ahead, used = rng.bit_generator.state, 24 * n_users, 0
    while not used:
        used = _walk(rng.random(ahead), slot_s, ring_m, speed_m_per_s, position_m)
        rng.bit_generator.state, ahead = before, 2 * ahead
    rng.random(used)
    return position_m


@kernel
def fill_gains(normals: Array, position_m: Array, law: ChannelLaw, gain: Array) -> None:
    """Path loss times correlated Rayleigh fading, started in its stationary law."""
    fading = np.zeros(gain.shape[1], np.complex128)
    for row in range(gain.shape[0]):
        correlation = law.fading_correlation if row > 0 else 0.0
        for user in range(gain.shape[1]):
            real, imag = normals[row, user, 0], normals[row, user, 1]
            innovation = complex(math.sqrt(0.5) * real, math.sqrt(0.5) * imag)
            fading[user] = next_fading(fading[user], correlation, innovation)
            at = position_m[row, user]
            distance_m = max(math.sqrt(at.real**2 + at.imag**2), law.min_distance_m)
            gain[row, user] = channel_gain(
                law.reference_gain, distance_m, law.path_loss_exponent, fading[user]
            )


@kernel
def load_series(uniforms: Array, normals: Array, law: LoadLaw) -> Array:
    """A clipped autoregression towards the centre of a two-state Markov chain; starts low."""
    lowest, highest = law.range_cycles
    load_cycles = np.empty(uniforms.size)
    load_cycles[0] = min(max(law.low_cycles, lowest), highest)
    high = False
    for row in range(1, uniforms.size):
        if uniforms[row] < (law.high_to_low if high else law.low_to_high):
            high = not high
        centre = law.high_cycles if high else law.low_cycles
        pulled = centre + law.persistence * (load_cycles[row - 1] - centre)
        load_cycles[row] = min(max(pulled + law.noise_cycles * normals[row], lowest), highest)
    return load_cycles
