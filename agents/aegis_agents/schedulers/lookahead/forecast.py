"""Forecast the next gains and the next load from observations alone.

Where the scenario states their processes, this estimates what those leave hidden: each distance,
the load's state, and whether stress is on. For a trace, a user's process or another estimator than
the paper's, it learns the sizes of the steps that it sees.
"""

import math
from typing import NamedTuple

import numpy as np

from aegis_agents.schedulers.lookahead.distance_filter import RINGS, DistanceFilter
from aegis_agents.schedulers.lookahead.probabilities import (
    NextQueue,
    fill_on_time_probabilities,
    fill_rician,
    filter_load,
    next_queue,
    next_queue_at,
)
from aegis_agents.schedulers.planner import queue_s_per_cycle
from aegis_gym.encoding.observations import Fields, observed_task, user_fields
from aegis_gym.encoding.options import OptionSet, fill_device_delays, server_options
from aegis_gym.model.constants import Constants
from aegis_gym.model.equations import is_on_time
from aegis_gym.model.tasks import meeting
from aegis_gym.support.compiling import Array, helper, lean_kernel
from aegis_gym.world.arrays import GAIN_RANGE
from aegis_gym.world.processes import LoadProcess, load_process

STEPS, STRESSED, HIGH, LAST_QUEUE, LAST_STEP, STEP_PRODUCT, STEP_SQUARE, ERROR_SQUARE = range(8)
"""The memory for each server; all have the same first two. `STEPS` stops at `_SETTLED`: it sets
the pace of means and is no clock."""
_SHARED = 8
_SETTLED = 40
_NODES, _NODES_WITH_OFFLOADING = 16, 10
_SPREAD = NextQueue._fields.index("spread_s")
_MIN_SPREAD = 0.004
"""Of the queue, as a share of the longest deadline; it smooths the sum over the nodes."""


@helper
def _fill_laplace(centre: float, spread: float, nodes: Array) -> None:
    """Nodes for a gain whose logarithm takes a Laplace step; they crowd towards the centre."""
    half = nodes.shape[1] // 2
    for k in range(half):
        near, far = 6 * (k / half) ** 1.7, 6 * ((k + 1) / half) ** 1.7
        step = spread * (near + far) / 2
        nodes[0, k], nodes[0, half + k] = centre**2 * math.exp(step), centre**2 * math.exp(-step)
        nodes[1, k] = nodes[1, half + k] = math.exp(-near) - math.exp(-far)


@helper
def _fill_link_nodes(
    power_w: float, centre: float, spread: float, rician: bool, nodes: Array
) -> float:
    """Nodes for the next received power, and the sum of their probabilities."""
    if rician:
        fill_rician(centre, spread, 3.2, 0.5, nodes)
    else:
        _fill_laplace(centre, spread, nodes)
    total = 0.0
    for node in range(nodes.shape[1]):
        nodes[0, node] *= power_w
        total += nodes[1, node]
    return total


@lean_kernel
def _fill_table(
    constants: Constants,
    observations: Array,
    amplitudes: Array,
    rician: bool,
    queues: Array,
    backlogs_s: Array,
    nodes: Array,
    work: Array,
    table: Array,
) -> None:
    n_variants, n_pairs = constants.accuracy.size, work.shape[1] - 1
    for env in range(len(table)):
        for user in range(table.shape[1]):
            if not user_fields(observations[env], user).active:
                continue
            task, row = observed_task(constants, observations[env], user, 0), table[env, user]
            fill_device_delays(constants, task, row[1:], row[:0])
            for choice in range(1, 1 + n_variants * constants.has_device):
                row[choice] = is_on_time(row[choice], task.deadline_s)
            for server in range(constants.n_servers):
                centre, spread = amplitudes[0, env, user, server], amplitudes[1, env, user, server]
                power_w, own = constants.transmit_power_w[user], server_options(constants, server)
                total = _fill_link_nodes(power_w, centre, spread, rician, nodes)
                known = meeting(task, 0.0, backlogs_s[env, server])
                queue = next_queue_at(queues[env, server])
                for variant in range(n_variants):
                    fill_on_time_probabilities(
                        constants, known, variant, nodes, nodes.shape[1], queue, work
                    )
                    for pair in range(n_pairs):
                        row[own.start + variant * n_pairs + pair] = work[0, 1 + pair] / total


