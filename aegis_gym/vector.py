"""The native vector environments behind `gym.make_vec`."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import MultiDiscrete
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from aegis_gym.env.configured import Configured, Covers
from aegis_gym.episodes import Episodes
from aegis_gym.forms import DiscreteTasks, EdgeSlots, Form, OffloadSlots, OffloadTasks
from aegis_gym.rendering import RENDER_FPS, Viewer
from aegis_gym.scenario import Scenario, ScenarioLike
from aegis_gym.scenario.limits import MAX_ENVS, checked_count
from aegis_gym.simulation.metrics import METRICS
from aegis_gym.support.compiling import Array
from aegis_gym.systems import SystemLike


def _masked(values: dict[str, Any], mask: Array) -> dict[str, Any]:
    """Gymnasium's vector info: beside each key, `_key` says which environments have it."""
    return values | {f"_{key}": mask.copy() for key in values} if np.count_nonzero(mask) else {}


def _only(values: dict[str, Array], mask: Array) -> dict[str, Any]:
    """Vector info from copies of `values` that are zero outside `mask`."""
    copies = {key: array.copy() for key, array in values.items()}
    for array in copies.values():
        array[~mask] = 0
    return _masked(copies, mask)


def _rows_where(values: Array, mask: Array) -> Array:
    """An array of objects, as Gymnasium's `final_obs` is: a row of `values`, or else None."""
    rows = np.full(len(values), None, dtype=object)
    for env in np.flatnonzero(mask):
        rows[env] = values[env]
    return rows


def _autoreset_mode(given: AutoresetMode | str) -> AutoresetMode:
    try:
        return AutoresetMode(given)
    except ValueError:
        names = ", ".join(repr(mode.value) for mode in AutoresetMode)
        raise ValueError(f"autoreset_mode must be one of {names}, got {given!r}") from None


