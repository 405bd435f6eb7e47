"""The forms: the ways to show a scenario to an agent. A new one is a module and a row here."""

from typing import Any

from aegis_gym.forms.base import Form
from aegis_gym.forms.slots import EdgeSlots, OffloadSlots, SlotForm
from aegis_gym.forms.tasks import BoxTasks, DiscreteTasks, OffloadTasks, TaskForm
from aegis_gym.forms.users import EdgeUsers, OffloadUsers, UserForm
from aegis_gym.scenario import Scenario

FORMS: tuple[type[Form], ...] = (
    *(EdgeSlots, DiscreteTasks, BoxTasks, OffloadSlots, OffloadTasks),
    *(EdgeUsers, OffloadUsers),
)
IDS = tuple(dict.fromkeys(form.env_id for form in FORMS))

__all__ = [
    *("FORMS", "IDS", "BoxTasks", "DiscreteTasks", "EdgeSlots", "Form", "OffloadSlots"),
    *("OffloadTasks", "SlotForm", "TaskForm", "edge_tasks", "forms_of", "slot_form_for"),
    *("EdgeUsers", "OffloadUsers", "UserForm", "user_form_for"),
]


def forms_of(env_id: str) -> list[type[Form]]:
    """Those with this id, the default one first."""
    if found := [form for form in FORMS if form.env_id == str(env_id).removeprefix("aegis_gym:")]:
        return found
    raise ValueError(f"env_id must be one of {', '.join(map(repr, IDS))}, got {env_id!r}")


def edge_tasks(actions: Any) -> type[TaskForm]:
    """The form of AegisEdgeTasks-v0 with these actions."""
    if actions not in ("discrete", "box"):
        raise ValueError(f'actions must be "discrete" or "box", got {actions!r}')
    return DiscreteTasks if actions == "discrete" else BoxTasks


def slot_form_for(scenario: Scenario) -> type[SlotForm]:
    return OffloadSlots if scenario.has_offloading else EdgeSlots


def user_form_for(scenario: Scenario) -> type[UserForm]:
    return OffloadUsers if scenario.has_offloading else EdgeUsers
