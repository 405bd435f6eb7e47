"""The world: all that no action can change, drawn at reset with one stream for each process."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from aegis_gym.model.constants import for_each_user, noise_w_per_hz
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.trace_sections import ChannelTrace
from aegis_gym.support.compiling import Array, lean_kernel
from aegis_gym.traces.cache import replay_of
from aegis_gym.world import processes
from aegis_gym.world.arrivals import draw_tasks
from aegis_gym.world.own import checked_draw

GAIN_RANGE = (1e-30, 1.0)
"""Gains are clipped to this, so that the observation has finite bounds and loses nothing."""


class Streams(NamedTuple):
    users: Generator
    tasks: Generator
    mobility: Generator
    channel: Generator
    load: Generator
    stress: Generator


class WorldArrays(NamedTuple):
    """A world as the kernels take it; in a batch, each array gains a leading axis.

    Tasks have one row more than there are slots. It is never played: it makes the last
    observation an ordinary one, which is what bootstrapping at a time limit needs.
    """

    active: Array
    data_bits: Array
    cycles: Array
    deadline_s: Array
    weight: Array
    gain: Array
    load_cycles: Array
    stress_span: Array
    """The first slot of stress and the first after it, counted from 1; (0, 0) for none."""
    lost_requests: Array


@dataclass(frozen=True, eq=False)
class World:
    """One episode's world, read-only. Step k sees row k of `gain` and `load_cycles` as its
    estimate, and is judged on row k + 1."""

    active: Array
    data_bits: Array
    cycles: Array
    deadline_s: Array
    weight: Array
    gain: Array
    load_cycles: Array
    stress_slots: range
    """The stressed slots, counted from 1."""
    lost_requests: int
    """Requests of a trace or a process that found every user busy. They are no tasks."""


def blank_worlds(scenario: Scenario, num_envs: int) -> WorldArrays:
    rows = (num_envs, scenario.n_slots + 1)
    cells = (*rows, scenario.n_users)
    return WorldArrays(
        active=np.empty(cells, bool),
        data_bits=np.empty(cells),
        cycles=np.empty(cells),
        deadline_s=np.empty(cells),
        weight=np.empty((num_envs, scenario.n_users)),
        gain=np.empty(cells),
        load_cycles=np.empty(rows),
        stress_span=np.empty((num_envs, 2), np.int64),
        lost_requests=np.empty((num_envs, 1), np.int64),
    )


def read_only(draw: WorldArrays) -> World:
    views = [array[:-1] for array in draw[:4]] + [array.view() for array in draw[4:7]]
    for view in views:
        view.flags.writeable = False
    active, data_bits, cycles, deadline_s, weight, gain, load_cycles = views
    stress, lost = range(*draw.stress_span), draw.lost_requests.item()
    return World(active, data_bits, cycles, deadline_s, weight, gain, load_cycles, stress, lost)


def streams_from(rng: Generator) -> Streams:
    seeds = np.random.SeedSequence(rng.integers(2**32, size=4)).spawn(len(Streams._fields))
    return Streams(*(Generator(np.random.SFC64(seed)) for seed in seeds))


def max_load_cycles(scenario: Scenario) -> float:
    """The highest load that any world of the scenario can hold."""
    if scenario.load.trace:
        unstressed = scenario.total_compute_hz * scenario.slot_s
    else:
        unstressed = scenario.load.range_cycles[1] * scenario.resource_scale
    return unstressed * scenario.stress.load_factor


def _draw_users(scenario: Scenario, rng: Generator) -> tuple[Array, Array]:
    """Each user's chance of a task, and weight."""
    tasks = scenario.tasks
    activity = rng.beta(tasks.activity_beta_a, tasks.activity_beta_b, scenario.n_users)
    activity = activity.clip(*tasks.activity_range)
    edges = np.add.accumulate(tasks.weight_probabilities)[:-1]
    weight = np.array(tasks.weights)[edges.searchsorted(rng.random(scenario.n_users), "right")]
    if tasks.user_activity is not None:
        activity = for_each_user(tasks.user_activity, scenario)
    if tasks.user_weight is not None:
        weight = for_each_user(tasks.user_weight, scenario)
    return activity, weight


