"""A scenario's fields before they are checked, and which of them the user stated."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from aegis_gym.scenario.fields import Section, merged
from aegis_gym.scenario.presets import over_preset

MODEL_KEYS = ("models", "models_file")
"""Like `preset`, these are no fields of a `Scenario`. They are expanded into its fields."""


def paths_in(fields: Mapping[str, Any]) -> set[str]:
    """Such as "slot_s" and "tasks.cycles". A section that is turned off has only its title."""
    paths = set()
    for title, section in fields.items():
        if isinstance(section, Section):
            section = section.as_fields()
        if isinstance(section, Mapping):
            paths |= {f"{title}.{name}" for name in section}
        else:
            paths.add(title)
    return paths


@dataclass(frozen=True)
class Draft:
    fields: dict[str, Any] = field(default_factory=dict)
    stated: frozenset[str] = frozenset()
    """The paths that are the user's own, and not those of a preset or the defaults."""

    @property
    def has_models(self) -> bool:
        return any(self.fields.get(key) is not None for key in MODEL_KEYS)

    @property
    def ordinary_fields(self) -> dict[str, Any]:
        return {key: value for key, value in self.fields.items() if key not in MODEL_KEYS}

    def changed(self, changes: Mapping[str, Any]) -> "Draft":
        """With `changes` laid over it. They may name a preset."""
        changes = {str(key): value for key, value in changes.items()}
        has_new_models = any(key in changes for key in MODEL_KEYS)  # Either replaces the other.
        fields = self.ordinary_fields if has_new_models else self.fields
        layer = over_preset(changes)
        kept = self.stated - paths_in(layer) - set(layer)
        own = paths_in({key: value for key, value in changes.items() if key != "preset"})
        return Draft(merged(fields, layer), kept | own)
