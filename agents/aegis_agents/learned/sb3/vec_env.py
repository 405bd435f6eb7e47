"""Stable-Baselines3's `VecEnv` on the native batch."""

import time
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices

from aegis_gym.forms import EdgeSlots, forms_of
from aegis_gym.multiagent import vector_env
from aegis_gym.support.compiling import Array
from aegis_gym.vector import BatchEnv, batch_class


class BatchVecEnv(VecEnv):
    """A `VecEnv` with no separate environments inside: all share the attributes of `batch`."""

    batch: BatchEnv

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
        if method_name == "action_masks" and hasattr(self.batch, "action_masks"):
            masks = self.batch.action_masks().reshape(self.num_envs, -1)
            return list(masks[list(self._get_indices(indices))])
        raise AttributeError(
            f"cannot call {method_name}: a native batch has no separate environments; "
            "for that, use a DummyVecEnv of gym.make('AegisEdge-v0')"
        )

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        """True for `Monitor`, whose episode statistics this reports."""
        return self._for_each(wrapper_class is Monitor, indices)


def _native_batch(num_envs: int, env_id: str | None, per_user: bool, **options: Any) -> BatchEnv:
    if per_user and env_id is None:
        return vector_env(num_envs, **options)
    form = forms_of(EdgeSlots.env_id if env_id is None else env_id)[0]
    if per_user and not form.is_multi_agent:
        raise ValueError(f"on {env_id}, one agent decides for all users; leave out env_id")
    kind = batch_class(form)
    return kind(num_envs, **kind.keywords_for(form.env_id), **options)


class AegisVecEnv(BatchVecEnv):
    """Takes the arguments of the vector environment, and resets within the last step. If users
    decide alone, each user of each environment is one environment here."""

    def __init__(
        self, num_envs: int, env_id: str | None = None, per_user: bool = False, **kwargs: Any
    ) -> None:
        disabled = AutoresetMode.DISABLED
        self.batch = batch = _native_batch(
            num_envs, env_id, per_user, autoreset_mode=disabled, **kwargs
        )
        self._has_rows = batch.form.is_multi_agent
        self._rows = batch.scenario.n_users if self._has_rows else 1
        seen = (
            batch.form.agent_observation_space if self._has_rows else batch.single_observation_space
        )
        super().__init__(batch.num_envs * self._rows, seen, batch.form.agent_action_space)
        self._started_s = time.monotonic()
        self._returns = np.zeros(self.num_envs)

    def _by_row(self, values: Array) -> Array:
        return values.reshape(self.num_envs, *values.shape[2:]) if self._has_rows else values

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name in ("observation_space", "action_space"):
            return self._for_each(getattr(self, attr_name), indices)
        return super().get_attr(attr_name, indices)

    def reset(self) -> Array:
        if any(options != self._options[0] for options in self._options):
            raise ValueError("a native batch takes the same options for all its environments")
        seeds = self._seeds[: self.batch.num_envs]
        observations, _ = self.batch.reset(seed=seeds, options=self._options[0])
        self._reset_seeds()
        self._reset_options()
        self._returns[:] = 0
        return self._by_row(observations)

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        batch = self.batch
        episodes = batch.episodes
        actions = self._actions
        actions = np.reshape(actions, (batch.num_envs, -1)) if self._has_rows else actions
        observations, rewards, _, truncated, batch_info = batch.step(actions)
        observations = self._by_row(observations)
        rewards = self._by_row(rewards)
        ends = truncated.repeat(self._rows)
        keys = (*batch.form.info_keys, "TimeLimit.truncated")
        columns = (self._by_row(batch_info[key]) for key in batch.form.info_keys)
        infos = [
            dict(zip(keys, row, strict=True)) for row in zip(*columns, ends.tolist(), strict=True)
        ]
        self._returns += rewards
        for env in np.flatnonzero(truncated).tolist():
            metrics = episodes.metrics(env)
            length = int(batch.steps_taken[env])
            for row in range(env * self._rows, (env + 1) * self._rows):
                info = infos[row]
                earned = self._returns[row] if self._has_rows else metrics["return"]
                if episodes.ended()[env]:
                    info["metrics"] = metrics
                info["episode"] = {
                    "r": earned,
                    "l": length,
                    "t": time.monotonic() - self._started_s,
                }
                info["terminal_observation"] = observations[row]
        if truncated.any():
            observations = self._by_row(batch.reset(options={"reset_mask": truncated})[0])
            self._returns[ends] = 0
        return observations, rewards.astype(np.float32), ends, infos

    def get_images(self) -> list[Array | None]:
        return [image for image in self.batch.render() for _row in range(self._rows)]
