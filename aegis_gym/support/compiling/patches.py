"""Notice if a program has replaced anything that a kernel uses."""

import warnings
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import numpy as np

from aegis_gym.support.user_code.names import names_in

_PACKAGES = ("aegis_gym.", "aegis_agents.")
_originals: dict[tuple[str, str], tuple[dict[str, Any], Any]] = {}
"""For each module and name that a kernel uses: the module's namespace, and the name's value."""
_codes: list[tuple[Any, Any]] = []
_patched: set[str] = set()


def _remember(namespace: dict[str, Any], name: str, value: Any) -> None:
    kept = value.copy() if isinstance(value, np.ndarray) else value
    _originals.setdefault((namespace["__name__"], name), (namespace, kept))


def remember_sources(function: Callable[..., Any], compiled: Any) -> None:
    """Note all that numba would read in compiling `function`."""
    names, namespace = names_in(function.__code__), function.__globals__
    if not namespace["__name__"].startswith(_PACKAGES):
        return
    modules = [one for one in map(namespace.get, names) if isinstance(one, ModuleType)]
    for used in [namespace, *(vars(one) for one in modules if one.__name__.startswith(_PACKAGES))]:
        for name in used.keys() & names:
            _remember(used, name, used[name])
    _remember(namespace, function.__name__, compiled)
    _codes.append((compiled, function.__code__))


def _same_array(one: Any, other: Any) -> bool:
    return isinstance(other, np.ndarray) and np.array_equal(one, other)


def _replaced() -> Iterator[str]:
    for (module, name), (namespace, original) in _originals.items():
        present = namespace.get(name, original)  # A kernel is bound just after it is noted.
        if present is not original and not _same_array(present, original):
            yield f"{module}.{name}"
    for compiled, code in _codes:
        if compiled.py_func.__code__ is not code:
            yield code.co_name


def is_patched() -> bool:
    """Whether any part of a kernel was ever replaced in this process. It warns once for each.

    Undoing a patch does not help, since other kernels may already hold its compiled code.
    """
    if new := sorted(set(_replaced()) - _patched):
        _patched.update(new)
        warnings.warn(
            f"{', '.join(new)} was replaced from outside. Compiled code keeps the original if it "
            "has run already, if another module imported the name, or in another process, so do "
            "not trust these results. To change the model, set a field such as "
            "budget.risk_function",
            stacklevel=2,
        )
    return bool(_patched)
