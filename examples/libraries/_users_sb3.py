"""The training that sb3-contrib's two kinds of PPO share."""

from typing import Any

from _users import Run
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from aegis_agents import make_vec_env

LEARNING_RATE, GAMMA, EPOCHS = 2e-3, 0.5, 2


def train_ppo(
    run: Run, algorithm: type[OnPolicyAlgorithm], policy: str, policy_kwargs: dict[str, Any]
) -> OnPolicyAlgorithm:
    """The learning rate falls to 0 as the run uses up its time or its steps."""
    # Four cells run at once, and each of their users is one environment.
    envs = make_vec_env(4, run.scenario, per_user=True, reward=run.reward, num_threads=1)
    progress = 0.0
    model = algorithm(
        policy,
        VecNormalize(envs, norm_obs=False, gamma=GAMMA),  # The team's reward is far from 1.
        learning_rate=lambda _: LEARNING_RATE * max(0, 1 - progress),
        n_steps=30,
        batch_size=600,
        n_epochs=EPOCHS,
        gamma=GAMMA,
        gae_lambda=0.8,
        policy_kwargs=policy_kwargs,
        seed=run.training_seed,
    )

    def goes_on(*_: Any) -> bool:
        nonlocal progress
        progress = run.progress(model.num_timesteps)
        return progress < 1

    return model.learn(10**12, goes_on)
