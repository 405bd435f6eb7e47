"""Pass a named tuple to kernels as one pointer.

numba converts every array of a named tuple on each call, which for thirty arrays takes longer than
a slot does. A packed tuple is converted once. Python and kernels read its fields by name, as
before.
"""

import zlib
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from aegis_gym.support.compiling.decorators import (
    Array,
    FixedTypes,
    KnownZero,
    lean_kernel,
    own_copy,
)

Fields = TypeVar("Fields")
_WORDS_FOR_A_FIELD = 16
"""Enough for an array of five dimensions."""


class _PackedType(types.Type):
    def __init__(self, fields: Any) -> None:
        self.fields = numba.typeof(fields)
        self.zeros = tuple(k for k, one in fields._asdict().items() if type(one) is KnownZero)
        digest = zlib.crc32(str(self.key).encode())
        super().__init__(f"Packed{type(fields).__name__}{digest:x}")

    @property
    def key(self) -> Any:
        return self.fields, self.zeros


class _Packed(int):
    """The address of the converted tuple. Its attributes are the tuple's fields."""

    _numba_type_: _PackedType
    _kept: tuple[Any, Array, FixedTypes]

    def __reduce__(self) -> tuple[Any, ...]:
        return _packed_copy, (unpacked(self),)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"kernels would not see a new {name}; pack a new tuple")


register_model(_PackedType)(models.OpaqueModel)
typeof_impl.register(_Packed)(lambda value, _context: value._numba_type_)


@unbox(_PackedType)
def _unbox(_type: Any, value: Any, unboxing: Any) -> Any:
    return NativeValue(unboxing.pyapi.long_as_voidptr(value))


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _PackedType

    def generic_resolve(self, packed: _PackedType, name: str) -> Any:
        return dict(zip(packed.fields.fields, packed.fields.types, strict=True)).get(name)


def _load_constant(builder: Any, pointer: Any, kind: Any) -> Any:
    """Load it number by number, and tell the compiler that none changes, so loops need not."""
    if not isinstance(kind, ir.types.Aggregate):
        value = builder.load(pointer)
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value
    whole = ir.Constant(kind, ir.Undefined)
    for at, part in enumerate(kind.elements):
        value = _load_constant(builder, cgutils.gep_inbounds(builder, pointer, 0, at), part)
        whole = builder.insert_value(whole, value, at)
    return whole


@lower_getattr_generic(_PackedType)
def _read_field(context: Any, builder: Any, packed: _PackedType, address: Any, name: str) -> Any:
    kind, at = context.get_value_type(packed.fields), packed.fields.fields.index(name)
    if name in packed.zeros:
        return context.get_constant(numba.int64, 0)
    field = cgutils.gep_inbounds(builder, builder.bitcast(address, kind.as_pointer()), 0, at)
    return _load_constant(builder, field, kind.elements[at])


@intrinsic
def _write(_typing: Any, fields: Any, memory: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, start = arguments[0], context.make_array(memory)(context, builder, arguments[1]).data
        builder.store(value, builder.bitcast(start, value.type.as_pointer()), align=8)
        return builder.ptrtoint(start, cgutils.intp_t)

    return numba.intp(fields, memory), generate


@lean_kernel
def _convert(fields: Any, memory: Array) -> int:
    return _write(fields, memory)


def packed(fields: Fields, like: Fields | None = None) -> Fields:
    """`like` is a packed tuple whose fields have the very same types, which saves finding them."""
    named = cast(Any, fields)
    if isinstance(like, _Packed):
        kind, (_, _, convert) = like._numba_type_, like._kept
    else:
        kind, convert = _PackedType(fields), FixedTypes(_convert)
    memory = np.empty(_WORDS_FOR_A_FIELD * len(named), np.int64)
    result = _Packed(convert(fields, memory))
    vars(result).update(zip(named._fields, named, strict=True))
    vars(result).update(_numba_type_=kind, _kept=(fields, memory, convert))
    return cast(Fields, result)


def unpacked(value: Fields) -> Fields:
    """The named tuple itself, with the same arrays."""
    return value._kept[0] if isinstance(value, _Packed) else value


def _packed_copy(fields: Any) -> Any:
    return packed(own_copy(fields))
