"""What tells the two environment ids apart: their spaces, and what one step is."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space

from aegis_gym.encoding import observations as layout
from aegis_gym.encoding.actions import action_space, checked_action
from aegis_gym.encoding.tasks import TaskActions, TaskCoding
from aegis_gym.scenario import Scenario
from aegis_gym.simulation.by_task import TaskSimulator
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.support.compiling import Array

SLOTS_ID, TASKS_ID = "AegisEdge-v0", "AegisEdgeTasks-v0"
_BOUNDED_BY = {
    layout.DATA: "tasks.data_bits",
    layout.CYCLES: "tasks.cycles",
    layout.DEADLINE: "tasks.deadline_s",
    layout.WEIGHT: "tasks.weights",
    layout.BUDGET: "budget.maximum",
    layout.STREAK: "n_slots",
    layout.QUEUE: "the highest load (load.range_cycles, stress.load_factor, capacity.compute_hz)",
}


def is_by_task(env_id: str) -> bool:
    if str(env_id).removeprefix("aegis_gym:") not in (SLOTS_ID, TASKS_ID):
        raise ValueError(f"env_id must be {SLOTS_ID!r} or {TASKS_ID!r}, got {env_id!r}")
    return env_id.endswith(TASKS_ID)


class Form:
    """One step is one slot."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.observation_space: Box = layout.observation_space(scenario)
        self.action_space: Space[Any] = action_space(scenario)
        self.episode_steps: int | None = scenario.n_slots
        self._size = 2 * scenario.n_users

    def under(self, scenario: Scenario) -> "Form":
        """The same form for another scenario, or a `ValueError` if a space would change shape."""
        if scenario.n_users != self.scenario.n_users:
            raise ValueError(
                f"n_users = {scenario.n_users} would change the spaces of this environment of "
                f"{self.scenario.n_users} users; those of {TASKS_ID} fit any number"
            )
        return Form(scenario)

    def beyond(self, space: Box) -> list[str]:
        """The fields that would take observations out of `space`."""
        over = self.observation_space.high > space.high
        return [name for at, name in _BOUNDED_BY.items() if over[at]]

    def simulator(self, *arguments: Any, **options: Any) -> Simulator:
        return Simulator(self.scenario, *arguments, **options)

    def checked(self, action: Any, leading: tuple[int, ...]) -> Array:
        """Actions of the shape `leading` as the simulator takes them."""
        values = checked_action(action, (*leading, self._size))
        return values if leading else values[None]


class TaskForm(Form):
    """One step is one task."""

    def __init__(self, scenario: Scenario, actions: TaskActions) -> None:
        self.scenario, self.coding = scenario, TaskCoding(scenario, actions)
        self.observation_space = self.coding.observation_space
        self.action_space = self.coding.action_space
        self.episode_steps = None

    def under(self, scenario: Scenario) -> "TaskForm":
        for name in ("bandwidth_levels_hz", "compute_levels_hz"):
            old, new = (np.size(getattr(one.capacity, name)) for one in (self.scenario, scenario))
            if old != new:
                raise ValueError(
                    f"capacity.{name} has {new} levels, which would change the spaces of this "
                    f"environment of {old}"
                )
        return TaskForm(scenario, self.coding.actions)

    def beyond(self, space: Box) -> list[str]:
        return []

    def simulator(self, *arguments: Any, **options: Any) -> Simulator:
        return TaskSimulator(self.coding, *arguments, **options)

    def checked(self, action: Any, leading: tuple[int, ...]) -> Array:
        return self.coding.entries(action, leading)