def _measured_gain(scenario: Scenario, trace: ChannelTrace, values: Array) -> Array:
    """From gain in dB, SINR in dB or throughput in bit/s; a column for each user."""
    if trace.bandwidth_hz is None:
        return 10 ** (values / 10)
    snr = (
        10 ** (values / 10) if trace.quantity == "sinr" else 2 ** (values / trace.bandwidth_hz) - 1
    )
    power_w = for_each_user(scenario.channel.transmit_power_w, scenario)
    return snr * noise_w_per_hz(scenario) * trace.bandwidth_hz / power_w


def _draw_channel(scenario: Scenario, streams: Streams, gain: Array) -> Array | None:
    """Fill in the gains before stress; the positions, if the gains come from any."""
    channel, mobility, rng = scenario.channel, scenario.mobility, streams.channel
    rows, n_users = gain.shape
    if channel.trace:
        replay = replay_of(channel.trace, scenario.slot_s, scenario.n_slots)
        values = np.column_stack([replay.window(rng) for _user in range(n_users)])
        gain[:] = _measured_gain(scenario, channel.trace, values)
        return None
    if channel.process:
        drawn, hint = channel.process(rng, scenario), "gains are linear power ratios, not dB"
        gain[:] = checked_draw("channel.process", drawn, gain.shape, (0, 1), hint)
        return None
    ring_m = (mobility.min_distance_m, mobility.radius_m)
    position_m = processes.draw_positions(
        streams.mobility, rows, n_users, scenario.slot_s, ring_m, mobility.speed_m_per_s
    )
    processes.fill_path_gains(position_m, processes.channel_law(scenario), gain)
    normals = rng.standard_normal((rows, 2 * n_users)).view(np.complex128)
    processes.lay_fading(normals, channel.fading_correlation, gain)
    return position_m


def _draw_load(scenario: Scenario, rng: Generator) -> Array:
    """Queued cycles before stress, scaled with the resources."""
    load, rows = scenario.load, scenario.n_slots + 1
    if load.trace:
        utilisation = replay_of(load.trace, scenario.slot_s, scenario.n_slots).window(rng)
        return utilisation * (scenario.total_compute_hz * scenario.slot_s)
    if load.process:
        hint, span = "raise load.range_cycles to allow more", (0, load.range_cycles[1])
        cycles = checked_draw("load.process", load.process(rng, scenario), (rows,), span, hint)
    else:
        cycles, law = np.empty(rows), processes.load_law(scenario)
        processes.fill_loads(rng.random(rows), rng.standard_normal(rows), law, cycles)
    return cycles * scenario.resource_scale


def _draw_stress(scenario: Scenario, rng: Generator) -> tuple[int, int]:
    stress = scenario.stress
    start = stress.start_slot
    if stress.latest_start_slot is not None:
        start = int(rng.integers(start, stress.latest_start_slot + 1))
    if not stress.enabled or start > scenario.n_slots:
        return 0, 0
    return start, min(start + stress.duration_slots, scenario.n_slots + 1)


@lean_kernel
def _lay_stress(
    gain: Array, load_cycles: Array, start: int, stop: int, attenuation: float, load_factor: float
) -> None:
    """Stress rows `start` to `stop`, and clip all gains."""
    for row in range(gain.shape[0]):
        stressed = start <= row < stop
        load_cycles[row] *= load_factor if stressed else 1.0
        factor = attenuation if stressed else 1.0
        for user in range(gain.shape[1]):
            gain[row, user] = min(max(factor * gain[row, user], GAIN_RANGE[0]), GAIN_RANGE[1])


def draw_world(scenario: Scenario, streams: Streams, world: WorldArrays) -> Array | None:
    """Fill `world` with the next one from `streams`; the users' positions, if it has any."""
    activity, world.weight[:] = _draw_users(scenario, streams.users)
    world.lost_requests[:] = draw_tasks(scenario, streams.tasks, activity, world.active, world[1:4])
    position_m = _draw_channel(scenario, streams, world.gain)
    world.load_cycles[:] = _draw_load(scenario, streams.load)
    world.stress_span[:] = start, stop = _draw_stress(scenario, streams.stress)
    attenuation = 10 ** (-scenario.stress.attenuation_db / 10)
    _lay_stress(
        world.gain, world.load_cycles, start, stop, attenuation, scenario.stress.load_factor
    )
    return position_m
