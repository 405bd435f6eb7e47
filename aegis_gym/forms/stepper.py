"""The `Stepper`: a form at work on a batch of episodes, with all of the form's own state."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from aegis_gym.episodes import Episodes
from aegis_gym.support.compiling import Array
from aegis_gym.support.rebinding import Rebinding


class Step(NamedTuple):
    """Each array starts with the axis of environments."""

    observation: Array
    reward: Array
    info: dict[str, Array]


class Stepper(Rebinding, ABC):
    """An environment calls `reset` and `observe`, and then `decode` and `step` for each action."""

    def __init__(self, episodes: Episodes) -> None:
        self.episodes = episodes

    def reset(self, envs: Sequence[int]) -> None:
        """Begin new episodes in `envs`. `observe` must follow."""
        self.episodes.reset(envs)

    @abstractmethod
    def observe(self) -> Array:
        """What each environment shows now, in a new array. No episode moves on."""

    @abstractmethod
    def decode(self, actions: Any, leading: tuple[int, ...]) -> Array:
        """The requests in the agent's actions, or a `ValueError`.

        `leading` is () for one environment's action, and (environments,) for a batch. The result
        is (environments, tasks, 4), with an `Option` at a real place for each task that this step
        decides: one for each user, or just one if the form steps by task. The next call may write
        over it.
        """

    @abstractmethod
    def step(self, requests: Array, playing: Array) -> Step:
        """Play the result of `decode` where `playing`, into new arrays. Elsewhere the reward and
        the info are 0. No episode that has ended may be `playing`."""

    def step_single(self, requests: Array) -> tuple[Array, Any, dict[str, Any]]:
        """`step` for a batch of one, without the axis of environments. A form may do it faster."""
        observations, rewards, info = self.step(requests, self.episodes.everyone)
        reward = rewards[0] if rewards.ndim > 1 else rewards.item()
        return observations[0], reward, {key: values[0] for key, values in info.items()}

    @abstractmethod
    def blank_info(self) -> dict[str, Array]:
        """A step's info, with zeros."""

    def masks(self) -> Array:
        """For each environment, which actions are open. Only a form that `has_masks` has them."""
        raise ValueError("this form has no action masks")

    def state(self) -> Array:
        """The slot's observation in each environment, in a new array."""
        return self.episodes.observe()

    def warm_up(self, action: Any) -> None:
        """Compile all that a step needs, but play nothing. `action` is any of one environment."""
        self.observe()
        self.step(self.decode(action, ()), ~self.episodes.everyone)

    def next_step_ends_slot(self, env: int) -> bool:
        return True


class WholeSlotStepper(Stepper):
    """For one agent that decides a slot in each step, and earns the slot's reward. A form adds
    `show` and `decode`. `info_keys` are fields of the slot's `Outcome`."""

    def __init__(self, episodes: Episodes, info_keys: tuple[str, ...]) -> None:
        super().__init__(episodes)
        self.info_keys = info_keys

    @abstractmethod
    def show(self, observations: Array) -> Array:
        """What the agent sees, given the observations of the slots that now begin."""

    def observe(self) -> Array:
        return self.show(self.episodes.observe())

    def step(self, requests: Array, playing: Array) -> Step:
        out = self.episodes.step(requests, playing)
        return Step(self.show(out.observation), out.reward, fields_of(out, self.info_keys))

    def blank_info(self) -> dict[str, Array]:
        return zeros_like(fields_of(self.episodes.new_outcome(), self.info_keys))


def fields_of(outcome: Any, keys: tuple[str, ...]) -> dict[str, Array]:
    return {key: getattr(outcome, key) for key in keys}


def zeros_like(info: dict[str, Array]) -> dict[str, Array]:
    return {key: np.zeros_like(values) for key, values in info.items()}
