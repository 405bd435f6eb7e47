"""sb3-contrib's RecurrentPPO: all users share one LSTM, and each user has its own memory.

RecurrentPPO takes no masks. It learns from the observation which options are closed, and repair
rejects a request that is over budget.
"""

from collections.abc import Callable
from typing import Any

from _users import Run, main
from _users_sb3 import learn, users_of
from sb3_contrib import RecurrentPPO

LEARNING_RATE, GAMMA, EPOCHS = 2e-3, 0.5, 2


def train(run: Run) -> Callable[..., Any]:
    model = RecurrentPPO(
        "MlpLstmPolicy",
        users_of(run, GAMMA),
        n_steps=30,
        batch_size=600,
        n_epochs=EPOCHS,
        gamma=GAMMA,
        gae_lambda=0.8,
        policy_kwargs={"lstm_hidden_size": 64, "net_arch": [64]},
        seed=run.training_seed,
    )
    learn(run, model, LEARNING_RATE)

    def act(observations: Any, action_masks: Any, state: Any = None) -> tuple[Any, Any]:
        """`state` has a row for each user. It is None in the first slot of an episode."""
        return model.predict(observations, state, deterministic=True)

    return act


if __name__ == "__main__":
    main(train)
