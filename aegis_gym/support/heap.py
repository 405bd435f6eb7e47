"""A heap of numbers in an array, by rising `keys[number]` and then by number.

numba's own sorts and heaps make arrays, which a lean kernel cannot, and take seconds to compile.
"""

from aegis_gym.support.compiling import Array, any_int, helper


@helper
def _before(keys: Array, one: int, other: int) -> bool:
    return (keys[one] < keys[other]) | ((keys[one] == keys[other]) & (one < other))


@helper
def _sink(heap: Array, keys: Array, at: int, count: int) -> None:
    sinking = heap[at]
    while 2 * at + 1 < count:
        child = 2 * at + 1
        child += _before(keys, heap[min(child + 1, count - 1)], heap[child])
        if not _before(keys, heap[child], sinking):
            break
        heap[at], at = heap[child], child
    heap[at] = sinking


@helper
def heapify(heap: Array, keys: Array, count: int) -> None:
    """Arrange the first `count` entries, so that the lowest is `heap[0]`."""
    for at in range(count // 2 - 1, -1, -1):
        _sink(heap, keys, at, count)


@helper
def settle_top(heap: Array, keys: Array, count: int) -> None:
    """Restore the heap after the key of `heap[0]` has risen."""
    _sink(heap, keys, any_int(0), count)


@helper
def pop(heap: Array, keys: Array, count: int) -> int:
    """Take the lowest of `count` entries out. It is left just behind the others."""
    heap[0], heap[count - 1] = heap[count - 1], heap[0]
    settle_top(heap, keys, count - 1)
    return heap[count - 1]
