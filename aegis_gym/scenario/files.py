"""Turn whatever names a scenario (a preset, a file, a dict) into a `Scenario`."""

import difflib
import glob
import json
import os
import re
import tomllib
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

from pydantic_core import to_jsonable_python

from aegis_gym.scenario.drafts import Draft
from aegis_gym.scenario.fields import Section, merged, subsection
from aegis_gym.scenario.limits import MAX_SCENARIO_BYTES
from aegis_gym.scenario.presets import PRESETS
from aegis_gym.scenario.schema import Scenario
from aegis_gym.support.text import read_text
from aegis_gym.support.user_code.errors import describe
from aegis_gym.support.user_code.modules import (
    has_py_suffix,
    import_reference,
    path_within,
    project_folder,
    split_reference,
)

_FILE_SECTIONS = (
    *((title, "trace") for title in ("tasks", "channel", "load", "mobility")),
    ("servers", "sites"),
)
ScenarioLike = Scenario | Mapping[str, Any] | str | os.PathLike[str] | None


def _unique(pairs: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
    found: dict[Any, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"{key} is set twice")
        found[key] = value
    return found


def _parse_json(text: str) -> Any:
    return json.loads(text, object_pairs_hook=_unique)


def _parse_yaml(text: str) -> Any:
    """Scalars stay text for their fields to parse: YAML 1.1 reads 50e6 as text and 040 as 32."""
    import yaml

    class Loader(yaml.BaseLoader):
        def construct_mapping(self, node: Any, deep: bool = False) -> Any:
            return _unique(self.construct_pairs(node, deep=True))

    null = "tag:yaml.org,2002:null"
    Loader.add_implicit_resolver(null, re.compile(r"^(~|null|Null|NULL)$"), ["~", "n", "N"])
    Loader.add_constructor(null, lambda loader, node: None)
    try:
        fields = yaml.load(text, Loader)
    except (yaml.YAMLError, TypeError) as error:
        raise ValueError(f"is not valid YAML: {error}") from None
    return {} if fields is None else fields


_PARSERS: dict[str, Callable[[str], Any]] = {
    ".toml": tomllib.loads,
    ".json": _parse_json,
    ".yaml": _parse_yaml,
    ".yml": _parse_yaml,
}


def _with_plain_spaces(text: str) -> str:
    """Text from a web page or a word processor has spaces that look plain and are not. Inside
    quotes or between two letters they stay, since a file's name may have one."""
    odd = "[\u00a0\u2000-\u200a\u202f\u205f\u3000]"
    pattern = rf"""("(?:\\.|[^"\\\n])*"|'[^'\n]*')|(?<!\w){odd}|{odd}(?!\w)"""
    return re.sub(pattern, lambda found: found[1] or " ", text) if re.search(odd, text) else text


def _anchor_files(fields: dict[str, Any], folder: Path) -> None:
    """Make the paths of the traces and of the models relative to the scenario file's folder."""
    if isinstance(table := fields.get("models_file"), str):
        fields["models_file"] = folder / Path(table).expanduser()
    for title, name in _FILE_SECTIONS:
        section = fields.get(title)
        trace = section.get(name) if isinstance(section, dict) else None
        if isinstance(trace, dict) and isinstance(files := trace.get("files"), str | list):
            trace["files"] = [
                str(Path(glob.escape(str(folder)), Path(one).expanduser()))
                if isinstance(one, str)
                else one
                for one in ([files] if isinstance(files, str) else files)
            ]


def _read_fields(path: Path) -> dict[str, Any]:
    parse = _PARSERS.get(path.suffix.lower())
    if parse is None:
        (nearest,) = difflib.get_close_matches(str(path), PRESETS, n=1, cutoff=0)
        raise ValueError(
            "is neither a .toml, .json or .yaml file, file.py:name, nor a preset "
            f"({', '.join(PRESETS)}); did you mean {nearest}?"
        )
    try:
        fields = parse(_with_plain_spaces(read_text(path, MAX_SCENARIO_BYTES)))
    except RecursionError:
        raise ValueError("is nested too deeply") from None
    except (tomllib.TOMLDecodeError, json.JSONDecodeError) as error:
        raise ValueError(f"is not valid {path.suffix[1:].upper()}: {error}") from None
    if not isinstance(fields, dict):
        raise ValueError("must hold settings by name, such as n_users")
    if not fields:
        warnings.warn(f"{path} sets nothing, so this is the paper's scenario", stacklevel=2)
    _anchor_files(fields, path.absolute().parent)
    return fields


def _python_reference(text: str) -> tuple[str, str] | None:
    parts = split_reference(text)
    return parts if parts and has_py_suffix(parts[0]) else None


def names_python(source: Any) -> bool:
    """Whether loading this scenario would run code."""
    return isinstance(source, str) and _python_reference(source) is not None


def _from_python(file: str, name: str) -> Scenario | Mapping[str, Any]:
    found, _file = import_reference(str(Path(file).expanduser()), name)
    if callable(found):
        try:
            found = found()
        except (Exception, SystemExit) as error:
            raise ValueError(f"{name}() raised {describe(error)}") from None
    if not isinstance(found, Scenario | Mapping):
        raise ValueError(
            f"must be a Scenario, a dict, or a function that returns one; got {found!r:.60}"
        )
    return found


def _load(source: ScenarioLike, under: Mapping[str, Any], over: Mapping[str, Any]) -> Scenario:
    if isinstance(source, Scenario):
        return source.replace(**over)
    if isinstance(source, str) and source in PRESETS:
        source = {"preset": source}
    if source is None or isinstance(source, Mapping):
        return Scenario.of_draft(Draft().changed(under).changed(source or {}).changed(over))
    if not isinstance(source, str | os.PathLike):
        raise ValueError(
            f"scenario must be a Scenario, a dict, a preset's name or a path, not {source!r}"
        )
    try:
        if isinstance(source, str) and (reference := _python_reference(source)):
            return _load(_from_python(*reference), under, over)
        return _load(_read_fields(Path(source).expanduser()), under, over)
    except ValueError as error:
        raise ValueError(f"{os.fspath(source)}: {error}") from None


def load_scenario(source: ScenarioLike = None, /, **overrides: Any) -> Scenario:
    """Read a scenario from a file, a preset or a dict.

    Args:
        source: A TOML, JSON or YAML file, a preset's name, a nested dict or a `Scenario`.
            `"file.py:name"` runs that file, and takes its `Scenario`, its dict, or its function
            that returns either. If not given, it is the paper's scenario.
        **overrides: Fields to change.

    Returns:
        The scenario.

    Raises:
        ValueError: If it is not valid. The message names the file and the field.

    Example:
        ```python
        scenario = load_scenario("offload", n_users=30)
        ```
    """
    return _load(source, {}, overrides)


def load_over(defaults: Mapping[str, Any], source: ScenarioLike) -> Scenario:
    """The scenario with `defaults` for the fields that it does not set. A `Scenario` sets all."""
    return _load(source, defaults, {})


def _with_paths(dump: Mapping[str, Any], change: Callable[[str], str]) -> dict[str, Any]:
    fields = dict(dump)
    for title, name in _FILE_SECTIONS:
        section = fields.get(title)
        trace = section.get(name) if isinstance(section, dict) else None
        if isinstance(trace, dict) and isinstance(paths := trace.get("files"), list):
            changed = [change(str(path)) for path in paths]
            fields = merged(fields, {title: {name: {"files": changed}}})
    return fields


def without_folders(dump: Mapping[str, Any]) -> dict[str, Any]:
    """A dump of a scenario with only the names of its trace files, wherever those lie."""
    return _with_paths(dump, lambda path: PureWindowsPath(path).name)  # It takes / and \ too.


def stored_dump(scenario: Scenario) -> dict[str, Any]:
    """The scenario as a folder stores it. Its trace files are named from the working folder, if
    they lie in it."""
    dump = scenario.model_dump(mode="json")
    return _with_paths(dump, lambda path: path_within(Path(path), project_folder()) or path)


def upgraded(stored: Mapping[str, Any], section: type[Section] = Scenario) -> dict[str, Any]:
    """A stored dump of a scenario as today's version writes it. Nothing is validated or read."""
    fields = dict(stored)
    for name, field in section.model_fields.items():
        if (inner := subsection(field)) and isinstance(fields.get(name), Mapping):
            fields[name] = upgraded(fields[name], inner)
        elif name == "format_version" or not (name in fields or field.is_required()):
            fields[name] = to_jsonable_python(field.default)
    return fields
