"""The public class behind AegisEdgeTasks-v0."""

from typing import Any, Literal

from aegis_gym.env.configured import Covers
from aegis_gym.env.single import MaskedEnv
from aegis_gym.forms import DiscreteTasks
from aegis_gym.scenario import ScenarioLike
from aegis_gym.systems import SystemLike


class AegisEdgeTasksEnv(MaskedEnv):
    """AegisEdgeTasks-v0: the problem of `AegisEdgeEnv`, one task in each step.

    Args:
        scenario: A `Scenario`, a nested dict, a file or a preset's name. If not given, it is the
            paper's.
        render_mode: "rgb_array", "ansi", "human" or None.
        actions: "discrete" for a rejection or a pair of levels, or "box" for two numbers.
        covers: Further scenarios for which the observation's bounds must hold, or "varied".
        system: A function that takes the scenario and returns a real `System` to run on.
        **overrides: Fields of the scenario to change, such as `n_users=20`.
    """

    _env_id = DiscreteTasks.env_id

    def __init__(
        self,
        scenario: ScenarioLike = None,
        render_mode: str | None = None,
        *,
        actions: Literal["discrete", "box"] = "discrete",
        covers: Covers = None,
        system: SystemLike | None = None,
        **overrides: Any,
    ) -> None:
        super().__init__(
            scenario, render_mode, actions=actions, covers=covers, system=system, **overrides
        )
