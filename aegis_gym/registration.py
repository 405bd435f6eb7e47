"""Register each form's id with Gymnasium, or with PettingZoo if the form is multi-agent."""

from functools import partial
from types import ModuleType

import gymnasium as gym

from aegis_gym.env import single_class
from aegis_gym.forms import FORMS, Form, forms_of
from aegis_gym.support.importing import when_imported
from aegis_gym.vector import batch_class


def register_forms() -> None:
    for form in FORMS:
        _register(form)


def add_form(form: type[Form]) -> None:
    """The same as a row in `FORMS`, for a form that lies outside this package."""
    FORMS.append(form)
    _register(form)


def _register(form: type[Form]) -> None:
    if form is not forms_of(form.env_id)[0]:  # It shares the id, and a keyword chooses it.
        return
    if form.is_multi_agent:
        when_imported("pettingzoo", partial(_register_with_pettingzoo, form.env_id))
        return
    single = single_class(form)
    gym.register(
        form.env_id,
        entry_point=f"aegis_gym.env:{single.__name__}",
        vector_entry_point=f"aegis_gym.vector:{batch_class(form).__name__}",
        kwargs=single.keywords_for(form.env_id),
    )


def _register_with_pettingzoo(env_id: str, pettingzoo: ModuleType) -> None:
    if hasattr(pettingzoo, "register"):  # Older versions have no registry.
        entry_point = "aegis_gym.multiagent:_registered"
        pettingzoo.register("parallel", env_id, entry_point, kwargs={"env_id": env_id})
