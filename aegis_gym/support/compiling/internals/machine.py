"""What numba has no function for. Only kernels can call them."""

import math
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from aegis_gym.support.compiling.decorators import helper

_CACHE_LINE_BYTES, _MOST_PREFETCHED_BYTES = 64, 512


@intrinsic
def _prefetch_at(_typing: Any, row: Any, byte: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        start = context.make_array(row)(context, builder, arguments[0]).data
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        address = builder.gep(builder.bitcast(start, pointer), [arguments[1]])
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(hint, [address, word(0), word(3), word(1)])  # Data to read, into every cache.
        return context.get_dummy_value()

    return numba.void(row, numba.int64), generate


@helper
def prefetch(row: Any) -> None:
    """Ask the processor to bring a row into its cache, since it will be read soon."""
    size = min(row.size * row.itemsize, _MOST_PREFETCHED_BYTES)
    for byte in range(0, size + _CACHE_LINE_BYTES - 1, _CACHE_LINE_BYTES):
        _prefetch_at(row, byte)


@intrinsic
def as_contiguous(_typing: Any, row: Any) -> Any:
    """Tell the compiler that a row has no gaps, so that it can vectorise loops over it. numba
    forgets this for a row of a strided view. Nothing checks that it is true."""

    def generate(_context: Any, _builder: Any, _signature: Any, arguments: Any) -> Any:
        return arguments[0]

    return row.copy(layout="C")(row), generate


@intrinsic
def fetch_and_add(_typing: Any, counter: Any, amount: Any) -> Any:
    """Add to an array's first entry in one atomic step; its value before."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        return builder.atomic_rmw("add", array.data, arguments[1], "monotonic")

    return numba.int64(counter, numba.int64), generate


@intrinsic
def call_at(_typing: Any, address: Any, arguments: Any) -> Any:
    """`address` is that of a pointer to `fallbacks.Code`, which its constants follow. The result
    is NaN if the code writes none."""

    def generate(_context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        number = ir.DoubleType()
        result = cgutils.alloca_once(builder, number, size=1 + len(arguments))
        for at, value in enumerate([number(math.nan), *cgutils.unpack_tuple(builder, given[1])]):
            builder.store(value, cgutils.gep(builder, result, at))
        kind = ir.FunctionType(ir.VoidType(), [number.as_pointer()] * 3).as_pointer()
        block = builder.inttoptr(given[0], number.as_pointer())
        code = builder.load(builder.bitcast(block, kind.as_pointer()))
        constants, values = (cgutils.gep(builder, start, 1) for start in (block, result))
        builder.call(code, [constants, values, result])
        return builder.load(result)

    return numba.float64(address, numba.types.UniTuple(numba.float64, len(arguments))), generate
