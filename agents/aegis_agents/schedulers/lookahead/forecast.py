"""Forecast the next gains and the next load from observations alone.

Where the scenario states their processes, this estimates what those leave hidden: each distance,
the load's state, and whether stress is on. For a trace, a user's process or another estimator than
the paper's, it learns the sizes of the steps that it sees.
"""

import math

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
from aegis_gym.encoding.observations import (
    ACTIVE,
    GAIN,
    QUEUE,
    ROW,
    gain_of_feature,
    observed_task,
    user_rows,
)
from aegis_gym.model.constants import Constants
from aegis_gym.model.rules import meeting
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, helper, lean_kernel
from aegis_gym.world.processes import LoadProcess, load_process

STEPS, STRESSED, HIGH, LAST_QUEUE, LAST_STEP, STEP_PRODUCT, STEP_SQUARE, ERROR_SQUARE = range(8)
"""The shared memory. `STEPS` stops at `_SETTLED`: it sets the pace of means and is no clock."""
_SHARED = 8
_SETTLED = 40
_NODES = 16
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


@lean_kernel
def _fill_table(
    constants: Constants,
    observations: Array,
    amplitudes: Array,
    rician: bool,
    queues: Array,
    nodes: Array,
    work: Array,
    table: Array,
) -> None:
    for env in range(len(table)):
        queue = next_queue_at(queues[env])
        for user in range(table.shape[1]):
            if not observations[env, user * ROW + ACTIVE]:
                continue
            centre, spread = amplitudes[0, env, user], amplitudes[1, env, user]
            if rician:
                fill_rician(centre, spread, 3.2, 0.5, nodes)
            else:
                _fill_laplace(centre, spread, nodes)
            total = 0.0
            for node in range(nodes.shape[1]):
                nodes[0, node] *= constants.transmit_power_w[user]
                total += nodes[1, node]
            task = meeting(observed_task(constants, observations[env], user, 0), 0.0, 0.0)
            fill_on_time_probabilities(constants, task, 0, nodes, nodes.shape[1], queue, work)
            for choice in range(table.shape[2]):
                table[env, user, choice] = work[0, choice] / total


@lean_kernel
def _track_load(
    process: LoadProcess,
    units_s: Array,
    queue_s: Array,
    evidence: Array,
    shared: Array,
    queues: Array,
) -> None:
    """Take in one step. `units_s` is a cycle's delay in calm and under stress, and `evidence` is
    the log-odds from elsewhere that stress has just begun or ended."""
    for env in range(len(shared)):
        memory = shared[env]
        state = int(memory[STRESSED])
        if memory[STEPS]:
            before, high = memory[LAST_QUEUE] / units_s[state], memory[HIGH]
            stays, if_stayed = filter_load(process, high, before, queue_s[env] / units_s[state])
            moves, if_moved = filter_load(process, high, before, queue_s[env] / units_s[1 - state])
            if evidence[env] + math.log((if_moved + 1e-12) / (if_stayed + 1e-12)) > 0:
                state, stays = 1 - state, moves
            memory[STRESSED], memory[HIGH] = state, stays
        else:
            memory[HIGH] = process.low_to_high
        coming = next_queue(process, memory[HIGH], queue_s[env] / units_s[state], units_s[state])
        for k in range(len(coming)):
            queues[env, k] = coming[k]


def pace_of(shared: Array, slots: float | Array) -> Array:
    """The weight of the newest value in a mean over about `slots`, before `Forecast.update`."""
    return 1 / np.minimum(shared[:, STEPS, None] + 1, slots)


