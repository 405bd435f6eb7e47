"""Users who decide alone, as an environment of EPyMARL. Copy this file to its src/envs/.

EPyMARL's own way to PettingZoo goes through its Gymnasium wrapper. That wrapper reads each result
by `env.agents`, which is empty after the last step. So it zeroes that step's rewards, and takes the
time limit for a terminal state. It has no action masks either. This class takes its place.
"""

from collections.abc import Iterable
from typing import Any, SupportsInt

import numpy as np

from aegis_gym.multiagent import Reward, parallel_env

FIRST_SEED = 2_000_000
"""EPyMARL's seed is added to this, so that training never meets an evaluation seed."""


class AegisUsers:
    """It has the methods that EPyMARL's runners call."""

    def __init__(
        self, key: str, reward: Reward, seed: int, common_reward: bool, reward_scalarisation: str
    ) -> None:
        if reward_scalarisation not in ("sum", "mean"):
            raise ValueError(f"reward_scalarisation is sum or mean, got {reward_scalarisation!r}")
        # The users' own rewards add up to the team's. Their difference rewards do not.
        self._game = parallel_env(key, "own" if common_reward else reward, actions="discrete")
        self._users = self._game.possible_agents
        self._has_common_reward = common_reward
        self._combine = np.sum if reward_scalarisation == "sum" else np.mean
        self._next_seed: int | None = FIRST_SEED + seed
        self._seen: dict[str, Any] = {}
        self.n_agents = len(self._users)
        self.episode_limit = self._game.scenario.n_slots

    def reset(self) -> tuple[np.ndarray, dict[str, Any]]:
        """Only the first episode has a seed. Each later one gets the next world of its streams."""
        self._seen, _ = self._game.reset(seed=self._next_seed)
        self._next_seed = None
        return self.get_obs(), {}

    def step(self, actions: Iterable[SupportsInt]) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        requests = dict(zip(self._users, map(int, actions), strict=True))
        self._seen, by_user, _terminated, truncated, _infos = self._game.step(requests)
        rewards = np.array([by_user[user] for user in self._users])
        reward = float(self._combine(rewards)) if self._has_common_reward else rewards
        has_ended = all(truncated.values())
        info = {}
        if has_ended:
            # With "episode_limit", EPyMARL bootstraps from the last state. It logs both entries.
            info = {"episode_limit": True, "team_return": self._game.metrics()["return"]}
        return self.get_obs(), reward, False, has_ended, info

    def get_obs(self) -> np.ndarray:
        return np.stack([self._seen[user]["observation"] for user in self._users])

    def get_avail_actions(self) -> np.ndarray:
        return np.stack([self._seen[user]["action_mask"] for user in self._users])

    def get_state(self) -> np.ndarray:
        return self._game.state()

    def get_env_info(self) -> dict[str, int]:
        user = self._users[0]
        return {
            "state_shape": self._game.state_space.shape[0],
            "obs_shape": self._game.observation_space(user)["observation"].shape[0],
            "n_actions": int(self._game.action_space(user).n),
            "n_agents": self.n_agents,
            "episode_limit": self.episode_limit,
        }

    def get_stats(self) -> dict[str, Any]:
        return {}

    def close(self) -> None:
        self._game.close()
