"""What tells the environment ids apart: their spaces, and what one step is."""

from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Space

from aegis_gym.encoding import observations as layout
from aegis_gym.encoding.actions import (
    PLACED_ENTRIES,
    action_space,
    checked_action,
    checked_placed_action,
    placed_action_space,
    placed_sizes,
)
from aegis_gym.encoding.tasks.coding import TaskActions, TaskCoding
from aegis_gym.scenario import Scenario
from aegis_gym.simulation.by_task import TaskSimulator
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.support.compiling import Array

SLOTS_ID, TASKS_ID = "AegisEdge-v0", "AegisEdgeTasks-v0"
OFFLOAD_ID, OFFLOAD_TASKS_ID = "AegisOffload-v0", "AegisOffloadTasks-v0"
IDS = (SLOTS_ID, TASKS_ID, OFFLOAD_ID, OFFLOAD_TASKS_ID)
_BOUNDED_BY = {
    layout.DATA: "tasks.data_bits",
    layout.CYCLES: "tasks.cycles",
    layout.DEADLINE: "tasks.deadline_s",
    layout.WEIGHT: "tasks.weights",
    layout.BUDGET: "budget.maximum",
    layout.STREAK: "n_slots",
    layout.QUEUE: "the highest load (load.range_cycles, stress.load_factor, capacity.compute_hz)",
}


def checked_id(env_id: str) -> str:
    if (plain := str(env_id).removeprefix("aegis_gym:")) not in IDS:
        raise ValueError(f"env_id must be one of {', '.join(map(repr, IDS))}, got {env_id!r}")
    return plain


def is_by_task(env_id: str) -> bool:
    return checked_id(env_id) in (TASKS_ID, OFFLOAD_TASKS_ID)


class FormName(NamedTuple):
    """An id, and the kind of its actions if it decides single tasks."""

    env_id: str
    actions: TaskActions | None = None

    @property
    def with_places(self) -> bool:
        return self.env_id in (OFFLOAD_ID, OFFLOAD_TASKS_ID)

    @property
    def keywords(self) -> dict[str, Any]:
        """What `gym.make` needs beside the id."""
        return {"actions": self.actions} if self.env_id == TASKS_ID else {}

    def __str__(self) -> str:
        return f"{self.env_id} with {self.actions} actions" if self.keywords else self.env_id


SLOT_FORM, OFFLOAD_FORM = FormName(SLOTS_ID), FormName(OFFLOAD_ID)
OFFLOAD_TASK_FORM = FormName(OFFLOAD_TASKS_ID, "placed")
FORMS = (
    SLOT_FORM,
    FormName(TASKS_ID, "discrete"),
    FormName(TASKS_ID, "box"),
    OFFLOAD_FORM,
    OFFLOAD_TASK_FORM,
)


def slot_form_for(scenario: Scenario) -> FormName:
    return OFFLOAD_FORM if scenario.has_offloading else SLOT_FORM


def task_form_for(actions: TaskActions) -> FormName:
    return OFFLOAD_TASK_FORM if actions == "placed" else FormName(TASKS_ID, actions)


def check_expressible(name: FormName, scenario: Scenario) -> None:
    if name.with_places and scenario.allocation != "levels":
        raise ValueError(
            f'{name.env_id} decides on the levels; for allocation = "continuous", use '
            f"{TASKS_ID if name.actions else SLOTS_ID}"
        )
    if scenario.has_offloading and not name.with_places:
        raise ValueError(
            f"{name.env_id} has only the paper's model, and cannot express "
            f"{', '.join(scenario.offloading_fields)}; use "
            f"{OFFLOAD_TASKS_ID if name.actions else OFFLOAD_ID}"
        )


