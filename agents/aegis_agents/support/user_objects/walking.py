"""Walk through a user's objects, their code and all that they reach, and make a digest of it.

The digest is the same in every process. Comments and line numbers do not count. Each float counts
to about eight digits, since the objects may hold computed numbers, whose last digits depend on the
processor. Whatever the walk cannot see into is a doubt, and is never taken to be unchanged.

Stored folders have digests from this walk and from `PortableWalk`, so neither may ever change.
"""

import contextlib
import copyreg
import dis
import enum
import importlib
import numbers
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from functools import cached_property
from importlib.machinery import PathFinder
from pathlib import Path, PurePath
from types import (
    BuiltinFunctionType,
    CellType,
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np
from gymnasium import Space
from pydantic import BaseModel

from aegis_agents.support.user_objects.pickling import LOCKS
from aegis_agents.support.user_objects.seeding import chosen_seed, is_generator
from aegis_gym.env.configured import Configured
from aegis_gym.support.digests import digest
from aegis_gym.support.user_code.modules import (
    is_users,
    is_users_file,
    is_users_function,
    is_users_module,
)
from aegis_gym.support.user_code.names import code_objects, imports_in, names_in

_PRINTABLE = (
    *(str, bytes, numbers.Number, np.generic, np.dtype, type(None), type(...)),
    *(range, slice, PurePath),
)
_CONTAINERS = (tuple, list, set, frozenset, dict, MappingProxyType)
_BOOKKEEPING = re.compile(
    r"_abc_impl|__(module|dict|weakref|doc|firstlineno|slotnames|static_attributes|annotat\w+|"
    r"orig_bases|parameters|signature|dataclass_\w+|pydantic_\w+|builtins|loader|spec|cached|file|"
    r"name|package|path|warningregistry)__"
)
_KNOWN_BY_VERSION = {
    *sys.stdlib_module_names,
    *("aegis_gym", "aegis_agents", "gymnasium", "numpy", "numba", "scipy", "pandas", "torch"),
    *("stable_baselines3", "sb3_contrib", "pydantic"),
}
"""A result folder stores these libraries' versions, so their code counts by its name."""
_LOADS_CODE = {"import_module", "__import__", "run_path", "run_module", "spec_from_file_location"}
_RUNS_TEXT = {"eval", "exec", "globals"}
_KEPT_DIGITS = 8
_KEPT_BITS = 27
"""About as much as `_KEPT_DIGITS`. A whole array is rounded much faster in binary."""


def library_of(module: object) -> str:
    return str(module).partition(".")[0]


def _contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable has no value yet.
        return None


def _attribute(module: ModuleType, name: str) -> Any:
    """A library may make an attribute only when it is first asked for."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return getattr(module, name)
    except Exception:
        return None


def _source_file(name: str) -> str | None:
    """That of a module which is not imported yet. Looking for it runs no code."""
    folders, spec = None, None
    for part in name.split("."):
        if (spec := PathFinder.find_spec(part, folders)) is None:
            return None
        folders = list(spec.submodule_search_locations or ())
    return spec.origin if spec else None


def _rounded(value: Any) -> Any:
    """A number or an array in double precision, without its last digits. Others stay the same."""
    if type(value) in (float, np.float64):
        return type(value)(f"{value:.{_KEPT_DIGITS}g}")
    if type(value) in (complex, np.complex128):
        return type(value)(_rounded(value.real), _rounded(value.imag))
    if type(value) is np.ndarray and value.dtype in (np.float64, np.complex128):
        fractions, exponents = np.frexp(value.ravel().view(np.float64))
        with np.errstate(all="ignore"):  # The greatest float rounds up to infinity.
            return np.ldexp(np.rint(fractions * 2**_KEPT_BITS), exponents - _KEPT_BITS)
    return value


class Walk:
    """It reads code as bytecode. Its public methods are those that `PortableWalk` changes."""

    def __init__(self, all_digits: bool) -> None:
        self._all_digits = all_digits
        self.doubts: list[str] = []
        self._known: dict[int, tuple[Any, str]] = {}
        self._files: set[str] = set()
        self._in_libraries: dict[int, Any] = {}

    def whole(self, value: Any) -> str:
        """A library's code is walked last and in a loop, since its calls can go very deep."""
        parts, done = [self.of(value)], 0
        while waiting := list(self._in_libraries.values())[done:]:
            done += len(waiting)
            parts += [self._all(self._inside_library(one)) for one in waiting]
        return self._all(parts)

    def _all(self, values: Iterable[Any]) -> str:
        return digest(self.of(one).encode() for one in values)

    def _digits_of(self, value: Any) -> Any:
        return value if self._all_digits else _rounded(value)

    def printed(self, value: Any) -> str:
        return repr(self._digits_of(value))

    def in_order(self, names: Iterable[str]) -> list[str]:
        """Names that the bytecode mentions, as they count."""
        return list(names)

    def module_name(self, name: str) -> str:
        return name

    def users_code(self, function: FunctionType) -> Any:
        return function.__code__

    def library_code(self, function: FunctionType) -> Any:
        return function.__code__

    def file_code(self, source: bytes, code: CodeType) -> Any:
        return code

    def used_globals(self, function: FunctionType) -> list[Any]:
        return [function.__globals__.get(name) for name in self.globals_in(function.__code__)]

    def of(self, value: Any) -> str:
        if isinstance(value, _PRINTABLE) and not isinstance(value, enum.Enum):
            return digest([self.printed(value).encode(errors="backslashreplace")])
        if id(value) not in self._known:
            self._known[id(value)] = value, "a cycle"
            self._known[id(value)] = value, self._all(self._parts(value))
        return self._known[id(value)][1]

    def _parts(self, value: Any) -> Iterable[Any]:
        """The values that make up this one."""
        if type(value) in (set, frozenset):
            return sorted(map(self.of, value))
        if type(value) in _CONTAINERS:
            return [type(value).__name__, *(value.items() if hasattr(value, "items") else value)]
        if type(value) is np.ndarray:
            if value.dtype == object:
                return value.dtype, value.shape, value.tolist()
            return value.dtype, value.shape, digest([self._digits_of(value).tobytes()])
        if isinstance(value, CodeType):
            return value.co_code, value.co_exceptiontable, value.co_names, value.co_consts
        if isinstance(value, FunctionType):
            return self._function_parts(value)
        if isinstance(value, type):
            return self._class_parts(value)
        if isinstance(value, ModuleType):
            return self.members(value) if is_users_module(value) else [value.__name__]
        return self.instance_parts(value)

    def members(self, holder: Any) -> list[Any]:
        return sorted(pair for pair in vars(holder).items() if not _BOOKKEEPING.fullmatch(pair[0]))

    def _class_parts(self, kind: type) -> Iterable[Any]:
        if is_users(kind.__module__):
            return kind.__name__, self.members(kind), kind.__bases__
        if library_of(kind.__module__) not in _KNOWN_BY_VERSION:
            self._in_libraries[id(kind)] = kind
        return self.module_name(kind.__module__), kind.__qualname__

    def instance_parts(self, value: Any) -> Iterable[Any]:
        kind = type(value)
        if is_generator(value):  # Each episode seeds it anew.
            return kind, chosen_seed(value)
        if kind in LOCKS:  # It holds nothing.
            return [kind]
        if isinstance(value, Configured):  # An environment of ours, with buffers that are not set.
            return kind, value.scenario
        if isinstance(value, Space):  # Its generator is made only when it is first used.
            return kind, *(pair for pair in vars(value).items() if pair[0] != "_np_random")
        if isinstance(value, BaseModel):
            return kind, *((name, getattr(value, name)) for name in kind.model_fields)
        if library_of(kind.__module__) == "torch" and hasattr(kind, "detach"):
            if value.is_meta:  # It has no data. TorchRL keeps such copies of its networks.
                return [tuple(value.shape)]
            dense = value.detach().cpu().to_dense()
            return [(dense.cdouble() if dense.is_complex() else dense.double()).numpy()]
        if isinstance(value, MethodType):
            return value.__func__, value.__self__
        if isinstance(value, property):
            return value.fget, value.fset
        if isinstance(value, cached_property):
            return [value.func]
        if isinstance(value, GetSetDescriptorType | MemberDescriptorType):
            return [value.__name__]
        if isinstance(value, staticmethod | classmethod) or "__wrapped__" in dir(value):
            return kind, value.__wrapped__
        try:  # What pickle would store of it.
            reduce = copyreg.dispatch_table.get(kind, lambda one: one.__reduce_ex__(4))
            if isinstance(reduced := reduce(value), str):
                return kind, reduced
            return kind, *reduced[:3], *(list(items or ()) for items in reduced[3:5])
        except Exception:
            self.doubts.append(f"holds a {kind.__name__}, whose contents cannot be read")
            return [kind]

    def _function_parts(self, function: FunctionType) -> Iterator[Any]:
        code = function.__code__
        cells = tuple(map(_contents, function.__closure__ or ()))
        if not is_users_function(function):
            if library_of(function.__globals__["__name__"]) not in _KNOWN_BY_VERSION:
                self._in_libraries[id(function)] = function
            yield from (self.module_name(function.__globals__["__name__"]), code.co_qualname, cells)
            return
        yield self.users_code(function)
        yield from (function.__defaults__, function.__kwdefaults__, cells, vars(function))
        used = self.used_globals(function)
        imported = list(self._imported(code, function.__globals__.get("__package__")))
        yield from (*used, *imported)
        yield from self._named_in_libraries([*cells, *used, *imported], names_in(code))

    def globals_in(self, code: CodeType) -> list[str]:
        steps = (step for part in code_objects(code) for step in dis.get_instructions(part))
        names = [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
        for name in sorted((_RUNS_TEXT & set(names)) | (_LOADS_CODE & set(names_in(code)))):
            self.doubts.append(f"calls {name} in {code.co_name}, which can run any code")
        return self.in_order(names)

    def _imported(self, code: CodeType, package: str | None) -> Iterator[Any]:
        """The modules that the code imports when it runs. One of the user's that is not imported
        yet counts by the code in its file."""
        for name in self.in_order(imports_in(code, package)):
            top = library_of(name)
            file = None if top in _KNOWN_BY_VERSION else _source_file(top)
            if top in _KNOWN_BY_VERSION or (file and not is_users_file(top, file)):
                with warnings.catch_warnings(action="ignore"), contextlib.suppress(Exception):
                    yield importlib.import_module(name)  # An installed library.
            elif module := sys.modules.get(name):
                yield module
            elif file := _source_file(name):
                yield from self._file_parts(name, file)

    def _file_parts(self, name: str, file: str) -> Iterator[Any]:
        if file in self._files:
            return
        self._files.add(file)
        try:
            source = Path(file).read_bytes()
            code = compile(source, file, "exec", dont_inherit=True)
        except (OSError, SyntaxError, ValueError):
            self.doubts.append(f"imports {name}, which cannot be read")
            return
        yield self.file_code(source, code)
        self.globals_in(code)
        is_package = Path(file).stem == "__init__"
        imported = list(self._imported(code, name if is_package else name.rpartition(".")[0]))
        yield from (*imported, *self._named_in_libraries(imported, names_in(code)))

    def _named_in_libraries(self, used: list[Any], names: list[str]) -> Iterator[Any]:
        """What the code can read by these names from the libraries that it uses."""
        names = self.in_order(names)
        waiting = list(used)
        seen = set()
        while waiting:
            module = waiting.pop()
            if isinstance(module, ModuleType) and id(module) not in seen:
                seen.add(id(module))
                if not is_users_module(module):
                    found = [_attribute(module, name) for name in names if name[:1] != "_"]
                    yield from filter(_counts_in_a_library, found)
                    waiting += found

    def _inside_library(self, held: Any) -> Iterator[Any]:
        """The code and the public constants of a library's class or function."""
        if isinstance(held, type):
            public = (one for name, one in self.members(held) if name[:1] != "_" or callable(one))
            yield from (*filter(_counts_in_a_library, public), *held.__bases__)
            return
        names = self.in_order(names_in(held.__code__))
        used = {name: held.__globals__.get(name) for name in names}
        public = (one for name, one in used.items() if name[:1] != "_" or callable(one))
        yield self.library_code(held)
        yield from filter(_counts_in_a_library, (*public, *(held.__defaults__ or ())))
        yield from self._named_in_libraries(list(used.values()), names)


def _counts_in_a_library(value: Any) -> bool:
    """Code and plain data count. A library's other objects are loggers, handles and the like."""
    if type(value) in _CONTAINERS:
        items = value.values() if hasattr(value, "values") else value
        return all(isinstance(one, _PRINTABLE) for one in items)
    code_or_data = (*_PRINTABLE, np.ndarray, FunctionType, BuiltinFunctionType, type)
    return value is not None and isinstance(value, code_or_data)
