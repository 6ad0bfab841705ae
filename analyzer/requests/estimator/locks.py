"""Lock holders: stretches in which some attempts stood still with their workers, while others passed as
usual.

An attempt surely had a worker once a later one was answered. So standing still shows without any model.
"""

from typing import NamedTuple

import numpy as np

from analyzer.requests.estimator.backend import Backend
from analyzer.requests.estimator.dead_work import if_aborted
from analyzer.requests.estimator.disciplines.discipline import Visits
from analyzer.requests.estimator.speed import Speed
from analyzer.requests.system.steps import NEVER, Steps

_STUCK = 4.0
"""An attempt stood still if it had a worker for so many times the median, and longer than nearly all
others."""
_AS_USUAL = 1.4
"""In a slow spell even the quicker attempts take over so many times the usual."""
_FEWEST, _FEWEST_PASSED = 3, 10


class Lock(NamedTuple):
    start: float
    end: float
    """At the earliest. Once all workers stand still, nobody passes to show it."""
    share: float
    """Of the attempts, those that needed it."""


def find_locks(backend: Backend, visits: Visits) -> list[Lock]:
    shown = ~visits.censored
    usual = (backend.served.service / visits.size)[backend.typical & shown]
    if not backend.discipline.in_order or backend.workers < 2 or len(usual) < 100:
        return []
    overtaken = np.minimum.accumulate(np.where(shown, visits.end, np.inf)[::-1])[::-1]
    limit = max(float(np.quantile(usual, 0.99)), _STUCK * float(np.median(usual)))
    is_stuck = (visits.end - overtaken) / visits.size > limit
    stuck = np.flatnonzero(is_stuck)
    apart = np.flatnonzero(visits.start[stuck[1:]] > np.maximum.accumulate(visits.end[stuck])[:-1]) + 1
    locks, passed, service = [], [], if_aborted(backend, visits).service / visits.size
    for held in np.split(stuck, apart):
        if len(held) < _FEWEST:
            continue
        among = slice(held[0], held[-1])
        share = (len(held) - 1) / np.count_nonzero((shown | is_stuck)[among])
        if share < 0.05:  # So many are among the slowest by chance.
            continue
        # Those that were answered went on when the lock was let go. The others were still waiting.
        end = np.quantile(
            visits.end[held] - shown[held] * usual.mean() * visits.size[held], 0.9, method="higher"
        )
        locks.append(Lock(float(visits.start[held[0]]) - 1e-6, float(end), float(share)))
        early = slice(held[0], held[min(backend.workers - 1, len(held) - 1)])
        passed.append(service[early][(shown & ~is_stuck)[early]])
    others = np.concatenate([[], *passed])
    as_usual = len(others) >= _FEWEST_PASSED and np.median(others) < _AS_USUAL * np.median(usual)
    return locks if as_usual else []


def in_place_of_spells(locks: list[Lock], speed: Speed) -> tuple[Steps, Speed]:
    """The chance to need a lock over time, and the speed without the slow spells that the locks explain. A
    lock lasts as long as its spell."""
    held, edges = Steps.constant(0.0), np.diff(speed.even.value < 1, prepend=False, append=False)
    spells = speed.even.knots()[0][edges].reshape(-1, 2)
    for start, end, share in locks:
        touched = spells[(spells[:, 0] < end) & (spells[:, 1] > start) & (spells[:, 1] < NEVER), 1]
        held = held.with_value(start, float(touched.max(initial=end)), share)
    return held, speed.without(held)
