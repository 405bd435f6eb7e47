"""Stable-Baselines3's `VecEnv` on the native batch."""

import time
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices

from aegis_gym.forms import EdgeSlots, forms_of
from aegis_gym.multiagent import vector_env
from aegis_gym.support.compiling import Array
from aegis_gym.vector import BatchEnv, batch_class
from aegis_gym.wrappers import UsersAsEnvs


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
        self._envs: VectorEnv = UsersAsEnvs(batch) if self._has_rows else batch
        self._rows = self._envs.num_envs // batch.num_envs
        seen = self._envs.single_observation_space
        super().__init__(self._envs.num_envs, seen, batch.form.agent_action_space)
        self._started_s = time.monotonic()
        self._returns = np.zeros(self.num_envs)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """The seed of each row's next episode. The users of one cell share theirs."""
        of_cells = super().seed(seed)[: self.batch.num_envs]
        self._seeds = [own for own in of_cells for _row in range(self._rows)]
        return self._seeds

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name in ("observation_space", "action_space"):
            return self._for_each(getattr(self, attr_name), indices)
        return super().get_attr(attr_name, indices)

    def reset(self) -> Array:
        if any(options != self._options[0] for options in self._options):
            raise ValueError("a native batch takes the same options for all its environments")
        seeds: Any = self._seeds
        observations, _ = self._envs.reset(seed=seeds, options=self._options[0])
        self._reset_seeds()
        self._reset_options()
        self._returns[:] = 0
        return observations

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        batch = self.batch
        episodes = batch.episodes
        observations, rewards, _, ends, batch_info = self._envs.step(self._actions)
        keys = (*batch.form.info_keys, "TimeLimit.truncated")
        columns = (batch_info[key] for key in batch.form.info_keys)
        infos = [
            dict(zip(keys, row, strict=True)) for row in zip(*columns, ends.tolist(), strict=True)
        ]
        self._returns += rewards
        for env in np.flatnonzero(ends[:: self._rows]).tolist():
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
        if ends.any():
            observations, _ = self._envs.reset(options={"reset_mask": ends})
            self._returns[ends] = 0
        return observations, rewards.astype(np.float32), ends, infos

    def get_images(self) -> list[Array | None]:
        return [image for image in self.batch.render() for _row in range(self._rows)]
