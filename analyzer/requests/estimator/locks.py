"""Finds held locks: stretches in which some attempts were stuck on their workers while others passed as
usual.

An attempt surely had a worker once a later one was answered. So being stuck shows without any model.
"""

from typing import NamedTuple

import numpy as np

from analyzer.requests.estimator.backend import BackendFit
from analyzer.requests.estimator.dead_work import served_if_aborted
from analyzer.requests.estimator.disciplines.discipline import Visits
from analyzer.requests.estimator.speed import Speed
from analyzer.requests.system.steps import NEVER, Steps

_STUCK = 4.0
"""An attempt was stuck if it had a worker for this many times the median, and longer than 99% of the
others."""
_AS_USUAL = 1.4
"""In a slow spell, unlike under a lock, even the attempts that pass take over this many times the usual."""
_FEWEST_TYPICAL = 100
_FEWEST_STUCK = 3
_FEWEST_PASSED = 10
_LEAST_SHARE = 0.05
"""A smaller share of the attempts can be among the slowest by chance."""
_RELEASE_QUANTILE = 0.9
"""A lock was released at this quantile of the times until which its waiters were stuck."""


class Lock(NamedTuple):
    start: float
    end: float
    """The earliest that it can have been released. Once all workers are stuck, nobody passes to show it."""
    share: float
    """The share of the attempts that needed it."""


class LocksAndSpeed(NamedTuple):
    """What slowed a back end down over time."""

    lock_chance: Steps
    """The chance that an attempt needs a lock which another holds."""
    speed: Speed
    """The speed, without the slow spells that the locks explain."""


def find_locks(backend: BackendFit, visits: Visits) -> list[Lock]:
    """Return the stretches in which a lock was held."""
    answered = ~visits.censored
    usual = (backend.served.service / visits.size)[backend.typical & answered]
    if not backend.discipline.in_order or backend.workers < 2 or len(usual) < _FEWEST_TYPICAL:
        return []
    longest_usual = max(float(np.quantile(usual, 0.99)), _STUCK * float(np.median(usual)))
    is_stuck = (visits.end - visits.next_answer) / visits.size > longest_usual
    stuck = np.flatnonzero(is_stuck)
    breaks = np.flatnonzero(visits.start[stuck[1:]] > np.maximum.accumulate(visits.end[stuck])[:-1]) + 1
    work = served_if_aborted(backend, visits).service / visits.size
    locks = []
    work_of_passing = []
    for waiters in np.split(stuck, breaks):
        if len(waiters) < _FEWEST_STUCK:
            continue
        share = (len(waiters) - 1) / np.count_nonzero((answered | is_stuck)[waiters[0] : waiters[-1]])
        if share < _LEAST_SHARE:
            continue
        # Waiters that were answered did their work after the release. The others were still waiting.
        waited_until = visits.end[waiters] - answered[waiters] * usual.mean() * visits.size[waiters]
        end = np.quantile(waited_until, _RELEASE_QUANTILE, method="higher")
        locks.append(Lock(float(visits.start[waiters[0]]) - 1e-6, float(end), float(share)))
        while_workers_free = slice(waiters[0], waiters[min(backend.workers - 1, len(waiters) - 1)])
        work_of_passing.append(work[while_workers_free][(answered & ~is_stuck)[while_workers_free]])
    passing = np.concatenate([[], *work_of_passing])
    passed_as_usual = len(passing) >= _FEWEST_PASSED and np.median(passing) < _AS_USUAL * np.median(usual)
    return locks if passed_as_usual else []


def replace_spells(locks: list[Lock], speed: Speed) -> LocksAndSpeed:
    """Return the locks in place of the slow spells that they explain. A lock lasts as long as its spell."""
    is_boundary = np.diff(speed.even.value < 1, prepend=False, append=False)
    spell_start, spell_end = speed.even.knots()[0][is_boundary].reshape(-1, 2).T
    lock_chance = Steps.constant(0.0)
    for lock in locks:
        overlaps = (spell_start < lock.end) & (spell_end > lock.start) & (spell_end < NEVER)
        end = float(spell_end[overlaps].max(initial=lock.end))
        lock_chance = lock_chance.with_value(lock.start, end, lock.share)
    return LocksAndSpeed(lock_chance, speed.without(lock_chance))
