"""Fits one discipline to the visits of one back end.

Given a discipline and a size, the log's times say what each attempt's service time must have been. With the
right ones, those look like draws from one distribution. With the wrong ones they hold waiting, or are
negative. So candidates are ranked by likelihood, under a density that is estimated from those times.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import in_flight
from analyzer.requests.estimator.capacity import shows_limit
from analyzer.requests.estimator.disciplines import pool
from analyzer.requests.estimator.disciplines.discipline import Discipline, Served, Visits
from analyzer.requests.estimator.pace import fit_pace
from analyzer.requests.estimator.speed import Speed, count_work, fit_speed
from analyzer.requests.system.parts import NO_LIMIT
from analyzer.requests.system.steps import Steps
from analyzer.support.threads import parallel_map

CLEAR = 8.0
"""A lead in log-likelihood that settles a question."""
_NOISE = 0.002
"""Of the log-likelihood, for each attempt: the densities are estimates."""
_STRAY = 1e-4
"""The share of service times that may be anything, as when two attempts swap places on their way."""
_DELAYS = (0.0, 0.5, 0.9)
"""As shares of the shortest latency."""
_MOST_JUDGED = 12_000
_FEW = 30


@dataclass(frozen=True)
class Backend:
    discipline: Discipline
    workers: int
    plausible_workers: tuple[int, ...]
    delay: float
    served: Served
    """With service times at the usual speed."""
    typical: np.ndarray
    """Which of those are sure, and lie outside slow spells."""
    speed: Speed
    """If the server finishes every attempt."""
    dispersion: float


class FirstGuess(NamedTuple):
    """From a first look, which knows of no slow spell."""

    workers: int
    delay: float
    speed: Speed


class Candidate(NamedTuple):
    """Enough of a fit to rank its discipline."""

    discipline: Discipline
    workers: int
    plausible_workers: tuple[int, ...]
    delay: float
    likelihood: float
    shows_limit: bool


def clear_lead(attempts: int) -> float:
    """The lead in log-likelihood that settles a question, in a log of so many."""
    return CLEAR + _NOISE * attempts


def rank_disciplines(
    disciplines: Sequence[Discipline], visits: Visits, workers: int | None, tick: float
) -> list[Candidate]:
    """The best that each can do. `workers` is their number, if that is known."""
    guesses = list(
        parallel_map(lambda discipline: _first_guess(discipline, visits, workers, tick), disciplines)
    )
    speeds, pairs = [guess.speed for guess in guesses], list(zip(disciplines, guesses, strict=True))
    return list(parallel_map(lambda pair: _rank(pair[0], visits, workers, tick, pair[1], speeds), pairs))


def size_pool(visits: Visits, tick: float) -> int | None:
    """The workers of a pool that the visits show at a steady speed, or None."""
    judged, most = _judged(visits), len(visits.start)
    size, _, scores = _best_size(pool.DISCIPLINE, visits, judged, None, 0.0, tick, (0.0,))
    leads = scores[size] > _scorer(pool.DISCIPLINE, visits, judged, 0.0, tick)(most, 0.0) + clear_lead(most)
    return (
        size if leads and shows_limit(visits, pool.DISCIPLINE.serve(visits, size, 0.0), size, 0.0) else None
    )


def fewest_workers(visits: Visits, tick: float, least: int) -> int:
    """The smallest pool, from `least` up, whose waits would not have shown in the visits."""
    score = _scorer(pool.DISCIPLINE, visits, _judged(visits), 0.0, tick)
    most = max(int(in_flight(visits.start, visits.end, visits.start).max()) + 1, least)
    wanted = score(most, 0.0) - clear_lead(len(visits.start))
    while least < most:
        middle = (least + most) // 2
        least, most = (least, middle) if score(middle, 0.0) >= wanted else (middle + 1, most)
    return most


def _first_guess(discipline: Discipline, visits: Visits, workers: int | None, tick: float) -> FirstGuess:
    """`tick` is the step of the log's clock."""
    size, delay, _ = _best_size(discipline, visits, _judged(visits), workers, _shortest(visits), tick)
    return FirstGuess(size, delay, _speed(discipline, visits, size, delay)[0])


