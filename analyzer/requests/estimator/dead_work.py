"""What a server does with attempts whose clients have left: their work, skip them in its queue, or abort
them.

If it saves that work, answers return too soon after a burst for it to have been done. If it does it, the
other hypotheses need a slow spell just as long as that work. After a pause, each may fit.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from analyzer.requests.estimator import priors
from analyzer.requests.estimator.backend import CLEAR, Backend
from analyzer.requests.estimator.disciplines.discipline import Served, Visits
from analyzer.requests.estimator.speed import Speed, count_work, fit_speed
from analyzer.requests.system.parts import Cancels
from analyzer.requests.system.steps import Steps


class DeadWork(NamedTuple):
    speeds: dict[Cancels, Speed]
    """The server's, under each hypothesis."""
    saves: float = 0.0
    """The lead in log-likelihood of the hypotheses that save work, over the one that does it all."""
    aborts: float = 0.0
    """That of aborting over skipping. Skipping leaves the work open, so it is never above 0."""


def if_aborted(backend: Backend, visits: Visits) -> Served:
    """With each visit gone when its client left."""
    return backend.discipline.serve(
        visits._replace(censored=np.zeros(len(visits.end), bool)), backend.workers, backend.delay
    )


def find_dead_work(backend: Backend, visits: Visits) -> DeadWork:
    if not backend.discipline.in_order or not visits.censored.any():
        return DeadWork(dict.fromkeys(Cancels, backend.speed))
    skipping, aborting = _if_it_skips(backend, visits), _if_it_aborts(backend, visits)
    # A hypothesis that leaves open how much work was done can always fit better. So all that speaks for it
    # is that the other needs more work than there was time for.
    overwork = backend.speed.overwork - skipping.overwork
    saves = overwork if overwork > CLEAR else min(backend.speed.misfit - skipping.misfit, overwork)
    # A slow spell can hide amid timeouts, where a server that skips answers hardly more than one that aborts.
    times = np.union1d(skipping.slowest.time, aborting.even.time)
    slowest = Steps(times, np.minimum(skipping.slowest.at(times), aborting.even.at(times)))
    skipping = replace(skipping, slowest=slowest)
    speeds = dict(zip(Cancels, (backend.speed, skipping, aborting), strict=True))
    return DeadWork(speeds, saves, min(skipping.penalty - aborting.penalty, 0.0))


def weigh(hypotheses: list[DeadWork], in_order: bool, stated: bool | None) -> dict[Cancels, float]:
    """The belief in each hypothesis that stands. `stated` is whether the server saves any such work."""
    lead = sum(one.saves for one in hypotheses)
    odds = (1 / priors.WORKS_ON - 1) * np.exp(np.clip(lead, 1, CLEAR) - 1)
    saves = float(lead > 0) if abs(lead) > CLEAR else min(float(odds / (1 + odds)), priors.WORKS_ON)
    saves = saves if stated is None else float(stated)
    aborts = priors.ABORTS * (sum(one.aborts for one in hypotheses) > -3 * CLEAR) if in_order else 1.0
    weights = zip(Cancels, (1 - saves, saves * (1 - aborts), saves * aborts), strict=True)
    return {one: weight for one, weight in weights if weight > 0}


def _if_it_skips(backend: Backend, visits: Visits) -> Speed:
    answers = np.where(visits.censored, np.inf, visits.end)
    # A visit's turn came before any later one was answered, and after a worker had finished an earlier one.
    surely = ~visits.censored | (np.minimum.accumulate(answers[::-1])[::-1] < visits.end)
    alone = if_aborted(backend, visits._replace(end=np.where(visits.censored, visits.start, visits.end)))
    bins = count_work(
        visits,
        backend.served,
        backend.workers,
        surely,
        surely | (alone.begins < visits.end),
        backend.speed.even,
    )
    return fit_speed(bins, backend.speed.mean, backend.dispersion, backend.workers)


def _if_it_aborts(backend: Backend, visits: Visits) -> Speed:
    """An aborted visit counts for the share by which the work that it had lessened the work to expect."""
    served, speed = if_aborted(backend, visits), backend.speed
    known = np.sort((backend.served.service / visits.size)[backend.typical & ~visits.censored].clip(0))
    if len(known) < 2 or not known.any():
        return speed
    to_come = np.cumsum(known[::-1])[::-1] / np.arange(len(known), 0, -1) - known
    had = served.service
    for _ in range(2):
        place = np.minimum(known.searchsorted(had / visits.size), int(0.95 * len(known)))
        done = np.where(visits.censored, (1 - to_come[place] / known.mean()).clip(0, 1) * (had > 0), 1.0)
        done = np.minimum(done, np.where(visits.censored, had.clip(0) / visits.size / known.mean(), 1.0))
        bins = count_work(visits, served, backend.workers, done, done, speed.even)
        speed = fit_speed(bins, backend.speed.mean, backend.dispersion, backend.workers)
        had = speed.even.integral(served.leaves) - speed.even.integral(served.begins)
    return speed
