"""Pickle a value together with the user's modules, so that a copy shares no state with it.

Plain pickle stores only the name of a function, and cloudpickle stores only those that it could not
import. But a user's module holds state, and a cluster need not have its file. So we store each of
those modules by value. In the copy, all functions of one module share that module's copy.
"""

import contextlib
import io
import pickle
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from types import CellType, FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from aegis_agents.support.user_objects.aliases import itself, reduce_alias
from aegis_agents.support.user_objects.caches import CachedFunction, is_users_cache, reduce_cached
from aegis_agents.support.user_objects.shared_memory import (
    SharedMemory,
    Span,
    is_copied_on_write,
    span_of,
)
from aegis_gym.scenario.trace_sections import Log
from aegis_gym.support.user_code.modules import is_users
from aegis_gym.support.user_code.names import imports_in

Modules = dict[str, ModuleType]
_OF_THE_IMPORT_SYSTEM = ("__builtins__", "__loader__", "__spec__")
_LARGE_BYTES = 10_000
LOCKS: dict[type, Any] = {type(make()): make for make in (threading.Lock, threading.RLock)}
_of_libraries: Modules = {}
"""The modules that are known not to be the user's. There are thousands, so each is tested once."""


class Pickled(NamedTuple):
    content: bytes
    shared: list[Any]
    """The objects that `content` only points to. Every copy gets these very objects."""
    defining_modules: set[str]
    """The names of the modules that `content` has, or that its functions and classes are from."""

    def load(self) -> tuple[Any, Modules]:
        """A copy of the value, and of the user's modules that its functions import as they run."""
        file = io.BytesIO(self.content)
        unpickler = _Unpickler(file, self.shared)
        value = unpickler.load()
        modules: Modules = {}
        while file.tell() < len(self.content):
            modules |= unpickler.load()
        return value, modules


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, shared: list[Any]) -> None:
        super().__init__(file)
        self._shared = shared

    def persistent_load(self, number: int) -> Any:
        return self._shared[number]


class _Call:
    """It is unpickled as the result of a call."""

    def __init__(self, function: Any, *arguments: Any) -> None:
        self._call = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


def _empty_module(name: str, package: str | None, file: str | None) -> ModuleType:
    module = ModuleType(name)
    vars(module).update(__package__=package, __file__=file)
    return module


def _is_large_constant(value: Any) -> bool:
    """Traces and stored weights never change, so all copies can share them."""
    return issubclass(type(value), Log) or (type(value) is bytes and len(value) > _LARGE_BYTES)


