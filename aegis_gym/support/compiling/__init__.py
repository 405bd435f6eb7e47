"""Compile kernels with numba, and call them quickly."""

from aegis_gym.support.compiling.decorators import (
    Array,
    FixedTypes,
    KnownZero,
    any_bool,
    any_int,
    helper,
    in_python,
    kernel,
    lean_kernel,
    own_copy,
)
from aegis_gym.support.compiling.fallbacks import internals

_packing, _elementary, _machine = map(internals, ("packing", "elementary", "machine"))
packed, unpacked = _packing.packed, _packing.unpacked
exp, log, log2, kept_if = _elementary.exp, _elementary.log, _elementary.log2, _elementary.kept_if
prefetch, fetch_and_add, call_at = _machine.prefetch, _machine.fetch_and_add, _machine.call_at
as_contiguous = _machine.as_contiguous

__all__ = [
    "Array",
    "FixedTypes",
    "KnownZero",
    "any_bool",
    "any_int",
    "as_contiguous",
    "call_at",
    "exp",
    "fetch_and_add",
    "helper",
    "in_python",
    "kept_if",
    "kernel",
    "lean_kernel",
    "log",
    "log2",
    "own_copy",
    "packed",
    "prefetch",
    "unpacked",
]
