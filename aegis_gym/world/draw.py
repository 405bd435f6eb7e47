"""Draw a world, with one random stream for each process."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from aegis_gym.model.constants import for_each_user, noise_w_per_hz
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.fields import Span
from aegis_gym.scenario.trace_sections import ChannelTrace
from aegis_gym.support.compiling import Array, lean_kernel
from aegis_gym.support.sampling import standard_normals
from aegis_gym.traces.cache import replay_of
from aegis_gym.world import processes
from aegis_gym.world.arrays import GAIN_RANGE, WorldArrays
from aegis_gym.world.arrivals import draw_tasks
from aegis_gym.world.estimates import Estimator
from aegis_gym.world.movement import draw_positions, presence
from aegis_gym.world.own import checked_draw


class Streams(NamedTuple):
    users: Generator
    tasks: Generator
    mobility: Generator
    channel: Generator
    load: Generator
    stress: Generator
    estimate: Generator


def streams_from(rng: Generator) -> Streams:
    seeds = np.random.SeedSequence(rng.integers(2**32, size=4)).spawn(len(Streams._fields))
    return Streams(*(Generator(np.random.SFC64(seed)) for seed in seeds))


def draw_users(scenario: Scenario, rng: Generator, world: WorldArrays) -> Array:
    """Fill in each user's weight and device. The result is each user's probability of a task."""
    tasks = scenario.tasks
    activity = rng.beta(tasks.activity_beta_a, tasks.activity_beta_b, scenario.n_users)
    activity = activity.clip(*tasks.activity_range)
    edges = np.add.accumulate(tasks.weight_probabilities)[:-1]
    classes = edges.searchsorted(rng.random(scenario.n_users), "right")
    world.weight[:] = np.array(tasks.weights)[classes]
    if tasks.user_activity is not None:
        activity = for_each_user(tasks.user_activity, scenario)
    if tasks.user_weight is not None:
        world.weight[:] = for_each_user(tasks.user_weight, scenario)
    if scenario.device:
        low, high = np.log(scenario.device.compute_hz)
        exponents = rng.uniform(low, high, scenario.n_users)
        world.device_hz[:] = np.exp(exponents).clip(*scenario.device.compute_hz)
        if scenario.device.user_compute_hz is not None:
            world.device_hz[:] = scenario.device.user_compute_hz
        world.device_hz[:] *= scenario.device.speed
    return activity


def _measured_gain(scenario: Scenario, trace: ChannelTrace, values: Array) -> Array:
    """From gain in dB, SINR in dB or throughput in bit/s; a column for each user."""
    if trace.bandwidth_hz is None:
        return 10 ** (values / 10)
    snr = (
        10 ** (values / 10) if trace.quantity == "sinr" else 2 ** (values / trace.bandwidth_hz) - 1
    )
    power_w = for_each_user(scenario.channel.transmit_power_w, scenario)
    return snr * noise_w_per_hz(scenario) * trace.bandwidth_hz / power_w


def _from_own_process(
    scenario: Scenario, section: str, rng: Generator, span: Span, hint: str, by_server: Array
) -> None:
    """The process may return all servers, along a last axis, or one at each call."""
    process = getattr(scenario, section).process
    shape = by_server.shape[1:]
    for server, values in enumerate(by_server):
        drawn = process(rng, scenario)
        if server == 0 and scenario.has_offloading and np.ndim(drawn) == by_server.ndim:
            whole = checked_draw(f"{section}.process", drawn, (*shape, len(by_server)), span, hint)
            by_server[:] = np.moveaxis(whole, -1, 0)
            return
        values[:] = checked_draw(f"{section}.process", drawn, shape, span, hint)


def _draw_channel(
    scenario: Scenario, rng: Generator, position_m: Array | None, gain: Array
) -> None:
    """Fill in the gains before stress."""
    channel = scenario.channel
    _servers, rows, n_users = gain.shape
    if position_m is not None:
        processes.fill_path_gains(scenario, position_m, gain)
        for to_server in gain:
            normals = standard_normals(rng, (rows, 2 * n_users)).view(np.complex128)
            processes.apply_fading(normals, channel.fading_correlation, to_server)
    elif channel.trace:
        replay = replay_of(channel.trace, scenario.slot_s, scenario.n_slots)
        for to_server in gain:
            values = np.column_stack([replay.window(rng) for _user in range(n_users)])
            to_server[:] = _measured_gain(scenario, channel.trace, values)
    else:
        hint = "gains are linear power ratios, not dB"
        _from_own_process(scenario, "channel", rng, (0, 1), hint, gain)


def _draw_load(scenario: Scenario, rng: Generator, load_cycles: Array) -> None:
    """Fill in each server's queued cycles before stress, scaled with the resources."""
    load = scenario.load
    rows = scenario.n_slots + 1
    if load.trace:
        replay = replay_of(load.trace, scenario.slot_s, scenario.n_slots)
        for cycles, compute_hz in zip(load_cycles, scenario.server_compute_hz, strict=True):
            cycles[:] = replay.window(rng) * (compute_hz * scenario.slot_s)
        return
    if load.process:
        hint = "raise load.range_cycles to allow more"
        span = (0, load.range_cycles[1])
        _from_own_process(scenario, "load", rng, span, hint, load_cycles)
    else:
        process = processes.load_process(scenario)
        for cycles in load_cycles:
            processes.fill_loads(rng.random(rows), rng.standard_normal(rows), process, cycles)
    load_cycles *= scenario.resource_scale


