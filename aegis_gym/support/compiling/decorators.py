"""The decorators that compile kernels, with a disk cache that cannot go stale."""

import contextlib
import hashlib
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import numpy.typing as npt

from aegis_gym.support.compiling.fallbacks import internals
from aegis_gym.support.compiling.patches import remember_sources

Array = npt.NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])
any_int: Any = np.int64
any_bool: Any = np.bool_
"""Put round a constant argument. numba would compile the callee once more for the constant."""


class KnownZero(int):
    """In a packed tuple, a 0 that is part of the type. The compiler drops each branch on it."""


@cache
def _kernel_sources_digest(package: str) -> str:
    """A digest of this folder, and of the files that hold kernels or their named tuples, here and
    in `package`."""
    digest = hashlib.sha256()
    for name in sorted({"aegis_gym", package}):
        for folder in getattr(sys.modules[name], "__path__", ()):
            for path in sorted(Path(folder).rglob("*.py")):
                source = path.read_bytes()
                is_here = path.is_relative_to(Path(__file__).parent)
                if is_here or re.search(rb"@(kernel|lean_kernel|helper)\b|\(NamedTuple\)", source):
                    digest.update(source)
    return digest.hexdigest()[:10]


_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Without numba's runtime no array's references are counted, which threads would contend for.
_LEAN = {"_nrt": False, "forceinline": True}
_HELPER = {"no_cpython_wrapper": True, **_LEAN}
_KernelCache, _Pipeline = internals("cache").KernelCache, internals("pipeline").Pipeline
_OPTIONS |= {"pipeline_class": _Pipeline} if _Pipeline else {}


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    compiled = numba.njit(**_OPTIONS, **options)(function)
    if not numba.config.DISABLE_JIT:
        remember_sources(function, compiled)
    return compiled


def _cached(function: Function, **options: bool) -> Function:
    """numba checks only a function's own file before it reuses cached code, so an edited equation
    would live on inside its callers. The cache file is named after the qualified name; adding a
    digest of all kernel sources to it makes any edit recompile them all."""
    if numba.config.DISABLE_JIT:  # Compiled code divides by zero in silence too.
        return np.errstate(all="ignore")(function)
    function.__qualname__ += "_" + _kernel_sources_digest(function.__module__.partition(".")[0])
    compiled = _compiled(function, **options)
    if _KernelCache:
        with contextlib.suppress(RuntimeError, OSError):  # There is no folder to write a cache to.
            compiled._cache = _KernelCache(function)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile `function` on first use. It releases the GIL and follows IEEE arithmetic."""
    return _cached(function, _nrt=True)


def lean_kernel(function: Function) -> Function:
    """A kernel that makes no array. It is quicker to call, and its callers inline it."""
    return _cached(function, **_LEAN)


def helper(function: Function) -> Function:
    """A lean kernel that only other kernels may call, which makes it much quicker to compile."""
    return cast(Function, _compiled(function, **_HELPER))


def in_python(function: Function) -> Function:
    """The plain function behind a helper that calls no other, for use outside a kernel."""
    return cast(Function, getattr(function, "py_func", function))


def own_copy(arrays: Any) -> Any:
    """A named tuple with plain, writable copies of its arrays, which unpickling need not give."""
    copies = (
        np.array(field, order="C") if isinstance(field, np.ndarray) else field for field in arrays
    )
    return type(arrays)(*copies)


def _type_key(value: Any) -> Any:
    """Values with equal keys have the same numba type. A key is much quicker to find."""
    if isinstance(value, np.ndarray):
        return type(value), value.dtype, value.ndim, value.flags.num
    if isinstance(value, tuple):
        return type(value), *map(_type_key, value)
    return numba.typeof(value)


class FixedTypes:
    """Calls a kernel without looking up its arguments' types again after the first call.

    For thirty arrays that look-up takes longer than a slot does. An array of another type would
    be misread, not refused, so each instance belongs to one caller, which makes every argument
    itself and always alike.
    """

    checks_types = False
    """The tests set this, and then every call compares its types with the first call's."""

    def __init__(self, compiled: Any) -> None:
        self._compiled = compiled
        self._entry: Any = compiled if numba.config.DISABLE_JIT else None
        self._checked_key: Any = None

    def prepare(self, *arguments: Any) -> None:
        """Compile the kernel for such arguments, without running it."""
        if self._entry is None:
            self._types = tuple(map(numba.typeof, arguments))
            self._entry = self._compiled.compile(self._types)

    def __call__(self, *arguments: Any) -> Any:
        if self._entry is None:
            self.prepare(*arguments)
        elif self.checks_types:
            self._check_types(arguments)
        return self._entry(*arguments)

    def _check_types(self, arguments: tuple[Any, ...]) -> None:
        key = _type_key(arguments)
        if key == self._checked_key:
            return
        types = tuple(map(numba.typeof, arguments))
        if types != self._types:
            raise TypeError(f"{self._compiled} got {types}, and not {self._types}")
        self._checked_key = key
