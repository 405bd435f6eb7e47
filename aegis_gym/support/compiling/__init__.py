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
packed = _packing.packed
unpacked = _packing.unpacked
exp = _elementary.exp
log = _elementary.log
log2 = _elementary.log2
kept_if = _elementary.kept_if
prefetch = _machine.prefetch
fetch_and_add = _machine.fetch_and_add
call_at = _machine.call_at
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
