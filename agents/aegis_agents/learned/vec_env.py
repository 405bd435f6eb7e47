"""Stable-Baselines3's `VecEnv` on the native batch."""

import time
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from aegis_gym.simulation.simulator import INFO_KEYS
from aegis_gym.support.compiling import Array
from aegis_gym.vector import AegisEdgeVectorEnv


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

    def __init__(self, num_envs: int, **kwargs: Any) -> None:
        self.batch = batch = AegisEdgeVectorEnv(
            num_envs, autoreset_mode=AutoresetMode.DISABLED, **kwargs
        )
        super().__init__(batch.num_envs, batch.single_observation_space, batch.single_action_space)
        self._started_s = time.monotonic()

    def reset(self) -> Array:
        observations, _ = self.batch.reset(seed=self._seeds)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, _, truncated, batch_info = self.batch.step(self._actions)
        rows = zip(*(batch_info[key] for key in INFO_KEYS), truncated.tolist(), strict=True)
        keys = (*INFO_KEYS, "TimeLimit.truncated")
        infos = [dict(zip(keys, row, strict=True)) for row in rows]
        if truncated.any():  # Episodes start together and have one length, so all have ended.
            elapsed_s, length = time.monotonic() - self._started_s, self.batch.scenario.n_slots
            for env, info in enumerate(infos):
                info["metrics"] = self.batch.simulator.metrics(env)
                info["episode"] = {"r": info["metrics"]["return"], "l": length, "t": elapsed_s}
                info["terminal_observation"] = observations[env]
            observations, _ = self.batch.reset()
        return observations, rewards.astype(np.float32), truncated, infos

    def get_images(self) -> list[Array | None]:
        return list(self.batch.render())
