"""Fits one kind of server to the visits of one back end.

Given a kind and a size, the log's times say what each attempt's service time must have been. With the right
ones, those look like draws from one distribution. With the wrong ones they hold waiting, or are negative. So
the candidates are ranked by likelihood, under a density that is estimated from the service times themselves.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import in_flight
from analyzer.requests.fit.kinds.kind import Kind, Served, Visits
from analyzer.requests.fit.pace import fit_pace
from analyzer.requests.fit.speed import Speed, count_work, fit_speed
from analyzer.requests.system.parts import NO_LIMIT
from analyzer.requests.system.steps import Steps

CLEAR = 8.0
"""A lead in log-likelihood that settles a question."""
_STRAY = 1e-4
"""The share of service times that may be anything, as when two attempts swap places on their way."""
_DELAYS = (0.0, 0.5, 0.9)
"""As shares of the shortest latency."""
_MOST_JUDGED = 12_000
_FEW = 30


@dataclass(frozen=True)
class Backend:
    kind: Kind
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


class Guess(NamedTuple):
    """From a first look, which knows of no slow spell."""

    workers: int
    delay: float
    speed: Speed


class Candidate(NamedTuple):
    """Enough of a fit to rank its kind."""

    kind: Kind
    workers: int
    plausible_workers: tuple[int, ...]
    delay: float
    likelihood: float


def first_guess(kind: Kind, visits: Visits, workers: int | None, tick: float) -> Guess:
    """`tick` is the step of the log's clock."""
    size, delay, _ = _best_size(kind, visits, _judged(visits), workers, _shortest(visits), tick)
    return Guess(size, delay, _speed(kind, visits, size, delay)[0])


def rank_kind(
    kind: Kind, visits: Visits, workers: int | None, tick: float, own: Guess, speeds: list[Speed]
) -> Candidate:
    """Each kind may use the `speeds` that all have guessed, so that it is not judged by how well it finds
    spells."""
    shown, shortest, judged = ~visits.hidden, _shortest(visits), _judged(visits)

    def on(
        speed: Steps, penalty: float, given: int | None, delays: Sequence[float] = _DELAYS
    ) -> tuple[float, int, float, dict[int, float]]:
        size, delay, scores = _best_size(
            kind, visits.on_clock(speed.integral), judged, given, shortest, tick, delays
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
    return Candidate(kind, size, plausible, delay, likelihood)


def fit_backend(candidate: Candidate, visits: Visits, tick: float) -> Backend:
    kind, size, plausible, delay, _ = candidate

    def typical(speed: Speed) -> np.ndarray:
        usual = speed.even._replace(value=(speed.even.value != 1).astype(float)).integral
        # By when it began, and not by how long it took, which would leave out the long ones.
        begins = served.begins if kind.in_order else visits.start
        calm = usual(begins + 4 * speed.mean * visits.size) == usual(begins)
        return calm & visits.first & (_sure(visits) | (not kind.in_order)) & (served.service > -tick)

    speed, served, _ = _speed(kind, visits, size, delay)
    delay = _balanced_delay(kind, visits, size, typical(speed) & ~visits.hidden, _shortest(visits), delay)
    speed, served, dispersion = _speed(kind, visits, size, delay, rounds=3)
    return Backend(kind, size, plausible, delay, served, typical(speed), speed, dispersion)


def _shortest(visits: Visits) -> float:
    return float(np.quantile((visits.end - visits.start)[~visits.hidden], 0.002, method="lower"))


def _sure(visits: Visits) -> np.ndarray:
    """The visits that did not queue behind a hidden one. One that later ones overtook held nobody up for
    long."""
    answers = np.where(visits.hidden, np.inf, visits.end)
    next_answer = np.minimum.accumulate(answers[::-1])[::-1]
    blocking = visits.hidden & (next_answer > visits.end)
    cleared = np.maximum.accumulate(np.where(blocking, next_answer, -np.inf))
    return visits.start >= np.r_[-np.inf, cleared[:-1]]


def _judged(visits: Visits) -> np.ndarray:
    """The visits by which all candidates are ranked."""
    judged = ~visits.hidden & visits.first & _sure(visits)
    return judged if judged.sum() >= _FEW else ~visits.hidden


def _best_size(
    kind: Kind,
    visits: Visits,
    judged: np.ndarray,
    given: int | None,
    shortest: float,
    tick: float,
    delays: Sequence[float] = _DELAYS,
) -> tuple[int, float, dict[int, float]]:
    """The number of workers, the delay, and the log-likelihood of each number that was tried."""
    crowd = in_flight(visits.start, visits.end, visits.start)
    first = min(max(int(crowd.argmax()) - _MOST_JUDGED // 2, 0), max(len(crowd) - _MOST_JUDGED, 0))
    part = slice(first, first + _MOST_JUDGED)
    weight = judged.sum() / max(judged[part].sum(), 1)
    if judged[part].sum() >= _FEW:
        visits, judged = Visits(*(column[part] for column in visits)), judged[part]
    else:
        weight = 1.0
    blur = tick * (np.random.default_rng(0).random(judged.sum()) - 0.5)

    @cache
    def score(workers: int, share: float) -> float:
        served = kind.serve(visits, workers, share * shortest)
        density = _log_likelihood(served.service[judged] + blur, shortest * share, visits.size[judged])
        return density + float(np.log(served.pace[judged]).sum())

    def best(workers: int) -> float:
        return max(score(workers, share) for share in delays)

    if not kind.limited:
        return NO_LIMIT, 0.0, {NO_LIMIT: weight * score(NO_LIMIT, 0.0)}
    peak = max(int(crowd.max()), 1)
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
    return size, share * shortest, {one: weight * best(one) for one in tried}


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
    kind: Kind, visits: Visits, workers: int, delay: float, rounds: int = 1
) -> tuple[Speed, Served, float]:
    if not kind.in_order:
        speed = fit_pace(visits, lambda some: kind.serve(some, workers, delay), kind.limited)
        return (
            _with_last_pause(speed, visits, workers),
            kind.serve(visits.on_clock(speed.even.integral), workers, delay),
            1.0,
        )
    served, everyone = kind.serve(visits, workers, delay), np.ones(len(visits.end), bool)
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
    last = int(np.flatnonzero(~visits.hidden)[-1])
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
    kind: Kind, visits: Visits, workers: int, typical: np.ndarray, shortest: float, guess: float
) -> float:
    """The delay with which attempts need as much work whether or not others held them up. The server's
    capacity hangs on it, since a worker is free while an answer travels."""
    low, high = 0.0, shortest
    for _ in range(7):
        served = kind.serve(visits, workers, (low + high) / 2)
        alone, crowded = (
            (served.service / visits.size)[typical & one] for one in (~served.waited, served.waited)
        )
        if min(len(alone), len(crowded)) < _FEW:
            return guess
        low, high = ((low + high) / 2, high) if alone.mean() > crowded.mean() else (low, (low + high) / 2)
    # To overrate it is to overrate the capacity, so what chance could explain is taken off.
    error = 1.5 * alone.std() * np.sqrt(1 / len(alone) + 1 / len(crowded)) / np.mean(1 / visits.size)
    return float(low * max(1 - (error / low) ** 2, 0.0)) if low else 0.0
