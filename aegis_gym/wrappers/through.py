"""A wrapper that shows the environment through an interface."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym

from aegis_gym.env import core_of
from aegis_gym.forms.slots.interfaces import Interface
from aegis_gym.scenario import Scenario


class Through(gym.Wrapper[Any, Any, Any, Any]):
    """Keeps `_interface` in step with the scenario, which a reset may change."""

    _interface: Any

    def _attach(self, interface_of: Callable[[Scenario], Interface]) -> None:
        self._interface_of, self._interface = interface_of, interface_of(core_of(self).scenario)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        core = core_of(self)
        if (coming := core.form_for(options).scenario) is not core.scenario:
            self._require_same_action(self._interface_of(coming))
        result = super().reset(seed=seed, options=options)
        if self._interface.scenario is not core.scenario:  # An inner wrapper may change it too.
            self._interface = self._require_same_action(self._interface_of(core.scenario))
        return result

    def _require_same_action(self, other: Interface) -> Interface:
        if other.action_space != self._interface.action_space:
            raise ValueError(
                "the new scenario's capacity.bandwidth_levels_hz or compute_levels_hz would change "
                f"the action space of {type(self).__name__}"
            )
        return other


class ThroughBoth(Through):
    """Changes the observation and the action."""

    def _attach(self, interface_of: Callable[[Scenario], Interface]) -> None:
        core = core_of(self)
        inner = (self.env.observation_space, self.env.action_space)
        if inner != (core.observation_space, core.action_space):
            raise ValueError(
                f"{type(self).__name__} needs the environment's own observation and action"
            )
        super()._attach(interface_of)
        self.observation_space = self._interface.observation_space
        self.action_space = self._interface.action_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = super().reset(seed=seed, options=options)
        return self._interface.observe(observation), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        allocation = self._interface.act(action, core_of(self).current_observation())
        observation, reward, terminated, truncated, info = self.env.step(allocation)
        return self._interface.observe(observation), reward, terminated, truncated, info
