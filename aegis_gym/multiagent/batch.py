"""A native batch of cells whose users decide alone."""

from typing import Any

import numpy as np
from gymnasium.spaces import MultiDiscrete
from gymnasium.vector.utils import batch_space

from aegis_gym.env.users import checked_reward
from aegis_gym.forms import Form, UserForm
from aegis_gym.simulation.by_user import UserSimulator
from aegis_gym.support.compiling import Array
from aegis_gym.vector import AegisEdgeVectorEnv


class UsersVectorEnv(AegisEdgeVectorEnv):
    """Observations, actions, rewards and info start with the axes (environments, users). An episode
    ends for all its users at once, so the two flags have one entry for each environment."""

    form: UserForm
    simulator: UserSimulator

    def __init__(self, form: type[UserForm], reward: str, *arguments: Any, **options: Any) -> None:
        self._form, self._reward = form, checked_reward(reward)
        super().__init__(*arguments, **options)
        n_users = self.scenario.n_users
        self.single_observation_space = batch_space(self.form.observation_space, n_users)
        self.single_action_space = batch_space(self.form.action_space, n_users)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = MultiDiscrete(
            np.full((self.num_envs, n_users), self.form.choices.count)
        )

    def _new_simulator(self, form: Form) -> UserSimulator:
        assert isinstance(form, UserForm)
        renders = self.render_mode is not None
        return form.simulator(self.num_envs, self._num_threads, renders, reward=self._reward)

    def action_masks(self) -> Array:
        """Which actions are open, as (environments, users, actions)."""
        self._require_reset("action_masks()")
        return self.simulator.masks()

    def state(self) -> Array:
        """The slot form's observation of each environment, for a central critic."""
        self._require_reset("state()")
        return self.simulator.seen.copy()
