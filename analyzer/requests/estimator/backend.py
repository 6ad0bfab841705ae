"""Fits disciplines to the visits of one back end: its workers, the delay outside it, and its speed over time.

Throughout, `tick` is the resolution of the log's clock.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from analyzer.requests.estimator.capacity import shows_limit
from analyzer.requests.estimator.concurrent_speed import fit_concurrent_speed
from analyzer.requests.estimator.disciplines import pool
from analyzer.requests.estimator.disciplines.discipline import Discipline, Served, Visits
from analyzer.requests.estimator.likelihood import (
    DECISIVE,
    DELAY_SHARES,
    FEW_VISITS,
    OUTLIER_DENSITY,
    SizeFit,
    decisive_ratio,
    fit_size,
    has_known_wait,
    make_scorer,
    visits_to_score,
)
from analyzer.requests.estimator.queue_speed import count_work, fit_queue_speed
from analyzer.requests.estimator.speed import STOPPED, Speed
from analyzer.requests.system.parts import NO_LIMIT
from analyzer.requests.system.steps import Steps
from analyzer.support.threads import parallel_map

_SHORTEST_QUANTILE = 0.002
"""This quantile stands for the shortest latency, so that a few bad time stamps do not set it."""
_CALM_SERVICES = 4
"""A visit is clear of slow spells if none comes within this many mean service times of its beginning."""
_VISITS_PER_BLOCK = 150
"""A block is long enough for a steady mean, and short enough for most to miss the slow spells."""
_SPEED_ROUNDS = 3
_BISECTIONS = 7
_DELAY_SIGMAS = 1.5
"""A delay within this many standard errors of 0 is taken to be 0."""


@dataclass(frozen=True, kw_only=True)
class BackendFit:
    """One discipline, fitted to one back end."""

    discipline: Discipline
    workers: int
    plausible_workers: tuple[int, ...]
    delay: float
    """The part of each latency that is spent outside the server."""
    served: Served
    """Its service times are at the usual speed."""
    typical: np.ndarray
    """Which service times are known, and lie outside slow spells."""
    speed: Speed
    """The speed over time, if the server finishes every attempt."""
    dispersion: float
    """The variance of the service times, over the square of their mean."""


class Candidate(NamedTuple):
    """Enough of a fit to rank its discipline."""

    discipline: Discipline
    workers: int
    plausible_workers: tuple[int, ...]
    delay: float
    likelihood: float
    shows_limit: bool


class FinalTimeouts(NamedTuple):
    """The run of timeouts in which a log ends."""

    since: float
    """The time of the last answer."""
    timeout: float


class _FirstGuess(NamedTuple):
    """A size and a delay that were fitted as if there were no slow spells, and the speed that they imply."""

    workers: int
    delay: float
    speed: Speed


class _SpeedFit(NamedTuple):
    speed: Speed
    served: Served
    dispersion: float


def rank_disciplines(
    disciplines: Sequence[Discipline], visits: Visits, workers: int | None, tick: float
) -> list[Candidate]:
    """Return the best candidate of each discipline. `workers` is their number, if that is known."""
    guesses = list(
        parallel_map(lambda discipline: _first_guess(discipline, visits, workers, tick), disciplines)
    )
    speeds = [guess.speed for guess in guesses]

    def candidate(index: int) -> Candidate:
        return _best_candidate(disciplines[index], visits, guesses[index], speeds, workers=workers, tick=tick)

    return list(parallel_map(candidate, range(len(disciplines))))


def size_pool(visits: Visits, tick: float) -> int | None:
    """Return the workers of the pool that the visits show at a steady speed, or None if they show none."""
    scored = visits_to_score(visits)
    count = len(visits.start)
    fit = fit_size(
        pool.DISCIPLINE, visits, scored, workers=None, shortest=0.0, tick=tick, delay_shares=(0.0,)
    )
    without_queue = make_scorer(pool.DISCIPLINE, visits, scored, shortest=0.0, tick=tick)(count, 0.0)
    if not fit.likelihood > without_queue + decisive_ratio(count):
        return None
    served = pool.DISCIPLINE.serve(visits, fit.workers, 0.0)
    return fit.workers if shows_limit(visits, served, fit.workers, 0.0) else None


def fewest_workers(visits: Visits, tick: float, least: int) -> int:
    """Return the smallest pool, from `least` up, whose waits would not have shown in the visits."""
    score = make_scorer(pool.DISCIPLINE, visits, visits_to_score(visits), shortest=0.0, tick=tick)
    most = max(int(visits.concurrency.max()) + 1, least)
    good_enough = score(most, 0.0) - decisive_ratio(len(visits.start))
    while least < most:
        middle = (least + most) // 2
        if score(middle, 0.0) >= good_enough:
            most = middle
        else:
            least = middle + 1
    return most


def fit_backend(candidate: Candidate, visits: Visits, tick: float) -> BackendFit:
    """Return the full fit of a candidate, with its delay and its speed refined."""
    discipline = candidate.discipline
    rough = _fit_speed(discipline, visits, candidate.workers, candidate.delay)
    delay = _balanced_delay(candidate, visits, _typical(discipline, visits, rough, tick) & ~visits.censored)
    refined = _fit_speed(discipline, visits, candidate.workers, delay, rounds=_SPEED_ROUNDS)
    return BackendFit(
        discipline=discipline,
        workers=candidate.workers,
        plausible_workers=candidate.plausible_workers,
        delay=delay,
        served=refined.served,
        typical=_typical(discipline, visits, refined, tick),
        speed=refined.speed,
        dispersion=refined.dispersion,
    )


def final_timeouts(visits: Visits) -> FinalTimeouts | None:
    """Return the run of timeouts in which the log ends, if it ends in a long one."""
    last_answer = int(np.flatnonzero(~visits.censored)[-1])
    if len(visits.end) - last_answer <= FEW_VISITS:
        return None
    return FinalTimeouts(float(visits.end[last_answer]), float(np.median(visits.latency[last_answer + 1 :])))


def _shortest_latency(visits: Visits) -> float:
    return float(np.quantile(visits.latency[~visits.censored], _SHORTEST_QUANTILE, method="lower"))


def _first_guess(discipline: Discipline, visits: Visits, workers: int | None, tick: float) -> _FirstGuess:
    scored = visits_to_score(visits)
    fit = fit_size(discipline, visits, scored, workers=workers, shortest=_shortest_latency(visits), tick=tick)
    return _FirstGuess(fit.workers, fit.delay, _fit_speed(discipline, visits, fit.workers, fit.delay).speed)


def _best_candidate(
    discipline: Discipline,
    visits: Visits,
    guess: _FirstGuess,
    speeds: list[Speed],
    *,
    workers: int | None,
    tick: float,
) -> Candidate:
    """Return the discipline's best fit under any of the `speeds` that the disciplines have guessed.

    They share their guesses so that none is ranked by how well it finds slow spells.
    """
    shortest = _shortest_latency(visits)
    scored = visits_to_score(visits)

    def fit_at(
        speed: Steps, penalty: float, workers: int | None, delay_shares: Sequence[float]
    ) -> tuple[float, SizeFit]:
        steady = visits.on_clock(speed.integral)
        fit = fit_size(
            discipline,
            steady,
            scored,
            workers=workers,
            shortest=shortest,
            tick=tick,
            delay_shares=delay_shares,
        )
        jacobian = float(np.log(np.maximum(speed.at(visits.end[scored] + tick), OUTLIER_DENSITY)).sum())
        return fit.likelihood + jacobian - penalty * scored.sum() / (~visits.censored).sum(), fit

    distinct_speeds = {
        steps.time.tobytes(): (steps, speed.penalty)
        for speed in speeds
        for steps in (speed.even, speed.abrupt)
    }
    guessed_share = [guess.delay / max(shortest, 1e-12)]
    speed, penalty = max(
        distinct_speeds.values(), key=lambda pair: fit_at(pair[0], pair[1], guess.workers, guessed_share)[0]
    )
    likelihood, fit = fit_at(speed, penalty, workers, DELAY_SHARES)
    plausible = sorted(size for size, score in fit.scores.items() if score > fit.likelihood - DECISIVE)
    limit_shows = False
    if discipline.limited:
        steady = visits.on_clock(speed.integral)
        served = discipline.serve(steady, fit.workers, fit.delay)
        limit_shows = shows_limit(steady, served, fit.workers, fit.delay)
    return Candidate(
        discipline=discipline,
        workers=fit.workers,
        plausible_workers=tuple(plausible),
        delay=fit.delay,
        likelihood=likelihood,
        shows_limit=limit_shows,
    )


def _typical(discipline: Discipline, visits: Visits, fit: _SpeedFit, tick: float) -> np.ndarray:
    """Return which visits are a fair sample of the service times at the usual speed."""
    speed = fit.speed
    time_in_spells = speed.even._replace(value=(speed.even.value != 1).astype(float)).integral
    # A visit is chosen by when it began. To go by how long it took would leave out the long ones.
    begins = fit.served.begins if discipline.in_order else visits.start
    calm = time_in_spells(begins + _CALM_SERVICES * speed.mean * visits.size) == time_in_spells(begins)
    is_known = has_known_wait(visits) | (not discipline.in_order)
    return calm & visits.first & is_known & (fit.served.service > -tick)


def _fit_speed(
    discipline: Discipline, visits: Visits, workers: int, delay: float, rounds: int = 1
) -> _SpeedFit:
    """Return the speed over time. In a queue, each round counts the work by the last round's speed."""
    if not discipline.in_order:
        speed = fit_concurrent_speed(
            visits, lambda retimed: discipline.serve(retimed, workers, delay), shared=discipline.limited
        )
        served = discipline.serve(visits.on_clock(speed.even.integral), workers, delay)
        return _SpeedFit(_with_final_pause(speed, visits, workers), served, dispersion=1.0)
    served = discipline.serve(visits, workers, delay)
    mean, dispersion = _robust_moments(visits, served)
    all_done = np.ones(len(visits.end), bool)
    known_speed = Steps.constant(1.0)
    for _ in range(rounds):
        bins = count_work(visits, served, workers, least=all_done, most=all_done, speed=known_speed)
        speed = fit_queue_speed(bins, mean, dispersion, workers)
        known_speed = speed.even
        if known_speed.value.min() >= 1:
            break
    return _SpeedFit(_with_final_pause(speed, visits, workers), served, dispersion)


