"""The same episodes, one task at a time. A slot is played once its last task is decided."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from aegis_gym.encoding import tasks
from aegis_gym.encoding.tasks import NOBODY, Offer, Queue, TaskCoding
from aegis_gym.model.constants import Constants, task_delay_s, task_risk
from aegis_gym.simulation.dynamics import (
    Outcome,
    State,
    begin_slot,
    blank_outcome,
    finish_slot,
    slot_of,
    task_in,
)
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.support.compiling import Array, FixedTypes, helper, lean_kernel
from aegis_gym.world.draw import WorldArrays

_NOT_BEGUN = -1


class TaskOutcome(NamedTuple):
    observation: Array
    reward: Array
    slot: Array
    user: Array
    bandwidth_hz: Array
    compute_hz: Array
    on_time: Array
    delay_s: Array
    cost: Array
    repairs: Array


def blank_task_outcome(size: int, view_size: int) -> TaskOutcome:
    return TaskOutcome(
        np.empty((size, view_size), np.float32),
        np.zeros(size),
        np.zeros(size, np.int64),
        np.zeros(size, np.int64),
        np.zeros(size),
        np.zeros(size),
        np.zeros(size, np.int64),  # Gymnasium would batch NumPy's booleans as objects.
        np.zeros(size),
        np.zeros(size),
        np.zeros(size, np.int64),
    )


@helper
def _decide(
    model: Constants,
    world: WorldArrays,
    slot: int,
    seen: Array,
    queue: Queue,
    env: int,
    entries: Array,
    out: TaskOutcome,
) -> None:
    """Settle the next task, and judge it as its slot will."""
    user = out.user[env] = tasks.next_user(queue, env)
    bandwidth_hz, compute_hz, out.repairs[env] = tasks.answer(model, seen, queue, env, entries)
    if bandwidth_hz > 0:
        out.bandwidth_hz[env], out.compute_hz[env] = bandwidth_hz, compute_hz
        predicted = task_in(model, slot_of(model, world, env, slot, slot), user)
        true = task_in(model, slot_of(model, world, env, slot, slot + 1), user)
        out.cost[env] = task_risk(predicted, bandwidth_hz, compute_hz)
        out.delay_s[env] = task_delay_s(true, bandwidth_hz, compute_hz)
        out.on_time[env] = out.delay_s[env] <= true.deadline_s
        out.reward[env] = out.on_time[env] * world.weight[env, user]


@lean_kernel
def _play_tasks(
    model: Constants,
    offer: Offer,
    world: WorldArrays,
    state: State,
    queue: Queue,
    slots: Outcome,
    playing: Array,
    entries: Array,
    out: TaskOutcome,
) -> None:
    n_slots = state.slot_tir.shape[1]
    for env in range(playing.size):
        seen, begun = slots.observation[env], queue.waiting[env] != _NOT_BEGUN
        out.slot[env] = out.user[env] = out.repairs[env] = out.on_time[env] = False
        out.reward[env] = out.cost[env] = out.delay_s[env] = 0.0
        out.bandwidth_hz[env] = out.compute_hz[env] = 0.0
        if playing[env] and state.slot[env] < n_slots:
            out.slot[env], out.user[env] = state.slot[env], NOBODY
            if queue.waiting[env] > 0:
                _decide(model, world, state.slot[env], seen, queue, env, entries[env], out)
        # Pass slots with nothing left to decide. Only a step may end the episode.
        stop = n_slots if playing[env] else n_slots - 1
        while not begun or (queue.waiting[env] == 0 and state.slot[env] < stop):
            if begun:
                finish_slot(model, world, state, env, queue.action[env], slots)
            begin_slot(model, world, state, env, seen)
            tasks.line_up(model, offer, seen, queue, env)
            begun = True
        tasks.describe(model, offer, seen, queue, env, out.observation[env])


class TaskSimulator(Simulator):
    info_keys = TaskOutcome._fields[2:]
    last_slot: Outcome

    def __init__(self, coding: TaskCoding, *arguments: Any, **options: Any) -> None:
        super().__init__(coding.scenario, *arguments, **options)
        self._offer, n_users = coding.offer, coding.scenario.n_users
        self._queue = tasks.blank_queue(self.num_envs, n_users, coding.choices.count)
        self._view_size = coding.observation_space.shape[0]
        self.last_slot = blank_outcome(self.num_envs, n_users)

    def _bind(self) -> None:
        super()._bind()
        self._kernel = FixedTypes(_play_tasks)

    def _blank(self) -> TaskOutcome:
        return blank_task_outcome(self.num_envs, self._view_size)

    def _play(self, playing: Array, actions: Array, out: Any) -> None:
        """`actions` has two entries for each environment."""
        held = self.model, self._offer, self.worlds, self.state, self._queue, self.last_slot
        self._kernel(*held, playing, actions, out)

    def next_step_ends_slot(self, env: int) -> bool:
        return bool(self._queue.waiting[env] <= 1)

    def restart(self, envs: Sequence[int]) -> None:
        super().restart(envs)
        self._queue.waiting[np.asarray(envs, np.int64)] = _NOT_BEGUN
