"""The same episodes, one task at a time. A slot is played once its last task is decided."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from aegis_gym.encoding.actions import rejecting_all
from aegis_gym.encoding.options import OptionArrays
from aegis_gym.encoding.tasks.coding import TaskCoding
from aegis_gym.encoding.tasks.features import describe
from aegis_gym.encoding.tasks.queue import NOBODY, Queue, answer, line_up, next_user
from aegis_gym.model import equations
from aegis_gym.model.constants import FIRST_SERVER, REJECTED, Constants
from aegis_gym.model.rules import delay_parts, energy_of, rejection_reward, reward_of, task_risk
from aegis_gym.simulation.dynamics import allocate, finish_slot
from aegis_gym.simulation.observing import begin_slot
from aegis_gym.simulation.simulator import DELAY_KEYS, Simulator
from aegis_gym.simulation.state import (
    Outcome,
    Scratch,
    State,
    blank_outcome,
    estimate_of,
    truth_of,
    world_task,
)
from aegis_gym.support.compiling import Array, FixedTypes, helper, lean_kernel
from aegis_gym.support.packing import packed, unpacked
from aegis_gym.world.arrays import WorldArrays

_NOT_BEGUN = -1
_WHOLE_NUMBERS = ("slot", "user", "on_time", "repairs", "place", "variant")
_NUMBERS = ("reward", "bandwidth_hz", "compute_hz", "cost", *DELAY_KEYS, "energy_j")


class TaskOutcome(NamedTuple):
    """The `_WHOLE_NUMBERS` share one block of memory, and so do the `_NUMBERS`."""

    observation: Array
    backlog_cycles: Array
    slot: Array
    user: Array
    on_time: Array
    """0 or 1, since Gymnasium would batch NumPy's booleans as objects."""
    repairs: Array
    place: Array
    variant: Array
    reward: Array
    bandwidth_hz: Array
    compute_hz: Array
    cost: Array
    delay_s: Array
    upload_s: Array
    queue_s: Array
    compute_s: Array
    energy_j: Array


@helper
def _clear(out: TaskOutcome, env: int) -> None:
    out.slot[env] = out.user[env] = out.on_time[env] = out.repairs[env] = 0
    out.place[env] = out.variant[env] = 0
    out.reward[env] = out.bandwidth_hz[env] = out.compute_hz[env] = out.cost[env] = 0.0
    out.delay_s[env] = out.upload_s[env] = out.queue_s[env] = out.compute_s[env] = 0.0
    out.energy_j[env] = 0.0


@helper
def _decide(
    constants: Constants,
    world: WorldArrays,
    state: State,
    seen: Array,
    queue: Queue,
    env: int,
    entries: Array,
    out: TaskOutcome,
) -> None:
    """Settle the next task, and judge it as its slot will."""
    slot, backlog_cycles = state.slot[env], state.backlog_cycles[env]
    user = out.user[env] = next_user(queue, env)
    option, out.repairs[env] = answer(constants, seen, queue, env, entries)
    weight, deadline_s = world.weight[env, user], world.deadline_s[env, slot, user]
    if option.place == REJECTED:
        out.reward[env] = rejection_reward(constants, weight, deadline_s)
        return
    out.place[env], out.variant[env], out.bandwidth_hz[env], out.compute_hz[env] = option
    where = constants, world, env, slot, user, max(option.place - FIRST_SERVER, 0)
    predicted = world_task(*where, estimate_of(world, env, slot), backlog_cycles)
    true = world_task(*where, truth_of(world, env, slot), backlog_cycles)
    risk = out.cost[env] = task_risk(constants, predicted, option)
    parts = delay_parts(constants, true, option)
    out.upload_s[env], out.queue_s[env], out.compute_s[env] = parts
    delay_s = out.delay_s[env] = equations.end_to_end_delay_s(*parts)
    energy_j = out.energy_j[env] = energy_of(constants, true, option, parts)
    out.on_time[env] = equations.is_on_time(delay_s, deadline_s)
    accuracy = constants.accuracy[option.variant]
    out.reward[env] = reward_of(constants, weight, deadline_s, delay_s, risk, accuracy, energy_j)


@lean_kernel
def _play_tasks(
    constants: Constants,
    safest: OptionArrays,
    world: WorldArrays,
    state: State,
    queue: Queue,
    slots: Outcome,
    scratch: Scratch,
    history: Array,
    playing: Array,
    entries: Array,
    out: TaskOutcome,
) -> None:
    n_slots = state.slot_tir.shape[1]
    for env in range(playing.size):
        seen, begun = slots.observation[env], queue.waiting[env] != _NOT_BEGUN
        tally, slot = state.tally[env], state.slot[env]
        _clear(out, env)
        if plays := playing[env] and slot < n_slots:
            out.slot[env], out.user[env] = slot, NOBODY
            if queue.waiting[env] > 0:
                _decide(constants, world, state, seen, queue, env, entries[env], out)
        # Pass slots with nothing left to decide. Only a step may end the episode.
        stop = n_slots if playing[env] else n_slots - 1
        while not begun or (queue.waiting[env] == 0 and state.slot[env] < stop):
            if begun:
                finish_slot(constants, world, state, env, queue.action[env], scratch, slots)
            begin_slot(constants, world, state, env, scratch, seen)
            if state.slot[env] < history.shape[1]:  # It has no slots until an expert asks for them.
                for k in range(seen.size):
                    history[env, state.slot[env], k] = seen[k]
            line_up(constants, safest, seen, queue, env)
            begun = True
        if plays and constants.own_reward:
            if state.slot[env] > slot:  # Tasks that were rejected unasked may have a reward too.
                out.reward[env] = tally["reward"] - tally["reward_given"]
            tally["reward_given"] += out.reward[env]
        for server in range(constants.n_servers):
            out.backlog_cycles[env, server] = state.backlog_cycles[env, server]
        describe(constants, seen, queue, env, out.observation[env])


