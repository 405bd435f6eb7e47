"""Turn whatever names a scenario (a preset, a file, a dict) into a `Scenario`."""

import difflib
import glob
import json
import os
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from aegis_gym.scenario.limits import MAX_SCENARIO_BYTES
from aegis_gym.scenario.schema import Scenario, merged
from aegis_gym.support.text import read_text

ScenarioLike = Scenario | Mapping[str, Any] | str | os.PathLike[str] | None

PRESETS: dict[str, dict[str, Any]] = {
    "paper": {},
    "no-stress": {"stress": {"enabled": False}},
    "channel-stress": {"stress": {"load_factor": 1.0}},
    "load-stress": {"stress": {"attenuation_db": 0.0}},
    "random-stress": {"stress": {"start_slot": 31, "latest_start_slot": 91}},
}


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


def _anchor_traces(fields: dict[str, Any], folder: Path) -> None:
    """Make the paths of trace files relative to the scenario file's folder."""
    for title in ("channel", "load"):
        section = fields.get(title)
        trace = section.get("trace") if isinstance(section, dict) else None
        if isinstance(trace, dict) and isinstance(files := trace.get("files"), str | list):
            trace["files"] = [
                str(Path(glob.escape(str(folder)), Path(name).expanduser()))
                if isinstance(name, str)
                else name
                for name in ([files] if isinstance(files, str) else files)
            ]


def _read_fields(path: Path) -> dict[str, Any]:
    parse = _PARSERS.get(path.suffix.lower())
    if parse is None:
        (nearest,) = difflib.get_close_matches(str(path), PRESETS, n=1, cutoff=0)
        raise ValueError(
            "is neither a .toml, .json or .yaml file nor a preset "
            f"({', '.join(PRESETS)}); did you mean {nearest}?"
        )
    try:
        fields = parse(read_text(path, MAX_SCENARIO_BYTES))
    except RecursionError:
        raise ValueError("is nested too deeply") from None
    except (tomllib.TOMLDecodeError, json.JSONDecodeError) as error:
        raise ValueError(f"is not valid {path.suffix[1:].upper()}: {error}") from None
    if not isinstance(fields, dict):
        raise ValueError("must hold settings by name, such as n_users")
    _anchor_traces(fields, path.absolute().parent)
    return fields


def _build(fields: Mapping[Any, Any], overrides: Mapping[str, Any]) -> Scenario:
    return Scenario(**{str(key): value for key, value in merged(fields, overrides).items()})


def load_scenario(source: ScenarioLike = None, /, **overrides: Any) -> Scenario:
    """A scenario from a TOML, JSON or YAML file, a preset's name, a nested dict or a `Scenario`.

    Keywords override its fields. Raises `ValueError`, naming the file and the field.
    """
    if isinstance(source, Scenario):
        return source.replace(**overrides)
    if source is None or isinstance(source, Mapping):
        return _build(source or {}, overrides)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(
            f"scenario must be a Scenario, a dict, a preset's name or a path, not {source!r}"
        )
    if source in PRESETS:
        return _build(PRESETS[str(source)], overrides)
    try:
        return _build(_read_fields(Path(source).expanduser()), overrides)
    except ValueError as error:
        raise ValueError(f"{os.fspath(source)}: {error}") from None
