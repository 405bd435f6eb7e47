"""Stable-Baselines3's `VecEnv` on the native batch."""

import time
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import load_env_creator
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices

from aegis_gym.forms import EdgeSlots, forms_of
from aegis_gym.support.compiling import Array
from aegis_gym.vector import AegisEdgeVectorEnv, TasksVectorEnv


class BatchVecEnv(VecEnv):
    """A `VecEnv` with no separate environments inside: all share the attributes of `batch`."""

    batch: AegisEdgeVectorEnv

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def close(self) -> None:
        self.batch.close()

    def _for_each(self, value: Any, indices: VecEnvIndices) -> list[Any]:
        return [value for _ in self._get_indices(indices)]

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        own = f"single_{attr_name}" if hasattr(self.batch, f"single_{attr_name}") else attr_name
        return self._for_each(getattr(self.batch, own), indices)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(f"cannot set {attr_name}: the batch's scenario is frozen")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name == "action_masks" and isinstance(self.batch, TasksVectorEnv):
            return list(self.batch.action_masks()[list(self._get_indices(indices))])
        raise AttributeError(
            f"cannot call {method_name}: a native batch has no separate environments; "
            "for that, use a DummyVecEnv of gym.make('AegisEdge-v0')"
        )

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        """True for `Monitor`, whose episode statistics this reports."""
        return self._for_each(wrapper_class is Monitor, indices)


class AegisVecEnv(BatchVecEnv):
    """Takes the arguments of the vector environment, and resets within the last step."""

    def __init__(self, num_envs: int, env_id: str = EdgeSlots.env_id, **kwargs: Any) -> None:
        batch_class: Any = load_env_creator(
            str(gym.spec(forms_of(env_id)[0].env_id).vector_entry_point)
        )
        batch: Any = batch_class(num_envs, autoreset_mode=AutoresetMode.DISABLED, **kwargs)
        self.batch = batch
        super().__init__(batch.num_envs, batch.single_observation_space, batch.single_action_space)
        self._started_s = time.monotonic()

    def reset(self) -> Array:
        if any(options != self._options[0] for options in self._options):
            raise ValueError("a native batch takes the same options for all its environments")
        observations, _ = self.batch.reset(seed=self._seeds, options=self._options[0])
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        batch, simulator = self.batch, self.batch.simulator
        observations, rewards, _, truncated, batch_info = batch.step(self._actions)
        rows = zip(
            *(batch_info[key] for key in simulator.info_keys), truncated.tolist(), strict=True
        )
        keys = (*simulator.info_keys, "TimeLimit.truncated")
        infos = [dict(zip(keys, row, strict=True)) for row in rows]
        for env in np.flatnonzero(truncated).tolist():
            info, metrics = infos[env], simulator.metrics(env)
            if simulator.ended()[env]:
                info["metrics"] = metrics
            elapsed_s, length = time.monotonic() - self._started_s, int(batch.steps_taken[env])
            info["episode"] = {"r": metrics["return"], "l": length, "t": elapsed_s}
            info["terminal_observation"] = observations[env]
        if truncated.any():
            observations, _ = batch.reset(options={"reset_mask": truncated})
        return observations, rewards.astype(np.float32), truncated, infos

    def get_images(self) -> list[Array | None]:
        return list(self.batch.render())
