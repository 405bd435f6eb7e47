"""What `internals` does for speed, done with numba's public interface alone.

These serve if a release of numba has changed its internals, and where nothing is compiled. They
give the same results but for the last digits of exponentials and logarithms.
"""

import ctypes
import importlib
import math
import sys
import threading
import warnings
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

Numbers = ctypes.POINTER(ctypes.c_double)
Code = ctypes.CFUNCTYPE(None, Numbers, Numbers, Numbers)
"""What `call_at` calls. It takes its constants, its arguments, and room for its result."""
_COUNTING = threading.Lock()


def internals(name: str) -> Any:
    """That module of `internals`, or else this one."""
    if not numba.config.DISABLE_JIT:
        try:
            return importlib.import_module(f"aegis_gym.support.compiling.internals.{name}")
        except Exception as error:
            warnings.warn(
                f"aegis-gym is slower with numba {numba.__version__}, since its {name} does not "
                f"work there ({error!r:.100}); install the numba that constraints.txt names",
                stacklevel=2,
            )
    return sys.modules[__name__]


Pipeline = KernelCache = ziggurat = None
exp, log, log2 = np.exp, np.log, np.log2


def packed(fields: Any, like: Any = None) -> Any:
    return fields


def unpacked(value: Any) -> Any:
    return value


@register_jitable(_nrt=False)
def kept_if(x: float, keep: bool) -> float:
    return x if keep else np.float64(0.0)  # Python's own 0.0 could not be divided by.


@register_jitable(_nrt=False)
def prefetch(row: Any) -> None:
    pass


@register_jitable(_nrt=False)
def as_contiguous(row: Any) -> Any:
    return row


def _add_under_lock(address: int, amount: int) -> int:
    counter = ctypes.c_int64.from_address(address)
    with _COUNTING:
        counter.value += amount
        return counter.value - amount


def _call_through_python(address: int, *arguments: float) -> float:
    code = Code(ctypes.c_void_p.from_address(address).value or 0)
    constants, result = ctypes.cast(address + 8, Numbers), ctypes.c_double(math.nan)
    code(constants, (ctypes.c_double * len(arguments))(*arguments), result)
    return result.value


_add = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_size_t, ctypes.c_int64)(_add_under_lock)
_call = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64, *[ctypes.c_double] * 8)(
    _call_through_python
)


@register_jitable(_nrt=False)
def fetch_and_add(counter: Any, amount: int) -> int:
    return _add(counter.ctypes.data, amount)


@register_jitable(_nrt=False)
def call_at(address: int, arguments: tuple[float, ...]) -> float:
    return _call(address, *(arguments + (0.0, 0.0, 0.0, 0.0, 0.0, 0.0))[:8])  # noqa: RUF005
