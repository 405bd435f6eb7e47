"""Pickle arrays and tensors that share memory, so that their copies share memory too.

Pickle gives each array its own memory. An agent that writes through a view, and reads through its
base, would then stop learning. So we store the shared memory once, and each array as a view of it.
"""

import bisect
import ctypes
import sys
from collections.abc import Iterable
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.array_utils import byte_bounds
from numpy.lib.stride_tricks import as_strided

_ALIGNMENT = 16
_POINTER_BYTES = np.dtype(object).itemsize


class Span(NamedTuple):
    """The memory that an array lies in."""

    holds_objects: bool
    start: int
    """The address of its first byte."""
    stop: int
    """The address of the byte after its last."""

    def overlaps(self, later: "Span") -> bool:
        """`later` comes after this span in sorted order."""
        return self.holds_objects == later.holds_objects and later.start < self.stop


def _is_plain_tensor(value: Any) -> bool:
    """A `Parameter` pickles its data as such a tensor."""
    torch = sys.modules.get("torch")
    if not torch or type(value) is not torch.Tensor:
        return False
    is_special = value.is_quantized or value.is_nested or value.is_conj() or value.is_neg()
    return value.is_cpu and value.layout == torch.strided and not is_special


def is_copied_on_write(value: Any) -> bool:
    """Whether it holds the columns of a pandas table, and pandas uses copy-on-write.

    Such tables share memory only until one of them is changed. An unpickled table does not know
    that it shares its memory, so each needs its own from the start.
    """
    managers = sys.modules.get("pandas.core.internals.managers")
    if not managers or type(value) not in (managers.BlockManager, managers.SingleBlockManager):
        return False
    pandas = sys.modules["pandas"]
    return not pandas.__version__.startswith("2.") or pandas.options.mode.copy_on_write is True


def span_of(value: Any) -> Span | None:
    """None unless it is an array in main memory, with only numbers or only objects."""
    if issubclass(type(value), np.ndarray) and value.nbytes:
        holds_objects = value.dtype == object and value.flags.aligned
        if holds_objects or not value.dtype.hasobject:
            return Span(holds_objects, *byte_bounds(value))
    if _is_plain_tensor(value) and value.numel():
        steps = zip(value.shape, value.stride(), strict=True)
        n_elements = 1 + sum((length - 1) * stride for length, stride in steps)
        return Span(False, value.data_ptr(), value.data_ptr() + n_elements * value.element_size())
    return None


def _array_view(
    memory: bytearray, offset: int, kind: Any, layout: dict[str, Any], is_writeable: bool
) -> Any:
    array = np.ndarray.__new__(kind, buffer=memory, offset=offset, **layout)
    array.flags.writeable = is_writeable
    return array


def _tensor_view(
    memory: bytearray, offset: int, dtype: Any, shape: Any, strides: Any, needs_gradient: bool
) -> Any:
    torch = sys.modules["torch"]  # Unpickling `dtype` has imported it.
    count = (len(memory) - offset) // dtype.itemsize
    flat = torch.frombuffer(memory, dtype=dtype, count=count, offset=offset)
    return flat.as_strided(shape, strides).detach().requires_grad_(needs_gradient)


def _set_attributes(view: Any, attributes: dict[str, Any]) -> None:
    vars(view).update(attributes)


def _object_view(memory: Any, first: int, kind: Any, shape: Any, strides: Any) -> Any:
    return as_strided(memory[first:], shape, strides).view(kind)


def _fill_with_objects(view: Any, state: tuple[list[Any], bool, dict[str, Any]]) -> None:
    objects, is_writeable, attributes = state
    plain = np.asarray(view)
    for index, held in zip(np.ndindex(view.shape), objects, strict=True):
        plain[index] = held
    view.flags.writeable = is_writeable
    if attributes:
        _set_attributes(view, attributes)


def _reduce_objects(array: Any, memory: Any, origin: int) -> tuple[Any, ...]:
    """The objects come last, as state, since one of them may hold the array itself."""
    first = (array.ctypes.data - origin) // _POINTER_BYTES
    arguments = memory, first, type(array), array.shape, array.strides
    state = list(np.asarray(array).flat), array.flags.writeable, getattr(array, "__dict__", {})
    return _object_view, arguments, state, None, None, _fill_with_objects


def _memory_for(span: Span) -> Any:
    """A copy of its bytes, or an empty place for its objects."""
    size = span.stop - span.start
    if span.holds_objects:
        return np.empty(size // _POINTER_BYTES, object)
    return bytearray(span.start % _ALIGNMENT) + ctypes.string_at(span.start, size)


class SharedMemory:
    """Each stretch of memory that two or more of the arrays lie in. They must stay alive."""

    def __init__(self, spans: Iterable[Span] = ()) -> None:
        groups: list[tuple[Span, int]] = []
        for span in sorted(spans):
            if groups and groups[-1][0].overlaps(span):
                whole, count = groups.pop()
                groups.append((whole._replace(stop=max(whole.stop, span.stop)), count + 1))
            else:
                groups.append((span, 1))
        self.spans = [whole for whole, count in groups if count > 1]
        self._contents = list(map(_memory_for, self.spans))

    def reduce(self, array: Any, span: Span) -> tuple[Any, ...] | None:
        """As `__reduce__`, or None if the array has its memory for itself."""
        key = attrgetter("holds_objects", "start")
        number = bisect.bisect_right(self.spans, key(span), key=key) - 1
        if number < 0:
            return None
        whole = self.spans[number]
        if not whole.overlaps(span) or span.stop > whole.stop:
            return None
        memory = self._contents[number]
        if span.holds_objects:
            return _reduce_objects(array, memory, whole.start)
        origin = whole.stop - len(memory)
        attributes = getattr(array, "__dict__", None)
        view: tuple[Any, ...]
        if isinstance(array, np.ndarray):
            kind: Any = type(array)
            if isinstance(array, np.memmap):  # The copy does not write to its file.
                kind, attributes = np.ndarray, None
            layout = {"shape": array.shape, "dtype": array.dtype, "strides": array.strides}
            offset = array.ctypes.data - origin
            view = _array_view, (memory, offset, kind, layout, array.flags.writeable)
        else:
            tensor = array.dtype, tuple(array.shape), array.stride(), array.requires_grad
            view = _tensor_view, (memory, span.start - origin, *tensor)
        return *view, attributes or None, None, None, _set_attributes
