"""Pickle arrays and tensors that share memory, so that their copies share memory too.

Pickle gives each array its own memory. An agent that writes through a view, and reads through its
base, would then stop learning. So we store the shared memory once, and each array as a view of it.
"""

import bisect
import ctypes
import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.array_utils import byte_bounds

_ALIGNMENT = 16


class Span(NamedTuple):
    """The address of an array's first byte, and of the byte after its last."""

    start: int
    stop: int


def _is_plain_tensor(value: Any) -> bool:
    """A `Parameter` pickles its data as such a tensor."""
    torch = sys.modules.get("torch")
    if not torch or type(value) is not torch.Tensor:
        return False
    is_special = value.is_quantized or value.is_nested or value.is_conj() or value.is_neg()
    return value.is_cpu and value.layout == torch.strided and not is_special


def span_of(value: Any) -> Span | None:
    """None unless it is an array of numbers in main memory."""
    if issubclass(type(value), np.ndarray) and value.nbytes and not value.dtype.hasobject:
        return Span(*byte_bounds(value))
    if _is_plain_tensor(value) and value.numel():
        steps = zip(value.shape, value.stride(), strict=True)
        n_elements = 1 + sum((length - 1) * stride for length, stride in steps)
        return Span(value.data_ptr(), value.data_ptr() + n_elements * value.element_size())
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


class SharedMemory:
    """Each stretch of memory that two or more of the arrays lie in. They must stay alive."""

    def __init__(self, spans: Iterable[Span] = ()) -> None:
        groups: list[tuple[Span, int]] = []
        for span in sorted(spans):
            if groups and span.start < groups[-1][0].stop:
                whole, count = groups.pop()
                groups.append((Span(whole.start, max(whole.stop, span.stop)), count + 1))
            else:
                groups.append((span, 1))
        self.spans = [whole for whole, count in groups if count > 1]
        self._contents = [
            bytearray(start % _ALIGNMENT) + ctypes.string_at(start, stop - start)
            for start, stop in self.spans
        ]

    def reduce(self, array: Any, span: Span) -> tuple[Any, ...] | None:
        """As `__reduce__`, or None if the array has its memory for itself."""
        number = bisect.bisect_right(self.spans, span.start, key=lambda whole: whole.start) - 1
        if number < 0 or span.stop > self.spans[number].stop:
            return None
        memory = self._contents[number]
        origin = self.spans[number].stop - len(memory)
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
