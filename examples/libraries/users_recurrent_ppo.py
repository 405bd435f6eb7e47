"""sb3-contrib's RecurrentPPO: all users share one LSTM, and each user has its own memory.

RecurrentPPO takes no masks. It learns from the observation which options are closed, and repair
rejects a request that is over budget.
"""

from collections.abc import Callable
from typing import Any

from _users import Run, main
from _users_sb3 import train_ppo
from sb3_contrib import RecurrentPPO


def train(run: Run) -> Callable[..., Any]:
    model = train_ppo(
        run, RecurrentPPO, "MlpLstmPolicy", {"lstm_hidden_size": 64, "net_arch": [64]}
    )

    def act(observations: Any, action_masks: Any, state: Any = None) -> tuple[Any, Any]:
        """`state` has a row for each user. It is None in the first slot of an episode."""
        return model.predict(observations, state, deterministic=True)

    return act


if __name__ == "__main__":
    main(train)
