"""A walk whose digest is the same in every version of Python, and wherever the project lies.

Code counts by its syntax tree. What Python itself writes into a class is left out. A path inside
the project counts from the project's folder.
"""

import ast
import dataclasses
import enum
import os
import re
import sys
from collections.abc import Iterable
from functools import cache
from pathlib import Path, PurePath
from types import CodeType, FunctionType
from typing import Any

from aegis_agents.support.user_objects.syntax import outline, outline_of
from aegis_agents.support.user_objects.walking import Walk, library_of
from aegis_gym.support.digests import digest
from aegis_gym.support.user_code.modules import (
    FILE_MODULE_PREFIX,
    is_users,
    path_within,
    project_folder,
)

_NAME_BY_PATH = re.compile(FILE_MODULE_PREFIX + "[0-9a-f]{16}")
_CLASS_WRITERS = ("dataclasses", "reprlib", "collections", "enum", "typing")


def _is_generated(name: str, member: Any, owner: type) -> bool:
    """Whether Python has put it into the class, as it does for a dataclass or an enumeration."""
    function = getattr(member, "__func__", member)
    if isinstance(function, FunctionType):
        module = str(function.__globals__.get("__name__"))
        is_written_out = function.__code__.co_qualname.startswith("__create_fn__")
        return is_written_out or module.startswith("namedtuple_") or module in _CLASS_WRITERS
    if issubclass(owner, enum.Enum) and name.startswith("_") and name.endswith("_"):
        return True
    is_special = name.startswith("__") and name.endswith("__")
    is_code = callable(member) or hasattr(member, "__get__")
    return (is_special and not is_code) or type(member).__name__ == "_tuplegetter"


@cache
def _file_digest(file: str) -> str | None:
    return digest([Path(file).read_bytes()]) if Path(file).is_file() else None


class PortableWalk(Walk):
    def __init__(self) -> None:
        super().__init__(all_digits=False)
        self._folders: list[Path] = []
        """Those of the user's modules that the walk has met."""

    def _meet(self, file: Any) -> None:
        if isinstance(file, str) and (folder := Path(file).parent) not in self._folders:
            self._folders.append(folder)

    def _within_project(self, path: PurePath) -> str | None:
        for folder in (*self._folders, project_folder()):
            if within := path_within(path, folder):
                return f"<project>/{within}"
        return None

    def printed(self, value: Any) -> str:
        if isinstance(value, PurePath):
            return f"Path({self._within_project(value) or value.as_posix()})"
        if type(value) is str:
            if os.path.isabs(value):  # noqa: PTH117 (most texts are no paths, and this is faster)
                value = self._within_project(Path(value)) or value
            value = _NAME_BY_PATH.sub(FILE_MODULE_PREFIX, value)
        return super().printed(value)

    def in_order(self, names: Iterable[str]) -> list[str]:
        return sorted(set(names))

    def module_name(self, name: str) -> str:
        """The standard library moves its classes between its own modules."""
        library = library_of(name)
        return library.lstrip("_") if library in sys.stdlib_module_names else name

    def users_code(self, function: FunctionType) -> Any:
        """It is the bytecode only if the source cannot be found."""
        self._meet(function.__globals__.get("__file__"))
        return outline_of(function) or function.__code__

    def library_code(self, function: FunctionType) -> Any:
        code = function.__code__
        contents = _file_digest(code.co_filename)
        return (code.co_qualname, code.co_firstlineno, contents) if contents else code

    def file_code(self, source: bytes, code: CodeType) -> Any:
        return outline(ast.parse(source))

    def used_globals(self, function: FunctionType) -> list[Any]:
        """Built-in names are left out, since each Python uses others in the code that it adds."""
        names = self.globals_in(function.__code__)
        return [function.__globals__[name] for name in names if name in function.__globals__]

    def members(self, holder: Any) -> list[Any]:
        if not isinstance(holder, type):
            self._meet(vars(holder).get("__file__"))
            return super().members(holder)
        if is_users(holder.__module__):
            self._meet(getattr(sys.modules.get(holder.__module__), "__file__", None))
        members = [
            (name, member)
            for name, member in super().members(holder)
            if not _is_generated(name, member, holder)
        ]
        if issubclass(holder, enum.Enum):
            members = [pair for pair in members if pair[0] not in holder.__members__]
            members += [(name, member.value) for name, member in holder.__members__.items()]
        if dataclasses.is_dataclass(holder):
            for field in dataclasses.fields(holder):
                defaults = field.default, field.default_factory
                stated = [default for default in defaults if default is not dataclasses.MISSING]
                members.append((field.name, stated))
        return members

    def instance_parts(self, value: Any) -> Iterable[Any]:
        if isinstance(value, enum.Enum):
            return type(value), value.name, value.value
        return super().instance_parts(value)
