"""The native vector environment behind `gym.make_vec`."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from aegis_gym.encoding.actions import action_space, checked_action
from aegis_gym.encoding.observations import observation_space
from aegis_gym.rendering import RENDER_FPS, Viewer
from aegis_gym.scenario import ScenarioLike, load_scenario
from aegis_gym.simulation.dynamics import Outcome
from aegis_gym.simulation.metrics import METRICS
from aegis_gym.simulation.simulator import INFO_KEYS, Simulator
from aegis_gym.support.compiling import Array


def _masked(values: dict[str, Any], mask: Array) -> dict[str, Any]:
    """Gymnasium's vector info: beside each key, `_key` says which environments have it."""
    return values | {f"_{key}": mask.copy() for key in values} if mask.any() else {}


def _only(values: dict[str, Array], mask: Array) -> dict[str, Any]:
    """Vector info from copies of `values` that are zero outside `mask`."""
    copies = {key: array.copy() for key, array in values.items()}
    for array in copies.values():
        array[~mask] = 0
    return _masked(copies, mask)


def _autoreset_mode(given: AutoresetMode | str) -> AutoresetMode:
    try:
        return AutoresetMode(given)
    except ValueError:
        names = ", ".join(repr(mode.value) for mode in AutoresetMode)
        raise ValueError(f"autoreset_mode must be one of {names}, got {given!r}") from None


class AegisEdgeVectorEnv(VectorEnv):
    """`num_envs` copies of AegisEdge-v0, stepped by the same kernels on all cores.

    After `reset(seed=s)`, sub-environment i equals the single environment under seed s + i.
    """

    metadata = {  # noqa: RUF012
        "render_modes": ["rgb_array", "ansi"],
        "render_fps": RENDER_FPS,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        num_threads: int | None = None,
        render_mode: str | None = None,
        **overrides: Any,
    ) -> None:
        self.scenario = load_scenario(scenario, **overrides)
        self.autoreset_mode = _autoreset_mode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.render_mode = render_mode
        self._viewer = Viewer(render_mode, self.metadata["render_modes"])
        self.simulator = Simulator(self.scenario, num_envs, num_threads, render_mode is not None)
        self.num_envs = self.simulator.num_envs
        self.single_observation_space = observation_space(self.scenario)
        self.single_action_space = action_space(self.scenario)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._started = False
        self._outcome: Outcome | None = None

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, got {mask!r}")
        if not (self._started or mask.all()):
            raise ResetNeeded("the first reset() must reset every environment")
        seeds = self._seeds(seed)
        envs = np.flatnonzero(mask).tolist()
        rngs = {env: seeding.np_random(seeds[env])[0] for env in envs if seeds[env] is not None}
        super().reset(seed=seeds[0])
        for env, rng in rngs.items():
            self.simulator.seed(env, rng)
        observations = self.simulator.blank_observations()
        self.simulator.reset(envs, observations)
        self.simulator.observe(np.flatnonzero(~mask).tolist(), observations)
        self._started = True
        return observations, {}

    def _seeds(self, seed: Any) -> list[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if isinstance(seed, Integral):
            return [int(seed) + env for env in range(self.num_envs)]
        if np.shape(seed) != (self.num_envs,):
            raise ValueError(f"seed must be a whole number or a list of {self.num_envs}")
        return [int(one) if isinstance(one, Integral) else one for one in seed]

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        simulator = self.simulator
        if not self._started:
            raise ResetNeeded("call reset() before step()")
        waiting = simulator.ended()
        if self.autoreset_mode is AutoresetMode.DISABLED and waiting.any():
            raise ResetNeeded(
                f"environments {np.flatnonzero(waiting).tolist()} have ended; "
                'call reset(options={"reset_mask": ...}) before the next step()'
            )
        shape = (self.num_envs, 2 * self.scenario.n_users)
        out = self._outcome = simulator.step(checked_action(actions, shape))
        truncated = simulator.ended() & ~waiting
        values = {key: getattr(out, key) for key in INFO_KEYS}
        if not truncated.any():
            info = _masked(values, ~waiting)
        elif self.autoreset_mode is AutoresetMode.SAME_STEP:
            final_obs = np.full(self.num_envs, None, dtype=object)
            for env in np.flatnonzero(truncated):
                final_obs[env] = out.observation[env].copy()
            final_info = _only(values, truncated) | self._metrics(truncated)
            info = _only(values, ~truncated)
            info |= _masked({"final_obs": final_obs, "final_info": final_info}, truncated)
            waiting = truncated
        else:
            info = _masked(values, ~waiting) | self._metrics(truncated)
        if waiting.any():
            simulator.reset(np.flatnonzero(waiting).tolist(), out.observation)
        return out.observation, out.reward, np.zeros(self.num_envs, bool), truncated, info

    def _metrics(self, ended: Array) -> dict[str, Any]:
        metrics = {key: np.zeros(self.num_envs) for key in METRICS}
        for env in np.flatnonzero(ended).tolist():
            for key, value in self.simulator.metrics(env).items():
                metrics[key][env] = value
        return _masked({"metrics": _masked(metrics, ended)}, ended)

    def render(self) -> tuple[Any, ...]:
        if not self._started:
            raise ResetNeeded("call reset() before render()")
        envs = range(self.num_envs)
        return tuple(self._viewer.render(self.simulator, env, self._outcome) for env in envs)
