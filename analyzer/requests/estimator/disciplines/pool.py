"""One worker or a pool of them, behind one first-in, first-out queue."""

import numpy as np

from analyzer.requests.engine.heap import ENTRY, pop, push
from analyzer.requests.estimator.disciplines.discipline import Discipline, Served, Visits
from analyzer.support.jit import borrowing_kernel


def guess_ends(visits: Visits) -> np.ndarray:
    """Return when the server finished each visit. A censored one is taken to have finished in its turn,
    between the answers around it, but not before its timeout."""
    if visits.shows_release:
        return visits.released
    answered = np.flatnonzero(~visits.censored)
    if len(answered) in (0, len(visits.end)):
        return visits.end
    work_so_far = visits.size.cumsum()
    in_turn = np.interp(work_so_far, work_so_far[answered], np.sort(visits.end[answered]))
    return np.where(visits.censored, np.maximum(visits.end, in_turn), visits.end)


def _serve(visits: Visits, workers: int, delay: float) -> Served:
    count = len(visits.end)
    leaves = guess_ends(visits) - delay
    begins = np.empty(count)
    _find_begins(visits.start, leaves, workers, np.empty(min(workers, count) + 1, ENTRY), begins)
    return Served(
        service=visits.end - delay - begins,
        begins=begins,
        leaves=leaves,
        pace=np.ones(count),
        waited=begins > visits.start,
    )


@borrowing_kernel
def _find_begins(
    start: np.ndarray, leaves: np.ndarray, workers: int, heap: np.ndarray, begins: np.ndarray
) -> None:
    """Fill in `begins`. A visit begins on arrival, or when all but `workers` - 1 earlier ones have left."""
    size = 0
    for index in range(len(start)):
        begins[index] = max(start[index], heap[0].key) if size == workers else start[index]
        size = push(heap, size, leaves[index], index)
        if size > workers:
            size = pop(heap, size)


DISCIPLINE = Discipline("workers", limited=True, in_order=True, serve=_serve)
