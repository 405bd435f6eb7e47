"""Recognise a user's function by its code, its constants and its helpers.

The digest is the same in every process, and wherever the file lies. Comments and line numbers do
not count. A library's function counts by its name and by the values that it closes over.
"""

import dis
import enum
import importlib.util
import numbers
import re
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path, PurePath
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from pydantic import BaseModel

from aegis_gym.support.digests import digest
from aegis_gym.support.user_modules import is_users, is_users_file

_PRINTABLE = (str, numbers.Number, np.generic, type(None), range, slice, PurePath, enum.Enum)
_CLASS_BOOKKEEPING = re.compile(r"__(module|dict|weakref|firstlineno|slotnames|dataclass_\w+)__")


def code_objects(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from code_objects(constant)


def names_in(code: CodeType) -> list[str]:
    """The global names and the attributes that the code mentions."""
    return [name for part in code_objects(code) for name in part.co_names]


def _imported_files(code: CodeType) -> Iterator[bytes]:
    """The user's modules that the code imports only when it runs."""
    steps = (step for part in code_objects(code) for step in dis.get_instructions(part))
    for name in (step.argval for step in steps if step.opname == "IMPORT_NAME"):
        try:
            spec = importlib.util.find_spec(name)
        except (ImportError, ValueError):
            continue
        if spec and spec.origin and is_users_file(name, spec.origin):
            yield Path(spec.origin).read_bytes()


class _Walk:
    """Goes through all that a value holds, each object once."""

    def __init__(self) -> None:
        self._seen: dict[int, Any] = {}
        self._inside_library_object = False

    def parts(self, value: Any) -> Iterator[bytes]:
        if isinstance(value, _PRINTABLE):
            yield repr(value).encode()
        elif isinstance(value, bytes):
            yield value
        elif isinstance(value, np.ndarray):
            yield repr((value.dtype, value.shape)).encode()
            yield from self.parts(value.tolist() if value.dtype == object else value.tobytes())
        elif isinstance(value, set | frozenset):
            yield from sorted(function_digest(one).encode() for one in value)
        elif isinstance(value, tuple):
            yield b"%d items" % len(value)
            for one in value:
                yield from self.parts(one)
        elif id(value) not in self._seen:
            self._seen[id(value)] = value
            yield from self._object_parts(value)

    def _object_parts(self, value: Any) -> Iterator[bytes]:
        if isinstance(value, list):
            yield from self.parts(tuple(value))
        elif isinstance(value, Mapping):
            yield from self.parts(tuple(value.items()))
        elif isinstance(value, CodeType):
            yield from self.parts((value.co_code, value.co_names, value.co_consts))
        elif isinstance(value, FunctionType):
            yield from self._function_parts(value)
        elif isinstance(value, MethodType):
            yield from self.parts((value.__func__, value.__self__))
        elif isinstance(value, partial):
            yield from self.parts((value.func, value.args, value.keywords))
        elif isinstance(value, property):
            yield from self.parts(value.fget)
        elif isinstance(value, type):
            yield value.__name__.encode()
            if is_users(value.__module__):
                own = {k: one for k, one in vars(value).items() if not _CLASS_BOOKKEEPING.match(k)}
                yield from self.parts((own, value.__bases__))
        elif isinstance(value, ModuleType):
            yield b"module" if is_users(value.__name__) else value.__name__.encode()
        else:
            yield from self.parts(type(value))
            yield from self._instance_parts(value)

    def _function_parts(self, function: FunctionType) -> Iterator[bytes]:
        cells = tuple(map(_contents, function.__closure__ or ()))
        if not is_users(function.__module__):
            yield from self.parts((function.__qualname__, cells))
            return
        code = function.__code__
        yield from self.parts((code, function.__defaults__, function.__kwdefaults__, cells))
        yield from _imported_files(code)
        names = names_in(code)
        waiting, modules = [*cells, *map(function.__globals__.get, names)], set()
        while waiting:
            used = waiting.pop()
            yield from self.parts(used)
            if isinstance(used, ModuleType) and is_users(used.__name__) and used not in modules:
                modules.add(used)
                waiting += map(vars(used).get, names)

    def _instance_parts(self, value: Any) -> Iterator[bytes]:
        kind = type(value)
        attributes = dict(getattr(value, "__dict__", {}))
        if is_users(kind.__module__):
            slots = {name: getattr(value, name, None) for name in getattr(kind, "__slots__", ())}
            yield from self.parts(attributes | slots)
        elif isinstance(value, BaseModel):
            yield from self.parts({name: getattr(value, name) for name in kind.model_fields})
        elif hasattr(kind, "detach"):  # A torch tensor.
            yield from self.parts(value.detach().cpu().double().numpy())
        elif hasattr(kind, "named_parameters"):  # A torch module.
            yield from self.parts((value.state_dict(), tuple(map(type, value.modules()))))
        elif hasattr(kind, "to_csv"):  # A pandas table.
            yield value.to_csv().encode()
        elif callable(value) and hasattr(value, "__wrapped__"):  # A decorator, such as a cache.
            yield from self.parts(value.__wrapped__)
        elif isinstance(value, np.ufunc | re.Pattern):
            yield repr(value).encode()
        elif not (self._inside_library_object or kind.__module__.startswith("aegis_")):
            # Its own numbers count. Deeper down, a library keeps buffers, clocks and handles.
            self._inside_library_object = True
            yield from self.parts((getattr(value, "__name__", None), attributes))
            self._inside_library_object = False


def _contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable has no value yet.
        return None


def function_digest(function: Any) -> str:
    """It changes if the function, or anything of the user's that it uses, is edited."""
    return digest(_Walk().parts(function))
