"""AegisOffload-v0 and AegisOffloadTasks-v0: a task may run on its device or at any server."""

from typing import Any

from aegis_gym.env.configured import Covers
from aegis_gym.env.forms import OFFLOAD_FORM, OFFLOAD_TASK_FORM
from aegis_gym.env.single import SingleEnv
from aegis_gym.env.tasks import SingleTasksEnv
from aegis_gym.scenario import ScenarioLike


class AegisOffloadEnv(SingleEnv):
    """Give each task of a slot a place, a model variant, a bandwidth level and a compute level.

    It takes the arguments of `AegisEdgeEnv`. Without a `scenario`, it has the preset "offload".
    """

    def __init__(
        self,
        scenario: ScenarioLike = None,
        render_mode: str | None = None,
        *,
        covers: Covers = None,
        **overrides: Any,
    ) -> None:
        super().__init__(OFFLOAD_FORM, scenario, render_mode, covers, overrides)


class AegisOffloadTasksEnv(SingleTasksEnv):
    """The problem of `AegisOffloadEnv`, with its arguments, put to the agent one task at a time."""

    def __init__(
        self,
        scenario: ScenarioLike = None,
        render_mode: str | None = None,
        *,
        covers: Covers = None,
        **overrides: Any,
    ) -> None:
        super().__init__(OFFLOAD_TASK_FORM, scenario, render_mode, covers, overrides)
