"""The state of users who decide alone: the servers' broadcast, and what each user was shown."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from aegis_gym.encoding.checks import checked_choice
from aegis_gym.encoding.observations import users_of
from aegis_gym.episodes import Episodes
from aegis_gym.episodes.outcome import Outcome
from aegis_gym.forms.stepper import Step, Stepper, zeros_like
from aegis_gym.forms.users.broadcast import blank_broadcasts, charge_for_compute, update_broadcasts
from aegis_gym.forms.users.choices import UserChoices
from aegis_gym.forms.users.differences import DifferenceRewards
from aegis_gym.forms.users.payoffs import ledgers_before, rewards_of_users
from aegis_gym.model.constants import REJECTED
from aegis_gym.model.requests import PLACE
from aegis_gym.support.compiling import Array

REWARDS = ("difference", "own", "team", "marginal")
SLOT_REWARDS = ("team", "own", "marginal")
"""Those of users who each have their own entries of a slot form. The default comes first."""
MEASURED_REWARD = "own"
"""On a real system, it is the default of users who decide alone."""


def checked_reward(reward: Any, known: tuple[str, ...] = REWARDS) -> str:
    if isinstance(reward, str) and reward in known:
        return reward
    message = f"reward must be one of {', '.join(map(repr, known))}, got {reward!r}"
    if isinstance(reward, Mapping):
        message += f". That section belongs in the scenario: scenario={{'reward': {reward!r}}}"
    elif reward in REWARDS:
        message += '; it needs actions="discrete"'
    raise ValueError(message)


def reward_on_system(stated: str | None) -> str:
    reason = (
        'the reward "difference" needs the outcome of tasks that were never run, which a real '
        "system cannot give"
    )
    if stated == "difference":
        raise ValueError(f'{reason}; give reward="own", "team" or "marginal"')
    if stated is None:
        warnings.warn(
            f'each user gets the reward "{MEASURED_REWARD}", since {reason}', stacklevel=1
        )
    return stated or MEASURED_REWARD


def _info(out: Outcome, repaired: Array) -> dict[str, Array]:
    return {
        "cost": out.risk.copy(),
        "repaired": repaired,
        "on_time": out.on_time.copy(),
        "energy_j": out.energy_j.copy(),
    }


class UserStepper(Stepper):
    """`reward` is one of `REWARDS`, and `cost_weight` is that of `DifferenceRewards`."""

    _NOT_COPIED = ("_differences",)

    def __init__(
        self, episodes: Episodes, choices: UserChoices, reward: str, cost_weight: float
    ) -> None:
        super().__init__(episodes)
        self._choices = choices
        self.reward = reward
        self._cost_weight = cost_weight
        self.broadcasts = blank_broadcasts(episodes.num_envs, episodes.scenario.servers.count)
        self._seen = self._shown = self._masks = np.empty(0)
        """The present slot's observation, and each user's servers and open choices."""
        self._bind()

    def _bind(self) -> None:
        self._differences = DifferenceRewards(self._choices.scenario, self._cost_weight)

    def reset(self, envs: Sequence[int]) -> None:
        super().reset(envs)
        self.broadcasts[np.asarray(envs, np.int64)] = 0

    def observe(self) -> Array:
        return self._show(self.episodes.observe())

    def _show(self, seen: Array) -> Array:
        threads = self.episodes.free_threads
        views, self._shown, self._masks = self._choices.describe(seen, self.broadcasts, threads)
        self._seen = seen
        return views

    def decode(self, actions: Any, leading: tuple[int, ...]) -> Array:
        n_users = self.episodes.scenario.n_users
        choices = checked_choice(actions, (*leading, n_users), self._choices.count)
        return self._choices.requests(choices.reshape(-1, n_users), self._shown)

    def step(self, requests: Array, playing: Array) -> Step:
        episodes = self.episodes
        active = users_of(self._seen, episodes.scenario.n_users).active > 0
        has_task = active & playing[:, None]
        with episodes.simulator.undone_on_failure(self.broadcasts):
            out, rewards = self._play(requests, playing, has_task)
            update_broadcasts(episodes.constants, self._seen, requests, playing, self.broadcasts)
            views = self._show(out.observation)
        repaired = has_task & (requests[..., PLACE] != REJECTED) & (out.place == REJECTED)
        return Step(views, rewards, _info(out, repaired))

    def _play(self, requests: Array, playing: Array, has_task: Array) -> tuple[Outcome, Array]:
        """The slot's outcome, and each user's reward."""
        episodes = self.episodes
        if self.reward != "difference":
            before = ledgers_before(episodes)
            out = episodes.step(requests, playing)
            return out, rewards_of_users(self.reward, episodes, before, out)
        rewards = self._differences(episodes, requests, playing)
        if episodes.constants.has_backlog:
            charge_for_compute(episodes.constants, self.broadcasts, requests, has_task, rewards)
        return episodes.step(requests, playing), rewards

    def blank_info(self) -> dict[str, Array]:
        out = self.episodes.new_outcome()
        return zeros_like(_info(out, np.zeros(out.place.shape, bool)))

    def masks(self) -> Array:
        return self._masks.copy()

    def state(self) -> Array:
        return self._seen.copy()
