"""Each task's risk and expected reward under every choice, given all that could be known of it."""

from typing import NamedTuple

import numpy as np

from aegis_agents.schedulers.lookahead.probabilities import (
    NextQueue,
    fill_chances,
    fill_rician,
    filter_load,
    next_queue,
)
from aegis_gym.encoding.candidates import fill_risks
from aegis_gym.model.constants import Constants
from aegis_gym.simulation.dynamics import slot_of, task_in
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.support.compiling import Array, any_int, lean_kernel
from aegis_gym.world import processes
from aegis_gym.world.draw import GAIN_RANGE, WorldArrays

_NODES = 96
_REACH = 6.0
"""The amplitude leaves this many spreads with a chance below 1e-7."""


class Prospects(NamedTuple):
    """The tasks of one world, user after user and then by slot."""

    start: Array
    """Where each user's begin, and where the last one's end."""
    slot: Array
    choice: Array
    """For each task, the pairs of levels by rising risk. The next two are in that order."""
    risk: Array
    value: Array
    gate: Array
    """For each slot."""


def _stress(simulator: Simulator, factor: float) -> Array:
    """`factor` in the rows under stress, and 1 in the others."""
    factors = np.ones(simulator.scenario.n_slots + 1)
    factors[slice(*simulator.worlds.stress_span[0])] = factor
    return factors


def _next_queues(simulator: Simulator) -> Array:
    """A `NextQueue` in each row, from the load's history; the truth where its law is unknown."""
    scenario, cycles = simulator.scenario, simulator.worlds.load_cycles[0]
    load, law = scenario.load, processes.load_law(scenario)
    if load.trace or load.process or load.noise_cycles < 1e-6 * max(load.range_cycles[1], 1):
        true_s = cycles[1:] / scenario.total_compute_hz
        return np.column_stack([0 * true_s, true_s, true_s, 1 + 0 * true_s, true_s, true_s])
    factors = _stress(simulator, scenario.stress.load_factor) * scenario.resource_scale
    plain, chance_high, rows = cycles / factors, law.low_to_high, []
    for slot, factor in enumerate(factors[1:]):
        rows.append(next_queue(law, chance_high, plain[slot], factor / scenario.total_compute_hz))
        chance_high = filter_load(law, chance_high, plain[slot], plain[slot + 1])[0]
    return np.array(rows)


def _next_amplitudes(simulator: Simulator) -> tuple[Array, Array]:
    """The centre and the spread of the Rician root of each next gain; the truth, with no spread,
    where the law is unknown or a clipped gain hides the fading."""
    scenario, gain, position_m = (
        simulator.scenario,
        simulator.worlds.gain[0],
        simulator.positions_m[0],
    )
    if position_m is None:
        return np.sqrt(gain[1:]), np.zeros_like(gain[1:])
    law, mean = processes.channel_law(scenario), np.empty_like(gain)
    processes.fill_path_gains(position_m, law, mean)
    mean *= _stress(simulator, 10 ** (-scenario.stress.attenuation_db / 10))[:, None]
    known = (GAIN_RANGE[0] < gain[:-1]) & (gain[:-1] < GAIN_RANGE[1]) & (mean[:-1] > 0)
    with np.errstate(all="ignore"):
        centre = law.fading_correlation * np.sqrt(gain[:-1] * mean[1:] / mean[:-1])
    spread = np.sqrt(mean[1:] * (1 - law.fading_correlation**2) / 2)
    known &= spread > 0
    return np.where(known, centre, np.sqrt(gain[1:])), spread * known


@lean_kernel
def _fill(
    model: Constants,
    world: WorldArrays,
    places: Array,
    laws: Array,
    queues: Array,
    nodes: Array,
    work: Array,
    tables: Array,
) -> None:
    """Risks and expected rewards of the tasks at `places` (user, slot), whose amplitudes have the
    `laws` (centre, spread, shift)."""
    env = any_int(0)
    for k in range(len(places)):
        user, slot, at = places[k, 0], places[k, 1], queues[places[k, 1]]
        task, count = task_in(model, slot_of(model, world, env, slot, slot), user), any_int(1)
        fill_risks(model, task, tables[0, k])
        nodes[0, 0], nodes[1, 0] = laws[k, 0] ** 2, 1.0
        if laws[k, 1] > 0:
            fill_rician(laws[k, 0], laws[k, 1], _REACH, laws[k, 2], nodes)
            count = nodes.shape[1]
        for node in range(count):
            gain = min(max(nodes[0, node], GAIN_RANGE[0]), GAIN_RANGE[1])
            nodes[0, node] = gain * model.transmit_power_w[user]
        queue = NextQueue(at[0], at[1], at[2], at[3], at[4], at[5])
        fill_chances(model, task, nodes, count, queue, work)
        for choice in range(work.shape[1]):
            tables[1, k, choice] = world.weight[env, user] * work[0, choice]


def _gates(simulator: Simulator) -> Array:
    """No action changes the gate."""
    reject_all, gates = np.full((1, 2 * simulator.scenario.n_users), -1.0), []
    simulator.restart([0])
    simulator.observe()
    for _slot in range(simulator.scenario.n_slots):
        gates.append(simulator.state.gate[0])
        simulator.step(reject_all)
    return np.array(gates)


def prospects_of(simulator: Simulator, rng: np.random.Generator) -> Prospects:
    """For a batch of one that keeps its positions. `rng` shifts each task's nodes."""
    model, active = simulator.model, simulator.worlds.active[0, :-1]
    users, slots = np.nonzero(active.T)
    laws = [one[slots, users] for one in _next_amplitudes(simulator)] + [rng.random(users.size)]
    count = 1 + model.bandwidth_levels_hz.size * model.compute_levels_hz.size
    tables, room = np.empty((2, users.size, count)), (np.empty((2, _NODES)), np.empty((2, count)))
    places, queues = np.column_stack([users, slots]), _next_queues(simulator)
    _fill(model, simulator.worlds, places, np.column_stack(laws), queues, *room, tables)
    order = 1 + np.argsort(tables[0, :, 1:], axis=1, kind="stable")
    risk, value = (np.take_along_axis(table, order, axis=1) for table in tables)
    start = np.append(0, np.cumsum(active.sum(axis=0)))
    return Prospects(start, np.ascontiguousarray(slots), order, risk, value, _gates(simulator))
