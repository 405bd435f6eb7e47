"""All of a single environment that does not depend on what one step is."""

from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
from gymnasium.error import ResetNeeded

from aegis_gym.env.configured import Configured, Covers
from aegis_gym.forms import Form
from aegis_gym.rendering import RENDER_FPS, RENDER_MODES, Viewer
from aegis_gym.scenario import ScenarioLike
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.support.compiling import Array
from aegis_gym.world.arrays import World, public_world


class SingleEnv(Configured, gym.Env[Array, Any]):
    metadata = {"render_modes": list(RENDER_MODES), "render_fps": RENDER_FPS}  # noqa: RUF012

    def __init__(
        self,
        form: type[Form],
        scenario: ScenarioLike,
        render_mode: str | None,
        covers: Covers,
        overrides: Mapping[str, Any],
    ) -> None:
        self._configure(form, scenario, covers, overrides)
        self.render_mode = render_mode
        self.observation_space, self.action_space = self._covered_space, self.form.action_space
        self._viewer = Viewer(render_mode)
        self.simulator = self._new_simulator(self.form)
        self._seeded_from: object = None

    def _new_simulator(self, form: Form) -> Simulator:
        return form.simulator(num_envs=1, num_threads=1, keep_positions=True)

    @property
    def world(self) -> World:
        """The episode's tasks, channels and load, read-only. For analysis, never for a policy."""
        self._require_reset("reading the world")
        simulator, with_servers = self.simulator, self.form.preset is not None
        return public_world(simulator.world(0), with_servers, simulator.world_supply.positions_m[0])

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """`options={"scenario": ...}` changes the scenario, for this episode and those after it."""
        super().reset(seed=seed)
        self._apply_options(options)
        if self.np_random is not self._seeded_from:
            self.simulator.seed(0, self.np_random)
        self.simulator.reset([0])
        self._seeded_from, observation = self.np_random, self.simulator.observe()[0]
        if self.render_mode == "human":
            self.render()
        return observation, {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        simulator = self.simulator
        slot, n_slots = simulator.state.slot, simulator.scenario.n_slots
        if slot.item() == n_slots:
            self._require_reset("step()")
            raise ResetNeeded("the episode has ended; call reset() before the next step()")
        observation, reward, info = simulator.step_alone(self.form.decode(action, ()))
        if truncated := slot.item() == n_slots:
            info["metrics"] = simulator.metrics(0)
        if self.render_mode == "human":
            self.render()
        return observation, reward, False, truncated, info

    def current_observation(self) -> Array:
        """The latest observation again, whatever wrappers have made of it."""
        self._require_reset("asking for an observation or taking a step")
        return self.simulator.observe()[0]

    def render(self) -> Any:
        self._require_reset("render()")
        return self._viewer.render(self.simulator, 0)

    def close(self) -> None:
        self._viewer.close()

    def _call_with_self(self, function: Callable[["SingleEnv"], Any]) -> Any:
        """Lets the evaluation inspect an environment that lives in another process."""
        return function(self)

    def _require_reset(self, doing: str) -> None:
        if self._seeded_from is None:
            raise ResetNeeded(f"call reset() before {doing}")