@helper
def _filtered(
    process: LoadProcess, memory: Array, units_s: Array, queue_s: float, state: int
) -> tuple[float, float]:
    """`filter_load` for one server, if the new slot is in this state of stress."""
    before = memory[LAST_QUEUE] / units_s[int(memory[STRESSED])]
    return filter_load(process, memory[HIGH], before, queue_s / units_s[state])


@lean_kernel
def _track_load(
    process: LoadProcess,
    units_s: Array,
    queues_s: Array,
    evidence: Array,
    shared: Array,
    queues: Array,
) -> None:
    """Take in one step. `units_s` is each server's delay for a cycle in calm and under stress, and
    `evidence` is the log-odds from elsewhere that stress has just begun or ended."""
    for env in range(len(shared)):
        state, begun, odds = int(shared[env, 0, STRESSED]), shared[env, 0, STEPS] > 0, evidence[env]
        for server in range(shared.shape[1] * begun):
            step = process, shared[env, server], units_s[server], queues_s[env, server]
            if_stayed, if_moved = _filtered(*step, state)[1], _filtered(*step, 1 - state)[1]
            odds += math.log((if_moved + 1e-12) / (if_stayed + 1e-12))
        state = 1 - state if begun and odds > 0 else state
        for server in range(shared.shape[1]):
            memory, queue_s, high = shared[env, server], queues_s[env, server], process.low_to_high
            if begun:
                high, _ = _filtered(process, memory, units_s[server], queue_s, state)
            memory[STRESSED], memory[HIGH], unit_s = state, high, units_s[server, state]
            coming = next_queue(process, high, queue_s / unit_s, unit_s)
            for k in range(len(coming)):
                queues[env, server, k] = coming[k]


def pace_of(memory: Array, slots: float | Array) -> Array:
    """The weight of the newest value in a mean over about `slots`, before `Forecast.update`."""
    return 1 / np.minimum(memory[:, STEPS, None] + 1, slots)


class Prediction(NamedTuple):
    """The first axis is the environment."""

    probabilities: Array
    """Of being on time, for each user and option."""
    usual_gain: Array
    """For each user and server, without fading."""
    queues: NextQueue
    """For each server, the coming load in seconds."""
    is_stressed: Array
    """For each server, 0 or 1."""
    high_probability: Array
    """For each server, that its load is in the high state."""


