"""Pickle a view of a dict, such as `table.values()`, so that its copy follows the dict's copy.

cloudpickle stores only what the view shows now. Python has no call that gives a view's own dict, so
we find it as the garbage collector does.
"""

import gc
from collections import OrderedDict
from types import MappingProxyType
from typing import Any

_METHODS = [
    (kind, getattr(kind, name))
    for kind in (dict, OrderedDict)
    for name in ("keys", "values", "items")
]
DICT_VIEWS: dict[type, Any] = {type(method(kind())): method for kind, method in _METHODS}
"""By the type of a view, what makes it from a dict."""
DICT_VIEWS[MappingProxyType] = MappingProxyType


def reduce_dict_view(view: Any) -> tuple[Any, ...]:
    """As `__reduce__`."""
    (mapping,) = gc.get_referents(view)
    return DICT_VIEWS[type(view)], (mapping,)
