"""The one decorator that compiles kernels, with a disk cache that cannot go stale."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy.typing as npt

Array = npt.NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])


@cache
def _kernel_sources_digest(package: str) -> str:
    """A digest of the files that hold kernels or their named tuples, here and in `package`."""
    digest = hashlib.sha256()
    for name in sorted({"aegis_gym", package}):
        for folder in getattr(sys.modules[name], "__path__", ()):
            for path in sorted(Path(folder).rglob("*.py")):
                source = path.read_bytes()
                if b"@kernel" in source or b"(NamedTuple)" in source:
                    digest.update(source)
    return digest.hexdigest()[:10]


def kernel(function: Function) -> Function:
    """Compile `function` on first use. It releases the GIL and follows IEEE arithmetic.

    numba checks only a function's own file before it reuses cached code, so an edited equation
    would live on inside its callers. The cache file is named after the qualified name; adding a
    digest of all kernel sources to it makes any edit recompile them all.
    """
    function.__qualname__ += "_" + _kernel_sources_digest(function.__module__.partition(".")[0])
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the installation nor the user's cache folder is writable.
        return cast(Function, numba.njit(**options)(function))


class FixedTypes:
    """Calls a kernel without looking up its arguments' types again after the first call.

    For thirty arrays that look-up takes longer than a slot does. Only for a caller that makes
    every argument itself: an array of another type would be misread, not refused.
    """

    def __init__(self, compiled: Any) -> None:
        self._compiled = compiled
        self._entry: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if self._entry is None:
            self._entry = self._compiled.compile(tuple(map(numba.typeof, arguments)))
        return self._entry(*arguments)
