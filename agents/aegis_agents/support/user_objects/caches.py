"""Pickle a function behind `functools.cache` or `lru_cache` by value, with all that it has cached.

Pickle stores only its name, so all copies would share the cached objects. Python has no call that
lists a cache's entries. We read them as the garbage collector does, and check their number.
"""

import functools
import gc
import pickle
from typing import Any, NamedTuple

from aegis_gym.support.user_code.modules import is_users

CachedFunction: Any = type(functools.cache(abs))


class _Entry(NamedTuple):
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]
    result: Any


def is_users_cache(cached: Any) -> bool:
    """The user may also have put a cache around a library's function."""
    if is_users(cached.__module__):
        return True
    try:
        pickle.dumps(cached)  # This works if the library has it under its own name.
    except Exception:  # Pickling can raise anything.
        return True
    return False


def _keys_and_results(cached: Any, held: list[Any]) -> list[tuple[Any, Any]]:
    """`held` is all that the cache holds. The least recently used entry comes first."""
    size = cached.cache_info().currsize
    if cached.cache_parameters()["maxsize"] is None:
        tables = [part for part in held if type(part) is dict and part is not vars(cached)]
        pairs = list(tables[0].items())
    else:  # After its own class, it holds the key, the result and the class of each link.
        links = [held[start : start + 3] for start in range(1, 1 + 3 * size, 3)]
        pairs = [(key, result) for key, result, link in links if isinstance(link, type)]
    if len(pairs) != size:
        raise pickle.PicklingError(f"the cache of {cached.__wrapped__} cannot be read")
    return pairs


def _entry(key: Any, result: Any, separator: object, is_typed: bool) -> _Entry:
    """A key is the arguments, then a separator and each keyword's name and value, and then their
    types if those count. A lone string or integer is its own key."""
    parts = key if type(key) is tuple else (key,)
    split = next((at for at, part in enumerate(parts) if part is separator), None)
    if split is None:
        return _Entry(parts[: len(parts) // 2] if is_typed else parts, {}, result)
    rest = parts[split + 1 :]
    n_keywords = (len(rest) - split) // 3 if is_typed else len(rest) // 2
    names = rest[: 2 * n_keywords : 2]
    values = rest[1 : 2 * n_keywords : 2]
    return _Entry(parts[:split], dict(zip(names, values, strict=True)), result)


class _Forwarding:
    """The copy's cache is made around this, before the function itself has been unpickled."""

    function: Any

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)


def _empty_cache(parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(_Forwarding())


def _fill_cache(cached: Any, state: tuple[dict[str, Any], list[_Entry]]) -> None:
    attributes, entries = state
    forwarding = cached.__wrapped__
    for entry in entries:
        forwarding.function = lambda *_, result=entry.result, **__: result
        cached(*entry.arguments, **entry.keywords)
    vars(cached).update(attributes)
    forwarding.function = cached.__wrapped__


def reduce_cached(cached: Any) -> tuple[Any, ...]:
    """As `__reduce__`. The function comes as state, since it may refer to its own cache."""
    parameters = cached.cache_parameters()
    held = gc.get_referents(cached)
    separator = [part for part in held if type(part) is object][-1]
    entries = [
        _entry(key, result, separator, parameters["typed"])
        for key, result in _keys_and_results(cached, held)
    ]
    attributes = {name: value for name, value in vars(cached).items() if name != "cache_parameters"}
    return _empty_cache, (parameters,), (attributes, entries), None, None, _fill_cache
