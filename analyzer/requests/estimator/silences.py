"""Slow spells that ended unseen, in the silence that an open circuit breaker makes.

The server may have been idle for most of a silence. So it says nothing of the spell's speed, which only the
answers before it show, and those are few.
"""

from typing import NamedTuple

import numpy as np

from analyzer.requests.estimator import priors
from analyzer.requests.estimator.backend import Backend
from analyzer.requests.estimator.chance import Chance, Doubt
from analyzer.requests.estimator.disciplines.discipline import Visits
from analyzer.requests.estimator.speed import count_work, pooled_speeds
from analyzer.requests.system.steps import Steps

_SILENT = 10
"""A silence lasts so many of the usual gaps between attempts."""


class Silence(NamedTuple):
    began: float
    """Of its spell."""
    since: float
    until: float
    answered: float
    """The first answer after it."""
    speed: float
    """The spell's. NaN if it had no answers, as in a pause."""
    error: float
    """The standard error of the speed's logarithm."""


def find_silences(backend: Backend, visits: Visits) -> list[Silence]:
    speed, since, until = backend.speed.even, np.maximum.accumulate(visits.end)[:-1], visits.start[1:]
    answered = visits.end[1:]
    silent = visits.censored[:-1] & ~visits.censored[1:]
    silent &= until - since > _SILENT * np.diff(visits.start).mean()
    silent &= (speed.at(since) < 1) & (speed.at(answered + 1e-6) == 1)
    if not silent.any():
        return []
    since, until, answered = since[silent], until[silent], answered[silent]
    starts = speed.time[np.diff(speed.value < 1, prepend=False) & (speed.value < 1)]
    began = starts[starts.searchsorted(since, "right") - 1]
    speeds, errors = np.full(len(since), np.nan), np.zeros(len(since))
    if backend.discipline.in_order:
        everyone = np.ones(len(visits.end), bool)
        bins = count_work(visits, backend.served, backend.workers, everyone, everyone, speed)
        first, last = bins.edges.searchsorted(began), bins.edges.searchsorted(since, "right") - 1
        done, busy = (
            sums[np.maximum(last, first)] - sums[first]
            for sums in (np.r_[0, bins.most.cumsum()], np.r_[0, bins.busy.cumsum()])
        )
        shown = done >= backend.workers
        speeds[shown], errors[shown] = pooled_speeds(
            done[shown] * backend.speed.mean / busy[shown], np.sqrt(backend.dispersion / done[shown])
        )
    return [Silence(*row) for row in np.c_[began, since, until, answered, speeds, errors].tolist()]


def with_silences(speed: Steps, silences: list[Silence], chance: Chance) -> Steps:
    alike = chance.uniform("alike spells") < priors.ALIKE_SPELLS
    for number, silence in enumerate(silences):
        share = chance.pick(Doubt.RECOVERY, priors.RECOVERY, "" if alike else str(number))
        recovered = silence.since + share * (silence.until - silence.since)
        if silence.speed < 1:
            own = min(silence.speed * np.exp(silence.error * chance.normal("unseen spells")), 1.0)
            speed = speed.with_value(silence.began, recovered, own)
        speed = speed.with_value(recovered, silence.answered, 1.0)
    return speed