class Pickler(cloudpickle.Pickler):
    """`modules` are stored by value, and the `kept` objects are shared.

    With `renews_locks`, a copy gets a new lock for each that the value holds. That is safe only
    if the libraries' objects that have locks are among the `kept` ones.
    """

    def __init__(
        self,
        modules: Modules,
        kept: Iterable[Any] = (),
        renews_locks: bool = False,
        memory: SharedMemory | None = None,
    ) -> None:
        self._content = io.BytesIO()
        super().__init__(self._content)
        self._modules = modules
        self._module_copies: dict[int, _Call] = {}
        self._cell_copies: dict[int, CellType] = {}
        self._kept = set(map(id, kept))
        self._renews_locks = renews_locks
        self._memory = memory
        self.shared: list[Any] = []
        self._defining_modules: set[str] = set()
        self.arrays: list[tuple[Any, Span]] = []
        self._imported_later: Modules = {}
        """Those of `modules` that a function imports when it runs."""

    def is_shared(self, value: Any) -> bool:
        return _is_large_constant(value) or id(value) in self._kept

    def persistent_id(self, value: Any) -> int | None:
        if not self.is_shared(value):
            return None
        self.shared.append(value)
        return len(self.shared) - 1

    def _module_copy(self, namespace: dict[str, Any]) -> _Call:
        """It is unpickled as the one copy of the module that has these globals."""
        facts = namespace.get("__name__", ""), *map(namespace.get, ("__package__", "__file__"))
        return self._module_copies.setdefault(id(namespace), _Call(_empty_module, *facts))

    def _reduce_module(self, module: ModuleType) -> tuple[Any, ...]:
        state = {
            key: held for key, held in vars(module).items() if key not in _OF_THE_IMPORT_SYSTEM
        }
        if "__path__" in state:
            state["__path__"] = list(state["__path__"])
        return itself, (self._module_copy(vars(module)),), state

    def _function_arguments(self, function: FunctionType, arguments: Any) -> tuple[Any, ...]:
        """Those from which cloudpickle makes the function, with its module's copy as globals.

        Functions that share a variable of an outer function get the same cell for it.
        """
        code, _globals, *others, _closure = arguments
        cells = function.__closure__ or ()
        closure = tuple(self._cell_copies.setdefault(id(cell), CellType()) for cell in cells)
        for name in imports_in(code, function.__globals__.get("__package__")):
            if name in self._modules:
                self._imported_later[name] = self._modules[name]
        return code, _Call(vars, self._module_copy(function.__globals__)), *others, closure

    def reducer_override(self, value: Any) -> Any:
        if type(value) is ModuleType:
            self._defining_modules.add(value.__name__)
        elif issubclass(type(value), FunctionType | type | CachedFunction):
            self._defining_modules.add(value.__module__)
        if type(value) is ModuleType and self._modules.get(value.__name__) is value:
            return self._reduce_module(value)
        if type(value) is CachedFunction and is_users_cache(value):
            return reduce_cached(value)
        if self._renews_locks and type(value) in LOCKS:
            return LOCKS[type(value)], ()
        if alias := reduce_alias(value):
            return alias
        if is_copied_on_write(value):
            return value.copy(deep=True).__reduce_ex__(self.proto)
        if span := span_of(value):
            self.arrays.append((value, span))
            return (self._memory and self._memory.reduce(value, span)) or NotImplemented
        if (reduced := super().reducer_override(value)) is NotImplemented:
            return reduced
        make, arguments, *rest = reduced
        if isinstance(value, FunctionType):
            arguments = self._function_arguments(value, arguments)
        elif getattr(make, "__name__", "").startswith("_make_skeleton"):
            # With this identifier, cloudpickle would write the copy over the user's own class.
            *definition, _identifier, extra = arguments
            arguments = *definition, None, extra
        return make, arguments, *rest

    def store(self, value: Any) -> Pickled:
        """Store the value, and then each module that a stored function imports. Call it once."""
        with _registered_by_value(self._modules):
            self.dump(value)
            stored: set[str] = set()
            while waiting := sorted(self._imported_later.keys() - stored):
                self.dump({name: self._imported_later[name] for name in waiting})
                stored.update(waiting)
        return Pickled(self._content.getvalue(), self.shared, self._defining_modules)


@contextlib.contextmanager
def _registered_by_value(modules: Modules) -> Iterator[None]:
    registered = cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as stack:
        for name, module in modules.items():
            if name not in registered:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def users_modules() -> Modules:
    """Those that are imported now."""
    found = {}
    for name, module in sys.modules.copy().items():
        if _of_libraries.get(name) is module:  # That includes None, which blocks an import.
            continue
        if name[:2] != "__" and module and is_users(name):
            found[name] = module
        else:
            _of_libraries[name] = module
    return found


def pickled(
    value: Any, modules: Modules, kept: Sequence[Any] = (), renews_locks: bool = False
) -> Pickled:
    """The arguments are those of `Pickler`. It may raise anything."""
    first = Pickler(modules, kept, renews_locks)
    result = first.store(value)
    memory = SharedMemory(span for _array, span in first.arrays)
    if memory.spans:  # Only now do we know which arrays share memory.
        result = Pickler(modules, kept, renews_locks, memory).store(value)
    result.load()  # Some objects fail only there.
    return result
