"""Keep a user's objects as they are now, and give fresh copies of them in any process.

The user's own modules are copied too, since they hold state and a cluster need not have their
files. What cannot be copied is named instead, with where to find it on a disk that workers share.
"""

import contextlib
import io
import pickle
import sys
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, Generic, TypeVar

import cloudpickle

from aegis_gym.scenario.trace_sections import Log
from aegis_gym.support.user_code.modules import FILE_MODULE_PREFIX, is_users, load_file
from aegis_gym.support.user_code.names import imports_in

Value = TypeVar("Value")
_MODULES = threading.RLock()
_OF_THE_IMPORT_SYSTEM = ("__builtins__", "__loader__", "__spec__")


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


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, modules: dict[str, ModuleType], kept: list[Any]) -> None:
        super().__init__(file)
        self._modules, self._empty = modules, dict[int, _Call]()
        self._kept, self.shared = set(map(id, kept)), list[Any]()
        self.imported_later: dict[str, ModuleType] = {}
        """Those of `modules` that a function imports when it runs."""

    def persistent_id(self, value: Any) -> int | None:
        """Traces and stored weights never change and may be large, so all copies share them."""
        is_large = issubclass(type(value), Log) or (type(value) is bytes and len(value) > 10_000)
        if not (is_large or id(value) in self._kept):
            return None
        self.shared.append(value)
        return len(self.shared) - 1

    def _module_for(self, namespace: dict[str, Any]) -> _Call:
        facts = namespace.get("__name__", ""), *map(namespace.get, ("__package__", "__file__"))
        return self._empty.setdefault(id(namespace), _Call(_empty_module, *facts))

    def reducer_override(self, value: Any) -> Any:
        if type(value) is ModuleType and self._modules.get(value.__name__) is value:
            state = {k: one for k, one in vars(value).items() if k not in _OF_THE_IMPORT_SYSTEM}
            state |= {"__path__": list(state["__path__"])} if "__path__" in state else {}
            return _itself, (self._module_for(vars(value)),), state
        if (reduced := super().reducer_override(value)) is NotImplemented:
            return reduced
        make, arguments, *rest = reduced
        if isinstance(value, FunctionType):  # Its globals must be those of its module's copy.
            code, _globals, *others = arguments
            arguments = code, _Call(vars, self._module_for(value.__globals__)), *others
            names = imports_in(code, value.__globals__.get("__package__"))
            self.imported_later |= {k: self._modules[k] for k in names if k in self._modules}
        elif getattr(make, "__name__", "").startswith("_make_skeleton"):
            # With this identifier, cloudpickle would write the copy over the user's own class.
            *definition, _identifier, extra = arguments
            arguments = *definition, None, extra
        return make, arguments, *rest


class _Unpickler(pickle.Unpickler):
    def __init__(self, content: bytes, shared: list[Any]) -> None:
        super().__init__(io.BytesIO(content))
        self._shared = shared

    def persistent_load(self, number: int) -> Any:
        return self._shared[number]


def _users_modules() -> dict[str, ModuleType]:
    found = sys.modules.copy().items()
    return {name: one for name, one in found if one and name[:2] != "__" and is_users(name)}


def _pickled(
    value: Any, modules: dict[str, ModuleType], kept: list[Any]
) -> tuple[bytes, list[Any]]:
    """`value`, and those of `modules` that it imports. A module may import further ones."""
    imported: dict[str, ModuleType] = {}
    registered = cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as stack:
        for module in (one for name, one in modules.items() if name not in registered):
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        while True:
            pickler = _Pickler(content := io.BytesIO(), modules, kept)
            pickler.dump((value, imported))
            if pickler.imported_later.keys() <= imported.keys():
                _Unpickler(content.getvalue(), pickler.shared).load()  # It may fail only there.
                return content.getvalue(), pickler.shared
            imported = imported | pickler.imported_later


def _content_of(value: Any, kept: list[Any]) -> tuple[bytes, list[Any]]:
    try:
        return _pickled(value, _users_modules(), kept)
    except Exception:  # A module holds a lock, an open file or the like.
        return _pickled(value, {}, kept)


def _can_be_copied(value: Any) -> bool:
    try:
        return bool(_content_of(value, []))
    except Exception:  # Pickling can raise anything.
        return False


class Snapshot(Generic[Value]):
    """`parts` are the user's objects in `value`. Those that cannot be pickled are `uncopied`: every
    copy holds the object itself, and the snapshot cannot go to another process."""

    def __init__(self, value: Value, parts: Iterable[Any] = ()) -> None:
        self.uncopied: list[Any] = []
        with _MODULES:
            try:
                self._content, self._shared = _content_of(value, [])
            except Exception:
                self.uncopied = [one for one in parts if not _can_be_copied(one)]
                self._content, self._shared = _content_of(value, self.uncopied)
            self._folders = [str(Path(one).absolute()) for one in sys.path]
            self._files = {
                name: str(module.__file__)
                for name, module in sys.modules.items()
                if name.startswith(FILE_MODULE_PREFIX) and name.encode() in self._content
            }

    def _load(self) -> tuple[Any, dict[str, ModuleType]]:
        sys.path += [one for one in self._folders if one not in sys.path and Path(one).is_dir()]
        files = dict(self._files)
        while True:
            try:
                return _Unpickler(self._content, self._shared).load()
            except ModuleNotFoundError as error:
                if error.name not in files or not Path(files[error.name]).exists():
                    raise
                load_file(str(error.name), files.pop(error.name))

    @contextlib.contextmanager
    def opened(self) -> Iterator[Value]:
        """A fresh copy. While it is open, its functions import copies of the user's modules. A
        module that they are the first to import is forgotten afterwards, and so starts anew too."""
        with _MODULES:
            value, copies = self._load()
            before = sys.modules.copy()
            sys.modules.update(copies)
            try:
                yield value
            finally:
                added = sys.modules.keys() - before.keys()
                for name in [name for name in added if name in copies or is_users(name)]:
                    del sys.modules[name]
                sys.modules.update({name: before[name] for name in copies if name in before})
