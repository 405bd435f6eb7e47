"""A heap of numbers in an array, by rising `keys[number]` and then by number.

numba's own sorts and heaps make arrays, which a lean kernel cannot, and take seconds to compile.
"""

from aegis_gym.support.compiling import Array, any_int, helper

_FEW = 96
"""Up to this many entries are sorted faster by counting than by the heap."""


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


@helper
def sort_falling(numbers: Array, keys: Array, count: int, spare: Array, spare_keys: Array) -> None:
    """Put the first `count` entries, which must be rising, in the order in which a heap would leave
    them, the lowest last. The two `spare` arrays are room for as many numbers and keys."""
    if count > _FEW:
        heapify(numbers, keys, count)
        for left in range(count, 0, -1):
            pop(numbers, keys, left)
        return
    for k in range(count):
        spare[k], spare_keys[k] = numbers[k], keys[numbers[k]]
    for k in range(count):  # Counting has no branch that could be mispredicted.
        key, lower = spare_keys[k], 0
        for other in range(count):
            lower += (spare_keys[other] < key) | ((spare_keys[other] == key) & (other < k))
        numbers[count - 1 - lower] = spare[k]
