"""Fits a replica that calls others. It holds its worker while it waits for them, so its queue shows only in
the time to its first call, and its speed in the pieces of its own work between calls."""

from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import in_flight
from analyzer.requests.estimator.backend import clear_lead, fit_backend, rank_disciplines, size_pool
from analyzer.requests.estimator.capacity import is_correlated
from analyzer.requests.estimator.disciplines import DISCIPLINES, pool
from analyzer.requests.estimator.disciplines.discipline import Visits
from analyzer.requests.estimator.service import relative_sizes
from analyzer.requests.system.steps import Steps

HANDOVER = 0.002
"""Seconds by which a span may end after its worker has begun the next. A shorter gap before a span is no sign
of a queue either."""
FEWEST_VISITS = 30
_FEWEST_WAITS = 3
_TICK = 1e-6
_NEGLIGIBLE = 0.05
"""Pieces that make up under this share of a replica's work say nothing of its speed."""


def workers_shown(arrived: np.ndarray, began: np.ndarray, left: np.ndarray) -> int | None:
    """Where a span starts with its worker, those in progress stop at a number, and what arrives then waits.
    The spans are in the order in which they `began`."""
    waited = began - arrived > HANDOVER
    if waited.sum() < _FEWEST_WAITS:
        return None
    present, met = in_progress(began, left), in_flight(began, left, arrived)
    for workers in range(int(present.max()), max(int(present.max()) - 3, 0), -1):
        held = np.count_nonzero(waited & (met == workers))
        passed = np.count_nonzero(~waited & (met >= workers))
        if held >= _FEWEST_WAITS and held > 2 * passed and held > 10 * np.count_nonzero(present > workers):
            return workers
    return None


def in_progress(began: np.ndarray, left: np.ndarray) -> np.ndarray:
    """How many spans were open as each began, itself included."""
    return in_flight(began, left - np.minimum(HANDOVER, (left - began) / 10), began) + 1


def as_visits(
    start: np.ndarray, end: np.ndarray, cut: np.ndarray, request_class: np.ndarray, released: np.ndarray
) -> Visits:
    """Of spans, or pieces of them. One that was `cut` off is censored."""
    classes = np.unique(request_class, return_inverse=True)[1]
    end = np.maximum(end, start + _TICK)
    size = relative_sizes((end - start)[~cut], classes[~cut], int(classes.max()) + 1)
    return Visits(start, end, cut, np.ones(len(start), bool), size[classes], np.maximum(released, end))


def find_workers(visits: Visits) -> int | None:
    """Of a pool whose spans include the wait for a worker. The visits end at their first call."""
    enough = (~visits.censored).sum() >= FEWEST_VISITS
    return size_pool(visits, _TICK) if enough and is_correlated(visits) else None


def beginnings(visits: Visits, workers: int) -> np.ndarray:
    """When each visit got one of so many workers. NaN if it was cut off before that."""
    begins = pool.DISCIPLINE.serve(visits, workers, 0.0).begins
    return np.where((begins > visits.end) & visits.censored, np.nan, np.minimum(begins, visits.end))


class OwnWork(NamedTuple):
    work: np.ndarray
    """Of each piece, at the usual speed and with a processor to itself."""
    speed: Steps
    processors: int | None
    """If the pieces in progress share so many."""


def fit_own_work(
    start: np.ndarray, end: np.ndarray, cut: np.ndarray, piece_class: np.ndarray, may_share: bool
) -> OwnWork:
    """From pieces of work in any order. Those of one class have one distribution."""
    length, steady = end - start, Steps.constant(1.0)
    classes = np.unique(piece_class, return_inverse=True)[1]
    telling = np.flatnonzero((np.bincount(classes, length) > _NEGLIGIBLE * length.sum())[classes])
    telling = telling[np.argsort(start[telling], kind="stable")]
    if (~cut[telling]).sum() < FEWEST_VISITS:
        return OwnWork(length, steady, None)
    visits = as_visits(start[telling], end[telling], cut[telling], classes[telling], end[telling])
    if not is_correlated(visits):
        return OwnWork(length, steady, None)
    disciplines = [DISCIPLINES[name] for name in ("no_queue", "sliced")[: 1 + may_share]]
    plain, *others = rank_disciplines(disciplines, visits, None, _TICK)
    leads = (each for each in others if each.likelihood > plain.likelihood + clear_lead(len(telling)))
    backend = fit_backend(next((each for each in leads if each.shows_limit), plain), visits, _TICK)
    speed = backend.speed.even
    work = speed.integral(end) - speed.integral(start)
    work[telling] = backend.served.service.clip(0) + backend.delay
    return OwnWork(work, speed, backend.workers if backend.discipline.limited else None)