def _robust_moments(visits: Visits, served: Served) -> tuple[float, float]:
    """Return the mean service time and its dispersion, as medians over blocks to keep slow spells out."""
    is_known = has_known_wait(visits) | visits_to_score(visits)
    service = np.maximum(served.service, 1e-9)[is_known]
    size = visits.size[is_known]
    blocks = np.linspace(0, len(size), max(len(size) // _VISITS_PER_BLOCK, 1), endpoint=False).astype(int)
    block_work, block_size = np.add.reduceat(np.c_[service, size], blocks).T
    block_mean = block_work / block_size
    residual = service / np.repeat(block_mean, np.diff(blocks, append=len(size))) - size
    return float(np.median(block_mean)), float(np.median(np.add.reduceat(residual**2, blocks) / block_size))


def _with_final_pause(speed: Speed, visits: Visits, workers: int) -> Speed:
    """Return the speed with a pause after the last answer, if the log ends in timeouts.

    No answer shows what began those timeouts. A pause as long as one or two of them would have.
    """
    final = final_timeouts(visits)
    if not final or workers == NO_LIMIT:
        return speed
    even = speed.even.with_value(final.since, final.since + final.timeout, STOPPED)
    abrupt = speed.abrupt.with_value(final.since, final.since + 2 * final.timeout, STOPPED)
    return replace(speed, even=even, abrupt=abrupt, slowest=even)


def _balanced_delay(candidate: Candidate, visits: Visits, typical: np.ndarray) -> float:
    """Return the delay with which visits need the same mean work whether or not they waited for a worker.

    The server's capacity depends on it, since a worker is free while an answer travels.
    """
    low = 0.0
    high = _shortest_latency(visits)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        served = candidate.discipline.serve(visits, candidate.workers, middle)
        work = served.service / visits.size
        unqueued = work[typical & ~served.waited]
        queued = work[typical & served.waited]
        if min(len(unqueued), len(queued)) < FEW_VISITS:
            return candidate.delay
        if unqueued.mean() > queued.mean():
            low = middle
        else:
            high = middle
    # Too long a delay would overrate the capacity, so the part that chance could explain is taken off.
    error = _DELAY_SIGMAS * unqueued.std() * np.sqrt(1 / len(unqueued) + 1 / len(queued))
    error /= np.mean(1 / visits.size)
    return float(low * max(1 - (error / low) ** 2, 0.0)) if low else 0.0