def _rank(
    discipline: Discipline,
    visits: Visits,
    workers: int | None,
    tick: float,
    own: FirstGuess,
    speeds: list[Speed],
) -> Candidate:
    """Each discipline may use the `speeds` that all have guessed, so that it is not judged by how well it
    finds spells."""
    shown, shortest, judged = ~visits.censored, _shortest(visits), _judged(visits)

    def on(
        speed: Steps, penalty: float, given: int | None, delays: Sequence[float] = _DELAYS
    ) -> tuple[float, int, float, dict[int, float]]:
        size, delay, scores = _best_size(
            discipline, visits.on_clock(speed.integral), judged, given, shortest, tick, delays
        )
        stretched = np.log(np.maximum(speed.at(visits.end[judged] + tick), _STRAY)).sum()
        return scores[size] + float(stretched) - penalty * judged.sum() / shown.sum(), size, delay, scores

    clocks = {
        steps.time.tobytes(): (steps, one.penalty) for one in speeds for steps in (one.even, one.abrupt)
    }
    clock = max(
        clocks.values(),
        key=lambda one: on(one[0], one[1], own.workers, [own.delay / max(shortest, 1e-12)])[0],
    )
    likelihood, size, delay, scores = on(*clock, workers)
    plausible = tuple(sorted(one for one, score in scores.items() if score > scores[size] - CLEAR))
    steady = visits.on_clock(clock[0].integral)
    shown_limit = discipline.limited and shows_limit(
        steady, discipline.serve(steady, size, delay), size, delay
    )
    return Candidate(discipline, size, plausible, delay, likelihood, shown_limit)


def fit_backend(candidate: Candidate, visits: Visits, tick: float) -> Backend:
    discipline, size, plausible, delay, *_ = candidate

    def typical(speed: Speed) -> np.ndarray:
        usual = speed.even._replace(value=(speed.even.value != 1).astype(float)).integral
        # By when it began, and not by how long it took, which would leave out the long ones.
        begins = served.begins if discipline.in_order else visits.start
        calm = usual(begins + 4 * speed.mean * visits.size) == usual(begins)
        return calm & visits.first & (_sure(visits) | (not discipline.in_order)) & (served.service > -tick)

    speed, served, _ = _speed(discipline, visits, size, delay)
    delay = _balanced_delay(
        discipline, visits, size, typical(speed) & ~visits.censored, _shortest(visits), delay
    )
    speed, served, dispersion = _speed(discipline, visits, size, delay, rounds=3)
    return Backend(discipline, size, plausible, delay, served, typical(speed), speed, dispersion)


def _shortest(visits: Visits) -> float:
    return float(np.quantile((visits.end - visits.start)[~visits.censored], 0.002, method="lower"))


def _sure(visits: Visits) -> np.ndarray:
    """The visits that did not queue behind a censored one. One that later ones overtook held nobody up for
    long."""
    answers = np.where(visits.censored, np.inf, visits.end)
    next_answer = np.minimum.accumulate(answers[::-1])[::-1]
    blocking = visits.censored & (next_answer > visits.end)
    cleared = np.maximum.accumulate(np.where(blocking, next_answer, -np.inf))
    return visits.start >= np.r_[-np.inf, cleared[:-1]]


def _judged(visits: Visits) -> np.ndarray:
    """The visits by which all candidates are ranked."""
    judged = ~visits.censored & visits.first & _sure(visits)
    return judged if judged.sum() >= _FEW else ~visits.censored


