"""Fits a replica that calls other services.

It holds its worker while it waits for them. So its queue shows only in the time to its first call, and its
speed only in the pieces of local work between calls.
"""

from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import in_flight
from analyzer.requests.estimator.backend import fit_backend, rank_disciplines, size_pool
from analyzer.requests.estimator.capacity import is_correlated
from analyzer.requests.estimator.disciplines import no_queue, pool, sliced
from analyzer.requests.estimator.disciplines.discipline import Visits
from analyzer.requests.estimator.likelihood import FEW_VISITS, decisive_ratio
from analyzer.requests.estimator.service_times import relative_sizes
from analyzer.requests.system.steps import Steps

HANDOVER = 0.002
"""A span may end this many seconds after its worker has begun the next one. A shorter gap before a span is no
sign of a queue either."""
_FEWEST_WAITS = 3
_SIZES_TRIED = 3
"""Handovers inflate the peak of open spans, so the workers are looked for among this many sizes up to it."""
_WAITS_PER_PASS = 2
"""At the limit, this many spans waited for each one that did not."""
_WAITS_PER_EXCESS = 10
"""At the limit, this many spans waited for each one that exceeded it."""
_TICK = 1e-6
"""The resolution of the spans' clocks, in seconds."""
_NEGLIGIBLE = 0.05
"""A class of pieces that makes up under this share of a replica's work says nothing of its speed."""


class LocalWork(NamedTuple):
    """The work that a replica does itself, between its calls."""

    work: np.ndarray
    """The seconds that each piece takes at the usual speed, with a processor to itself."""
    speed: Steps
    processors: int | None
    """How many processors the pieces in progress share, if they slow each other down."""


def workers_shown(arrived: np.ndarray, began: np.ndarray, left: np.ndarray) -> int | None:
    """Return the number of workers, if spans start only when they get one. Otherwise return None.

    Then the open spans stop at that number, and whatever arrives meanwhile waits. The spans must be in the
    order in which they `began`.
    """
    waited = began - arrived > HANDOVER
    if waited.sum() < _FEWEST_WAITS:
        return None
    open_at_begin = in_progress(began, left)
    open_at_arrival = in_flight(began, left, arrived)
    peak = int(open_at_begin.max())
    for workers in range(peak, max(peak - _SIZES_TRIED, 0), -1):
        waits = np.count_nonzero(waited & (open_at_arrival == workers))
        passes = np.count_nonzero(~waited & (open_at_arrival >= workers))
        excesses = np.count_nonzero(open_at_begin > workers)
        if (
            waits >= _FEWEST_WAITS
            and waits > _WAITS_PER_PASS * passes
            and waits > _WAITS_PER_EXCESS * excesses
        ):
            return workers
    return None


def in_progress(began: np.ndarray, left: np.ndarray) -> np.ndarray:
    """Return how many spans were open as each began, itself included."""
    handover = np.minimum(HANDOVER, (left - began) / 10)
    return in_flight(began, left - handover, began) + 1


def as_visits(
    start: np.ndarray,
    end: np.ndarray,
    *,
    cut_off: np.ndarray,
    request_class: np.ndarray,
    released: np.ndarray,
) -> Visits:
    """Return spans, or pieces of spans, as visits. Those that were `cut_off` are censored."""
    classes = np.unique(request_class, return_inverse=True)[1]
    end = np.maximum(end, start + _TICK)
    sizes = relative_sizes((end - start)[~cut_off], classes[~cut_off], int(classes.max()) + 1)
    return Visits(
        start=start,
        end=end,
        censored=cut_off,
        first=np.ones(len(start), bool),
        size=sizes[classes],
        released=np.maximum(released, end),
    )


def find_workers(visits: Visits) -> int | None:
    """Return the size of a pool whose spans include the wait for a worker, or None if none shows.

    Each visit must end at its span's first call.
    """
    has_enough = (~visits.censored).sum() >= FEW_VISITS
    return size_pool(visits, _TICK) if has_enough and is_correlated(visits) else None


def service_begins(visits: Visits, workers: int) -> np.ndarray:
    """Return when each visit got one of this many workers, or NaN if it was cut off before that."""
    begins = pool.DISCIPLINE.serve(visits, workers, 0.0).begins
    return np.where((begins > visits.end) & visits.censored, np.nan, np.minimum(begins, visits.end))


def fit_local_work(
    start: np.ndarray, end: np.ndarray, *, cut_off: np.ndarray, piece_class: np.ndarray, may_share: bool
) -> LocalWork:
    """Return the fit of pieces of work, which may come in any order.

    The pieces of one class have one distribution. Time slicing is tried only if they `may_share` processors.
    """
    length = end - start
    as_recorded = LocalWork(length, speed=Steps.constant(1.0), processors=None)
    classes = np.unique(piece_class, return_inverse=True)[1]
    class_matters = np.bincount(classes, length) > _NEGLIGIBLE * length.sum()
    pieces = np.flatnonzero(class_matters[classes])
    pieces = pieces[np.argsort(start[pieces], kind="stable")]
    if (~cut_off[pieces]).sum() < FEW_VISITS:
        return as_recorded
    visits = as_visits(
        start[pieces],
        end[pieces],
        cut_off=cut_off[pieces],
        request_class=classes[pieces],
        released=end[pieces],
    )
    if not is_correlated(visits):
        return as_recorded

    disciplines = [no_queue.DISCIPLINE, sliced.DISCIPLINE] if may_share else [no_queue.DISCIPLINE]
    candidates = rank_disciplines(disciplines, visits, None, _TICK)
    unshared = candidates[0]
    shared = candidates[-1]
    is_shared = shared.shows_limit and shared.likelihood > unshared.likelihood + decisive_ratio(len(pieces))
    backend = fit_backend(shared if is_shared else unshared, visits, _TICK)
    speed = backend.speed.even
    work = speed.integral(end) - speed.integral(start)
    work[pieces] = backend.served.service.clip(0) + backend.delay
    return LocalWork(work, speed, processors=backend.workers if is_shared else None)
