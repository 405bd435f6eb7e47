"""The exponential, the logarithm and a choice, in a form that the compiler can vectorise.

A loop that calls the C library's takes one number at a time. These have no branch and no table,
and are within a few units of the last digit. Outside compiled code they are NumPy's.
"""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, overload

_LOG2_E = math.log2(math.e)
_LN2 = math.log(2)
_LN2_HIGH = math.floor(_LN2 * 2**32) / 2**32
"""Short enough that its whole multiples are exact."""
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52
"""Adding this leaves the nearest whole number in the low bits."""
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(21, 0, -2))
_INLINED = {"forceinline": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def exp(x: float) -> float:
    """For x up to 709."""
    return np.exp(x)


def log(x: float) -> float:
    """For finite x from 1e-307."""
    return np.log(x)


def log2(x: float) -> float:
    return np.log2(x)


def kept_if(x: float, keep: bool) -> float:
    """`x` or 0, also for NaN. It is quicker than a branch that cannot be foreseen."""
    return x if keep else 0.0


@intrinsic
def _other_bits(_typing: Any, number: Any) -> Any:
    """A float's bits as an integer, or the reverse."""
    result = numba.int64 if number == numba.float64 else numba.float64

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(result))

    return result(number), generate


@intrinsic
def _polynomial(_typing: Any, coefficients: Any, x: Any) -> Any:
    """Horner's rule from the highest power, with fused steps where the processor has them."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        terms, at = arguments
        kind = ir.FunctionType(at.type, [at.type] * 3)
        fused = builder.module.declare_intrinsic("llvm.fmuladd", [at.type], kind)
        total = builder.extract_value(terms, 0)
        for k in range(1, len(coefficients)):
            total = builder.call(fused, [total, at, builder.extract_value(terms, k)])
        return total

    return numba.float64(coefficients, numba.float64), generate


@overload(exp, jit_options=_INLINED, strict=False)
def _exp(x: Any) -> Any:
    def compiled(x: float) -> float:
        shifted = x * _LOG2_E + _ROUNDER
        twos = shifted - _ROUNDER
        rest = x - twos * _LN2_HIGH - twos * _LN2_LOW
        value = _polynomial(_EXP_SERIES, rest) * _other_bits((_other_bits(shifted) + 1023) << 52)
        return 0.0 if x < -708 else value

    return compiled


@numba.njit(no_cpython_wrapper=True, **_INLINED)
def _twos_and_log(x: float) -> tuple[float, float]:
    """k and ln m, where x = 2^k m and m is within a factor of the root of 2 from 1."""
    bits = _other_bits(x)
    twos = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = _other_bits(bits - (twos << 52))
    ratio = (mantissa - 1) / (mantissa + 1)
    return float(np.int32(twos)), ratio * _polynomial(_ATANH_SERIES, ratio * ratio)


@overload(log, jit_options=_INLINED, strict=False)
def _log(x: Any) -> Any:
    def compiled(x: float) -> float:
        twos, rest = _twos_and_log(np.float64(x))
        return twos * _LN2 + rest

    return compiled


@overload(log2, jit_options=_INLINED, strict=False)
def _log2(x: Any) -> Any:
    def compiled(x: float) -> float:
        twos, rest = _twos_and_log(np.float64(x))
        return twos + rest * _LOG2_E

    return compiled


@overload(kept_if, jit_options=_INLINED, strict=False)
def _kept_if(x: Any, keep: Any) -> Any:
    def compiled(x: float, keep: bool) -> float:
        return _other_bits(_other_bits(x) & -np.int64(keep))

    return compiled
