"""What sb3-contrib's recipes share: the batch of users, and training within the run's budget."""

from typing import Any

from _users import Run
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from aegis_agents import make_vec_env


def users_of(run: Run, gamma: float) -> VecNormalize:
    """Each user of four cells is one environment."""
    envs = make_vec_env(4, run.scenario, per_user=True, reward=run.reward, num_threads=1)
    return VecNormalize(envs, norm_obs=False, gamma=gamma)  # The team's reward is far from 1.


def learn(run: Run, model: BaseAlgorithm, learning_rate: float) -> None:
    """The learning rate falls to 0 as the budget is spent."""

    def goes_on(*_: Any) -> bool:
        return run.progress(model.num_timesteps) < 1

    model.lr_schedule = lambda _: learning_rate * max(0, 1 - run.progress(model.num_timesteps))
    model.learn(10**12, goes_on)
