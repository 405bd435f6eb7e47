"""Wrappers that change the form of the observation or the action."""

from typing import Any

import gymnasium as gym
from gymnasium.utils import RecordConstructorArgs

from aegis_gym.env import core_of
from aegis_gym.forms.slots.interfaces import LevelChoices, NamedFields, named_space
from aegis_gym.support.compiling import Array
from aegis_gym.wrappers.through import Through


class NamedObservation(gym.ObservationWrapper[Any, Any, Any], RecordConstructorArgs):
    """Make the observation a `Dict`, with one key for each field.

    The values are scaled as in the flat observation.

    Args:
        env: A single AegisEdge-v0 environment.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        core = core_of(env)
        if env.observation_space != core.observation_space:
            raise ValueError("NamedObservation needs the environment's own flat observation")
        self._interface = NamedFields(core.scenario)
        assert isinstance(env.observation_space, gym.spaces.Box)
        self.observation_space = named_space(env.observation_space)

    def observation(self, observation: Array) -> dict[str, Array]:
        return self._interface.observe(observation)


class LevelActions(Through, gym.ActionWrapper[Any, Any, Any], RecordConstructorArgs):
    """Make the action `MultiDiscrete`, with one choice for each user.

    Choice 0 rejects. Choice 1 + i * (compute levels) + j takes bandwidth level i and compute level
    j, where both count from 0.

    Args:
        env: A single AegisEdge-v0 environment.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._attach(LevelChoices)
        self.action_space = self._interface.action_space

    def action(self, action: Array) -> Array:
        return self._interface.act(action, core_of(self).current_observation())

    def action_masks(self) -> Array:
        """Which choices are open. An idle user has none, and the budget closes others.

        Returns:
            A flat array of booleans, in the form that MaskablePPO takes.
        """
        return self._interface.masks(core_of(self).current_observation())
