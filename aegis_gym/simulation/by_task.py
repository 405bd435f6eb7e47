"""The same episodes, one task at a time. A slot is played once its last task is decided."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from aegis_gym.encoding.marks import NOBODY
from aegis_gym.encoding.options import OptionArrays
from aegis_gym.encoding.tasks.describing import describe
from aegis_gym.encoding.tasks.queue import Queue, answer, line_up, next_user
from aegis_gym.model import equations
from aegis_gym.model.constants import REJECTED, Constants
from aegis_gym.model.requests import request_of
from aegis_gym.model.rules import (
    energy_of,
    rejection_reward,
    reward_of,
    server_of,
    task_delay,
    task_risk,
)
from aegis_gym.scenario import Scenario
from aegis_gym.simulation.repair import repair
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.simulation.slot import begin_slot, finish_slot
from aegis_gym.simulation.state import Outcome, Scratch, State, blank_outcome, granted_in
from aegis_gym.support.compiling import (
    Array,
    FixedTypes,
    any_int,
    helper,
    lean_kernel,
    packed,
    unpacked,
)
from aegis_gym.world.arrays import WorldArrays
from aegis_gym.world.conditions import estimate_of, truth_of, world_task

_NOT_BEGUN = -1


class TaskOutcome(NamedTuple):
    """The whole numbers share one block of memory, and so do the floats from `reward` on."""

    observation: Array
    backlog_cycles: Array
    slot: Array
    user: Array
    on_time: Array
    """0 or 1, since Gymnasium would batch NumPy's booleans as objects."""
    repairs: Array
    skipped: Array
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
    out.skipped[env] = out.place[env] = out.variant[env] = 0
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
    requests: Array,
    out: TaskOutcome,
) -> None:
    """Settle the next task, and judge it as its slot will."""
    slot, backlog_cycles = state.slot[env], state.backlog_cycles[env]
    user = out.user[env] = next_user(queue, env)
    option, out.repairs[env] = answer(constants, seen, queue, env, request_of(requests, any_int(0)))
    weight, deadline_s = world.weight[env, user], world.deadline_s[env, slot, user]
    if option.place == REJECTED:
        out.reward[env] = rejection_reward(constants, weight, deadline_s)
        return
    out.place[env], out.variant[env], out.bandwidth_hz[env], out.compute_hz[env] = option
    where = constants, world, env, slot, user, server_of(option.place)
    predicted = world_task(*where, estimate_of(world, env, slot), backlog_cycles)
    true = world_task(*where, truth_of(world, env, slot), backlog_cycles)
    risk = out.cost[env] = task_risk(constants, predicted, option)
    upload_s, out.queue_s[env], compute_s, delay_s = task_delay(constants, true, option)
    out.upload_s[env], out.compute_s[env], out.delay_s[env] = upload_s, compute_s, delay_s
    energy_j = energy_of(constants, user, deadline_s, option.place, upload_s, compute_s)
    out.energy_j[env] = energy_j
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
    observations: Array,
    slots: Outcome,
    keeps_each_slot: bool,
    scratch: Scratch,
    history: Array,
    playing: Array,
    requests: Array,
    out: TaskOutcome,
) -> None:
    n_slots = state.slot_tir.shape[1]
    for env in range(playing.size):
        seen, begun = observations[env], queue.waiting[env] != _NOT_BEGUN
        tally, slot = state.tally[env], state.slot[env]
        _clear(out, env)
        if plays := playing[env] and slot < n_slots:
            out.slot[env], out.user[env] = slot, NOBODY
            if queue.waiting[env] > 0:
                _decide(constants, world, state, seen, queue, env, requests[env], out)
        # Pass slots with nothing left to decide. Only a step may end the episode.
        stop = n_slots if playing[env] else n_slots - 1
        while not begun or (queue.waiting[env] == 0 and state.slot[env] < stop):
            if begun:
                row = state.slot[env] if keeps_each_slot else env
                finish_slot(constants, world, state, env, queue.granted[env], scratch, slots, row)
            begin_slot(constants, world, state, env, scratch, seen)
            if state.slot[env] < history.shape[1]:  # It has no slots until an expert asks for them.
                for k in range(seen.size):
                    history[env, state.slot[env], k] = seen[k]
            unasked = line_up(constants, safest, seen, queue, env)
            tally["skipped"] += unasked if state.slot[env] < n_slots else 0
            begun = True
        if plays:
            out.skipped[env], tally["skipped"] = tally["skipped"], 0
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
    requests: Array,
    scratch: Scratch,
    out: Outcome,
) -> None:
    repair(constants, world, state, env, requests, scratch, out, env)


