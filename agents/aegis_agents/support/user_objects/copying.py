"""Keep a user's objects as they are now, and give fresh copies of them in any process.

We copy as much as we can, and name all that we cannot. In this order, we try to copy:

1. everything, the user's own modules included;
2. everything but the libraries' objects that cannot be pickled, such as an open file;
3. the objects, but not the user's modules;
4. only those of the user's objects that can be pickled.
"""

import contextlib
import sys
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from aegis_agents.support.user_objects.obstacles import obstacles_in, why
from aegis_agents.support.user_objects.pickling import Modules, Pickled, pickled, users_modules
from aegis_gym.scenario.sections import function_name
from aegis_gym.support.user_code.modules import (
    FILE_MODULE_PREFIX,
    is_users,
    is_users_folder,
    load_file,
)

Value = TypeVar("Value")
_MODULES = threading.RLock()


class _Stored(NamedTuple):
    pickled: Pickled
    uncopied: list[str]
    can_travel: bool


def _with_modules(value: Any, kept: list[Any]) -> _Stored:
    modules = users_modules()
    with contextlib.suppress(Exception):  # Pickling can raise anything.
        return _Stored(pickled(value, modules, kept), [], can_travel=not kept)
    obstacles = obstacles_in(value, modules, kept)
    kept = [*kept, *(obstacle.value for obstacle in obstacles)]
    words = [obstacle.words for obstacle in obstacles]
    return _Stored(pickled(value, modules, kept, renews_locks=True), words, can_travel=not kept)


def _stored(value: Any, kept: list[Any]) -> _Stored:
    try:
        return _with_modules(value, kept)
    except Exception as error:
        by_name = pickled(value, {}, kept)
        files = [
            Path(module.__file__).name
            for name, module in users_modules().items()
            if module.__file__ and name in by_name.defining_modules
        ]
        words = f"the variables in {', '.join(files) or 'your modules'} ({why(error)})"
        return _Stored(by_name, [words], can_travel=not kept)


def _without_failing_parts(value: Any, parts: list[Any]) -> _Stored:
    kept = []
    words = []
    for part in parts:
        try:
            _stored(part, [])
        except Exception as error:
            kept.append(part)
            words.append(f"{function_name(part)} ({why(error)})")
    stored = _stored(value, kept)
    return stored._replace(uncopied=words + stored.uncopied)


class Snapshot(Generic[Value]):
    """`parts` are the user's objects in `value`.

    An object that cannot be pickled keeps a snapshot in this process. With `must_travel`, the
    user's modules are then not copied, and the other process imports them itself.
    """

    def __init__(self, value: Value, parts: Iterable[Any] = (), must_travel: bool = False) -> None:
        parts = list(parts)
        self.has_users_objects = bool(parts)
        with _MODULES:
            try:
                stored = _stored(value, [])
            except Exception:
                stored = _without_failing_parts(value, parts)
            if must_travel and not stored.can_travel:
                stored = _Stored(pickled(value, {}), stored.uncopied, can_travel=True)
            self._pickled = stored.pickled
            self.uncopied = stored.uncopied
            """What all copies share, and why, in words."""
            self.can_travel = stored.can_travel
            """Whether it can be sent to another process."""
            # Where another process finds the modules that are only named.
            self._folders = [str(Path(folder).absolute()) for folder in sys.path]
            self._files = {
                name: str(module.__file__)
                for name, module in sys.modules.copy().items()
                if name.startswith(FILE_MODULE_PREFIX) and name in self._pickled.defining_modules
            }

    def _load(self) -> tuple[Any, Modules]:
        files = dict(self._files)
        while True:
            try:
                return self._pickled.load()
            except ModuleNotFoundError as error:
                if error.name not in files or not Path(files[error.name]).exists():
                    raise
                load_file(str(error.name), files.pop(error.name))

    @contextlib.contextmanager
    def _own_import_path(self) -> Iterator[None]:
        """Another agent's folder may have come first since, with modules of the same names."""
        folders = [folder for folder in self._folders if Path(folder).is_dir()]
        first = [folder for folder in folders if is_users_folder(folder)]
        sys.path += [folder for folder in folders if folder not in sys.path]
        sys.path[:0] = first
        try:
            yield
        finally:
            for folder in first:
                with contextlib.suppress(ValueError):  # The user's code has removed it.
                    sys.path.remove(folder)

    @contextlib.contextmanager
    def opened(self) -> Iterator[Value]:
        """A fresh copy. While it is open, its functions import copies of the user's modules. A
        module that they are the first to import is forgotten afterwards, and so starts anew too."""
        with _MODULES, self._own_import_path():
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
