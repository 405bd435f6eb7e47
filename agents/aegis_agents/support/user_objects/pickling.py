"""Pickle a value together with the user's modules, so that a copy shares no state with it.

Plain pickle stores only the name of a function, and cloudpickle stores only those that it could not
import. But a user's module holds state, and a cluster need not have its file. So we store each of
those modules by value. In the copy, all functions of one module share that module's copy.
"""

import contextlib
import io
import pickle
import sys
from collections.abc import Iterable
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from aegis_gym.scenario.trace_sections import Log
from aegis_gym.support.user_code.modules import is_users
from aegis_gym.support.user_code.names import imports_in

Modules = dict[str, ModuleType]
_OF_THE_IMPORT_SYSTEM = ("__builtins__", "__loader__", "__spec__")
_LARGE_BYTES = 10_000


class Pickled(NamedTuple):
    content: bytes
    shared: list[Any]
    """The objects that `content` only points to. Every copy gets these very objects."""

    def load(self) -> tuple[Any, Modules]:
        """A copy of the value, and of the user's modules that its functions import as they run."""
        return _Unpickler(self).load()


class _Unpickler(pickle.Unpickler):
    def __init__(self, pickled: Pickled) -> None:
        super().__init__(io.BytesIO(pickled.content))
        self._shared = pickled.shared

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


def _itself(value: Any) -> Any:
    return value


def _is_large_constant(value: Any) -> bool:
    """Traces and stored weights never change, so all copies can share them."""
    return issubclass(type(value), Log) or (type(value) is bytes and len(value) > _LARGE_BYTES)


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, modules: Modules, kept: Iterable[Any]) -> None:
        super().__init__(file)
        self._modules = modules
        self._module_copies: dict[int, _Call] = {}
        self._kept = set(map(id, kept))
        self.shared: list[Any] = []
        self.imported_later: Modules = {}
        """Those of `modules` that a function imports when it runs."""

    def persistent_id(self, value: Any) -> int | None:
        if not (_is_large_constant(value) or id(value) in self._kept):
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
        return _itself, (self._module_copy(vars(module)),), state

    def _function_arguments(self, function: FunctionType, arguments: Any) -> tuple[Any, ...]:
        """Those from which cloudpickle makes the function, with its module's copy as globals."""
        code, _globals, *others = arguments
        for name in imports_in(code, function.__globals__.get("__package__")):
            if name in self._modules:
                self.imported_later[name] = self._modules[name]
        return code, _Call(vars, self._module_copy(function.__globals__)), *others

    def reducer_override(self, value: Any) -> Any:
        if type(value) is ModuleType and self._modules.get(value.__name__) is value:
            return self._reduce_module(value)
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


def users_modules() -> Modules:
    """Those that are imported now."""
    imported = sys.modules.copy().items()
    return {
        name: module for name, module in imported if module and name[:2] != "__" and is_users(name)
    }


def pickled(value: Any, modules: Modules, kept: Iterable[Any] = ()) -> Pickled:
    """`modules` are stored by value, and the `kept` objects are shared. It may raise anything."""
    imported: Modules = {}
    registered = cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as stack:
        for name, module in modules.items():
            if name not in registered:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        while True:  # A module that a function imports may import further ones.
            pickler = _Pickler(content := io.BytesIO(), modules, kept)
            pickler.dump((value, imported))
            if pickler.imported_later.keys() <= imported.keys():
                break
            imported = imported | pickler.imported_later
    result = Pickled(content.getvalue(), pickler.shared)
    result.load()  # Some objects fail only there.
    return result
