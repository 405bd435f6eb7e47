"""AegisEdge-v0: the single Gymnasium environment."""

from typing import Any

import gymnasium as gym
from gymnasium.error import ResetNeeded

from aegis_gym.encoding.actions import action_space, checked_action
from aegis_gym.encoding.observations import observation_space
from aegis_gym.rendering import RENDER_FPS, RENDER_MODES, Viewer
from aegis_gym.scenario import ScenarioLike, load_scenario
from aegis_gym.simulation.dynamics import Outcome
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.support.compiling import Array
from aegis_gym.world.draw import World, read_only


class AegisEdgeEnv(gym.Env[Array, Array]):
    """Share bandwidth and compute among mobile users with deadlines and risk budgets.

    `scenario` is a `Scenario`, a nested dict, a file or a preset's name; other keywords override
    its fields. docs/environment.md describes the spaces, the reward and the info.
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": RENDER_FPS}  # noqa: RUF012

    def __init__(
        self, scenario: ScenarioLike = None, render_mode: str | None = None, **overrides: Any
    ) -> None:
        self.scenario = load_scenario(scenario, **overrides)
        self.render_mode = render_mode
        self.observation_space = observation_space(self.scenario)
        self.action_space = action_space(self.scenario)
        self._action_shape = (2 * self.scenario.n_users,)
        self._viewer = Viewer(render_mode)
        self.simulator = Simulator(self.scenario, keep_positions=True)
        self._seeded_from: object = None
        self._outcome: Outcome | None = None

    @property
    def world(self) -> World:
        """The episode's tasks, channels and load, read-only. For analysis, never for a policy."""
        self._require_reset("reading the world")
        return read_only(self.simulator.world(0))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        if self.np_random is not self._seeded_from:
            self.simulator.seed(0, self.np_random)
        observations = self.simulator.blank_observations()
        self.simulator.reset([0], observations)
        self._seeded_from, self._outcome = self.np_random, None
        if self.render_mode == "human":
            self.render()
        return observations[0], {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        simulator = self.simulator
        slots_left = self.scenario.n_slots - simulator.state.slot.item()
        if slots_left == 0:
            self._require_reset("step()")
            raise ResetNeeded("the episode has ended; call reset() before the next step()")
        out = self._outcome = simulator.step(checked_action(action, self._action_shape)[None])
        info = {
            "bandwidth_hz": out.bandwidth_hz[0],
            "compute_hz": out.compute_hz[0],
            "on_time": out.on_time[0],
            "risk": out.risk[0],
            "budget": out.budget[0],
            "cost": out.cost.item(),
            "repairs": out.repairs.item(),
        }
        if slots_left == 1:
            info["metrics"] = simulator.metrics(0)
        if self.render_mode == "human":
            self.render()
        return out.observation[0], out.reward.item(), False, slots_left == 1, info

    def current_observation(self) -> Array:
        """The latest observation again, whatever wrappers have made of it."""
        self._require_reset("asking for an observation or taking a step")
        observations = self.simulator.blank_observations()
        self.simulator.observe([0], observations)
        return observations[0]

    def render(self) -> Any:
        self._require_reset("render()")
        return self._viewer.render(self.simulator, 0, self._outcome)

    def close(self) -> None:
        self._viewer.close()

    def _require_reset(self, doing: str) -> None:
        if self._seeded_from is None:
            raise ResetNeeded(f"call reset() before {doing}")


def core_of(env: gym.Env[Any, Any]) -> AegisEdgeEnv:
    if not isinstance(env.unwrapped, AegisEdgeEnv):
        raise ValueError(f"expected a single AegisEdge-v0 environment, got {env}")
    return env.unwrapped