def _span(start: int, duration_slots: int, n_slots: int) -> tuple[int, int]:
    return (start, min(start + duration_slots, n_slots + 1)) if start <= n_slots else (0, 0)


def draw_periods(scenario: Scenario, rng: Generator, world: WorldArrays) -> None:
    """Fill in when the stress and the outage are, but not what they do."""
    stress = scenario.stress
    start = stress.start_slot
    if stress.latest_start_slot is not None:
        start = int(rng.integers(start, stress.latest_start_slot + 1))
    span = _span(start, stress.duration_slots, scenario.n_slots)
    world.stress_span[:] = span if stress.enabled else (0, 0)
    if outage := scenario.outage:
        server = rng.integers(scenario.servers.count) if outage.server is None else outage.server
        world.outage_span[:] = _span(outage.start_slot, outage.duration_slots, scenario.n_slots)
        world.outage_server[:] = server


@lean_kernel
def _apply_stress(
    gain: Array, load_cycles: Array, start: int, stop: int, attenuation: float, load_factor: float
) -> None:
    """Stress rows `start` to `stop`, and clip all gains."""
    for server in range(gain.shape[0]):
        for row in range(gain.shape[1]):
            stressed = start <= row < stop
            gains = gain[server, row]
            load_cycles[server, row] *= load_factor if stressed else 1.0
            factor = attenuation if stressed else 1.0
            for user in range(gains.size):
                gains[user] = min(max(factor * gains[user], GAIN_RANGE[0]), GAIN_RANGE[1])


def draw_world(scenario: Scenario, streams: Streams, world: WorldArrays) -> Array | None:
    """Fill `world` with the next one from `streams`; the users' positions, if it has any."""
    activity = draw_users(scenario, streams.users, world)
    position_m = draw_positions(scenario, streams.mobility)
    present = presence(scenario, position_m)
    sizes = world.data_bits, world.cycles, world.deadline_s
    world.lost_requests[:] = draw_tasks(
        scenario, streams.tasks, activity, present, world.active, sizes
    )
    _draw_channel(scenario, streams.channel, position_m, world.gain)
    _draw_load(scenario, streams.load, world.load_cycles)
    draw_periods(scenario, streams.stress, world)
    start, stop = world.stress_span.tolist()
    attenuation = 10 ** (-scenario.stress.attenuation_db / 10)
    load_factor = scenario.stress.load_factor
    _apply_stress(world.gain, world.load_cycles, start, stop, attenuation, load_factor)
    if scenario.outage:
        world.gain[world.outage_server[0], slice(*world.outage_span)] = GAIN_RANGE[0]
    if not scenario.estimate.is_previous_row:
        Estimator(scenario, streams.estimate, world).fill(0, scenario.n_slots + 1)
    return position_m
