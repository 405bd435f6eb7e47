"""AegisEdgeTasks-v0: one step decides one task."""

from typing import Any

from aegis_gym.encoding.tasks.coding import TaskActions
from aegis_gym.env.configured import Covers
from aegis_gym.env.forms import TASKS_ID, FormName
from aegis_gym.env.single import SingleEnv
from aegis_gym.scenario import ScenarioLike
from aegis_gym.simulation.by_task import TaskSimulator
from aegis_gym.support.compiling import Array


class SingleTasksEnv(SingleEnv):
    """What the two ids that decide single tasks share."""

    simulator: TaskSimulator

    def action_masks(self) -> Array:
        """The actions that are within budget and still fit, as MaskablePPO takes them. Rejection
        always is."""
        self._require_reset("asking for an observation or taking a step")
        return self.simulator.action_masks()[0]


class AegisEdgeTasksEnv(SingleTasksEnv):
    """The problem of `AegisEdgeEnv`, with its arguments, put to the agent one task at a time.

    `actions` is "discrete", a rejection or a pair of levels, or "box", two entries.
    """

    def __init__(
        self,
        scenario: ScenarioLike = None,
        render_mode: str | None = None,
        *,
        actions: TaskActions = "discrete",
        covers: Covers = None,
        **overrides: Any,
    ) -> None:
        super().__init__(FormName(TASKS_ID, actions), scenario, render_mode, covers, overrides)
