"""Pickle an alias, which is a second way to reach some state, so that its copy is an alias too.

Pickle stores only what an alias shows now. An agent that writes its state in one way and reads it
in the other would then stop learning. Arrays have a module of their own, `shared_memory`.
"""

import argparse
import gc
import operator
import pickle
import weakref
from collections import OrderedDict
from types import MappingProxyType
from typing import Any

import cloudpickle
import numpy as np

from aegis_gym.support.user_code.modules import is_users

_DICT_METHODS = [
    (kind, getattr(kind, name))
    for kind in (dict, OrderedDict)
    for name in ("keys", "values", "items")
]
DICT_VIEWS: dict[type, Any] = {type(method(kind())): method for kind, method in _DICT_METHODS}
"""By the type of a view, what makes it from a dict."""
DICT_VIEWS[MappingProxyType] = MappingProxyType
_PICKLING_METHODS = ("__reduce_ex__", "__reduce__", "__getstate__", "__setstate__")


def _has_default_pickling(kind: type) -> bool:
    """Whether it is `Namespace` or a class of the user's, and leaves its pickling to Python."""
    if not (kind is argparse.Namespace or is_users(str(kind.__module__))):
        return False
    if kind in cloudpickle.Pickler.dispatch_table:
        return False
    return all(
        getattr(kind, name, None) is getattr(object, name, None) for name in _PICKLING_METHODS
    )


def itself(value: Any) -> Any:
    return value


def _adopt_attributes(value: Any, attributes: dict[str, Any]) -> None:
    object.__setattr__(value, "__dict__", attributes)


def _reduce_with_own_dict(value: Any) -> tuple[Any, ...] | None:
    """Its `__dict__` may be held elsewhere too, as after `self.__dict__ = self`."""
    make, arguments, state, *items = value.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
    if isinstance(state, tuple) or not type(value).__dictoffset__:  # It has slots.
        return None
    return make, arguments, vars(value), *items, _adopt_attributes


def reduce_alias(value: Any) -> tuple[Any, ...] | None:
    """As `__reduce__`, or None if it is no alias. It raises for one that we cannot follow."""
    kind = type(value)
    if kind is memoryview and not isinstance(value.obj, bytes):
        raise pickle.PicklingError("its copy would not follow the memory that it shows")
    if kind in weakref.ProxyTypes:  # A method that we get through it is bound to its object.
        return itself, (value.__reduce_ex__.__self__,)
    if kind in DICT_VIEWS:
        (mapping,) = gc.get_referents(value)  # Python has no other call that gives it.
        return DICT_VIEWS[kind], (mapping,)
    if issubclass(kind, np.void) and value.dtype.names:  # A record is a view of its array.
        return operator.getitem, (np.asarray(value), ())
    if not issubclass(kind, type) and _has_default_pickling(kind):
        return _reduce_with_own_dict(value)
    return None
