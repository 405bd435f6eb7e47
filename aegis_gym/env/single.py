"""A single Gymnasium environment, over any form."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
from gymnasium.error import ResetNeeded

from aegis_gym.env.configured import Configured, Covers
from aegis_gym.episodes import Episodes
from aegis_gym.rendering import RENDER_FPS, RENDER_MODES, Viewer
from aegis_gym.scenario import Scenario, ScenarioLike
from aegis_gym.support.compiling import Array
from aegis_gym.systems import SystemLike
from aegis_gym.world.arrays import World, public_world


class SingleEnv(Configured, gym.Env[Array, Any]):
    metadata = {"render_modes": list(RENDER_MODES), "render_fps": RENDER_FPS}  # noqa: RUF012

    def __init__(
        self,
        scenario: ScenarioLike = None,
        render_mode: str | None = None,
        *,
        covers: Covers = None,
        system: SystemLike | None = None,
        **overrides: Any,
    ) -> None:
        self._configure(scenario, covers, overrides)
        self.render_mode = render_mode
        self.observation_space = self._covered_space
        self.action_space = self.form.action_space
        self._viewer = Viewer(render_mode)
        self._seeded_from: object = None
        self._start(system)

    def _new_episodes(self, scenario: Scenario) -> Episodes:
        return Episodes(scenario, num_envs=1, num_threads=1, keep_positions=True)

    @property
    def world(self) -> World:
        """The episode's tasks, channels and load, read-only. For analysis, never for a policy."""
        if self.is_measured:
            raise ValueError(
                "env.unwrapped.world does not exist on a real system, since nobody knows its "
                "coming slots"
            )
        self._require_reset("reading the world")
        with_servers = self.form.preset is not None or self.scenario.has_offloading
        positions_m = self.episodes.world_supply.positions_m[0]
        return public_world(self.episodes.world(0), with_servers, positions_m)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """`options={"scenario": ...}` changes the scenario, for this episode and those after it."""
        super().reset(seed=seed)
        self._apply_options(options)
        if self.np_random is not self._seeded_from:
            self.episodes.seed(0, self.np_random, seed)
        self.stepper.reset([0])
        observation = self.stepper.observe()[0]
        self._seeded_from = self.np_random
        if self.render_mode == "human":
            self.render()
        return observation, {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        stepper = self.stepper
        episodes = stepper.episodes
        slot = episodes.ledgers.slot
        n_slots = episodes.scenario.n_slots
        if slot.item() == n_slots:
            self._require_reset("step()")
            raise ResetNeeded("the episode has ended; call reset() before the next step()")
        observation, reward, info = stepper.step_single(stepper.decode(action, ()))
        if truncated := slot.item() == n_slots:
            info["metrics"] = episodes.metrics(0)
        if self.render_mode == "human":
            self.render()
        return observation, reward, False, truncated, info

    def current_observation(self) -> Array:
        """The latest observation again, whatever wrappers have made of it."""
        self._require_reset("asking for an observation or taking a step")
        return self.stepper.observe()[0]

    def render(self) -> Any:
        self._require_reset("render()")
        return self._viewer.render(self.episodes, 0)

    def close(self) -> None:
        self._viewer.close()
        self._close_system()

    def _call_with_self(self, function: Callable[["SingleEnv"], Any]) -> Any:
        """Lets the evaluation inspect an environment that lives in another process."""
        return function(self)

    def _require_reset(self, doing: str) -> None:
        if self._seeded_from is None:
            raise ResetNeeded(f"call reset() before {doing}")


class MaskedEnv(SingleEnv):
    """For a form that `has_masks`. Libraries test for this method, so other forms must lack it."""

    def action_masks(self) -> Array:
        """Which actions are within budget and still fit. A rejection always is.

        Returns:
            An array of booleans. For one agent it is flat, which is what MaskablePPO takes.
        """
        self._require_reset("asking for an observation or taking a step")
        return self.stepper.masks()[0]


class MultiAgentEnv(MaskedEnv):
    """For a form that `is_multi_agent`. It has no Gymnasium id: users meet it through PettingZoo,
    and the evaluation runs their agents on it."""

    @property
    def rows(self) -> int:
        return self.scenario.n_users

    @property
    def row_action_space(self) -> gym.Space[Any]:
        return self.form.agent_action_space

    def state(self) -> Array:
        """The slot form's observation."""
        self._require_reset("state()")
        return self.stepper.state()[0]
