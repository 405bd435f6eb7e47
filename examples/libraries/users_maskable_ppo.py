"""sb3-contrib's MaskablePPO with a plain network, which all users share."""

from collections.abc import Callable
from typing import Any

from _users import Run, main
from _users_sb3 import learn, users_of
from sb3_contrib import MaskablePPO

LEARNING_RATE, GAMMA, EPOCHS = 2e-3, 0.5, 2


def train(run: Run) -> Callable[..., Any]:
    model = MaskablePPO(
        "MlpPolicy",
        users_of(run, GAMMA),
        n_steps=30,
        batch_size=600,
        n_epochs=EPOCHS,
        gamma=GAMMA,
        gae_lambda=0.8,
        policy_kwargs={"net_arch": [128, 128]},
        seed=run.training_seed,
    )
    learn(run, model, LEARNING_RATE)
    return lambda views, action_masks: model.predict(
        views, action_masks=action_masks, deterministic=True
    )[0]


if __name__ == "__main__":
    main(train)
