"""One worker or a pool, behind one queue in order of arrival. The queue may be bounded, and may drop attempts
that expired in it."""

from typing import Any

import numpy as np

from analyzer.requests.engine.loop import loop_with
from analyzer.requests.engine.steps import ENTRY, REJECTED, Clocks, convert, pop, push
from analyzer.requests.fit.kinds.kind import Kind, Served, Visits
from analyzer.requests.system.parts import NEVER
from analyzer.support.jit import assembled, inline


def guess_ends(visits: Visits) -> np.ndarray:
    """A hidden visit left in its turn, between the answers to those around it, but not before its timeout."""
    shown = np.flatnonzero(~visits.hidden)
    if len(shown) in (0, len(visits.end)):
        return visits.end
    in_turn = np.interp(np.arange(len(visits.end)), shown, np.sort(visits.end[shown]))
    return np.where(visits.hidden, np.maximum(visits.end, in_turn), visits.end)


def _serve(visits: Visits, workers: int, delay: float) -> Served:
    leaves, begins = guess_ends(visits) - delay, np.empty(len(visits.end))
    _find_begins(visits.start, leaves, workers, np.empty(min(workers, len(begins)) + 1, ENTRY), begins)
    return Served(visits.end - delay - begins, begins, leaves, np.ones(len(begins)), begins > visits.start)


def _begins(
    start: np.ndarray, leaves: np.ndarray, workers: int, heap: np.ndarray, begins: np.ndarray
) -> None:
    """A visit begins on arrival, or when all but `workers` - 1 of the earlier ones have left."""
    size = 0
    for index in range(len(start)):
        begins[index] = max(start[index], heap[0].key) if size == workers else start[index]
        size = push(heap, size, leaves[index], index)
        if size > workers:
            size = pop(heap, size)


_find_begins = assembled(_begins, "find_begins")


@inline
def _arrive(
    backend: Any,
    clocks: Clocks,
    busy: np.ndarray,
    queue: np.ndarray,
    now: float,
    deadline: float,
    work: float,
    _: int,
) -> float:
    """`busy` holds when each worker will be free, and `queue` when each waiting attempt's turn will come."""
    begins = convert(backend, clocks.time, clocks.work, now)
    while backend.busy and busy[0].key <= begins:
        backend.busy = pop(busy, backend.busy)
    if backend.busy >= backend.workers:
        while backend.head < backend.tail and queue[backend.head] <= begins:
            backend.head += 1
        if backend.tail - backend.head >= backend.queue:
            return REJECTED
        begins = queue[backend.tail] = busy[0].key
        backend.tail += 1
        if backend.drops_expired and convert(backend, clocks.work, clocks.time, begins) >= deadline:
            return NEVER
        backend.busy = pop(busy, backend.busy)
    backend.busy = push(busy, backend.busy, begins + work, 0)
    return max(convert(backend, clocks.work, clocks.time, begins + work), now)


@inline
def _never_due(backend: Any, clocks: Clocks, busy: np.ndarray) -> int:
    """Each end is known on arrival."""
    return 0


KIND = Kind(
    "workers", limited=True, in_order=True, serve=_serve, loop=loop_with("workers", _arrive, _never_due)
)
