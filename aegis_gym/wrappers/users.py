"""A batch of users who decide alone, for code that expects one agent in each environment."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from aegis_gym.support.compiling import Array
from aegis_gym.vector import MultiAgentBatchEnv


class UsersAsEnvs(VectorWrapper):
    """Show each user of `multiagent.vector_env` as one environment of an ordinary vector env.

    Row `cell * n_users + user` is that user in that cell. Gymnasium's vector wrappers then work,
    and treat each user on its own. What belongs to a whole cell is repeated for each of its users:
    the two flags, the metrics and the state.

    Args:
        env: The result of `multiagent.vector_env`.

    Example:
        ```python
        envs = RecordEpisodeStatistics(UsersAsEnvs(vector_env(4, "offload")))
        ```
    """

    def __init__(self, env: VectorEnv) -> None:
        if not isinstance(env, MultiAgentBatchEnv):
            raise ValueError(
                f"expected the result of multiagent.vector_env, got {env}; put other wrappers "
                "outside UsersAsEnvs"
            )
        super().__init__(env)
        self._batch = env
        self._n_users = env.scenario.n_users
        self.single_observation_space = env.form.agent_observation_space
        self.single_action_space = env.form.agent_action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    @property
    def num_envs(self) -> int:  # type: ignore[override]
        return self._batch.num_envs * self._n_users

    def _by_user(self, values: Array) -> Array:
        """From the axes (cells, users, ...)."""
        return values.reshape(self.num_envs, *values.shape[2:])

    def _repeated(self, values: Array) -> Array:
        """From the axes (cells, ...)."""
        return values.repeat(self._n_users, axis=0)

    def _by_cell(self, name: str, values: Sequence[Any]) -> list[Any]:
        """The value that the users of each cell share."""
        by_user = np.array(values, object)
        if by_user.shape == (self.num_envs,):
            by_cell = by_user[:: self._n_users]
            if np.array_equal(self._repeated(by_cell), by_user):
                return by_cell.tolist()
        raise ValueError(
            f"{name} needs {self.num_envs} entries. The {self._n_users} users of a cell start "
            "their episode together, so their entries must be equal"
        )

    def _final_observations(self, by_cell: Array) -> Array:
        rows = np.full(self.num_envs, None, dtype=object)
        for cell, views in enumerate(by_cell):
            for user, view in enumerate(() if views is None else views):
                rows[cell * self._n_users + user] = view
        return rows

    def _info(self, info: dict[str, Any]) -> dict[str, Any]:
        rows: dict[str, Any] = {}
        for key, values in info.items():
            if isinstance(values, dict):
                rows[key] = self._info(values)
            elif key == "final_obs":
                rows[key] = self._final_observations(values)
            else:
                rows[key] = self._by_user(values) if values.ndim > 1 else self._repeated(values)
        return rows

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """With the seed s, cell i gets the seed s + i."""
        if not (seed is None or isinstance(seed, Integral)):
            seed = self._by_cell("a list of seeds", seed)
        if options and "reset_mask" in options:
            options = options | {"reset_mask": self._by_cell("reset_mask", options["reset_mask"])}
        observations, info = self._batch.reset(seed=seed, options=options)
        return self._by_user(observations), self._info(info)

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        if np.size(actions) != self.num_envs:
            raise ValueError(f"expected {self.num_envs} actions, got the shape {np.shape(actions)}")
        by_cell = np.reshape(actions, (-1, self._n_users))
        observations, rewards, terminated, truncated, info = self._batch.step(by_cell)
        return (
            self._by_user(observations),
            self._by_user(rewards),
            self._repeated(terminated),
            self._repeated(truncated),
            self._info(info),
        )

    def action_masks(self) -> Array:
        """A row for each user."""
        return self._by_user(self._batch.action_masks())

    def state(self) -> Array:
        """For each user, the slot form's observation of its cell."""
        return self._repeated(self._batch.state())