class BatchEnv(Configured, VectorEnv):
    """`num_envs` copies of any form's environment, stepped by the same kernels on all cores.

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
        *,
        covers: Covers = None,
        max_episode_steps: int | None = None,
        system: SystemLike | None = None,
        **overrides: Any,
    ) -> None:
        self._configure(scenario, covers, overrides)
        self.autoreset_mode = _autoreset_mode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.render_mode = render_mode
        self._num_threads = num_threads
        self._viewer = Viewer(render_mode, self.metadata["render_modes"])
        self.num_envs = checked_count("num_envs", num_envs, MAX_ENVS)
        if system is not None and self.num_envs > 1:
            raise ValueError(
                f"a system is one physical thing, so it cannot be {self.num_envs} environments; "
                "give num_envs=1, or use gym.make"
            )
        if max_episode_steps not in (None, -1):
            self._step_limit = checked_count("max_episode_steps", max_episode_steps, 10**12)
        self.single_observation_space = self._covered_space
        self.single_action_space = self.form.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._started = False
        self.steps_taken = np.zeros(self.num_envs, np.int64)
        self._start(system)

    def _new_episodes(self, scenario: Scenario) -> Episodes:
        return Episodes(scenario, self.num_envs, self._num_threads, self.render_mode is not None)

    @property
    def np_random(self) -> np.random.Generator:
        return super().np_random

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        """The coming worlds of every sub-environment follow from `rng`."""
        self._np_random = rng
        self._np_random_seed = -1
        for env in range(self.num_envs):
            self.episodes.seed(env, rng)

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
        if not mask.all() and (options or {}).get("scenario") is not None:
            raise ValueError(
                "a native batch has one scenario, so a new one must reset every environment; "
                'for one each, use vectorization_mode="sync"'
            )
        seeds = self._seeds(seed)
        envs = np.flatnonzero(mask).tolist()
        rngs = {env: seeding.np_random(seeds[env])[0] for env in envs if seeds[env] is not None}
        self._apply_options(options, "reset_mask")
        super().reset(seed=seeds[0])
        for env, rng in rngs.items():
            self.episodes.seed(env, rng, seeds[env])
        observations = self._begin(mask)
        self._started = True
        return observations, {}

    def _require_reset(self, doing: str) -> None:
        if not self._started:
            raise ResetNeeded(f"call reset() before {doing}")

    def _begin(self, mask: Array) -> Array:
        self.stepper.reset(np.flatnonzero(mask).tolist())
        self.steps_taken = self.steps_taken * ~mask
        return self.stepper.observe()

    def _over(self) -> Array:
        ended = self.episodes.ended()
        return ended | (self.steps_taken >= self._step_limit) if self._step_limit else ended

    def _seeds(self, seed: Any) -> list[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if isinstance(seed, Integral):
            return [int(seed) + env for env in range(self.num_envs)]
        if np.shape(seed) != (self.num_envs,):
            raise ValueError(f"seed must be a whole number or a list of {self.num_envs}")
        return [int(own) if isinstance(own, Integral) else own for own in seed]

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        self._require_reset("step()")
        waiting = self._over()
        if self.autoreset_mode is AutoresetMode.DISABLED and waiting.any():
            raise ResetNeeded(
                f"environments {np.flatnonzero(waiting).tolist()} have ended; "
                'call reset(options={"reset_mask": ...}) before the next step()'
            )
        playing = ~waiting
        self.episodes.draw_ahead()
        requests = self.stepper.decode(actions, (self.num_envs,))
        observations, rewards, values = self.stepper.step(requests, playing)
        self.steps_taken = self.steps_taken + playing
        truncated = self._over() & playing
        if not truncated.any():
            info = _masked(values, playing)
        elif self.autoreset_mode is AutoresetMode.SAME_STEP:
            final: dict[str, Any] = {"final_obs": _rows_where(observations, truncated)}
            final["final_info"] = _only(values, truncated) | self._metrics(truncated)
            if self.form.is_multi_agent:
                final["final_state"] = _rows_where(self.stepper.state(), truncated)
            info = _only(values, ~truncated) | _masked(final, truncated)
            waiting = truncated
        else:
            info = _masked(values, playing) | self._metrics(truncated)
        if waiting.any():
            observations = self._begin(waiting)
        return observations, rewards, np.zeros(self.num_envs, bool), truncated, info

    def _metrics(self, truncated: Array) -> dict[str, Any]:
        """An episode that `max_episode_steps` cut short has none."""
        ended = truncated & self.episodes.ended()
        table = np.zeros((len(METRICS), self.num_envs))
        table[:, ended] = self.episodes.metric_rows(np.flatnonzero(ended).tolist()).T
        return _masked({"metrics": _masked(dict(zip(METRICS, table, strict=True)), ended)}, ended)

    def close_extras(self, **_options: Any) -> None:
        self.episodes.world_supply.pause()
        self._close_system()

    def render(self) -> tuple[Any, ...]:
        self._require_reset("render()")
        return tuple(self._viewer.render(self.episodes, env) for env in range(self.num_envs))


class MaskedBatchEnv(BatchEnv):
    """For a form that `has_masks`."""

    def action_masks(self) -> Array:
        """A row for each environment, as the single one gives it."""
        self._require_reset("action_masks()")
        return self.stepper.masks()


class MultiAgentBatchEnv(MaskedBatchEnv):
    """Observations, actions, rewards and info start with the axes (environments, users). An episode
    ends for all its users at once, so the two flags have one entry for each environment."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        if isinstance(self.single_action_space, MultiDiscrete):  # Gymnasium batches it as a box.
            counts = np.tile(self.single_action_space.nvec, (self.num_envs, 1))
            self.action_space = MultiDiscrete(counts)

    def state(self) -> Array:
        """The slot form's observation of each environment, for a central critic."""
        self._require_reset("state()")
        return self.stepper.state()


# Stored specs name these four classes.


class AegisEdgeVectorEnv(BatchEnv):
    _env_id = EdgeSlots.env_id


class AegisEdgeTasksVectorEnv(MaskedBatchEnv):
    _env_id = DiscreteTasks.env_id


class AegisOffloadVectorEnv(BatchEnv):
    _env_id = OffloadSlots.env_id


class AegisOffloadTasksVectorEnv(MaskedBatchEnv):
    _env_id = OffloadTasks.env_id


def batch_class(form: type[Form]) -> type[BatchEnv]:
    """The id's own class if it has one, and otherwise the one with the methods of the form."""
    for named in (
        AegisEdgeVectorEnv,
        AegisEdgeTasksVectorEnv,
        AegisOffloadVectorEnv,
        AegisOffloadTasksVectorEnv,
    ):
        if named._env_id == form.env_id:
            return named
    if form.is_multi_agent:
        return MultiAgentBatchEnv
    return MaskedBatchEnv if form.has_masks else BatchEnv
