"""A binary heap in an array, with its least key first."""

import numpy as np

from analyzer.support.jit import borrowing_kernel, record_type

ENTRY = record_type(key="f8", value="i8")


@borrowing_kernel
def push(heap: np.ndarray, size: int, key: float, value: int) -> int:
    """Return the new size, as `pop` does."""
    place = size
    while place > 0 and heap[(place - 1) >> 1].key > key:
        parent = heap[(place - 1) >> 1]
        heap[place].key = parent.key
        heap[place].value = parent.value
        place = (place - 1) >> 1
    heap[place].key = key
    heap[place].value = value
    return size + 1


@borrowing_kernel
def pop(heap: np.ndarray, size: int) -> int:
    size -= 1
    key = heap[size].key
    value = heap[size].value
    place = 0
    child = 1
    while child < size:
        if child + 1 < size and heap[child + 1].key < heap[child].key:
            child += 1
        if heap[child].key >= key:
            break
        heap[place].key = heap[child].key
        heap[place].value = heap[child].value
        place = child
        child = 2 * child + 1
    heap[place].key = key
    heap[place].value = value
    return size
