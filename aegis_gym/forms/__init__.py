"""The forms: the ways to show a scenario to an agent. A new one is a folder and a row here."""

from collections.abc import MutableMapping
from typing import Any

from aegis_gym.forms.base import Form
from aegis_gym.forms.slots.form import EdgeSlots, OffloadSlots
from aegis_gym.forms.tasks.form import BoxTasks, DiscreteTasks, OffloadTasks, TaskForm
from aegis_gym.forms.users.form import EdgeUsers, OffloadUsers, UserForm
from aegis_gym.scenario import Scenario

FORMS: list[type[Form]] = [
    EdgeSlots,
    DiscreteTasks,
    BoxTasks,
    OffloadSlots,
    OffloadTasks,
    EdgeUsers,
    OffloadUsers,
]

__all__ = [
    "FORMS",
    "BoxTasks",
    "DiscreteTasks",
    "EdgeSlots",
    "EdgeUsers",
    "Form",
    "OffloadSlots",
    "OffloadTasks",
    "OffloadUsers",
    "TaskForm",
    "UserForm",
    "forms_of",
    "slot_form_for",
    "take_form",
    "user_form_for",
]


def forms_of(env_id: str) -> list[type[Form]]:
    """Those with this id, the default one first."""
    if found := [form for form in FORMS if form.env_id == str(env_id).removeprefix("aegis_gym:")]:
        return found
    ids = dict.fromkeys(form.env_id for form in FORMS)
    raise ValueError(f"env_id must be one of {', '.join(map(repr, ids))}, got {env_id!r}")


def take_form(env_id: str, keywords: MutableMapping[str, Any]) -> type[Form]:
    """The form of this id that the user's `keywords` choose. It takes those out of `keywords`."""
    forms = forms_of(env_id)
    for key, default in forms[0].keywords.items():
        given = keywords.pop(key, default)
        known = " or ".join(f'"{form.keywords[key]}"' for form in forms)
        forms = [form for form in forms if form.keywords[key] == given]
        if not forms:
            raise ValueError(f"{key} must be {known}, got {given!r}")
    return forms[0]


def slot_form_for(scenario: Scenario) -> type[Form]:
    return OffloadSlots if scenario.has_offloading else EdgeSlots


def user_form_for(scenario: Scenario) -> type[UserForm]:
    return OffloadUsers if scenario.has_offloading else EdgeUsers
