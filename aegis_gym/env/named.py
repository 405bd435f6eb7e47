"""The public classes behind the ids."""

from typing import Any, Literal

from aegis_gym.env.configured import Covers
from aegis_gym.env.single import MaskedEnv, SingleEnv
from aegis_gym.forms import DiscreteTasks, EdgeSlots, OffloadSlots, OffloadTasks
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

    _env_id = EdgeSlots.env_id


class AegisEdgeTasksEnv(MaskedEnv):
    """AegisEdgeTasks-v0: the problem of `AegisEdgeEnv`, one task in each step.

    Args:
        scenario: A `Scenario`, a nested dict, a file or a preset's name. If not given, it is the
            paper's.
        render_mode: "rgb_array", "ansi", "human" or None.
        actions: "discrete" for a rejection or a pair of levels, or "box" for two numbers.
        covers: Further scenarios for which the observation's bounds must hold, or "varied".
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
        **overrides: Any,
    ) -> None:
        super().__init__(scenario, render_mode, actions=actions, covers=covers, **overrides)


class AegisOffloadEnv(SingleEnv):
    """AegisOffload-v0: give each task of a slot a place, a variant and two levels.

    Args:
        scenario: A `Scenario`, a nested dict, a file or a preset's name. If not given, it is the
            preset "offload".
        render_mode: "rgb_array", "ansi", "human" or None.
        covers: Further scenarios for which the observation's bounds must hold, or "varied".
        **overrides: Fields of the scenario to change, such as `n_users=20`.
    """

    _env_id = OffloadSlots.env_id


class AegisOffloadTasksEnv(MaskedEnv):
    """AegisOffloadTasks-v0: the problem of `AegisOffloadEnv`, one task in each step.

    Args:
        scenario: A `Scenario`, a nested dict, a file or a preset's name. If not given, it is the
            preset "offload".
        render_mode: "rgb_array", "ansi", "human" or None.
        covers: Further scenarios for which the observation's bounds must hold, or "varied".
        **overrides: Fields of the scenario to change, such as `n_users=20`.
    """

    _env_id = OffloadTasks.env_id