@lean_kernel
def _repair(
    constants: Constants,
    world: WorldArrays,
    state: State,
    env: int,
    action: Array,
    scratch: Scratch,
    out: Outcome,
) -> None:
    allocate(constants, world, state, env, action, scratch, out)


class TaskSimulator(Simulator):
    _INFO_KEYS = (
        *("slot", "user", "bandwidth_hz", "compute_hz", "on_time", "cost", "repairs"),
        *DELAY_KEYS,
    )
    last_slot: Outcome

    def __init__(
        self,
        coding: TaskCoding,
        num_envs: int = 1,
        num_threads: int | None = None,
        keep_positions: bool = False,
    ) -> None:
        super().__init__(coding.scenario, num_envs, num_threads, keep_positions, coding.with_places)
        self._coding, self.queue = coding, packed(coding.blank_queue(self.num_envs))
        self.last_slot = packed(blank_outcome(coding.scenario, self.num_envs))
        self.episodes_begun = np.zeros(self.num_envs, np.int64)
        self._history = np.empty((self.num_envs, 0, self.last_slot.observation.shape[1]), "f4")
        self._first_kept = np.zeros(self.num_envs, np.int64)

    def _bind(self) -> None:
        super()._bind()
        self._kernel = FixedTypes(_play_tasks)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """joblib hands over read-only arrays."""
        own = ("episodes_begun", "_history", "_first_kept")
        super().__setstate__(state | {name: np.array(state[name]) for name in own})

    def blank_outcome(self) -> TaskOutcome:
        return TaskOutcome(
            np.empty((self.num_envs, *self._coding.observation_space.shape), np.float32),
            np.empty((self.num_envs, self.scenario.servers.count)),
            *np.empty((len(_WHOLE_NUMBERS), self.num_envs), np.int64),
            *np.empty((len(_NUMBERS), self.num_envs)),
        )

    def _run_kernel(self, playing: Array, actions: Array, out: Any) -> None:
        """`actions` has one task's entries for each environment."""
        self._kernel(
            self.constants,
            self._coding.safest,
            self.worlds,
            self.state,
            self.queue,
            self.last_slot,
            self._scratch[0],
            self._history,
            playing,
            actions,
            out,
        )

    def _changing_arrays(self) -> list[Array]:
        return [*super()._changing_arrays(), *unpacked(self.queue), self.last_slot.observation]

    def _info_reader(self, out: Any) -> Callable[[], dict[str, Any]]:
        scalars = [(key, getattr(out, key)) for key in self.info_keys if key != "backlog_cycles"]
        if "backlog_cycles" not in self.info_keys:
            return lambda: {key: values[0] for key, values in scalars}

        def read() -> dict[str, Any]:
            info = {key: values[0] for key, values in scalars}
            info["backlog_cycles"] = out.backlog_cycles[0].copy()
            return info

        return read

    def action_masks(self) -> Array:
        """A row for each environment."""
        observations = self.observe()
        if self._coding.with_places:
            return self._coding.placed_masks(self.last_slot.observation, self.queue)
        return self._coding.masks(observations)

    def next_step_ends_slot(self, env: int) -> bool:
        return bool(self.queue.waiting[env] <= 1)

    def restart(self, envs: Sequence[int]) -> None:
        super().restart(envs)
        rows = np.asarray(envs, np.int64)
        self.queue.waiting[rows], self._first_kept[rows] = _NOT_BEGUN, 0
        self.episodes_begun[rows] += 1

    def _begin_history(self) -> None:
        """The slots that have passed can be replayed where they admitted no task."""
        scenario, slots = self.scenario, self.state.slot.clip(max=self.scenario.n_slots - 1)
        self._history = np.zeros((self.num_envs, scenario.n_slots, self._history.shape[2]), "f4")
        self._first_kept = np.where(self.state.tally["admitted"] > 0, slots, 0)
        if passed := (slots - self._first_kept).max():
            replay = Simulator.on_worlds(scenario, self.worlds)
            for slot in range(passed):
                self._history[:, slot] = replay.observe()
                replay.step(rejecting_all(self.num_envs, scenario.n_users))
        self._history[np.arange(self.num_envs), slots] = self.last_slot.observation

    def slot_observations(self, env: int, first: int) -> Array:
        """What the slot form shows in the slots from `first` to the present one, also in those that
        had nothing to decide. They are kept from the first call on."""
        if not self._history.size:
            self._begin_history()
        return self._history[env, max(first, self._first_kept[env]) : self.state.slot[env] + 1]

    def next_user(self, env: int) -> int:
        waiting = self.queue.waiting[env]
        return int(self.queue.users[env, waiting - 1]) if waiting > 0 else NOBODY

    def task_actions(self, env: int, action: Array) -> Array:
        """For each user, the answer that gives its task what the slot form would grant under this
        joint `action`. It reads estimates alone, as repair does."""
        out = packed(blank_outcome(self.scenario, self.num_envs), like=self.last_slot)
        entries = action.astype(np.float64)
        _repair(self.constants, self.worlds, self.state, env, entries, self._scratch[0], out)
        granted = out.place[env], out.variant[env], out.bandwidth_hz[env], out.compute_hz[env]
        return self._coding.actions_for(*granted, self.queue.servers[env])
