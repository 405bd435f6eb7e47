"""AegisOffload-v0 and AegisOffloadTasks-v0: a task may run on its device or at any server."""

from typing import Any

from aegis_gym.env.configured import Covers
from aegis_gym.env.single import SingleEnv
from aegis_gym.env.tasks import SingleTasksEnv
from aegis_gym.forms import OffloadSlots, OffloadTasks
from aegis_gym.scenario import ScenarioLike


class AegisOffloadEnv(SingleEnv):
    """AegisOffload-v0: give each task of a slot a place, a variant and two levels.

    Args:
        scenario: A `Scenario`, a nested dict, a file or a preset's name. If not given, it is the
            preset "offload".
        render_mode: "rgb_array", "ansi", "human" or None.
        covers: Further scenarios for which the observation's bounds must hold, or "varied".
        **overrides: Fields of the scenario to change, such as `n_users=20`.
    """

    def __init__(
        self,
        scenario: ScenarioLike = None,
        render_mode: str | None = None,
        *,
        covers: Covers = None,
        **overrides: Any,
    ) -> None:
        super().__init__(OffloadSlots, scenario, render_mode, covers, overrides)


class AegisOffloadTasksEnv(SingleTasksEnv):
    """AegisOffloadTasks-v0: the problem of `AegisOffloadEnv`, one task in each step.

    Args:
        scenario: A `Scenario`, a nested dict, a file or a preset's name. If not given, it is the
            preset "offload".
        render_mode: "rgb_array", "ansi", "human" or None.
        covers: Further scenarios for which the observation's bounds must hold, or "varied".
        **overrides: Fields of the scenario to change, such as `n_users=20`.
    """

    def __init__(
        self,
        scenario: ScenarioLike = None,
        render_mode: str | None = None,
        *,
        covers: Covers = None,
        **overrides: Any,
    ) -> None:
        super().__init__(OffloadTasks, scenario, render_mode, covers, overrides)
