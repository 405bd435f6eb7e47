"""Common random numbers for PPO: environments come in twins that meet the same world."""

from typing import Any

from stable_baselines3.common.buffers import RolloutBuffer


class TwinRolloutBuffer(RolloutBuffer):
    """Takes from each advantage that of the twin environment in the same slot.

    One user's choice moves the slot's reward far less than fading and load do. The twin meets the
    same luck and does not depend on this environment's actions, so as a baseline it removes that
    noise and adds no bias. The critic still learns the plain returns.
    """

    def compute_returns_and_advantage(self, *args: Any, **kwargs: Any) -> None:
        super().compute_returns_and_advantage(*args, **kwargs)
        twins = self.advantages.reshape(self.buffer_size, -1, 2)
        self.advantages = (twins - twins[..., ::-1]).reshape(self.advantages.shape)
