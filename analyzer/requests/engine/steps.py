"""The small steps that the simulator's loop and the servers' kernels are made of."""

from typing import Any, NamedTuple

import numpy as np

from analyzer.support.jit import borrowing_kernel, record_type

ENTRY = record_type(key="f8", value="i8")
"""Of a heap, which keeps its least key first."""
REJECTED, LATER = -1.0, -2.0
"""What a server may say of an attempt that arrives, in place of the time at which it will finish."""


class Clocks(NamedTuple):
    """For all back ends in a row, the work that one worker could have done by each time. A server runs on
    that clock, so it need not know of slow spells."""

    time: np.ndarray
    work: np.ndarray


@borrowing_kernel
def push(heap: np.ndarray, size: int, key: float, value: int) -> int:
    """Return the new size, as `pop` does."""
    place = size
    while place > 0 and heap[(place - 1) >> 1].key > key:
        parent = heap[(place - 1) >> 1]
        heap[place].key, heap[place].value = parent.key, parent.value
        place = (place - 1) >> 1
    heap[place].key, heap[place].value = key, value
    return size + 1


@borrowing_kernel
def pop(heap: np.ndarray, size: int) -> int:
    size -= 1
    key, value, place, child = heap[size].key, heap[size].value, 0, 1
    while child < size:
        if child + 1 < size and heap[child + 1].key < heap[child].key:
            child += 1
        if heap[child].key >= key:
            break
        heap[place].key, heap[place].value = heap[child].key, heap[child].value
        place, child = child, 2 * child + 1
    heap[place].key, heap[place].value = key, value
    return size


@borrowing_kernel
def convert(backend: Any, given: np.ndarray, wanted: np.ndarray, value: float) -> float:
    """From one column of `Clocks` to the other. Work is done at the earliest time that reaches it."""
    low, high = backend.first_knot, backend.first_knot + backend.knots - 1
    while high - low > 1:
        middle = (low + high) >> 1
        if given[middle] < value:
            low = middle
        else:
            high = middle
    if given[high] <= given[low]:
        return wanted[low]
    return wanted[low] + (value - given[low]) * ((wanted[high] - wanted[low]) / (given[high] - given[low]))


@borrowing_kernel
def uniform(seed: int, request: int, slot: int) -> float:
    """The same for a request whatever the settings, so that runs differ by their settings alone.
    SplitMix64."""
    mixed = np.uint64(seed) + np.uint64(request * 4099 + slot) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((mixed ^ (mixed >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53
