"""Write a scenario as commented TOML."""

import json
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np

from aegis_gym.scenario.fields import Section, about, allowed, subsection, takes_function
from aegis_gym.scenario.models import Model
from aegis_gym.scenario.schema import Scenario
from aegis_gym.scenario.sections import function_name


def toml_value(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, dict):
        pairs = (f"{toml_value(key)} = {toml_value(one)}" for key, one in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, float) and value != 0 and not 1e-3 <= abs(value) < 1e4:
        return np.format_float_scientific(value, trim="-", exp_digits=1).replace("+", "")
    return json.dumps(value, ensure_ascii=False)


def _unless_absent(section: Section | None, line: str) -> str:
    return f"# {line}" if section is None else line


def _lines(kind: type[Section], section: Section | None, path: str) -> Iterator[str]:
    """The lines of one section; unset values and an absent section are commented out."""
    fields = {name: field for name, field in kind.model_fields.items() if not takes_function(field)}
    for name, field in fields.items():
        if not subsection(field):
            info = about(field)
            note = f"{info.meaning}. Takes {allowed(field)}; {info.origin}."
            yield from textwrap.wrap(note, 100, initial_indent="# ", subsequent_indent="# ")
            value = field.default if section is None else getattr(section, name)
            if value is None or (section is None and field.is_required()):
                yield f"# {name} ="
            else:
                yield _unless_absent(section, f"{name} = {toml_value(value)}")
    for name, field in fields.items():
        if inner := subsection(field):
            value = getattr(section, name, None)
            yield f"\n# {about(field).meaning}."
            yield _unless_absent(value, f"[{path}{name}]")
            yield from _lines(inner, value, f"{path}{name}.")


def _models_lines(scenario: Scenario) -> Iterator[str]:
    """They are comments, since the fields above already say what the models became."""
    if scenario.models:
        yield "\n# The settings above were derived from these models."
        for model in scenario.models:
            yield "# [[models]]"
            given = model.model_dump(exclude_none=True)
            yield from (f"# {name} = {toml_value(value)}" for name, value in given.items())
    else:
        yield "\n# A model with measured times. Add one such table for each model. Use a file that"
        yield "# leaves out the fields which follow from them, such as tasks.cycles and slot_s."
        yield "# [[models]]"
        yield from _lines(Model, None, "models.")


def commented_toml(scenario: Scenario) -> str:
    notes = [
        f"# {field} is the Python function {function_name(function)!r}, which no file can set."
        for field, function in scenario.functions.items()
    ]
    return "\n".join([*notes, *_lines(Scenario, scenario, ""), *_models_lines(scenario)]) + "\n"
