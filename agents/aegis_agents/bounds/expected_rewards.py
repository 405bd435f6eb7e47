"""Each task's risk and expected reward under every option, given all that could be known of it.

Rewards are counted beyond that of a rejection.
"""

from typing import NamedTuple

import numpy as np

from aegis_agents.bounds.next_slot import NextSlot, next_slot_of
from aegis_agents.bounds.true_rewards import OptionRoom, add_rewards, fill_predictions
from aegis_agents.schedulers.lookahead.probabilities import (
    fill_on_time_probabilities,
    fill_rician,
    next_queue_at,
)
from aegis_gym.encoding.options import OptionArrays, OptionSet, server_options
from aegis_gym.episodes import Episodes
from aegis_gym.model import equations
from aegis_gym.model.constants import FIRST_SERVER, Constants
from aegis_gym.model.rules import ServiceQuality, expected_reward, rejection_reward
from aegis_gym.model.tasks import Task, meeting
from aegis_gym.model.work import Work, energy_of, upload_s, work_of
from aegis_gym.simulation.slot import task_at, terms_of
from aegis_gym.support.compiling import Array, any_int, helper, lean_kernel
from aegis_gym.world.arrays import GAIN_RANGE, WorldArrays
from aegis_gym.world.slots import measure

_NODES = 96
_NODES_WITH_OFFLOADING = 40
_REACH = 6.0
"""The amplitude leaves this many spreads with a probability below 1e-7."""
POWER, PROBABILITY = range(2)


class ExpectedRewards(NamedTuple):
    """The tasks of one world, user after user and then by slot."""

    start: Array
    """Where each user's begin, and where the last one's end."""
    slot: Array
    choice: Array
    """For each task, the options that admit it, by rising risk. The next two are in that order."""
    risk: Array
    value: Array
    smoothed_risk: Array
    """For each slot."""
    if_all_rejected: float
    """The return with no admission."""


class _Room(NamedTuple):
    nodes: Array
    """A row of received powers, and a row of their probabilities."""
    delays_s: Array
    energies_j: Array
    """For each option."""
    for_pairs: Array
    """Two rows, with room for a rejection and each pair of levels."""


@helper
def _fill_nodes(
    constants: Constants, user: int, centre: float, spread: float, shift: float, nodes: Array
) -> int:
    """The distribution of the next received power; how many nodes it needs."""
    count = any_int(1)
    if spread > 0:
        fill_rician(centre, spread, _REACH, shift, nodes)
        count = nodes.shape[1]
    else:  # With a reward of the user's own, every node meets another sample of the queue.
        count = nodes.shape[1] if constants.own_reward else count
        for node in range(count):
            nodes[POWER, node] = centre**2
            nodes[PROBABILITY, node] = 1 / count
    for node in range(count):
        gain = min(max(nodes[POWER, node], GAIN_RANGE[0]), GAIN_RANGE[1])
        nodes[POWER, node] = gain * constants.transmit_power_w[user]
    return count


@helper
def _expected_energy_j(
    constants: Constants, task: Task, work: Work, bandwidth_hz: float, nodes: Array, count: int
) -> float:
    total_j = 0.0
    for node in range(count if constants.energy_price_per_j else 0):
        sending_s = upload_s(constants, work, bandwidth_hz, nodes[POWER, node])
        total_j += nodes[PROBABILITY, node] * energy_of(constants, task, work, sending_s)
    return total_j


@helper
def _fill_linear_rewards(
    constants: Constants, task: Task, queues: Array, count: int, room: _Room, values: Array
) -> None:
    """The built-in reward is linear in being on time and in the energy, so their means will do."""
    levels_hz = constants.bandwidth_levels_hz
    width = constants.compute_levels_hz.size
    queue = next_queue_at(queues)
    k = 0
    for variant in range(constants.accuracy.size):
        fill_on_time_probabilities(
            constants, task, variant, room.nodes, count, queue, room.for_pairs
        )
        work = work_of(constants, task, any_int(FIRST_SERVER), variant)
        accuracy = constants.accuracy[variant]
        for i in range(levels_hz.size):
            energy_j = _expected_energy_j(constants, task, work, levels_hz[i], room.nodes, count)
            mean = ServiceQuality(0.0, 0.0, accuracy, energy_j, FIRST_SERVER, variant)
            for j in range(width):
                on_time = room.for_pairs[0, 1 + i * width + j]
                values[k] = expected_reward(constants, task, mean, on_time)
                k += 1


