"""Time slicing: all attempts in flight share the processors equally, as in an event loop or with a thread
each.

All get service at one pace, so one number, the service *attained* by an attempt that never leaves, tells when
each will be finished.
"""

import numpy as np

from analyzer.requests.engine.heap import ENTRY, pop, push
from analyzer.requests.estimator.disciplines.discipline import Discipline, Served, Visits
from analyzer.support.jit import borrowing_kernel


def _serve(visits: Visits, processors: int, delay: float) -> Served:
    """Unless it is known to have left, a censored visit stays until it has had the mean work that those which
    got as far still needed."""
    count, ends = len(visits.end), np.maximum(visits.end - delay, visits.start)
    served = Served(np.empty(count), visits.start, ends.copy(), np.ones(count), np.zeros(count, bool))
    order, heap, remaining = np.argsort(ends, kind="stable"), np.empty(count, ENTRY), np.zeros(count)
    _follow(visits.start, ends, order, remaining, processors, heap, served)
    if visits.censored.any() and not visits.censored.all() and np.isnan(visits.released[0]):
        relative = served.service / visits.size
        known, had = np.sort(relative[~visits.censored]), relative[visits.censored]
        place = np.minimum(known.searchsorted(had), int(0.95 * len(known)))
        remaining[visits.censored] = np.cumsum(known[::-1])[::-1][place] / (len(known) - place) - known[place]
        _follow(visits.start, ends, order, remaining * visits.size, processors, heap, served)
    return served


@borrowing_kernel
def _follow(
    start: np.ndarray,
    ends: np.ndarray,
    order: np.ndarray,
    remaining: np.ndarray,
    processors: int,
    heap: np.ndarray,
    out: Served,
) -> None:
    arrived = ended = present = lingering = 0
    now, attained = start[0], 0.0
    while ended < len(start) or lingering:
        pace = min(1.0, processors / max(present, 1))
        arrival = start[arrived] if arrived < len(start) else np.inf
        end = ends[order[ended]] if ended < len(start) else np.inf
        finish = now + (heap[0].key - attained) / pace if lingering else np.inf
        soonest = min(arrival, end, finish)
        now, attained = soonest, attained + pace * (soonest - now)
        if arrival == now:
            out.waited[arrived] = present >= processors
            out.service[arrived], arrived, present = -attained, arrived + 1, present + 1
        elif end == now:
            index, ended = order[ended], ended + 1
            out.service[index] += attained
            out.pace[index] = pace
            if remaining[index] > 0:
                lingering = push(heap, lingering, attained + remaining[index], index)
            else:
                present -= 1
        else:
            out.leaves[heap[0].value] = now
            lingering, present = pop(heap, lingering), present - 1


DISCIPLINE = Discipline("sliced", limited=True, in_order=False, serve=_serve, sliced=True)
