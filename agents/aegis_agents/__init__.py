"""What plays in AegisEdge-v0: AEGIS, its baselines, learned agents, and their evaluation."""

from typing import TYPE_CHECKING, Any

from aegis_agents.catalogue import env_kwargs, make_policy
from aegis_agents.evaluation import evaluate
from aegis_agents.prices import PriceActions
from aegis_gym.scenario import ScenarioLike as _ScenarioLike

if TYPE_CHECKING:
    from aegis_agents.learned.vec_env import AegisVecEnv

__all__ = ["PriceActions", "env_kwargs", "evaluate", "make_policy", "make_vec_env"]


def make_vec_env(num_envs: int, scenario: _ScenarioLike = None, **kwargs: Any) -> "AegisVecEnv":
    """A Stable-Baselines3 `VecEnv` on the native batch. Keywords are those of `gym.make_vec`."""
    from aegis_agents.learned.vec_env import AegisVecEnv  # Imports torch.

    return AegisVecEnv(num_envs, scenario=scenario, **kwargs)
