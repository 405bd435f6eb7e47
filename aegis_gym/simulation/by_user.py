"""The same episodes, for users who each see their own view and all ask at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from aegis_gym.encoding.observations import users_of
from aegis_gym.encoding.users import broadcast as told
from aegis_gym.encoding.users.choices import UserChoices
from aegis_gym.model.constants import REJECTED, Constants
from aegis_gym.model.requests import PLACE, request_of
from aegis_gym.model.rules import server_of
from aegis_gym.simulation.differences import DifferenceRewards
from aegis_gym.simulation.payoffs import rewards_of_users, state_before
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.support.compiling import Array, lean_kernel

REWARDS = ("difference", "own", "team", "marginal")


class UserOutcome(NamedTuple):
    """Each starts with the axes (environments, users)."""

    observation: Array
    reward: Array
    cost: Array
    repaired: Array


@lean_kernel
def _charge_for_compute(
    constants: Constants, broadcasts: Array, requests: Array, has_task: Array, rewards: Array
) -> None:
    """The posted price stands for the harm that a backlog does to the next slot."""
    for env in range(len(rewards)):
        for user in range(constants.n_users):
            option = request_of(requests[env], user)
            prices = 0.0, broadcasts[env, server_of(option.place), told.COMPUTE_PRICE]
            cost = told.posted_cost(constants, prices, 0.0, option.compute_hz)
            rewards[env, user] -= has_task[env, user] * cost


class UserSimulator(Simulator):
    """Its steps take a choice for each user. `reward` is one of `REWARDS`, and `cost_weight` is
    that of `DifferenceRewards`."""

    _NOT_COPIED = (*Simulator._NOT_COPIED, "_differences")

    def __init__(
        self,
        choices: UserChoices,
        num_envs: int,
        num_threads: int | None,
        keep_positions: bool = False,
        reward: str = "difference",
        cost_weight: float = 0.0,
    ) -> None:
        self.choices, self.reward, self._cost_weight = choices, reward, cost_weight
        info_keys = UserOutcome._fields[2:]
        super().__init__(choices.scenario, num_envs, num_threads, keep_positions, info_keys)
        self.broadcasts = told.blank_broadcasts(self.num_envs, self.scenario.servers.count)
        self.seen = self._shown = self._masks = np.empty(0)
        """What the slot form shows now, and each user's servers and open choices."""

    def _bind(self) -> None:
        super()._bind()
        sizes = self.scenario.n_users, self.scenario.servers.count
        self._differences = DifferenceRewards(*sizes, self._cost_weight)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """joblib hands over read-only arrays."""
        own = ("broadcasts", "seen", "_shown")
        super().__setstate__(state | {name: np.array(state[name]) for name in own})

    def restart(self, envs: Sequence[int]) -> None:
        super().restart(envs)
        self.broadcasts[np.asarray(envs, np.int64)] = 0

    def _views(self, seen: Array) -> Array:
        self.seen, threads = seen, self._threads_now
        views, self._shown, self._masks = self.choices.describe(seen, self.broadcasts, threads)
        return views

    def observe(self) -> Array:
        return self._views(super().observe())

    def masks(self) -> Array:
        return self._masks.copy()

    def step(self, choices: Array, playing: Array | None = None) -> UserOutcome:
        playing = ~self.ended() if playing is None else playing & ~self.ended()
        with self._undone_if_a_part_fails():
            return self._step(self.choices.requests(choices, self._shown), playing)

    def _step(self, requests: Array, playing: Array) -> UserOutcome:
        has_task = (users_of(self.seen, self.scenario.n_users).active > 0) & playing[:, None]
        if self.reward == "difference":
            rewards = self._differences(self, requests) * has_task
            if self.constants.has_backlog:
                _charge_for_compute(self.constants, self.broadcasts, requests, has_task, rewards)
            out = super().step(requests, playing)
        else:
            before = state_before(self)
            out = super().step(requests, playing)
            rewards = rewards_of_users(self.reward, self, before, out)
        told.update_broadcasts(self.constants, self.seen, requests, playing, self.broadcasts)
        repaired = has_task & (requests[..., PLACE] != REJECTED) & (out.place == REJECTED)
        return UserOutcome(self._views(out.observation), rewards, out.risk.copy(), repaired)

    def _changing_arrays(self) -> list[Array]:
        return [*super()._changing_arrays(), self.broadcasts]

    def step_alone(self, choices: Array) -> tuple[Array, Any, dict[str, Any]]:
        out = self.step(choices)
        return out.observation[0], out.reward[0], {"cost": out.cost[0], "repaired": out.repaired[0]}
