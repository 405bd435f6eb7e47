"""The world: all that no action can change, drawn at reset with one stream for each process."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from aegis_gym.model.constants import for_each_user
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, kernel
from aegis_gym.traces.cache import replay_of
from aegis_gym.traces.replay import Replay
from aegis_gym.world import processes

GAIN_RANGE = (1e-30, 1.0)
"""Gains are clipped to this, so that the observation has finite bounds and loses nothing."""


class Streams(NamedTuple):
    users: Generator
    tasks: Generator
    mobility: Generator
    channel: Generator
    load: Generator
    stress: Generator


class Draw(NamedTuple):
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


def blank_worlds(scenario: Scenario, num_envs: int) -> Draw:
    rows = (num_envs, scenario.n_slots + 1)
    cells = (*rows, scenario.n_users)
    return Draw(
        active=np.empty(cells, bool),
        data_bits=np.empty(cells),
        cycles=np.empty(cells),
        deadline_s=np.empty(cells),
        weight=np.empty((num_envs, scenario.n_users)),
        gain=np.empty(cells),
        load_cycles=np.empty(rows),
        stress_span=np.empty((num_envs, 2), np.int64),
    )


def read_only(draw: Draw) -> World:
    views = [array[:-1] for array in draw[:4]] + [array.view() for array in draw[4:7]]
    for view in views:
        view.flags.writeable = False
    active, data_bits, cycles, deadline_s, weight, gain, load_cycles = views
    stress = range(*draw.stress_span)
    return World(active, data_bits, cycles, deadline_s, weight, gain, load_cycles, stress)


def streams_from(rng: Generator) -> Streams:
    seeds = np.random.SeedSequence(rng.integers(2**32, size=4)).spawn(len(Streams._fields))
    return Streams(*(Generator(np.random.SFC64(seed)) for seed in seeds))


def read_traces(scenario: Scenario) -> list[Replay]:
    """Read the scenario's traces now, if they have not been read, so that faults show early."""
    traces = (scenario.channel.trace, scenario.load.trace)
    return [replay_of(trace, scenario.slot_s, scenario.n_slots) for trace in traces if trace]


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


def _checked(name: str, result: Any, shape: tuple[int, ...], highest: float, hint: str) -> Array:
    values = np.asarray(result, dtype=np.float64)
    if values.shape != shape:
        raise ValueError(f"{name} must return an array of shape {shape}, not {values.shape}")
    wrong = values[~((values >= 0) & (values <= highest))]
    if wrong.size:
        raise ValueError(f"{name} returned {wrong[0]:g}, outside 0 to {highest:g} ({hint})")
    return values


def _draw_channel(scenario: Scenario, streams: Streams, gain: Array) -> Array | None:
    """Fill in the gains before stress; the positions, if the gains come from any."""
    channel, mobility, rng = scenario.channel, scenario.mobility, streams.channel
    rows, n_users = gain.shape
    if channel.trace:
        replay = replay_of(channel.trace, scenario.slot_s, scenario.n_slots)
        for user in range(n_users):
            gain[:, user] = 10 ** (replay.window(rng) / 10)
        return None
    if channel.process:
        hint = "gains are linear power ratios, not dB"
        gain[:] = _checked("channel.process", channel.process(rng, scenario), gain.shape, 1, hint)
        return None
    ring_m = (mobility.min_distance_m, mobility.radius_m)
    position_m = processes.draw_positions(
        streams.mobility, rows, n_users, scenario.slot_s, ring_m, mobility.speed_m_per_s
    )
    law = processes.ChannelLaw(
        ring_m[0], channel.reference_gain, channel.path_loss_exponent, channel.fading_correlation
    )
    processes.fill_gains(rng.standard_normal((rows, n_users, 2)), position_m, law, gain)
    return position_m


def _draw_load(scenario: Scenario, rng: Generator) -> Array:
    """Queued cycles before stress, scaled with the resources."""
    load, rows = scenario.load, scenario.n_slots + 1
    if load.trace:
        utilisation = replay_of(load.trace, scenario.slot_s, scenario.n_slots).window(rng)
        return utilisation * (scenario.total_compute_hz * scenario.slot_s)
    if load.process:
        hint, highest = "raise load.range_cycles to allow more", load.range_cycles[1]
        cycles = _checked("load.process", load.process(rng, scenario), (rows,), highest, hint)
    else:
        law = processes.LoadLaw(*(getattr(load, name) for name in processes.LoadLaw._fields))
        cycles = processes.load_series(rng.random(rows), rng.standard_normal(rows), law)
    return cycles * scenario.resource_scale


def _draw_stress(scenario: Scenario, rng: Generator) -> tuple[int, int]:
    stress = scenario.stress
    start = stress.start_slot
    if stress.latest_start_slot is not None:
        start = int(rng.integers(start, stress.latest_start_slot + 1))
    if not stress.enabled or start > scenario.n_slots:
        return 0, 0
    return start, min(start + stress.duration_slots, scenario.n_slots + 1)


@kernel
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


def draw_world(scenario: Scenario, streams: Streams, world: Draw) -> Array | None:
    """Fill `world` with the next one from `streams`; the users' positions, if it has any."""
    activity, world.weight[:] = _draw_users(scenario, streams.users)
    tasks, uniforms = scenario.tasks, streams.tasks.random((4, *world.active.shape))
    spans = tasks.data_bits, tasks.cycles, tasks.deadline_s
    processes.fill_tasks(uniforms, activity, spans, world.active, world[1:4])
    del uniforms
    position_m = _draw_channel(scenario, streams, world.gain)
    world.load_cycles[:] = _draw_load(scenario, streams.load)
    world.stress_span[:] = start, stop = _draw_stress(scenario, streams.stress)
    attenuation = 10 ** (-scenario.stress.attenuation_db / 10)
    _lay_stress(
        world.gain, world.load_cycles, start, stop, attenuation, scenario.stress.load_factor
    )
    return position_m
