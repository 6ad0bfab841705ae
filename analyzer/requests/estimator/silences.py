"""Slow spells that ended unseen, during the silence that an open circuit breaker causes.

The server may have been idle for most of a silence. So the silence says nothing of the spell's speed. Only
the few answers before it show that.
"""

from typing import NamedTuple

import numpy as np

from analyzer.requests.estimator import priors
from analyzer.requests.estimator.backend import BackendFit
from analyzer.requests.estimator.chance import Chance, Doubt
from analyzer.requests.estimator.disciplines.discipline import Visits
from analyzer.requests.estimator.queue_speed import count_work
from analyzer.requests.system.steps import Steps

_SHORTEST_SILENCE = 10
"""A silence lasts at least this many mean gaps between attempts."""


class Silence(NamedTuple):
    spell_began: float
    since: float
    until: float
    next_answer: float
    speed: float
    """The spell's speed. It is NaN if the spell had no answers, as in a pause."""
    error: float
    """The standard error of the speed's logarithm."""


def find_silences(backend: BackendFit, visits: Visits) -> list[Silence]:
    """Return the long gaps between attempts that begin in a slow spell and end at the usual speed."""
    speed = backend.speed.even
    since = np.maximum.accumulate(visits.end)[:-1]
    until = visits.start[1:]
    next_answer = visits.end[1:]
    is_silence = visits.censored[:-1] & ~visits.censored[1:]
    is_silence &= until - since > _SHORTEST_SILENCE * np.diff(visits.start).mean()
    is_silence &= (speed.at(since) < 1) & (speed.at(next_answer + 1e-6) == 1)
    if not is_silence.any():
        return []
    since = since[is_silence]
    slow = speed.value < 1
    spell_starts = speed.time[np.diff(slow, prepend=False) & slow]
    spell_began = spell_starts[spell_starts.searchsorted(since, "right") - 1]
    speeds, errors = _spell_speeds(backend, visits, spell_began, since)
    rows = np.c_[spell_began, since, until[is_silence], next_answer[is_silence], speeds, errors]
    return [Silence(*row) for row in rows.tolist()]


def with_silences(speed: Steps, silences: list[Silence], chance: Chance) -> Steps:
    """Return the speed, with a drawn end and a drawn speed for each spell that ended in a silence."""
    end_alike = chance.uniform("alike spells") < priors.ALIKE_SPELLS
    for number, silence in enumerate(silences):
        share = chance.pick(Doubt.RECOVERY, priors.RECOVERY, "" if end_alike else str(number))
        recovered = silence.since + share * (silence.until - silence.since)
        if silence.speed < 1:
            drawn = min(silence.speed * np.exp(silence.error * chance.normal("unseen spells")), 1.0)
            speed = speed.with_value(silence.spell_began, recovered, drawn)
        speed = speed.with_value(recovered, silence.next_answer, 1.0)
    return speed


def _spell_speeds(
    backend: BackendFit, visits: Visits, began: np.ndarray, until: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the speed in each of these stretches, or NaN, and the standard error of its logarithm."""
    speeds = np.full(len(began), np.nan)
    errors = np.zeros(len(began))
    if not backend.discipline.in_order:
        return speeds, errors
    all_done = np.ones(len(visits.end), bool)
    bins = count_work(
        visits, backend.served, backend.workers, least=all_done, most=all_done, speed=backend.speed.even
    )
    first = bins.edges.searchsorted(began)
    last = np.maximum(bins.edges.searchsorted(until, "right") - 1, first)
    done_so_far = np.r_[0, bins.most.cumsum()]
    busy_so_far = np.r_[0, bins.busy.cumsum()]
    done = done_so_far[last] - done_so_far[first]
    busy = busy_so_far[last] - busy_so_far[first]
    is_shown = done >= backend.workers
    speeds[is_shown], errors[is_shown] = _shrink_speeds(
        done[is_shown] * backend.speed.mean / busy[is_shown], np.sqrt(backend.dispersion / done[is_shown])
    )
    return speeds, errors


def _shrink_speeds(speed: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the speeds of spells drawn towards their mean, and the standard errors of their logarithms.

    Differences that chance can explain are removed, or a replay would count chance twice.
    """
    if len(speed) < 2:
        return speed, error
    logs = np.log(speed)
    weight = np.maximum(error, 1e-3) ** -2.0
    mean = np.average(logs, weights=weight)
    # DerSimonian and Laird's estimate of how much the true speeds vary.
    excess = (weight * (logs - mean) ** 2).sum() - (len(logs) - 1)
    true_variance = max(excess / (weight.sum() - (weight**2).sum() / weight.sum()), 0.0)
    kept = true_variance / (true_variance + 1 / weight)
    return np.exp(kept * logs + (1 - kept) * mean), np.sqrt(kept / weight + (1 - kept) ** 2 / weight.sum())