class Forecast:
    """A link is one user's channel to one server."""

    def __init__(self, options: OptionSet) -> None:
        self._options = options
        self.scenario = scenario = options.scenario
        channel, load, stress = scenario.channel, scenario.load, scenario.stress
        sees_the_past, n_servers = scenario.estimate.is_previous_row, scenario.servers.count
        self._offloads = scenario.has_offloading
        self._links_die = scenario.has_offloading or scenario.mobility.has_own_positions
        self._rician = sees_the_past and not (channel.trace or channel.process)
        self._load_is_known = (
            sees_the_past and not (load.trace or load.process) and load.noise_cycles > 0
        )
        self._distances, n_links = DistanceFilter(scenario), scenario.n_users * n_servers
        self._starts = np.cumsum([_SHARED * n_servers, n_links])
        self.memory_size = int(self._starts[-1]) + (RINGS if self._rician else 1) * n_links
        self._factor = stress.load_factor if stress.enabled else 1.0
        self._log_attenuation = math.log(10) / 10 * stress.attenuation_db * stress.enabled
        self._process = load_process(scenario)
        units_s = [queue_s_per_cycle(scenario, server) for server in range(n_servers)]
        self._units_s = np.outer(units_s, [1, self._factor])

    def _stress_evidence(self, steps: Array, begun: Array, stressed: Array) -> Array:
        """The log-odds, from the steps of all log-gains, that stress has just begun or ended. The
        steps are 0 where a link has not `begun`."""
        jump = np.where(stressed > 0, self._log_attenuation, -self._log_attenuation)
        count = begun.sum(axis=1).clip(1)
        mean = steps.sum(axis=1) / count
        variance = ((begun * (steps - mean[:, None]) ** 2).sum(axis=1) + 2) / count**2
        return np.clip((mean - jump / 2) * jump / variance, -25, 25) - 5.5

    def _unknown_load(self, queue_s: Array, evidence: Array, shared: Array) -> Array:
        """The next step is a learned multiple of the last, with a learned error."""
        pace, begun = pace_of(shared[:, 0], 20), shared[..., STEPS] > 0
        moved = (evidence[:, None] > 0) & begun
        change = np.where(shared[..., STRESSED] > 0, 1 / self._factor, self._factor) ** moved
        shared[..., STRESSED] = np.logical_xor(shared[..., STRESSED], moved)
        step, last = (queue_s - change * shared[..., LAST_QUEUE]) * begun, shared[..., LAST_STEP]

        def trend() -> Array:
            return np.clip(shared[..., STEP_PRODUCT] / (shared[..., STEP_SQUARE] + 1e-12), -1, 1)

        error = np.where(begun, step - trend() * last, 0.1 * queue_s)
        news = {STEP_PRODUCT: step * last, STEP_SQUARE: last**2, ERROR_SQUARE: error**2}
        for column, value in news.items():
            shared[..., column] += pace * (value - shared[..., column])
        shared[..., LAST_STEP] = step
        mean_s, zero = queue_s + trend() * step, np.zeros_like(queue_s)
        spread_s = np.sqrt(shared[..., ERROR_SQUARE])
        return np.stack([zero, mean_s, mean_s, spread_s, zero, zero + np.inf], axis=-1)

    def _next_queues(self, queues_s: Array, evidence: Array, shared: Array) -> Array:
        if self._load_is_known:
            queues = np.empty((*queues_s.shape, len(NextQueue._fields)))
            _track_load(self._process, self._units_s, queues_s, evidence, shared, queues)
        else:
            queues = self._unknown_load(queues_s, evidence, shared)
        least_s = _MIN_SPREAD * self.scenario.tasks.deadline_s[1]
        queues[..., _SPREAD] = np.hypot(queues[..., _SPREAD], least_s)
        return queues

    def _next_links(
        self, before: Array, gain: Array, begun: Array, shared: Array, learned: Array
    ) -> tuple[Array, Array, Array]:
        """The centre and the spread of each link's next amplitude, and its usual gain."""
        now = np.sqrt(gain)
        if not self._rician:
            news = np.where(begun, np.abs(2 * np.log(now / before)), 0.3)
            learned += pace_of(shared, 20) * (news - learned)
            return now, learned, gain
        rings = self._distances
        stress = np.exp(-self._log_attenuation * shared[:, STRESSED, None])
        belief = rings.updated(learned.reshape(*now.shape, RINGS), before, now, stress, begun)
        learned[:] = belief.reshape(learned.shape)
        usual = stress * np.exp((belief * np.log(rings.path_gain + 1e-300)).sum(axis=-1))
        return rings.correlation * now, rings.spread(belief, now, stress), usual

    def update(self, observations: Array, memory: Array) -> Prediction:
        """Take in a slot, updating `memory`."""
        of_servers, last, learned = np.split(memory, self._starts, axis=1)
        gains, queues_s, backlogs_s = Fields(observations, self.scenario).links_and_queues()
        gain, shared = (
            gains.reshape(last.shape),
            of_servers.reshape(len(memory), -1, _SHARED).copy(),
        )
        # A link in an outage or of an absent user tells nothing, and begins anew afterwards.
        is_dead = self._links_die & (gain < 2 * GAIN_RANGE[0])
        now, begun = np.sqrt(gain), (last > 0) & ~is_dead
        before, was_stressed = np.where(begun, last, now), shared[:, 0, STRESSED].copy()
        evidence = self._stress_evidence(2 * np.log(now / before), begun, was_stressed)
        queues = self._next_queues(queues_s, evidence, shared)
        change = np.exp(self._log_attenuation * (was_stressed - shared[:, 0, STRESSED]))[:, None]
        alive = self._next_links(before * np.sqrt(change), gain, begun, shared[:, 0], learned)
        links = np.where(is_dead, np.array([now, now, gain]), alive).reshape(3, *gains.shape)
        last[:], shared[..., LAST_QUEUE] = now * ~is_dead, queues_s
        shared[..., STEPS] = np.minimum(shared[..., STEPS] + 1, _SETTLED)
        of_servers[:] = shared.reshape(of_servers.shape)

        options = self._options
        table = np.zeros((*gains.shape[:2], options.count))
        n_nodes = _NODES_WITH_OFFLOADING if self._offloads else _NODES
        room = np.empty((2, n_nodes)), np.empty((2, 1 + math.prod(options.levels)))
        coming = links, self._rician, queues, backlogs_s
        _fill_table(options.constants, observations, *coming, *room, table)
        next_queues = NextQueue(*np.moveaxis(queues, -1, 0))
        return Prediction(table, links[2], next_queues, shared[..., STRESSED], shared[..., HIGH])
