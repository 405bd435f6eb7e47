"""Keep a user's objects as they are now, and give fresh copies of them in any process."""

import contextlib
import sys
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Generic, TypeVar

from aegis_agents.support.user_objects.pickling import Modules, Pickled, pickled, users_modules
from aegis_gym.support.user_code.modules import FILE_MODULE_PREFIX, is_users, load_file

Value = TypeVar("Value")
_MODULES = threading.RLock()


def _pickled_somehow(value: Any, kept: list[Any]) -> Pickled:
    try:
        return pickled(value, users_modules(), kept)
    except Exception:  # A module holds a lock, an open file or the like.
        return pickled(value, {}, kept)


def _can_be_copied(value: Any) -> bool:
    try:
        _pickled_somehow(value, [])
    except Exception:  # Pickling can raise anything.
        return False
    return True


class Snapshot(Generic[Value]):
    """`parts` are the user's objects in `value`. Those that cannot be pickled are `uncopied`: every
    copy holds the object itself, and the snapshot cannot go to another process."""

    def __init__(self, value: Value, parts: Iterable[Any] = ()) -> None:
        parts = list(parts)
        self.has_users_objects = bool(parts)
        self.uncopied: list[Any] = []
        with _MODULES:
            try:
                self._pickled = _pickled_somehow(value, [])
            except Exception:
                self.uncopied = [part for part in parts if not _can_be_copied(part)]
                self._pickled = _pickled_somehow(value, self.uncopied)
            # Where another process finds the modules that are only named.
            self._folders = [str(Path(folder).absolute()) for folder in sys.path]
            self._files = {
                name: str(module.__file__)
                for name, module in sys.modules.items()
                if name.startswith(FILE_MODULE_PREFIX) and name.encode() in self._pickled.content
            }

    def _load(self) -> tuple[Any, Modules]:
        sys.path += [path for path in self._folders if path not in sys.path and Path(path).is_dir()]
        files = dict(self._files)
        while True:
            try:
                return self._pickled.load()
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
