"""sb3-contrib's MaskablePPO with a plain network, which all users share."""

from collections.abc import Callable
from typing import Any

from _users import Run, main
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecNormalize

from aegis_agents import make_vec_env

LEARNING_RATE, GAMMA, EPOCHS = 2e-3, 0.5, 2


def train(run: Run) -> Callable[..., Any]:
    envs = make_vec_env(4, run.scenario, per_user=True, reward=run.reward, num_threads=1)
    steps = 0
    model = MaskablePPO(
        "MlpPolicy",
        VecNormalize(envs, norm_obs=False, gamma=GAMMA),  # The team's reward is far from 1.
        learning_rate=lambda _: LEARNING_RATE * max(0, 1 - run.progress(steps)),
        n_steps=30,
        batch_size=600,
        n_epochs=EPOCHS,
        gamma=GAMMA,
        gae_lambda=0.8,
        policy_kwargs={"net_arch": [128, 128]},
        seed=run.training_seed,
    )

    def goes_on(*_: Any) -> bool:
        nonlocal steps
        steps = model.num_timesteps
        return run.progress(steps) < 1

    model.learn(10**12, goes_on)
    return lambda views, action_masks: model.predict(
        views, action_masks=action_masks, deterministic=True
    )[0]


if __name__ == "__main__":
    main(train)