class Forecast:
    def __init__(self, scenario: Scenario, constants: Constants) -> None:
        self.scenario, self._constants = scenario, constants
        channel, load, stress = scenario.channel, scenario.load, scenario.stress
        sees_the_past = scenario.estimate.is_previous_row
        self._rician = sees_the_past and not (channel.trace or channel.process)
        self._load_is_known = (
            sees_the_past and not (load.trace or load.process) and load.noise_cycles > 0
        )
        self._distances = DistanceFilter(scenario)
        self.memory_size = _SHARED + (1 + (RINGS if self._rician else 1)) * scenario.n_users
        self._factor = stress.load_factor if stress.enabled else 1.0
        self._loss = math.log(10) / 10 * stress.attenuation_db * stress.enabled
        self._process = load_process(scenario)
        self._units_s = np.array([1, self._factor]) * queue_s_per_cycle(scenario)

    def _stress_evidence(self, steps: Array, stressed: Array) -> Array:
        """The log-odds, from the steps of all log-gains, that stress has just begun or ended."""
        jump, n_users = np.where(stressed > 0, self._loss, -self._loss), steps.shape[1]
        variance = (steps.var(axis=1) + 2 / n_users) / n_users
        return np.clip((steps.mean(axis=1) - jump / 2) * jump / variance, -25, 25) - 5.5

    def _unknown_load(self, queue_s: Array, evidence: Array, shared: Array) -> Array:
        """The next step is a learned multiple of the last, with a learned error."""
        pace, begun = pace_of(shared, 20)[:, 0], shared[:, STEPS] > 0
        moved = (evidence > 0) & begun
        change = np.where(shared[:, STRESSED] > 0, 1 / self._factor, self._factor) ** moved
        shared[:, STRESSED] = np.logical_xor(shared[:, STRESSED], moved)
        step, last = (queue_s - change * shared[:, LAST_QUEUE]) * begun, shared[:, LAST_STEP]

        def trend() -> Array:
            return np.clip(shared[:, STEP_PRODUCT] / (shared[:, STEP_SQUARE] + 1e-12), -1, 1)

        error = np.where(begun, step - trend() * last, 0.1 * queue_s)
        news = {STEP_PRODUCT: step * last, STEP_SQUARE: last**2, ERROR_SQUARE: error**2}
        for column, value in news.items():
            shared[:, column] += pace * (value - shared[:, column])
        shared[:, LAST_STEP] = step
        mean_s, zero = queue_s + trend() * step, np.zeros_like(queue_s)
        spread_s = np.sqrt(shared[:, ERROR_SQUARE])
        return np.column_stack([zero, mean_s, mean_s, spread_s, zero, zero + np.inf])

    def update(self, observations: Array, memory: Array) -> tuple[Array, Array]:
        """Take in a slot. Each option's probability of being on time, and each user's usual
        gain."""
        shared, last, learned = np.split(memory, [_SHARED, _SHARED + self.scenario.n_users], axis=1)
        gain = gain_of_feature(user_rows(observations)[..., GAIN].astype(np.float64))
        now, queue_s = np.sqrt(gain), observations[:, QUEUE].astype(np.float64)
        begun, was_stressed = shared[:, STEPS, None] > 0, shared[:, STRESSED].copy()
        before = np.where(begun, last, now)
        evidence = self._stress_evidence(2 * np.log(now / before), was_stressed)
        if self._load_is_known:
            queues = np.empty((len(memory), len(NextQueue._fields)))
            state = np.ascontiguousarray(shared)
            _track_load(self._process, self._units_s, queue_s, evidence, state, queues)
            shared[:] = state
        else:
            queues = self._unknown_load(queue_s, evidence, shared)
        queues[:, _SPREAD] = np.hypot(
            queues[:, _SPREAD], _MIN_SPREAD * self.scenario.tasks.deadline_s[1]
        )

        change = np.exp(self._loss * (was_stressed - shared[:, STRESSED]))[:, None]
        before = before * np.sqrt(change)
        if self._rician:
            rings, stress = self._distances, np.exp(-self._loss * shared[:, STRESSED, None])
            belief = rings.updated(learned.reshape(*now.shape, RINGS), before, now, stress, begun)
            learned[:] = belief.reshape(learned.shape)
            amplitudes = rings.correlation * now, rings.spread(belief, now, stress)
            usual = stress * np.exp((belief * np.log(rings.path_gain + 1e-300)).sum(axis=-1))
        else:
            news = np.where(begun, np.abs(2 * np.log(now / before)), 0.3)
            learned += pace_of(shared, 20) * (news - learned)
            amplitudes, usual = (now, learned), gain
        last[:], shared[:, LAST_QUEUE] = now, queue_s
        shared[:, STEPS] = np.minimum(shared[:, STEPS] + 1, _SETTLED)

        constants = self._constants
        count = 1 + constants.bandwidth_levels_hz.size * constants.compute_levels_hz.size
        table, room = np.zeros((*gain.shape, count)), (np.empty((2, _NODES)), np.empty((2, count)))
        _fill_table(
            constants, observations, np.array(amplitudes), self._rician, queues, *room, table
        )
        return table, usual
