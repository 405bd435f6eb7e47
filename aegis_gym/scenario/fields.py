"""What every scenario section shares: documented, bounded fields and errors that explain them."""

import difflib
import reprlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self, get_args, get_origin

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, ValidationInfo, field_validator
from pydantic.fields import FieldInfo

PAPER = "from the paper"
CHOSEN = "chosen here"

Span = tuple[float, float]
"""The lowest and the highest value of a quantity."""
PerUser = float | tuple[float, ...]
"""One value for all users, or one for each."""
PerServer = float | tuple[float, ...]
"""One value for all servers, or one for each."""
Point = Annotated[tuple[float, float], "not a Span"]
Points = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class About:
    meaning: str
    origin: str
    low: float | None
    high: float | None
    unit: str


def setting(
    default: Any,
    meaning: str,
    origin: str = CHOSEN,
    low: float | None = None,
    high: float | None = None,
    unit: str = "",
) -> Any:
    """A field whose numbers lie in [low, high]. Errors, the template and the docs all read this."""
    field = Field(default, description=meaning)
    field.metadata.append(About(meaning, origin, low, high, unit))
    return field


def about(field: FieldInfo) -> About:
    return next(item for item in field.metadata if isinstance(item, About))


def _options(annotation: Any) -> tuple[Any, ...]:
    """The alternatives of a union, or the type itself."""
    if get_origin(annotation) in (None, tuple, dict, Literal):
        return (annotation,)
    return get_args(annotation)


def subsection(field: FieldInfo) -> "type[Section] | None":
    kinds = (kind for kind in _options(field.annotation) if isinstance(kind, type))
    return next((kind for kind in kinds if issubclass(kind, Section)), None)


def takes_function(field: FieldInfo) -> bool:
    return "a Python function" in allowed(field)


def allowed(field: FieldInfo) -> str:
    """What a field accepts, in words."""
    if subsection(field):
        return "a section of settings"
    words = {
        bool: "true or false",
        int: "a whole number",
        float: "a number",
        str: "text",
        Span: "a pair [low, high]",
        tuple[float, ...]: "a list of numbers",
        tuple[str, ...]: "a list of texts",
        Point: "a pair [latitude, longitude] or [x, y]",
        Points: "a list of pairs [x, y]",
        dict[str, tuple[str, ...]]: "a table of headings and their values",
    }
    kinds = [
        " or ".join(f'"{choice}"' for choice in get_args(kind))
        if get_origin(kind) is Literal
        else words.get(kind, "a Python function")
        for kind in _options(field.annotation)
        if kind is not type(None)
    ]
    info = about(field)
    bounds = "" if info.low is None else f" from {info.low:g} to {info.high:g} {info.unit}"
    return (" or ".join(kinds) + bounds).strip()


def _items(value: Any) -> Iterator[Any]:
    yield from value if isinstance(value, list | tuple) else (value,)


class Section(BaseModel):
    """A frozen group of settings that refuses unknown keys and values out of range."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @classmethod
    def model_construct(cls, _fields_set: Any = None, **values: Any) -> Self:
        """Validates, unlike pydantic's own: kernels rely on the fields' types."""
        return cls(**values)

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """Validates `update`, unlike pydantic's own."""
        copy = super().model_copy(deep=deep)
        return type(self)(**{**copy.as_fields(), **update}) if update else copy

    def as_fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in type(self).model_fields}

    @field_validator("*", mode="wrap")
    @classmethod
    def _within_bounds(cls, value: Any, parse: Any, info: ValidationInfo) -> Any:
        field = cls.model_fields[str(info.field_name)]
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        limits = about(field)
        if limits.low is None or limits.high is None or value is None:
            return parse(value)
        parsed = parse(value)
        numbers = list(_items(parsed))
        if (
            any(isinstance(item, bool) for item in _items(value))
            or not numbers
            or not limits.low <= min(numbers) <= max(numbers) <= limits.high
            or (field.annotation == Span and numbers[0] > numbers[1])
        ):
            raise ValueError("out of range")
        return parsed


def merged(base: Any, changes: Any) -> Any:
    """`base` with `changes` laid over it, section by section. Untouched sections are shared."""
    if isinstance(base, Section) and isinstance(changes, Mapping):
        base = base.as_fields()
    if not (isinstance(base, Mapping) and isinstance(changes, Mapping)):
        return changes
    if changes.get("positions_m") is not None:  # New places bring their own number of servers.
        base = {key: value for key, value in base.items() if key != "count"}
    return {**base, **{key: merged(base.get(key), value) for key, value in changes.items()}}


def _paths(section: type[Section], prefix: str = "") -> Iterator[str]:
    for name, field in section.model_fields.items():
        yield prefix + name
        if inner := subsection(field):
            yield from _paths(inner, f"{prefix}{name}.")


def nearest_key(root: type[Section], path: list[str], further: Sequence[str] = ()) -> str:
    """The known key most like the last of `path`, preferring its own section. `further` are keys
    that are no fields."""
    typed = path[-1].strip().lower()

    def likeness(known: str) -> float:
        *parents, name = known.split(".")
        ratio = max(difflib.SequenceMatcher(None, typed, k).ratio() for k in (name, known))
        return ratio + 0.15 * (parents == path[:-1]) + 0.2 * name.startswith(typed)

    return max([*_paths(root), *further], key=likeness)


def explain(
    error: ValidationError, root: type[Section], given: Any, further_keys: Sequence[str] = ()
) -> str:
    """One line for each fault in `given`, naming the field, its unit and its range."""
    lines = []
    for fault in error.errors():
        section: type[Section] | None = root
        field, value = None, given
        path: list[str] = []
        for key in fault["loc"]:
            if section is None:
                break
            path.append(str(key))
            field = section.model_fields.get(str(key))
            section = subsection(field) if field else None
            value = value.get(key) if isinstance(value, dict) else value
        name = ".".join(path)
        if path and field is None:
            nearest = nearest_key(root, path, further_keys)
            lines.append(f"{name} is not a setting; did you mean {nearest}?")
        elif field is None or (section and fault["type"] == "value_error"):
            message = fault["msg"].removeprefix("Value error, ")
            lines.append(f"{name}: {message}" if name else message)
        elif fault["type"] == "missing" and len(fault["loc"]) == len(path):
            lines.append(f"{name} is missing: expected {allowed(field)}")
        elif takes_function(field) and isinstance(value, str):
            lines.append(
                f"{name} names the Python function {value!r:.60}, but a file of settings runs no "
                "code. Give the scenario from Python, or as file.py:name"
            )
        else:
            lines.append(f"{name} = {reprlib.repr(value)}: expected {allowed(field)}")
    return "\n".join(dict.fromkeys(lines))
