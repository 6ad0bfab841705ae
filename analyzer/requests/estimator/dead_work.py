"""What a server does with attempts whose clients have left: finish them, skip them in its queue, or abort
them.

If it saves that work, answers resume too soon after a burst for the work to have been done. If it does the
work, the other two hypotheses need a slow spell just as long as that work. After a pause, all three may fit.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from analyzer.requests.estimator import priors
from analyzer.requests.estimator.backend import BackendFit
from analyzer.requests.estimator.disciplines.discipline import Served, Visits, mean_work_left
from analyzer.requests.estimator.likelihood import DECISIVE
from analyzer.requests.estimator.queue_speed import count_work, fit_queue_speed
from analyzer.requests.estimator.speed import Speed
from analyzer.requests.system.parts import Cancels
from analyzer.requests.system.steps import Steps

_RULES_OUT_ABORTING = -3 * DECISIVE
"""The log-likelihood ratio against skipping, which is the looser hypothesis, at which aborting is dropped."""


class DeadWork(NamedTuple):
    """The evidence from one back end."""

    speeds: dict[Cancels, Speed]
    """The server's speed under each hypothesis."""
    saving_ratio: float = 0.0
    """The log-likelihood ratio of saving the work, against doing it all."""
    aborting_ratio: float = 0.0
    """That of aborting, against skipping. It is never above 0, since skipping leaves the work open."""


def served_if_aborted(backend: BackendFit, visits: Visits) -> Served:
    """Return what happened to the visits if each was gone as soon as its client left."""
    ended = visits._replace(censored=np.zeros(len(visits.end), bool))
    return backend.discipline.serve(ended, backend.workers, backend.delay)


def find_dead_work(backend: BackendFit, visits: Visits) -> DeadWork:
    """Return the back end's speed under each hypothesis, and the evidence for them."""
    if not backend.discipline.in_order or not visits.censored.any():
        return DeadWork(dict.fromkeys(Cancels, backend.speed))
    finishing = backend.speed
    skipping = _speed_if_skipping(backend, visits)
    aborting = _speed_if_aborting(backend, visits)
    # A hypothesis that leaves open how much work was done can always fit better. So the only evidence for it
    # is that the other needs more work than there was time for.
    overwork = finishing.overwork - skipping.overwork
    saving_ratio = overwork if overwork > DECISIVE else min(finishing.misfit - skipping.misfit, overwork)
    # A slow spell can hide amid timeouts, where a server that skips answers hardly more than one that aborts.
    times = np.union1d(skipping.slowest.time, aborting.even.time)
    slowest = Steps(times, np.minimum(skipping.slowest.at(times), aborting.even.at(times)))
    speeds = {
        Cancels.NOTHING: finishing,
        Cancels.WAITING: replace(skipping, slowest=slowest),
        Cancels.RUNNING: aborting,
    }
    return DeadWork(speeds, saving_ratio, aborting_ratio=min(skipping.penalty - aborting.penalty, 0.0))


def weigh_cancels(evidence: list[DeadWork], *, in_order: bool, stated: bool | None) -> dict[Cancels, float]:
    """Return the probability of each hypothesis that the back ends' evidence leaves open.

    `stated` is whether the user says that the server saves such work.
    """
    ratio = sum(backend.saving_ratio for backend in evidence)
    if stated is not None:
        saves = float(stated)
    elif abs(ratio) > DECISIVE:
        saves = float(ratio > 0)
    else:
        odds = (1 / priors.WORKS_ON - 1) * np.exp(np.clip(ratio, 1, DECISIVE) - 1)
        saves = min(float(odds / (1 + odds)), priors.WORKS_ON)
    if not in_order:
        aborts = 1.0  # There is no queue in which to skip an attempt.
    elif sum(backend.aborting_ratio for backend in evidence) > _RULES_OUT_ABORTING:
        aborts = priors.ABORTS
    else:
        aborts = 0.0
    weights = {
        Cancels.NOTHING: 1 - saves,
        Cancels.WAITING: saves * (1 - aborts),
        Cancels.RUNNING: saves * aborts,
    }
    return {cancels: weight for cancels, weight in weights.items() if weight > 0}


def _speed_if_skipping(backend: BackendFit, visits: Visits) -> Speed:
    # A visit's turn came before any later one was answered, and after a worker had finished an earlier one.
    surely_begun = ~visits.censored | (visits.next_answer < visits.end)
    without_censored = visits._replace(end=np.where(visits.censored, visits.start, visits.end))
    earliest_begin = served_if_aborted(backend, without_censored).begins
    maybe_begun = surely_begun | (earliest_begin < visits.end)
    bins = count_work(
        visits,
        backend.served,
        backend.workers,
        least=surely_begun,
        most=maybe_begun,
        speed=backend.speed.even,
    )
    return fit_queue_speed(bins, backend.speed.mean, backend.dispersion, backend.workers)


def _speed_if_aborting(backend: BackendFit, visits: Visits) -> Speed:
    """Return the speed if visits end with their timeouts. An aborted visit counts for the share by which the
    work that it received lowered the work still to expect."""
    served = served_if_aborted(backend, visits)
    speed = backend.speed
    known = np.sort((backend.served.service / visits.size)[backend.typical & ~visits.censored].clip(0))
    if len(known) < 2 or not known.any():
        return speed
    received = served.service
    for _ in range(2):
        progress = (1 - mean_work_left(known, received / visits.size) / known.mean()).clip(0, 1)
        share_of_mean = received.clip(0) / visits.size / known.mean()
        done = np.where(visits.censored, np.minimum(progress, share_of_mean), 1.0)
        bins = count_work(visits, served, backend.workers, least=done, most=done, speed=speed.even)
        speed = fit_queue_speed(bins, backend.speed.mean, backend.dispersion, backend.workers)
        received = speed.even.integral(served.leaves) - speed.even.integral(served.begins)
    return speed
