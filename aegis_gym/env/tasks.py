"""AegisEdgeTasks-v0: one step decides one task."""

from typing import Any, Literal

from aegis_gym.env.configured import Covers
from aegis_gym.env.single import SingleEnv
from aegis_gym.forms import TaskForm, edge_tasks
from aegis_gym.scenario import ScenarioLike
from aegis_gym.simulation.by_task import TaskSimulator
from aegis_gym.support.compiling import Array


class SingleTasksEnv(SingleEnv):
    """What the two ids that decide single tasks share."""

    form: TaskForm
    simulator: TaskSimulator

    def action_masks(self) -> Array:
        """Which actions are within budget and still fit. A rejection always is.

        Returns:
            A flat array of booleans, in the form that MaskablePPO takes.
        """
        self._require_reset("asking for an observation or taking a step")
        return self.form.masks(self.simulator)[0]


class AegisEdgeTasksEnv(SingleTasksEnv):
    """AegisEdgeTasks-v0: the problem of `AegisEdgeEnv`, one task in each step.

    Args:
        scenario: A `Scenario`, a nested dict, a file or a preset's name. If not given, it is the
            paper's.
        render_mode: "rgb_array", "ansi", "human" or None.
        actions: "discrete" for a rejection or a pair of levels, or "box" for two numbers.
        covers: Further scenarios for which the observation's bounds must hold, or "varied".
        **overrides: Fields of the scenario to change, such as `n_users=20`.
    """

    def __init__(
        self,
        scenario: ScenarioLike = None,
        render_mode: str | None = None,
        *,
        actions: Literal["discrete", "box"] = "discrete",
        covers: Covers = None,
        **overrides: Any,
    ) -> None:
        super().__init__(edge_tasks(actions), scenario, render_mode, covers, overrides)