class TaskSimulator(Simulator):
    """`safest` has the options among which every task finds its lowest risk."""

    last_slot: Outcome

    def __init__(
        self,
        scenario: Scenario,
        num_envs: int,
        num_threads: int | None,
        keep_positions: bool,
        info_keys: tuple[str, ...],
        safest: OptionArrays,
        blank_queue: Callable[[int], Queue],
        observation_size: int,
    ) -> None:
        super().__init__(scenario, num_envs, num_threads, keep_positions, info_keys)
        self._safest, self.queue = safest, blank_queue(self.num_envs)
        self._observation_size = observation_size
        self.last_slot = packed(blank_outcome(scenario, self.num_envs))
        self.seen = np.empty_like(self.last_slot.observation)
        """What the slot form would show now."""
        self.episodes_begun = np.zeros(self.num_envs, np.int64)
        self._history = np.empty((self.num_envs, 0, self.seen.shape[1]), np.float32)
        self._first_kept = np.zeros(self.num_envs, np.int64)

    def _bind(self) -> None:
        super()._bind()
        self._kernel = FixedTypes(_play_tasks)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """joblib hands over read-only arrays."""
        own = ("seen", "episodes_begun", "_history", "_first_kept")
        super().__setstate__(state | {name: np.array(state[name]) for name in own})

    def blank_outcome(self) -> TaskOutcome:
        first_float = TaskOutcome._fields.index("reward")
        return TaskOutcome(
            np.empty((self.num_envs, self._observation_size), np.float32),
            np.empty((self.num_envs, self.scenario.servers.count)),
            *np.empty((first_float - 2, self.num_envs), np.int64),
            *np.empty((len(TaskOutcome._fields) - first_float, self.num_envs)),
        )

    def _run_kernel(self, playing: Array, requests: Array, out: Any) -> None:
        """`requests` has one for each environment. `on_slot` needs a batch of one."""
        if self.on_slot is None:
            self._run_tasks(playing, requests, out, False)
            return
        if len(self.last_slot.reward) < self.scenario.n_slots:  # One step can finish many slots.
            self.last_slot = packed(blank_outcome(self.scenario, self.scenario.n_slots))
        first = self.state.slot.item()
        self._run_tasks(playing, requests, out, True)
        for slot in range(first, self.state.slot.item()):
            self.on_slot(self.queue.asked, self.last_slot, slice(slot, slot + 1))
            self.queue.asked.fill(0)

    def _run_tasks(self, playing: Array, requests: Array, out: Any, keeps_each_slot: bool) -> None:
        self._kernel(
            self.constants,
            self._safest,
            self.worlds,
            self.state,
            self.queue,
            self.seen,
            self.last_slot,
            keeps_each_slot,
            self._scratch[0],
            self._history,
            playing,
            requests,
            out,
        )

    def _changing_arrays(self) -> list[Array]:
        return [*super()._changing_arrays(), *unpacked(self.queue), self.seen]

    def _info_reader(self, out: Any) -> Callable[[], dict[str, Any]]:
        scalars = [(key, getattr(out, key)) for key in self.info_keys if key != "backlog_cycles"]
        if "backlog_cycles" not in self.info_keys:
            return lambda: {key: values[0] for key, values in scalars}

        def read() -> dict[str, Any]:
            info = {key: values[0] for key, values in scalars}
            info["backlog_cycles"] = out.backlog_cycles[0].copy()
            return info

        return read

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
                replay.reject_all()
        self._history[np.arange(self.num_envs), slots] = self.seen

    def slot_observations(self, env: int, first: int) -> Array:
        """What the slot form shows in the slots from `first` to the present one, also in those that
        had nothing to decide. They are kept from the first call on."""
        if not self._history.size:
            self._begin_history()
        return self._history[env, max(first, self._first_kept[env]) : self.state.slot[env] + 1]

    def next_user(self, env: int) -> int:
        waiting = self.queue.waiting[env]
        return int(self.queue.users[env, waiting - 1]) if waiting > 0 else NOBODY

    def repaired(self, env: int, requests: Array) -> Array:
        """What the slot form would grant now for one environment's `requests`."""
        out = packed(blank_outcome(self.scenario, self.num_envs), like=self.last_slot)
        _repair(self.constants, self.worlds, self.state, env, requests, self._scratch[0], out)
        return granted_in(out, env)
