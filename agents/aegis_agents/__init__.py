"""What runs in the environments: AEGIS, its baselines, learned agents, and their evaluation."""

from typing import TYPE_CHECKING, Any

from aegis_agents.benchmark.loading.agent import Agent
from aegis_agents.catalogue import env_kwargs, make_policy
from aegis_agents.evaluation import evaluate
from aegis_agents.learned.views.user_rows import UserRows
from aegis_agents.prices import PriceActions
from aegis_agents.solvers.best_action import best_action
from aegis_agents.training import train
from aegis_gym.scenario import ScenarioLike as _ScenarioLike

if TYPE_CHECKING:
    from aegis_agents.learned.networks.equivariant import EquivariantPolicy
    from aegis_agents.learned.sb3.vec_env import AegisVecEnv

__all__ = [
    "Agent",
    "EquivariantPolicy",
    "PriceActions",
    "UserRows",
    "best_action",
    "env_kwargs",
    "evaluate",
    "make_policy",
    "make_vec_env",
    "train",
]


def __getattr__(name: str) -> Any:
    if name != "EquivariantPolicy":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from aegis_agents.learned.networks.equivariant import EquivariantPolicy  # Imports torch.

    return EquivariantPolicy


def make_vec_env(
    num_envs: int, scenario: _ScenarioLike = None, *, per_user: bool = False, **kwargs: Any
) -> "AegisVecEnv":
    """Make a native vector environment for Stable-Baselines3.

    Args:
        num_envs: The number of environments.
        scenario: Anything that `load_scenario` takes.
        per_user: Whether each user decides alone. The result then has one environment for each
            user of each of the `num_envs`, so that a model learns one policy for all users.
        **kwargs: `env_id`, which is "AegisEdge-v0" if not given, and the keywords of
            `gym.make_vec`. With `per_user`, they are those of `multiagent.vector_env`.

    Returns:
        A `VecEnv`.

    Example:
        ```python
        envs = make_vec_env(32, env_id="AegisEdgeTasks-v0")
        ```
    """
    from aegis_agents.learned.sb3.vec_env import AegisVecEnv  # Imports torch.

    return AegisVecEnv(num_envs, per_user=per_user, scenario=scenario, **kwargs)
