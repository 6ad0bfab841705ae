"""A server's speed over time, where attempts take turns: from how many it finished for the time that its
workers were busy.

Only the slow spells that chance cannot explain are kept. A replay draws fresh service times, so keeping every
slow stretch would count chance twice.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analyzer.requests.kinds.kind import Served, Visits
from analyzer.requests.regimes import deviance, find_regimes
from analyzer.requests.system import Steps

_LEVELS = np.r_[1.0, 2 ** -np.r_[0.25:1:0.25, 1:4:0.5, 4, 5, 7, 10], 2 ** np.r_[0.5, 1, 2]]
_LEAST_DISPERSION = 0.2
_SLOWEST = 1e-3
_BLIND = 4
"""Between two answers, so many timeouts for each worker hide how the time was spent."""
_TELLING = 3.0
_BLOCK = 12
"""Bins over which two accounts of the work are compared, since a hidden end may be credited to a
neighbour."""


class Bins(NamedTuple):
    """From one answer to a later one."""

    edges: np.ndarray
    busy: np.ndarray
    """Seconds that workers were busy, summed over them."""
    answers: np.ndarray
    least: np.ndarray
    """How many attempts were finished, at least and at most. Those that timed out may have been skipped."""
    most: np.ndarray


@dataclass(frozen=True)
class Speed:
    even: Steps
    """Where timeouts hide how time was lost, this spreads the loss evenly."""
    abrupt: Steps
    """And this has a pause, and then full speed."""
    misfit: float
    """The log-likelihood lost against a perfect account of the work, with `penalty`."""
    slack: float
    """The log-likelihood that the account may have gained just by leaving open how much work was done."""
    penalty: float
    """For the changes of speed."""
    mean: float
    """Seconds of work for an attempt, at the usual speed."""

    def spells(self) -> tuple[int, float]:
        """How many slow spells there were, and how long they lasted in all."""
        slow = self.even.value[:-1] < 1
        return int(np.count_nonzero(np.diff(slow, prepend=False) & slow)), float(
            np.diff(self.even.time)[slow].sum()
        )


def count_work(visits: Visits, served: Served, workers: int, least: np.ndarray, most: np.ndarray) -> Bins:
    """`least` and `most` say of each visit whether it surely got a worker, and whether it may have."""
    moments = np.r_[visits.start, np.maximum(served.leaves, visits.start)]
    order = np.argsort(moments, kind="stable")
    present = np.minimum(np.cumsum(np.where(order < len(visits.start), 1, -1)), workers)
    moments = moments[order]
    busy = np.r_[0.0, np.cumsum(present[:-1] * np.diff(moments))]
    # Workers that start together finish together, so a bin holds an answer from each.
    step = max(round(float(np.median(present))), 1)
    answers = np.sort(served.leaves[~visits.hidden])
    edges = np.unique(np.r_[visits.start[0], np.maximum(answers[::-step], visits.start[0])])
    place = np.maximum(edges.searchsorted(served.leaves) - 1, 0)
    counts = (np.bincount(place, one, len(edges))[: len(edges) - 1] for one in (~visits.hidden, least, most))
    return Bins(edges, np.diff(np.interp(edges, moments, busy)), *counts)


def fit_speed(bins: Bins, mean: float, dispersion: float, workers: int) -> Speed:
    """`mean` is a first guess of the usual service time, and `dispersion` its variance over its square."""
    dispersion, hiding = max(dispersion, _LEAST_DISPERSION), bins.most > bins.answers
    for _ in range(2):
        expected = bins.busy[:, None] * _LEVELS / mean
        costs = deviance(expected.clip(bins.least[:, None], bins.most[:, None]), expected) / dispersion
        costs[np.ix_(hiding, _LEVELS > 1)] = np.inf  # Work that was skipped must not pass for speed.
        regimes = find_regimes(costs)
        lengths = np.diff(regimes.first, append=len(costs))
        plain = np.repeat(regimes.usual, lengths) & ~hiding
        mean = float(bins.busy[plain].sum() / bins.answers[plain].sum()) if bins.busy[plain].any() else mean

    def speed_of(counts: np.ndarray) -> np.ndarray:
        done, busy = (np.add.reduceat(one, regimes.first) for one in (counts, bins.busy))
        return np.repeat(np.where(regimes.usual, 1.0, done * mean / np.maximum(busy, 1e-12)), lengths)

    even, least = speed_of(bins.most), speed_of(bins.least)
    even = np.where(least < 1, np.minimum(even, 1), least).clip(_SLOWEST, _LEVELS.max())
    blocks = np.arange(0, len(even), _BLOCK)
    lower, upper, expected = (
        np.add.reduceat(one, blocks) for one in (bins.least, bins.most, bins.busy * even / mean)
    )
    misfit = float(deviance(expected.clip(lower, upper), expected).sum() / dispersion) + regimes.penalty
    slack = float(np.log1p((upper - lower) / np.sqrt(2 * np.pi * dispersion * np.maximum(upper, 1))).sum())

    # Timeouts in a row prove that time was lost, however small a part of a long storm it is.
    blind = bins.most - bins.answers >= _BLIND * min(workers, bins.answers.max())
    blind &= (least < 1) | (deviance(bins.most, bins.busy / mean) > _TELLING * dispersion)
    own, own_least = (
        np.clip(one * mean / np.maximum(bins.busy, 1e-12), _SLOWEST, 1) for one in (bins.most, bins.least)
    )
    even = np.where(blind, own, even)
    paused = np.where(blind & (even < 1), 1 - own_least, 0.0)
    resumes = bins.edges[:-1] + paused * np.diff(bins.edges)
    abrupt = steps_from(
        np.r_[np.c_[bins.edges[:-1], resumes].ravel(), bins.edges[-1]],
        np.r_[np.c_[np.where(paused > 0, 0.0, even), np.where(paused > 0, 1.0, even)].ravel(), 1.0],
    )
    return Speed(steps_from(bins.edges, np.r_[even, 1.0]), abrupt, misfit, slack, regimes.penalty, mean)


def steps_from(time: np.ndarray, value: np.ndarray) -> Steps:
    """At the usual speed until the first time."""
    time, value = np.r_[min(time[0], 0.0) - 1, time], np.r_[1.0, value]
    changes = np.diff(value, prepend=np.nan) != 0
    return Steps(time[changes], value[changes])
