"""AegisEdge-v0: one step decides one slot."""

from typing import Any

import gymnasium as gym

from aegis_gym.env.configured import Covers
from aegis_gym.env.single import SingleEnv
from aegis_gym.forms import EdgeSlots
from aegis_gym.scenario import ScenarioLike


class AegisEdgeEnv(SingleEnv):
    """AegisEdge-v0: share bandwidth and compute among users, one whole slot in each step.

    Args:
        scenario: A `Scenario`, a nested dict, a file or a preset's name. If not given, it is the
            paper's.
        render_mode: "rgb_array", "ansi", "human" or None.
        covers: Further scenarios for which the observation's bounds must hold, or "varied".
        **overrides: Fields of the scenario to change, such as `n_users=20`.

    Example:
        ```python
        env = gym.make("AegisEdge-v0", n_users=20, budget={"eta": 0.3})
        ```
    """

    def __init__(
        self,
        scenario: ScenarioLike = None,
        render_mode: str | None = None,
        *,
        covers: Covers = None,
        **overrides: Any,
    ) -> None:
        super().__init__(EdgeSlots, scenario, render_mode, covers, overrides)


def core_of(env: gym.Env[Any, Any]) -> AegisEdgeEnv:
    if not isinstance(env.unwrapped, AegisEdgeEnv):
        raise ValueError(f"expected a single AegisEdge-v0 environment, got {env}")
    return env.unwrapped
