"""sb3-contrib's MaskablePPO with a plain network, which all users share."""

from collections.abc import Callable
from typing import Any

from _users import Run, main
from _users_sb3 import train_ppo
from sb3_contrib import MaskablePPO


def train(run: Run) -> Callable[..., Any]:
    model = train_ppo(run, MaskablePPO, "MlpPolicy", {"net_arch": [128, 128]})
    return lambda views, action_masks: model.predict(
        views, action_masks=action_masks, deterministic=True
    )[0]


if __name__ == "__main__":
    main(train)
