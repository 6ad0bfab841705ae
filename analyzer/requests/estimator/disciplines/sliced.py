"""Time slicing, or processor sharing: all attempts in flight share the processors equally, as in an event
loop or with a thread for each.

All attempts are served at one pace. So one number, the service *attained* by an attempt that never leaves,
tells when each will be finished.
"""

import numpy as np

from analyzer.requests.engine.heap import ENTRY, pop, push
from analyzer.requests.estimator.disciplines.discipline import Discipline, Served, Visits, mean_work_left
from analyzer.support.jit import borrowing_kernel


def _serve(visits: Visits, processors: int, delay: float) -> Served:
    """Return each visit's service. Unless it is known to have left, a censored visit stays for the mean work
    that the answered visits still needed once they had got as far."""
    count = len(visits.end)
    ends = np.maximum(visits.end - delay, visits.start)
    served = Served(
        service=np.empty(count),
        begins=visits.start,
        leaves=ends.copy(),
        pace=np.ones(count),
        waited=np.zeros(count, bool),
    )
    order = np.argsort(ends, kind="stable")
    heap = np.empty(count, ENTRY)
    remaining = np.zeros(count)
    _share_processors(visits.start, ends, order, remaining, processors, heap, served)
    if visits.censored.any() and not visits.censored.all() and not visits.shows_release:
        work = served.service / visits.size
        remaining[visits.censored] = mean_work_left(np.sort(work[~visits.censored]), work[visits.censored])
        _share_processors(visits.start, ends, order, remaining * visits.size, processors, heap, served)
    return served


@borrowing_kernel
def _share_processors(
    start: np.ndarray,
    ends: np.ndarray,
    order: np.ndarray,
    remaining: np.ndarray,
    processors: int,
    heap: np.ndarray,
    out: Served,
) -> None:
    """Fill in `out`, event by event. A visit with `remaining` work stays in the `heap` after its end."""
    arrived = ended = present = lingering = 0
    now = start[0]
    attained = 0.0
    while ended < len(start) or lingering:
        pace = min(1.0, processors / max(present, 1))
        arrival = start[arrived] if arrived < len(start) else np.inf
        end = ends[order[ended]] if ended < len(start) else np.inf
        finish = now + (heap[0].key - attained) / pace if lingering else np.inf
        soonest = min(arrival, end, finish)
        attained += pace * (soonest - now)
        now = soonest
        if arrival == now:
            out.waited[arrived] = present >= processors
            out.service[arrived] = -attained
            arrived += 1
            present += 1
        elif end == now:
            index = order[ended]
            ended += 1
            out.service[index] += attained
            out.pace[index] = pace
            if remaining[index] > 0:
                lingering = push(heap, lingering, attained + remaining[index], index)
            else:
                present -= 1
        else:
            out.leaves[heap[0].value] = now
            lingering = pop(heap, lingering)
            present -= 1


DISCIPLINE = Discipline("sliced", limited=True, in_order=False, serve=_serve, sliced=True)
