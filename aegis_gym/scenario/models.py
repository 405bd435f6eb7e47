"""A model as its user measured it, in milliseconds and bytes."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from pydantic import ConfigDict, ValidationError, model_validator

from aegis_gym.scenario.fields import CHOSEN, Section, Span, explain, setting
from aegis_gym.scenario.limits import MAX_VARIANTS
from aegis_gym.scenario.offloading import check_name

_SHORTEST_MS, _LONGEST_MS = 1e-6, 3.6e6


def _is_blank(value: Any) -> bool:
    """An empty cell is "" in YAML, and NaN in pandas."""
    if isinstance(value, str):
        return not value.strip()
    return value is None or (isinstance(value, float) and math.isnan(value))


def _is_in_per_cent(accuracy: Any) -> bool:
    try:
        return 1 < float(accuracy) <= 100
    except (TypeError, ValueError, OverflowError):
        return isinstance(accuracy, str) and accuracy.strip().endswith("%")


class Model(Section):
    model_config = ConfigDict(coerce_numbers_to_str=True, str_strip_whitespace=True)

    name: str = setting(..., "Its name in the results")
    accuracy: float = setting(..., "The factor on the reward", CHOSEN, 0, 1)
    input_bytes: float | Span = setting(
        ..., "What it uploads, or a range to draw that from", CHOSEN, 1, 1e11, "bytes"
    )
    server_ms: float = setting(
        ..., "Its time with a whole server to itself", CHOSEN, _SHORTEST_MS, _LONGEST_MS, "ms"
    )
    device_ms: float | None = setting(
        None,
        "Its time on the device; unset, it cannot run there",
        CHOSEN,
        _SHORTEST_MS,
        _LONGEST_MS,
        "ms",
    )
    head_ms: float | None = setting(
        None,
        "For a split model, the time of the part that the device runs before the upload",
        CHOSEN,
        0,
        _LONGEST_MS,
        "ms",
    )

    @property
    def input_range_bytes(self) -> Span:
        size = self.input_bytes
        return size if isinstance(size, tuple) else (size, size)

    @property
    def mean_input_bytes(self) -> float:
        return sum(self.input_range_bytes) / 2

    @model_validator(mode="before")
    @classmethod
    def _accuracy_is_a_share(cls, given: Any) -> Any:
        if isinstance(given, dict) and _is_in_per_cent(accuracy := given.get("accuracy")):
            raise ValueError(
                f"accuracy = {accuracy} seems to be in per cent; give a share from 0 to 1, such as "
                "0.5 for 50%"
            )
        return given

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        check_name(self.name)
        low, high = self.input_range_bytes
        if low > high:
            raise ValueError(f"input_bytes = [{low:g}, {high:g}]: give the lower end first")
        return self


def model_title(number: int, name: Any) -> str:
    """How a message names a model."""
    return f"models.{number}" if name is None else f"models.{number} ({name!r:.60})"


def _checked_model(number: int, given: Any) -> Model:
    if isinstance(given, Model):
        return given
    if not isinstance(given, Mapping):
        raise ValueError(
            f"models.{number} must be a table with {', '.join(Model.model_fields)}; got "
            f"{given!r:.60}"
        )
    fields = {str(key): value for key, value in given.items() if not _is_blank(value)}
    try:
        return Model(**fields)
    except ValidationError as error:
        title = model_title(number, fields.get("name"))
        faults = explain(error, Model, fields).splitlines()
        raise ValueError("\n".join(f"{title}: {fault}" for fault in faults)) from None


def checked_models(given: Any) -> tuple[Model, ...]:
    """Each error names the model and the field."""
    if not isinstance(given, list | tuple | np.ndarray) or not len(given):
        raise ValueError(
            "models must be a list with a table for each model. In TOML, begin each with "
            f"[[models]], in double brackets; got {given!r:.60}"
        )
    if len(given) > MAX_VARIANTS:
        raise ValueError(f"there are {len(given)} models; the limit is {MAX_VARIANTS}")
    models = tuple(_checked_model(number, model) for number, model in enumerate(given))
    names = [model.name for model in models]
    for number, name in enumerate(names):
        if (first := names.index(name)) != number:
            raise ValueError(
                f"{model_title(number, name)}: models.{first} has the same name; give each model "
                "its own"
            )
    return models
