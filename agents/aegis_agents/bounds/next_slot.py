"""The distribution of each slot's gains and load, given the world's history before that slot.

Where the distribution is unknown, or the estimate itself is perfect, the truth stands in for it.
"""

from typing import NamedTuple

import numpy as np

from aegis_agents.schedulers.lookahead.probabilities import NextQueue, filter_load, next_queue
from aegis_gym.episodes import Episodes
from aegis_gym.support.compiling import Array
from aegis_gym.world import processes
from aegis_gym.world.arrays import GAIN_RANGE


class NextSlot(NamedTuple):
    """The first two axes are the server and the slot."""

    centre: Array
    spread: Array
    """For each user, of the Rician root of its gain. A spread of 0 says that the gain is known."""
    queue: Array
    """The fields of a `NextQueue`."""
    queue_samples_s: Array
    """Draws from it, which only a reward of the user's own needs."""


def _stress(episodes: Episodes, factor: float) -> Array:
    """`factor` in the rows under stress, and 1 in the others."""
    factors = np.ones(episodes.scenario.n_slots + 1)
    factors[slice(*episodes.worlds.stress_span[0])] = factor
    return factors


def _next_queues(episodes: Episodes, server: int) -> list[NextQueue]:
    scenario = episodes.scenario
    cycles = episodes.worlds.load_cycles[0, server]
    load = scenario.load
    compute_hz = scenario.server_compute_hz[server]
    is_steady = load.noise_cycles < 1e-6 * max(load.range_cycles[1], 1)
    if load.trace or load.process or is_steady or scenario.estimate.method == "perfect":
        return [
            NextQueue(0.0, true_s, true_s, 1.0, true_s, true_s)
            for true_s in cycles[1:] / compute_hz
        ]
    factors = _stress(episodes, scenario.stress.load_factor) * scenario.resource_scale
    process = processes.load_process(scenario)
    plain = cycles / factors
    queues = []
    high_probability = process.low_to_high
    for slot, factor in enumerate(factors[1:]):
        queues.append(next_queue(process, high_probability, plain[slot], factor / compute_hz))
        high_probability, _ = filter_load(process, high_probability, plain[slot], plain[slot + 1])
    return queues


def _samples_s(queues: Array, count: int, rng: np.random.Generator) -> Array:
    """A stratified sample from each `NextQueue`, in random order."""
    from scipy.special import ndtri

    queue = NextQueue(*np.moveaxis(queues, -1, 0)[..., None])
    shape = (*queues.shape[:-1], count)
    strata = rng.permuted(np.broadcast_to(np.arange(count), shape), axis=-1)
    centre_s = np.where(rng.random(shape) < queue.high_probability, queue.high_s, queue.low_s)
    drawn_s = centre_s + queue.spread_s * ndtri((strata + rng.random(shape)) / count)
    return drawn_s.clip(queue.least_s, queue.most_s)


def _next_amplitudes(episodes: Episodes) -> tuple[Array, Array]:
    scenario = episodes.scenario
    gain = episodes.worlds.gain[0]
    position_m = episodes.world_supply.positions_m[0]
    before = gain[:, :-1]
    true = gain[:, 1:]
    if position_m is None or scenario.estimate.method == "perfect":
        return np.sqrt(true), np.zeros(true.shape)
    mean = np.empty_like(gain)
    correlation = scenario.channel.fading_correlation
    processes.fill_path_gains(scenario, position_m, mean)
    mean *= _stress(episodes, 10 ** (-scenario.stress.attenuation_db / 10))[:, None]
    mean[episodes.worlds.outage_server[0, 0], slice(*episodes.worlds.outage_span[0])] = 0
    with np.errstate(all="ignore"):
        centre = correlation * np.sqrt(before * mean[:, 1:] / mean[:, :-1])
    spread = np.sqrt(mean[:, 1:] * (1 - correlation**2) / 2)
    shows_fading = (GAIN_RANGE[0] < before) & (before < GAIN_RANGE[1]) & (mean[:, :-1] > 0)
    is_rician = shows_fading & (spread > 0)
    return np.where(is_rician, centre, np.sqrt(true)), np.where(is_rician, spread, 0.0)


def next_slot_of(episodes: Episodes, n_samples: int, rng: np.random.Generator) -> NextSlot:
    """For a batch of one that keeps its positions."""
    servers = range(episodes.constants.n_servers)
    queues = np.array([_next_queues(episodes, server) for server in servers])
    samples_s = _samples_s(queues, n_samples, rng) if episodes.constants.own_reward else queues
    return NextSlot(*map(np.ascontiguousarray, (*_next_amplitudes(episodes), queues, samples_s)))
