"""Find what keeps a value from being pickled, so that all the rest of it can still be copied.

An obstacle is a library's object that the user's code holds, such as an open file. It is shared as
a whole. A copy of only some of its parts, such as a queue without its thread, might never return.
"""

from collections import OrderedDict, defaultdict, deque
from functools import cached_property, partial, partialmethod
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

from aegis_agents.support.user_objects.aliases import DICT_VIEWS
from aegis_agents.support.user_objects.caches import CachedFunction
from aegis_agents.support.user_objects.pickling import LOCKS, Modules, Pickler
from aegis_gym.support.user_code.modules import is_ours, is_users

_HOLDERS = (
    *(dict, list, tuple, set, frozenset, deque, defaultdict, OrderedDict, *DICT_VIEWS),
    *(SimpleNamespace, partial, MethodType, CellType, property, staticmethod, classmethod),
    *(cached_property, partialmethod),
)
_CODE = (FunctionType, CachedFunction, CodeType, ModuleType, type)
_PLAIN = (str, bytes, int, float, bool, type(None))


class Obstacle(NamedTuple):
    value: Any
    words: str
    """What it is, and why it cannot be copied."""


def why(error: Exception) -> str:
    return f"{' '.join(str(error).split()) or type(error).__name__:.120}"


def _is_own(value: Any) -> bool:
    """Whether it is code, or an object of the user's or of ours."""
    module = type(value).__module__
    return issubclass(type(value), _CODE) or is_ours(str(module)) or is_users(module)


class _LibrarysPart(Pickler):
    """It leaves out the user's objects inside a library's, such as the layers of a network."""

    def is_shared(self, value: Any) -> bool:
        if type(value) not in _PLAIN and _is_own(value):
            return True
        return super().is_shared(value)


class _Searching(Pickler):
    def __init__(self, modules: Modules, kept: list[Any]) -> None:
        super().__init__(modules, kept, renews_locks=True)
        self.obstacles: dict[int, Obstacle] = {}
        self._names: dict[int, tuple[str, Any]] = {}
        """By its id, each object's name. The object is kept too, so that its id stays its own."""

    def _try_by_itself(self, value: Any) -> None:
        try:
            _LibrarysPart({}).store(value).load()
        except Exception as error:  # Pickling can raise anything.
            name, _ = self._names.get(id(value), ("an object", None))
            what = f"{name} of the type {type(value).__name__}"
            self.obstacles[id(value)] = Obstacle(value, f"{what} ({why(error)})")

    def is_shared(self, value: Any) -> bool:
        if type(value) is dict:  # Globals and attributes come as such dicts.
            self._names |= {
                id(held): (key, held) for key, held in value.items() if type(key) is str
            }
        if super().is_shared(value) or id(value) in self.obstacles:
            return True
        if not (type(value) in (*_PLAIN, *_HOLDERS, *LOCKS) or _is_own(value)):
            self._try_by_itself(value)
        return id(value) in self.obstacles


def obstacles_in(value: Any, modules: Modules, kept: list[Any]) -> list[Obstacle]:
    """It raises if something else is in the way, such as a class that cannot be pickled."""
    search = _Searching(modules, kept)
    search.store(value)
    return list(search.obstacles.values())