class Form:
    """One step is one slot."""

    def __init__(self, name: FormName, scenario: Scenario) -> None:
        check_expressible(name, scenario)
        self.name, self.scenario, self._with_places = name, scenario, name.with_places
        self.observation_space: Box = layout.observation_space(scenario)
        self.action_space: Space[Any] = (
            placed_action_space(scenario) if name.with_places else action_space(scenario)
        )
        self.episode_steps: int | None = scenario.n_slots
        self._n_users = scenario.n_users
        self._sizes = np.array(placed_sizes(scenario, scenario.servers.count))

    def under(self, scenario: Scenario) -> "Form":
        """The same form for another scenario, or a `ValueError` if a space would change shape."""
        tasks_id = OFFLOAD_TASKS_ID if self._with_places else TASKS_ID
        if scenario.n_users != self.scenario.n_users:
            raise ValueError(
                f"n_users = {scenario.n_users} would change the spaces of this environment of "
                f"{self.scenario.n_users} users; those of {tasks_id} fit any number"
            )
        form = Form(self.name, scenario)
        same_shape = form.observation_space.shape == self.observation_space.shape
        if not same_shape or form.action_space != self.action_space:
            raise ValueError(
                "the new scenario would change the spaces of this environment: keep the numbers of "
                "servers, variants and levels, and keep a scenario with offloading or one without"
            )
        return form

    def beyond(self, space: Box) -> list[str]:
        """The fields that would take observations out of `space`."""
        over = self.observation_space.high > space.high
        fields = [name for at, name in _BOUNDED_BY.items() if over[at]]
        if self.scenario.has_offloading:
            views = layout.offloading_views(over, self.scenario)
            further = {"device.compute_hz": views.devices, "slot_s": views.backlogs}
            fields += [name for name, is_over in further.items() if is_over.any()]
        return fields

    def simulator(self, num_envs: int, num_threads: int | None, keep_positions: bool) -> Simulator:
        return Simulator(self.scenario, num_envs, num_threads, keep_positions, self._with_places)

    def checked(self, action: Any, leading: tuple[int, ...]) -> Array:
        """Actions of the shape `leading` as the simulator takes them."""
        shape = (*leading, 2 * self._n_users)
        # `options` knows only the scenario, so without offloading it gives AegisEdge-v0's action.
        if self._with_places and (self.scenario.has_offloading or np.shape(action) != shape):
            shape = (*leading, PLACED_ENTRIES * self._n_users)
            values = checked_placed_action(action, shape, self._sizes)
        else:
            values = checked_action(action, shape)
        return values if leading else values[None]


class TaskForm(Form):
    """One step is one task."""

    def __init__(self, name: FormName, scenario: Scenario) -> None:
        if name not in FORMS or name.actions is None:
            raise ValueError(f'actions must be "discrete" or "box", got {name.actions!r}')
        check_expressible(name, scenario)
        self.name, self.scenario, self.coding = name, scenario, TaskCoding(scenario, name.actions)
        self.observation_space = self.coding.observation_space
        self.action_space = self.coding.action_space
        self.episode_steps = None

    def under(self, scenario: Scenario) -> "TaskForm":
        form = TaskForm(self.name, scenario)
        for field, what in (
            ("capacity.bandwidth_levels_hz", "levels"),
            ("capacity.compute_levels_hz", "levels"),
            ("variants.accuracy", "variants"),
        ):
            old, new = (len(attrgetter(field)(one)) for one in (self.scenario, scenario))
            if old != new:
                raise ValueError(
                    f"{field} has {new} {what}, which would change the spaces of this environment "
                    f"of {old}"
                )
        return form

    def beyond(self, space: Box) -> list[str]:
        return []

    def simulator(self, num_envs: int, num_threads: int | None, keep_positions: bool) -> Simulator:
        return TaskSimulator(self.coding, num_envs, num_threads, keep_positions)

    def checked(self, action: Any, leading: tuple[int, ...]) -> Array:
        return self.coding.entries(action, leading)


def form_of(name: FormName, scenario: Scenario) -> Form:
    return (TaskForm if is_by_task(name.env_id) else Form)(name, scenario)