@lean_kernel
def _fill(
    constants: Constants,
    options: OptionArrays,
    worlds: WorldArrays,
    users: Array,
    slots: Array,
    shifts: Array,
    backlog_cycles: Array,
    coming: NextSlot,
    room: _Room,
    risks: Array,
    values: Array,
) -> float:
    """Write each task's risks, and its values over zeros; the sum of the rejections' rewards."""
    for_options = OptionRoom(room.delays_s, room.energies_j)
    if_all_rejected = 0.0
    for k in range(users.size):
        user = users[k]
        slot = slots[k]
        tasks, estimate = measure(worlds, any_int(0), slot)
        backlog = backlog_cycles[slot]
        fill_predictions(
            constants, options, tasks, estimate, backlog, user, risks[k], values[k], for_options
        )
        for server in range(constants.n_servers):
            task = task_at(constants, tasks, estimate, backlog, user, server)
            backlog_s = equations.queue_delay_s(
                backlog[server], constants.server_compute_hz[server]
            )
            centre = coming.centre[server, slot, user]
            spread = coming.spread[server, slot, user]
            count = _fill_nodes(constants, user, centre, spread, shifts[k], room.nodes)
            own = server_options(constants, server)
            if not constants.own_reward:
                known = meeting(task, 0.0, backlog_s)
                queues = coming.queue[server, slot]
                _fill_linear_rewards(constants, known, queues, count, room, values[k, own])
                continue
            for node in range(count):
                queue_s = backlog_s + coming.queue_samples_s[server, slot, node]
                sample = meeting(task, room.nodes[POWER, node], queue_s)
                share = room.nodes[PROBABILITY, node]
                add_rewards(
                    constants, options, sample, own, share, risks[k], values[k], for_options
                )
        if_all_rejected += rejection_reward(constants, terms_of(tasks, user))
    return if_all_rejected


def _without_admissions(episodes: Episodes) -> tuple[Array, Array]:
    """Each slot's smoothed risk, and its backlog at each server, if every task is rejected. Only
    through a backlog can an action change either."""
    ledgers = episodes.ledgers
    smoothed_risk = []
    backlog_cycles = []
    episodes.simulator.restart([0])
    episodes.observe()
    for _slot in range(episodes.scenario.n_slots):
        smoothed_risk.append(ledgers.smoothed_risk[0])
        backlog_cycles.append(ledgers.backlog_cycles[0].copy())
        episodes.reject_all()
    return np.array(smoothed_risk), np.array(backlog_cycles)


def expected_rewards_of(
    episodes: Episodes, options: OptionSet, rng: np.random.Generator
) -> ExpectedRewards:
    """For a batch of one that keeps its positions. `rng` shifts each task's nodes."""
    active = episodes.worlds.active[0, :-1]
    n_bandwidth, n_compute = options.levels
    users, slots = map(np.ascontiguousarray, np.nonzero(active.T))
    shifts = rng.random(users.size)
    n_nodes = _NODES_WITH_OFFLOADING if episodes.constants.has_offloading else _NODES
    smoothed_risk, backlog_cycles = _without_admissions(episodes)
    room = _Room(
        nodes=np.empty((2, n_nodes)),
        delays_s=np.empty(options.count),
        energies_j=np.empty(options.count),
        for_pairs=np.empty((2, 1 + n_bandwidth * n_compute)),
    )
    risks, values = np.zeros((2, users.size, options.count))
    if_all_rejected = _fill(
        episodes.constants,
        options.arrays,
        episodes.worlds,
        users,
        slots,
        shifts,
        backlog_cycles,
        next_slot_of(episodes, n_nodes, rng),
        room,
        risks,
        values,
    )
    order = 1 + np.argsort(risks[:, 1:], axis=1, kind="stable")
    return ExpectedRewards(
        start=np.append(0, np.cumsum(active.sum(axis=0))),
        slot=slots,
        choice=order,
        risk=np.take_along_axis(risks, order, axis=1),
        value=np.take_along_axis(values, order, axis=1),
        smoothed_risk=smoothed_risk,
        if_all_rejected=if_all_rejected,
    )
