"""AegisEdgeTasks-v0: one step decides one task."""

from functools import partial
from typing import Any

from aegis_gym.encoding.tasks import TaskActions
from aegis_gym.env.configured import Covers
from aegis_gym.env.forms import TaskForm
from aegis_gym.env.single import SingleEnv
from aegis_gym.scenario import ScenarioLike
from aegis_gym.support.compiling import Array


class AegisEdgeTasksEnv(SingleEnv):
    """The problem of `AegisEdgeEnv`, with its arguments, put to the agent one task at a time.

    `actions` is "discrete", a rejection or a pair of levels, or "box", two entries.
    """

    form: TaskForm

    def __init__(
        self,
        scenario: ScenarioLike = None,
        render_mode: str | None = None,
        *,
        actions: TaskActions = "discrete",
        covers: Covers = None,
        **overrides: Any,
    ) -> None:
        form_of = partial(TaskForm, actions=actions)
        super().__init__(form_of, scenario, render_mode, covers, overrides)

    def action_masks(self) -> Array:
        """The discrete actions that are within budget and still fit; rejection always is."""
        return self.form.coding.masks(self.current_observation())
