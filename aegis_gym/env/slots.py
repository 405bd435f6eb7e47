"""AegisEdge-v0: one step decides one slot."""

from typing import Any

import gymnasium as gym

from aegis_gym.env.configured import Covers
from aegis_gym.env.forms import SLOT_FORM
from aegis_gym.env.single import SingleEnv
from aegis_gym.scenario import ScenarioLike


class AegisEdgeEnv(SingleEnv):
    """Share bandwidth and compute among mobile users with deadlines and risk budgets.

    `scenario` is a `Scenario`, a nested dict, a file or a preset's name; other keywords override
    its fields. The observation's bounds also hold for the scenarios in `covers`.
    """

    def __init__(
        self,
        scenario: ScenarioLike = None,
        render_mode: str | None = None,
        *,
        covers: Covers = None,
        **overrides: Any,
    ) -> None:
        super().__init__(SLOT_FORM, scenario, render_mode, covers, overrides)


def core_of(env: gym.Env[Any, Any]) -> AegisEdgeEnv:
    if not isinstance(env.unwrapped, AegisEdgeEnv):
        raise ValueError(f"expected a single AegisEdge-v0 environment, got {env}")
    return env.unwrapped
