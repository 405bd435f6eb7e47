"""The task forms on a real system.

A real task runs only when its whole slot has been decided. So a step cannot tell how its own task
fares. The step that ends a slot gives the sums of that slot, and the other steps give 0.
"""

import numpy as np

from aegis_gym.episodes import Episodes
from aegis_gym.forms.tasks.playing import NOT_BEGUN, TaskOutcome
from aegis_gym.forms.tasks.stepper import TaskFormat, TaskStepper
from aegis_gym.model.constants import REJECTED
from aegis_gym.support.compiling import Array, unpacked
from aegis_gym.systems import MeasuredEpisodes


class MeasuredTaskStepper(TaskStepper):
    episodes: MeasuredEpisodes

    def __init__(self, episodes: Episodes, info_keys: tuple[str, ...], form: TaskFormat) -> None:
        super().__init__(episodes, info_keys, form)
        self.queue.waiting[:] = NOT_BEGUN
        # A real slot cannot be replayed for an expert, so all of them are kept from the start.
        shape = 1, episodes.scenario.n_slots, self._history.shape[2]
        self._history = np.zeros(shape, np.float32)

    def _play(self, playing: Array, requests: Array, out: TaskOutcome) -> None:
        episodes = self.episodes
        episodes.count_use()
        own_state = *unpacked(self.queue), *unpacked(self.progress)
        with episodes.simulator.undone_on_failure(*own_state):
            self._run_kernel(playing, requests, out)
            if out.place[0] != REJECTED:
                for unknown in (out.delay_s, out.upload_s, out.queue_s, out.compute_s):
                    unknown[0] = np.nan
            n_slots = episodes.scenario.n_slots
            stop = n_slots if playing[0] else n_slots - 1  # Only a step may end the episode.
            first = episodes.ledgers.slot.item()
            while self.queue.waiting[0] == 0 and episodes.ledgers.slot[0] < stop:
                self._finish_slot(out)
                self._begin_slot(requests, out)
            if playing[0] and episodes.ledgers.slot[0] > first:
                self._pay(out)

    def _finish_slot(self, out: TaskOutcome) -> None:
        episodes = self.episodes
        slot = episodes.new_outcome()
        episodes.finish_slot(self.queue.granted[0], slot)
        out.on_time[0] += slot.on_time.sum()
        out.energy_j[0] += slot.energy_j.sum()
        if episodes.on_slot:
            episodes.on_slot(self.queue.asked, slot, slice(0, 1))
            self.queue.asked.fill(0)

    def _begin_slot(self, requests: Array, out: TaskOutcome) -> None:
        self.queue.waiting[0] = NOT_BEGUN
        begun = self._new_outcome()
        self._run_kernel(~self.episodes.everyone, requests, begun)
        out.observation[:] = begun.observation
        out.backlog_cycles[:] = begun.backlog_cycles

    def _pay(self, out: TaskOutcome) -> None:
        """The step gets all the reward and all the skipped tasks that no step has reported."""
        progress = self.progress
        earned = self.episodes.ledgers.tally["reward"][0]
        out.reward[0] = earned - progress.reward_given[0]
        progress.reward_given[0] = earned
        out.skipped[0] += progress.skipped[0]
        progress.skipped[0] = 0
