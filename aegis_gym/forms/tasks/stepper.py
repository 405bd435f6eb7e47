"""The task forms' state: the queue of each environment's slot."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from aegis_gym.encoding.options import OptionArrays
from aegis_gym.episodes import Episodes
from aegis_gym.episodes.outcome import as_requests, blank_outcome
from aegis_gym.forms.stepper import Step, Stepper, fields_of, zeros_like
from aegis_gym.forms.tasks.playing import (
    NOT_BEGUN,
    Progress,
    TaskOutcome,
    blank_task_outcome,
    play_tasks,
)
from aegis_gym.forms.tasks.queue import Queue, next_user
from aegis_gym.model.requests import no_requests
from aegis_gym.support.compiling import Array, FixedTypes, in_python, packed, unpacked
from aegis_gym.world.slots import measure


class TaskFormat(Protocol):
    """What the stepper needs of its form."""

    safest: OptionArrays
    observation_size: int

    def blank_queue(self, num_envs: int) -> Queue: ...

    def requests(self, actions: Any, leading: tuple[int, ...], queue: Queue) -> Array: ...

    def masks(self, views: Array, seen: Array, queue: Queue) -> Array: ...


class TaskStepper(Stepper):
    _NOT_COPIED = ("_kernel", "_like_outcome", "_reused")

    def __init__(self, episodes: Episodes, info_keys: tuple[str, ...], form: TaskFormat) -> None:
        super().__init__(episodes)
        num_envs = episodes.num_envs
        self._info_keys = info_keys
        self._form = form
        self.queue = form.blank_queue(num_envs)
        episodes.last_slot = episodes.new_outcome()
        seen = np.empty_like(episodes.last_slot.observation)
        self.progress = packed(Progress(seen, np.zeros(num_envs, np.int64), np.zeros(num_envs)))
        self.episodes_begun = np.zeros(num_envs, np.int64)
        self._history = np.empty((num_envs, 0, seen.shape[1]), np.float32)
        """Each slot's observation. It has no slots until an expert asks for them."""
        self._first_kept = np.zeros(num_envs, np.int64)
        self._bind()

    def _bind(self) -> None:
        self._kernel = FixedTypes(play_tasks)
        self._like_outcome: TaskOutcome | None = None
        self._reused: tuple[TaskOutcome, list[tuple[str, Array]]] | None = None

    def reset(self, envs: Sequence[int]) -> None:
        super().reset(envs)
        rows = np.asarray(envs, np.int64)
        self.queue.waiting[rows] = NOT_BEGUN
        self.progress.skipped[rows] = 0
        self.progress.reward_given[rows] = 0
        self._first_kept[rows] = 0
        self.episodes_begun[rows] += 1

    def observe(self) -> Array:
        out = self._new_outcome()
        self._play(~self.episodes.everyone, no_requests(self.episodes.num_envs, 0), out)
        return out.observation

    def decode(self, actions: Any, leading: tuple[int, ...]) -> Array:
        return self._form.requests(actions, leading, self.queue)

    def step(self, requests: Array, playing: Array) -> Step:
        out = self._new_outcome()
        self._play(playing, requests, out)
        if not playing.all():
            out.backlog_cycles[~playing] = 0
        return Step(out.observation, out.reward, fields_of(out, self._info_keys))

    def step_single(self, requests: Array) -> tuple[Array, Any, dict[str, Any]]:
        """Reading the same arrays each time is quicker than making new ones."""
        if self._reused is None:
            out = self._new_outcome()
            fields = fields_of(out, self._info_keys)
            self._reused = out, [pair for pair in fields.items() if pair[0] != "backlog_cycles"]
        out, scalars = self._reused
        self._play(self.episodes.everyone, requests, out)
        info = {key: values[0] for key, values in scalars}
        if len(scalars) < len(self._info_keys):
            info["backlog_cycles"] = out.backlog_cycles[0].copy()
        return out.observation[0].copy(), out.reward.item(), info

    def blank_info(self) -> dict[str, Array]:
        return zeros_like(fields_of(self._new_outcome(), self._info_keys))

    def masks(self) -> Array:
        return self._form.masks(self.observe(), self.progress.seen, self.queue)

    def next_step_ends_slot(self, env: int) -> bool:
        return bool(self.queue.waiting[env] <= 1)

    def _new_outcome(self) -> TaskOutcome:
        n_servers = self.episodes.scenario.servers.count
        blank = blank_task_outcome(self.episodes.num_envs, self._form.observation_size, n_servers)
        out = packed(blank, like=self._like_outcome)
        self._like_outcome = self._like_outcome or out
        return out

    def _play(self, playing: Array, requests: Array, out: TaskOutcome) -> None:
        episodes = self.episodes
        episodes.count_use()
        run = self._run_kernel if episodes.on_slot is None else self._run_and_report
        if episodes.simulator.parts:
            own_state = *unpacked(self.queue), *unpacked(self.progress)
            with episodes.simulator.undone_on_failure(*own_state):
                run(playing, requests, out)
        else:  # The context would cost a tenth of a step.
            run(playing, requests, out)

    def _run_kernel(self, playing: Array, requests: Array, out: TaskOutcome) -> None:
        episodes = self.episodes
        self._kernel(
            episodes.constants,
            self._form.safest,
            episodes.worlds,
            episodes.ledgers,
            self.queue,
            self.progress,
            episodes.last_slot,
            episodes.on_slot is not None,
            not episodes.is_measured,
            episodes.simulator.scratch[0],
            self._history,
            playing,
            requests,
            out,
        )

    def _run_and_report(self, playing: Array, requests: Array, out: TaskOutcome) -> None:
        """Tell `on_slot` of each slot that this step ends. It needs a batch of one."""
        episodes = self.episodes
        n_slots = episodes.scenario.n_slots
        assert episodes.on_slot and episodes.last_slot
        if len(episodes.last_slot.reward) < n_slots:
            episodes.last_slot = packed(blank_outcome(episodes.scenario, n_slots))
        first = episodes.ledgers.slot.item()
        self._run_kernel(playing, requests, out)
        for slot in range(first, episodes.ledgers.slot.item()):
            episodes.on_slot(self.queue.asked, episodes.last_slot, slice(slot, slot + 1))
            self.queue.asked.fill(0)

    # The rest is for an expert that plans whole slots.

    def next_user(self, env: int) -> int:
        return int(in_python(next_user)(self.queue, env))

    def repaired(self, env: int, requests: Array) -> Array:
        """What the slot form would grant now for one environment's `requests`."""
        episodes = self.episodes
        tasks, estimate = in_python(measure)(episodes.worlds, env, episodes.ledgers.slot[env])
        return as_requests(episodes.simulator.repair(env, tasks, estimate, requests))

    def slot_observations(self, env: int, first: int) -> Array:
        """The observations of the slots from `first` to the present one, also of those that had
        nothing to decide. They are kept from the first call on."""
        if not self._history.size:
            self._begin_history()
        present = self.episodes.ledgers.slot[env]
        return self._history[env, max(first, self._first_kept[env]) : present + 1]

    def _begin_history(self) -> None:
        """The slots that have passed can be replayed where they admitted no task."""
        episodes = self.episodes
        scenario = episodes.scenario
        slots = episodes.ledgers.slot.clip(max=scenario.n_slots - 1)
        shape = episodes.num_envs, scenario.n_slots, self._history.shape[2]
        self._history = np.zeros(shape, np.float32)
        self._first_kept = np.where(episodes.ledgers.tally["admitted"] > 0, slots, 0)
        if passed := (slots - self._first_kept).max():
            replay = Episodes.on_worlds(scenario, episodes.worlds)
            for slot in range(passed):
                self._history[:, slot] = replay.observe()
                replay.reject_all()
        self._history[np.arange(episodes.num_envs), slots] = self.progress.seen
