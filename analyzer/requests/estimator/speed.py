"""A server's speed over time, where attempts take turns: from how many it got through for the time that its
workers were busy.

Only the slow spells that chance cannot explain are kept. A replay draws fresh service times, so keeping every
slow stretch would count chance twice.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from analyzer.requests.estimator.disciplines.discipline import Served, Visits
from analyzer.requests.regimes import deviance, find_regimes
from analyzer.requests.system.steps import Steps

_LEVELS = np.r_[1.0, 2 ** -np.r_[0.25:1:0.25, 1:4:0.5, 4, 5, 7, 10], 2 ** np.r_[0.5, 1, 2]]
_LEAST_DISPERSION = 0.2
LASTING = 500
"""Servers have no quick spells, so a quick stretch of fewer attempts is put down to luck."""
_SLOWEST = 1e-3
_BLIND = 4
"""Between two answers, so many timeouts hide how the time was spent."""
_LONG, _TELLING = 20, 3.0
"""Such a gap has a speed of its own if it holds so many for each worker, or gains so much log-likelihood."""
_BLOCK = 12
"""Bins for each worker over which work is compared with time, since a censored end may be put in a
neighbour."""
_LEEWAY = 1.1
"""By so much a server may be faster than usual, with no work skipped."""


class Bins(NamedTuple):
    """From each answer to the next. An attempt counts in a bin by its size, and by the share of its
    service that lies there."""

    edges: np.ndarray
    busy: np.ndarray
    """Seconds that workers were busy, summed over them."""
    answered: np.ndarray
    least: np.ndarray
    """How many attempts were served, at least and at most. Those that timed out may have been skipped."""
    most: np.ndarray
    quickest: np.ndarray
    """Attempts a second for each worker. At any more, one that timed out would have been answered."""


@dataclass(frozen=True)
class Speed:
    even: Steps
    """Where timeouts hide how time was lost, a spell that was under way lingers. Else the loss is even."""
    abrupt: Steps
    """And this has a pause, and then full speed."""
    slowest: Steps
    """As `even`, if all the attempts were skipped that may have been."""
    penalty: float
    """In log-likelihood, for the changes of speed."""
    mean: float
    """Seconds of work for an attempt, at the usual speed."""
    misfit: float = 0.0
    """The log-likelihood lost against a perfect account of the work, with `penalty`."""
    overwork: float = 0.0
    """The log-likelihood lost where attempts timed out, and answers came too soon for all the work."""

    def without(self, explained: Steps) -> "Speed":
        """Less the slow spells that touch a time at which `explained` is not 0."""

        def kept(speed: Steps) -> Steps:
            slow = speed.value < 1
            spell, touched = (
                np.cumsum(slow & ~np.r_[False, slow[:-1]]),
                np.diff(explained.integral(speed.knots()[0])),
            )
            gone = slow & (np.bincount(spell, slow * touched)[spell] > 0)
            return steps_from(speed.time, np.where(gone, 1.0, speed.value))

        return replace(self, even=kept(self.even), abrupt=kept(self.abrupt), slowest=kept(self.slowest))

    def between(self, share: float) -> Steps:
        """From `even` at 0 to `slowest` at 1."""
        times = np.union1d(self.even.time, self.slowest.time)
        return Steps(times, self.even.at(times) * (1 - share) + self.slowest.at(times) * share)


def count_spells(speed: Steps) -> tuple[int, float]:
    """How many slow spells there were, and how long they lasted in all."""
    slow = speed.value[:-1] < 1
    return int(np.count_nonzero(np.diff(slow, prepend=False) & slow)), float(np.diff(speed.time)[slow].sum())


def count_work(
    visits: Visits, served: Served, workers: int, least: np.ndarray, most: np.ndarray, speed: Steps
) -> Bins:
    """`least` and `most` are the shares of each visit's work that were surely done, and that may have been.
    A visit that straddles a change of `speed`, as far as that is known, did more on its quicker side."""
    leaves = np.maximum(served.leaves, visits.start)
    edges = np.unique(np.r_[visits.start[0], leaves[~visits.censored]])
    moments = np.r_[visits.start, leaves]
    order = np.argsort(moments, kind="stable")
    present = np.minimum(np.cumsum(np.where(order < len(leaves), 1, -1)), workers)
    busy = np.r_[0.0, np.cumsum(present[:-1] * np.diff(moments[order]))]

    done_at, marks = speed.integral(leaves), speed.integral(edges)
    span = np.maximum(done_at - speed.integral(served.begins), 1e-5)
    turns = np.r_[done_at - span, done_at]
    in_turn = np.argsort(turns, kind="stable")

    def progress(counted: np.ndarray) -> np.ndarray:
        pace = counted * visits.size / span
        rate = np.cumsum(np.r_[pace, -pace][in_turn])
        done = np.r_[0.0, np.cumsum(rate[:-1] * np.diff(turns[in_turn]))]
        return np.diff(np.interp(marks, turns[in_turn], done)).round(5).clip(0)

    answered = progress(~visits.censored)
    sure = answered + progress(least * visits.censored)
    return Bins(
        edges,
        np.diff(np.interp(edges, moments[order], busy)),
        answered,
        sure,
        sure + progress(1.0 * most - least),
        _quickest(visits, leaves, edges, workers),
    )


def _quickest(visits: Visits, leaves: np.ndarray, edges: np.ndarray, workers: int) -> np.ndarray:
    """Each censored visit of a bin needed its own work and a share of that ahead of it, which may by chance
    have been more than usual."""
    censored = np.flatnonzero(visits.censored & (leaves > edges[0]) & (leaves <= edges[-1]))
    place = edges.searchsorted(leaves[censored]) - 1
    censored, place = censored[order := np.argsort(place, kind="stable")], place[order]
    first, size = place.searchsorted(place), visits.size[censored]
    ahead = (before := size.cumsum() - size) - before[first]
    needed = (ahead / workers + size) * (1 + 1 / np.sqrt(np.arange(len(place)) - first + 1))
    quickest = np.full(len(edges) - 1, np.inf)
    np.minimum.at(quickest, place, needed / np.maximum(visits.end[censored] - edges[place], 1e-9))
    return quickest


def fit_speed(bins: Bins, mean: float, dispersion: float, workers: int) -> Speed:
    """`mean` is a first guess of the usual service time, and `dispersion` its variance over its square."""
    dispersion, hiding = max(dispersion, _LEAST_DISPERSION), bins.most > bins.answered
    for _ in range(2):
        expected = bins.busy[:, None] * _LEVELS / mean
        costs = deviance(expected.clip(bins.least[:, None], bins.most[:, None]), expected) / dispersion
        costs[np.ix_(hiding, _LEVELS > 1)] = np.inf  # Work that was skipped must not pass for speed.
        regimes = find_regimes(costs)
        lengths = np.diff(regimes.first, append=len(costs))
        plain = np.repeat(regimes.usual, lengths) & ~hiding
        if bins.busy[plain].any() and bins.answered[plain].any():
            mean = float(bins.busy[plain].sum() / bins.answered[plain].sum())

    def speed_of(counts: np.ndarray) -> np.ndarray:
        done, busy = (np.add.reduceat(one, regimes.first) for one in (counts, bins.busy))
        speeds = done * mean / np.maximum(busy, 1e-12)
        speeds = np.where(regimes.usual | ((speeds > 1) & (done < LASTING)), 1.0, speeds)
        return np.repeat(speeds.clip(_SLOWEST, _LEVELS.max()), lengths)

    least = speed_of(bins.least)
    even = np.where(least < 1, np.minimum(speed_of(bins.most), 1), least)
    blocks = np.arange(0, len(even), _BLOCK * min(workers, 4))
    lower, upper, expected, most_possible, censored = (
        np.add.reduceat(one, blocks)
        for one in (
            bins.least,
            bins.most,
            bins.busy * even / mean,
            bins.busy * _LEEWAY / mean,
            bins.most - bins.answered,
        )
    )
    misfit = deviance(expected.clip(lower, upper), expected).sum() / dispersion + regimes.penalty
    overwork = deviance(lower, np.minimum(most_possible, lower))[censored > 1].sum() / dispersion

    # Timeouts in a row prove that time was lost, however small a part of a long storm it is.
    censored = bins.most - bins.answered
    blind = censored >= max(_BLIND, workers)
    blind &= (
        (least < 1)
        | (censored > _LONG * workers)
        | (deviance(bins.most, bins.busy / mean) > _TELLING * dispersion)
    )
    own, own_least = (
        np.clip(one * mean / np.maximum(bins.busy, 1e-12), _SLOWEST, 1) for one in (bins.most, bins.least)
    )
    blind &= (own < 1) | (least < 1)
    before = np.r_[1.0, even[:-1]]
    lingers = np.where(blind & (before < own), before, np.where(blind, own, even))
    lingers = np.where(blind, np.clip(bins.quickest * mean, _SLOWEST, lingers), lingers)
    return Speed(
        _losing_first(bins.edges, np.where(blind, own, even), lingers),
        _losing_first(bins.edges, np.where(blind, own_least, even), np.where(blind, 0.0, even)),
        steps_from(bins.edges, np.r_[np.where(blind, own_least, np.minimum(least, even)), 1.0]),
        regimes.penalty,
        mean,
        float(misfit),
        float(overwork),
    )


def _losing_first(edges: np.ndarray, mean: np.ndarray, first: np.ndarray) -> Steps:
    """Each bin has its `first` speed until that has lost all that its `mean` speed does, and then the
    usual."""
    partly = first < mean
    until = edges[:-1] + np.where(partly, (1 - mean) / np.maximum(1 - first, 1e-9), 1.0) * np.diff(edges)
    times, speeds = (
        np.c_[edges[:-1], until],
        np.c_[np.where(until > edges[:-1], first, 1.0), np.where(partly, 1.0, first)],
    )
    return steps_from(
        np.r_[np.minimum(times, edges[1:, None]).ravel(), edges[-1]], np.r_[speeds.ravel(), 1.0]
    )


def steps_from(time: np.ndarray, value: np.ndarray) -> Steps:
    """At the usual speed until the first time."""
    time, value = np.r_[min(time[0], 0.0) - 1, time], np.r_[1.0, value]
    changes = np.diff(value, prepend=np.nan) != 0
    return Steps(time[changes], value[changes])


def pooled_speeds(speed: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of spells, with the standard errors of their logarithms. Those that differ by no more than chance are
    drawn towards their mean, or chance would count twice."""
    if len(speed) < 2:
        return speed, error
    logs, weight = np.log(speed), np.maximum(error, 1e-3) ** -2.0
    mean = np.average(logs, weights=weight)
    # DerSimonian and Laird's estimate of how much the true speeds vary.
    excess = (weight * (logs - mean) ** 2).sum() - (len(logs) - 1)
    between = max(excess / (weight.sum() - (weight**2).sum() / weight.sum()), 0.0)
    own = between / (between + 1 / weight)
    return np.exp(own * logs + (1 - own) * mean), np.sqrt(own / weight + (1 - own) ** 2 / weight.sum())