def _scorer(
    discipline: Discipline, visits: Visits, judged: np.ndarray, shortest: float, tick: float
) -> Callable[[int, float], float]:
    """The log-likelihood of the judged visits, by the workers and by the delay as a share of the `shortest`
    latency. Of a long log, the stretch around its most crowded moment stands for all."""
    concurrency = in_flight(visits.start, visits.end, visits.start)
    first = min(
        max(int(concurrency.argmax()) - _MOST_JUDGED // 2, 0), max(len(concurrency) - _MOST_JUDGED, 0)
    )
    part, weight = slice(first, first + _MOST_JUDGED), 1.0
    if judged[part].sum() >= _FEW:
        weight = judged.sum() / judged[part].sum()
        visits, judged = visits.take(part), judged[part]
    blur = tick * (np.random.default_rng(0).random(judged.sum()) - 0.5)

    @cache
    def score(workers: int, share: float) -> float:
        served = discipline.serve(visits, workers, share * shortest)
        density = _log_likelihood(served.service[judged] + blur, shortest * share, visits.size[judged])
        return weight * (density + float(np.log(served.pace[judged]).sum()))

    return score


def _best_size(
    discipline: Discipline,
    visits: Visits,
    judged: np.ndarray,
    given: int | None,
    shortest: float,
    tick: float,
    delays: Sequence[float] = _DELAYS,
) -> tuple[int, float, dict[int, float]]:
    """The number of workers, the delay, and the log-likelihood of each number that was tried."""
    score = _scorer(discipline, visits, judged, shortest, tick)

    def best(workers: int) -> float:
        return max(score(workers, share) for share in delays)

    if not discipline.limited:
        return NO_LIMIT, 0.0, {NO_LIMIT: score(NO_LIMIT, 0.0)}
    peak = max(int(in_flight(visits.start, np.fmax(visits.end, visits.released), visits.start).max()), 1)
    tried = (
        {given}
        if given
        else set(np.rint(np.geomspace(1, peak, 2 + int(2.5 * np.log(peak)))).astype(int).tolist())
    )
    while not given:
        ordered = sorted(tried)
        place = ordered.index(max(ordered, key=best))
        between = {(ordered[place] + other) // 2 for other in ordered[max(place - 1, 0) : place + 2]}
        if between <= tried:
            break
        tried |= between
    size = max(sorted(tried), key=best)
    share = max(delays, key=lambda share: score(size, share))
    return size, share * shortest, {workers: best(workers) for workers in tried}


def _log_likelihood(service: np.ndarray, offset: float, size: np.ndarray) -> float:
    """Under a kernel estimate of their own density, on a logarithmic scale."""
    positive = np.log(((service + offset) / size)[service > 0])
    if len(positive) < 2:
        return -1e3 * len(service)
    sample = np.sort(positive[:: len(positive) // 500 + 1])
    low, high = positive.min(), positive.max()
    quarter, middle, three_quarters = (sample[len(sample) * part // 4] for part in (1, 2, 3))
    width = max((three_quarters - quarter) * len(positive) ** -0.2 / 3, (high - low) / 20_000, 1e-6)
    place = (positive - low) / width + 8
    cell = place.astype(int)
    part = place - cell
    cells = int(cell.max()) + 10
    counts = np.bincount(cell, 1 - part, cells) + np.bincount(cell + 1, part, cells)
    bell = np.exp(-0.5 * (np.arange(-8, 9) / 2) ** 2)
    smooth = np.convolve(counts, bell / bell.sum(), "same")
    # Each point is left out of its own density.
    others = smooth[cell] * (1 - part) + smooth[cell + 1] * part - 0.95 / bell.sum()
    density = np.log(np.maximum(others, 0) / (len(service) * width) + _STRAY) - positive
    return float(density.sum() + (len(service) - len(positive)) * (np.log(_STRAY) - middle))


def _speed(
    discipline: Discipline, visits: Visits, workers: int, delay: float, rounds: int = 1
) -> tuple[Speed, Served, float]:
    if not discipline.in_order:
        speed = fit_pace(visits, lambda some: discipline.serve(some, workers, delay), discipline.limited)
        return (
            _with_last_pause(speed, visits, workers),
            discipline.serve(visits.on_clock(speed.even.integral), workers, delay),
            1.0,
        )
    served, everyone = discipline.serve(visits, workers, delay), np.ones(len(visits.end), bool)
    pairs = np.c_[np.maximum(served.service, 1e-9), visits.size][_sure(visits) | _judged(visits)]
    # Medians over blocks keep the slow spells out of this first guess.
    starts = np.linspace(0, len(pairs), max(len(pairs) // 150, 1), endpoint=False).astype(int)
    work, size = np.add.reduceat(pairs, starts).T
    off = pairs[:, 0] / np.repeat(work / size, np.diff(starts, append=len(pairs))) - pairs[:, 1]
    mean, dispersion = float(np.median(work / size)), float(np.median(np.add.reduceat(off**2, starts) / size))
    known = Steps.constant(1.0)
    for _ in range(rounds):
        bins = count_work(visits, served, workers, everyone, everyone, known)
        known = (speed := fit_speed(bins, mean, dispersion, workers)).even
        if known.value.min() >= 1:
            break
    return _with_last_pause(speed, visits, workers), served, dispersion


def last_silence(visits: Visits) -> tuple[float, float] | None:
    """If the log ends in timeouts: the time of its last answer, and their length."""
    last = int(np.flatnonzero(~visits.censored)[-1])
    if len(visits.end) - last <= _FEW:
        return None
    return float(visits.end[last]), float(np.median((visits.end - visits.start)[last + 1 :]))


def _with_last_pause(speed: Speed, visits: Visits, workers: int) -> Speed:
    """If the log ends in timeouts, no answer shows what began them. A pause of a timeout or two would
    have."""
    if not (silence := last_silence(visits)) or workers == NO_LIMIT:
        return speed
    since, timeout = silence
    even, abrupt = (
        one.with_value(since, since + times * timeout, 1e-3)
        for one, times in ((speed.even, 1), (speed.abrupt, 2))
    )
    return replace(speed, even=even, abrupt=abrupt, slowest=even)


def _balanced_delay(
    discipline: Discipline, visits: Visits, workers: int, typical: np.ndarray, shortest: float, guess: float
) -> float:
    """The delay with which attempts need as much work whether or not others held them up. The server's
    capacity hangs on it, since a worker is free while an answer travels."""
    low, high = 0.0, shortest
    for _ in range(7):
        served = discipline.serve(visits, workers, (low + high) / 2)
        alone, crowded = (
            (served.service / visits.size)[typical & one] for one in (~served.waited, served.waited)
        )
        if min(len(alone), len(crowded)) < _FEW:
            return guess
        low, high = ((low + high) / 2, high) if alone.mean() > crowded.mean() else (low, (low + high) / 2)
    # To overrate it is to overrate the capacity, so what chance could explain is taken off.
    error = 1.5 * alone.std() * np.sqrt(1 / len(alone) + 1 / len(crowded)) / np.mean(1 / visits.size)
    return float(low * max(1 - (error / low) ** 2, 0.0)) if low else 0.0
