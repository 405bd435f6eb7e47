"""An info of one structure, for libraries that store it in arrays."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from aegis_gym.env.single import SingleEnv
from aegis_gym.simulation.metrics import METRICS


class UniformInfo(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Give the info of `reset` and of every step the same keys, shapes and types.

    After a reset the values are 0. Until the last step the metrics are NaN.

    Args:
        env: A single environment with any of the four ids.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        core = env.unwrapped
        if not isinstance(core, SingleEnv):
            raise ValueError(f"expected a single environment of aegis-gym, got {env}")
        self._like = core.stepper.blank_info()

    def _with_metrics(self, info: dict[str, Any]) -> dict[str, Any]:
        metrics = info.get("metrics") or dict.fromkeys(METRICS, np.nan)
        return info | {"metrics": {key: np.float64(value) for key, value in metrics.items()}}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        zeros = {key: np.zeros_like(like)[0] for key, like in self._like.items()}
        return observation, self._with_metrics(zeros | info)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, self._with_metrics(info)
