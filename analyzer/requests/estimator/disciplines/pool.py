"""One worker or a pool, behind one queue in order of arrival. It may drop attempts that expired
in it."""

import numpy as np

from analyzer.requests.engine.heap import ENTRY, pop, push
from analyzer.requests.estimator.disciplines.discipline import Discipline, Served, Visits
from analyzer.support.jit import borrowing_kernel


def guess_ends(visits: Visits) -> np.ndarray:
    """A censored visit left in its turn, between the answers around it, but not before its timeout."""
    if not np.isnan(visits.released[0]):
        return visits.released
    shown = np.flatnonzero(~visits.censored)
    if len(shown) in (0, len(visits.end)):
        return visits.end
    work = visits.size.cumsum()
    in_turn = np.interp(work, work[shown], np.sort(visits.end[shown]))
    return np.where(visits.censored, np.maximum(visits.end, in_turn), visits.end)


def _serve(visits: Visits, workers: int, delay: float) -> Served:
    leaves, begins = guess_ends(visits) - delay, np.empty(len(visits.end))
    _find_begins(visits.start, leaves, workers, np.empty(min(workers, len(begins)) + 1, ENTRY), begins)
    return Served(visits.end - delay - begins, begins, leaves, np.ones(len(begins)), begins > visits.start)


@borrowing_kernel
def _find_begins(
    start: np.ndarray, leaves: np.ndarray, workers: int, heap: np.ndarray, begins: np.ndarray
) -> None:
    """A visit begins on arrival, or when all but `workers` - 1 of the earlier ones have left."""
    size = 0
    for index in range(len(start)):
        begins[index] = max(start[index], heap[0].key) if size == workers else start[index]
        size = push(heap, size, leaves[index], index)
        if size > workers:
            size = pop(heap, size)


DISCIPLINE = Discipline("workers", limited=True, in_order=True, serve=_serve)
