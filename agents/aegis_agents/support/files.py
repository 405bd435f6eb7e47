"""Write stored files whole or not at all, and read them with their version checked."""

import json
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any, BinaryIO

from filelock import FileLock, Timeout

from aegis_agents.support.tolerance import FIELD_TOLERANCE, agree
from aegis_gym.scenario.limits import MAX_SCENARIO_BYTES
from aegis_gym.support.text import read_text

_PACKAGES = ("aegis-gym", "gymnasium", "numpy", "numba", "scipy", "torch", "stable-baselines3")
_IF_INSTALLED = ("llvmlite", "pandas", "sb3-contrib")
LOCK_NAME = ".lock"


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    partial = path.with_name(f".{path.name}.partial")
    with partial.open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def write_atomically(path: Path, content: bytes | str) -> None:
    with atomic_file(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def write_unless_open(path: Path, content: bytes | str) -> None:
    """For a file of the report. Windows cannot replace a file that a viewer has open, and one such
    file must not stop the others from being written."""
    try:
        write_atomically(path, content)
    except PermissionError as error:
        if error.filename2 is None:  # It is the folder that cannot be written to.
            raise
        Path(error.filename).unlink()
        warnings.warn(
            f"{path} is out of date, since it could not be replaced. If another program has it "
            "open, close it, and draw the report again with --redraw",
            stacklevel=1,
        )


def write_json(path: Path, record: dict[str, Any]) -> None:
    write_atomically(path, json.dumps(record, indent=1) + "\n")


def read_json(path: Path, newest_version: int, required: dict[str, Any]) -> dict[str, Any]:
    """A stored record that has a known `format_version` and the `required` keys and types."""
    try:
        record = json.loads(read_text(path, MAX_SCENARIO_BYTES))
    except json.JSONDecodeError as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    version = record.get("format_version") if isinstance(record, dict) else None
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{path} is damaged or not ours: it has no format_version")
    if version > newest_version:
        raise ValueError(
            f"{path} has format version {version}, newer than this aegis-gym reads "
            f"({newest_version}); upgrade aegis-gym"
        )
    for key, kind in required.items():
        if not isinstance(record.get(key), kind):
            raise ValueError(f"{path} is damaged: {key} is missing or of the wrong type")
    return record


def names_in(folder: Path) -> set[str]:
    """What the folder holds, but for our own lock and unfinished writes."""
    return {path.name for path in folder.iterdir() if path.suffix != ".partial"} - {LOCK_NAME}


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create `folder` and keep other runs out of it. A killed process leaves no lock behind."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; the output needs a folder")
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / LOCK_NAME)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise ValueError(f"another run is writing to {folder}") from None
    try:
        yield
    finally:
        lock.release()


def flattened(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """The values of nested dicts by their dotted names."""
    found: dict[str, Any] = {}
    for key, one in record.items():
        found |= flattened(one, f"{prefix}{key}.") if isinstance(one, dict) else {prefix + key: one}
    return found


def differences(old: Any, new: Any, name: str = "") -> Iterator[str]:
    """Where two JSON values differ by more than rounding, in words."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from differences(old.get(key), new.get(key), f"{name}.{key}".lstrip("."))
    elif not agree(old, new, FIELD_TOLERANCE):
        yield f"{name} was {old!s:.60}, now {new!s:.60}"


def changed(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """The parts of `new` that `old` does not have."""
    return {
        key: changed(old[key], one)
        if isinstance(one, dict) and isinstance(old.get(key), dict)
        else one
        for key, one in new.items()
        if one != old.get(key)
    }


def package_versions() -> dict[str, str]:
    versions = {name: metadata.version(name) for name in _PACKAGES}
    for name in _IF_INSTALLED:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def without_build_tags(versions: dict[str, str]) -> dict[str, str]:
    """A laptop may have torch 2.8.0+cpu, where a cluster has 2.8.0+cu128."""
    return {name: str(version).partition("+")[0] for name, version in versions.items()}
