"""Fits the speed of a server at which attempts take turns, from the attempts that it finished for the time
that its workers were busy."""

from typing import NamedTuple

import numpy as np

from analyzer.requests.estimator.disciplines.discipline import Served, Visits
from analyzer.requests.estimator.speed import SHORTEST_QUICK_SPELL, STOPPED, Speed, speed_steps
from analyzer.requests.regimes import Regimes, deviance, find_regimes
from analyzer.requests.system.steps import Steps

_LEVELS = np.r_[1.0, 2 ** -np.r_[0.25:1:0.25, 1:4:0.5, 4, 5, 7, 10], 2 ** np.r_[0.5, 1, 2]]
"""The speeds that are tried for a stretch. The usual one comes first."""
_LEAST_DISPERSION = 0.2
"""Even with constant service times, the counts in a bin vary a little."""
_FEWEST_HIDING = 4
"""This many timeouts between two answers hide how the server spent that time."""
_LONG_GAP = 20
"""Such a gap gets its own speed if it holds this many timeouts for each worker."""
_GAP_RATIO = 3.0
"""It also gets its own speed if that gains this much log-likelihood."""
_BINS_PER_BLOCK = 12
"""Work is compared with time over this many bins for each worker, since the guessed end of a censored visit
may fall in a neighbouring bin."""
_MOST_BLOCK_WORKERS = 4
_LEEWAY = 1.1
"""A server may be faster than usual by this factor without having skipped any work."""


class WorkBins(NamedTuple):
    """The work between each answer and the next. An attempt counts in a bin by its size, and by the share of
    its service that lies there."""

    edges: np.ndarray
    busy: np.ndarray
    """The seconds for which workers were busy, summed over the workers."""
    answered: np.ndarray
    least: np.ndarray
    """The fewest attempts that can have been served. Those that timed out may have been skipped."""
    most: np.ndarray
    top_rate: np.ndarray
    """The most attempts a second that a worker can have served. Any faster, and one that timed out would have
    been answered."""

    @property
    def censored(self) -> np.ndarray:
        return self.most - self.answered


def count_work(
    visits: Visits, served: Served, workers: int, *, least: np.ndarray, most: np.ndarray, speed: Steps
) -> WorkBins:
    """Return the work that was done between answers.

    `least` and `most` are the shares of each visit's work that were surely done, and that may have been.
    `speed` is what is known so far: a visit that straddles a change of speed did more on the quicker side.
    """
    leaves = np.maximum(served.leaves, visits.start)
    edges = np.unique(np.r_[visits.start[0], leaves[~visits.censored]])
    moments = np.r_[visits.start, leaves]
    order = np.argsort(moments, kind="stable")
    busy_workers = np.minimum(np.cumsum(np.where(order < len(leaves), 1, -1)), workers)
    busy_so_far = np.r_[0.0, np.cumsum(busy_workers[:-1] * np.diff(moments[order]))]

    # The rest is on the server's clock, on which its speed is steady.
    steady_leaves = speed.integral(leaves)
    steady_edges = speed.integral(edges)
    length = np.maximum(steady_leaves - speed.integral(served.begins), 1e-5)
    events = np.r_[steady_leaves - length, steady_leaves]
    event_order = np.argsort(events, kind="stable")
    events = events[event_order]

    def work_per_bin(share_done: np.ndarray) -> np.ndarray:
        pace = share_done * visits.size / length
        total_pace = np.cumsum(np.r_[pace, -pace][event_order])
        done_so_far = np.r_[0.0, np.cumsum(total_pace[:-1] * np.diff(events))]
        return np.diff(np.interp(steady_edges, events, done_so_far)).round(5).clip(0)

    answered = work_per_bin(~visits.censored)
    surely_done = answered + work_per_bin(least * visits.censored)
    return WorkBins(
        edges=edges,
        busy=np.diff(np.interp(edges, moments[order], busy_so_far)),
        answered=answered,
        least=surely_done,
        most=surely_done + work_per_bin(1.0 * most - least),
        top_rate=_top_rate(visits, leaves, edges, workers),
    )


def _top_rate(visits: Visits, leaves: np.ndarray, edges: np.ndarray, workers: int) -> np.ndarray:
    """Return for each bin the highest rate of service at which all its censored visits still time out.

    Each needed its own work and a share of the work ahead of it, which by chance may have been above the
    mean.
    """
    censored = np.flatnonzero(visits.censored & (leaves > edges[0]) & (leaves <= edges[-1]))
    bin_of = edges.searchsorted(leaves[censored]) - 1
    order = np.argsort(bin_of, kind="stable")
    censored = censored[order]
    bin_of = bin_of[order]
    first_in_bin = bin_of.searchsorted(bin_of)
    size = visits.size[censored]
    work_before = size.cumsum() - size
    work_ahead = work_before - work_before[first_in_bin]
    by_chance = 1 + 1 / np.sqrt(np.arange(len(bin_of)) - first_in_bin + 1)
    needed = (work_ahead / workers + size) * by_chance
    top_rate = np.full(len(edges) - 1, np.inf)
    np.minimum.at(top_rate, bin_of, needed / np.maximum(visits.end[censored] - edges[bin_of], 1e-9))
    return top_rate


def fit_queue_speed(bins: WorkBins, mean: float, dispersion: float, workers: int) -> Speed:
    """Return the speed over time. `mean` is a first guess of the usual service time, and `dispersion` is its
    variance over its square."""
    dispersion = max(dispersion, _LEAST_DISPERSION)
    regimes, mean = _find_speed_regimes(bins, mean, dispersion)
    if_skipped = _regime_speeds(bins.least, bins, regimes, mean)
    if_done = _regime_speeds(bins.most, bins, regimes, mean)
    even = np.where(if_skipped < 1, np.minimum(if_done, 1), if_skipped)
    misfit, overwork = _lost_likelihood(bins, even, mean, workers)

    # Timeouts in a row prove that time was lost, however small a part of a long storm they are. So a bin with
    # many gets a speed of its own.
    busy = np.maximum(bins.busy, 1e-12)
    bin_if_done = np.clip(bins.most * mean / busy, STOPPED, 1)
    bin_if_skipped = np.clip(bins.least * mean / busy, STOPPED, 1)
    in_spell = if_skipped < 1
    is_long = bins.censored > _LONG_GAP * workers
    is_unlikely = deviance(bins.most, bins.busy / mean) > _GAP_RATIO * dispersion
    is_gap = bins.censored >= max(_FEWEST_HIDING, workers)
    is_gap &= in_spell | ((is_long | is_unlikely) & (bin_if_done < 1))

    # A gap begins at the speed of a spell that was under way, but slowly enough for its timeouts to fire.
    speed_before = np.r_[1.0, even[:-1]]
    opening = np.clip(bins.top_rate * mean, STOPPED, np.minimum(speed_before, bin_if_done))
    return Speed(
        even=_slow_then_usual(
            bins.edges, mean=np.where(is_gap, bin_if_done, even), opening=np.where(is_gap, opening, even)
        ),
        abrupt=_slow_then_usual(
            bins.edges, mean=np.where(is_gap, bin_if_skipped, even), opening=np.where(is_gap, 0.0, even)
        ),
        slowest=speed_steps(
            bins.edges, np.r_[np.where(is_gap, bin_if_skipped, np.minimum(if_skipped, even)), 1.0]
        ),
        penalty=regimes.penalty,
        mean=mean,
        misfit=float(misfit / dispersion + regimes.penalty),
        overwork=float(overwork / dispersion),
    )


def _find_speed_regimes(bins: WorkBins, mean: float, dispersion: float) -> tuple[Regimes, float]:
    """Return the stretches of one speed, and the mean service time in those at the usual speed."""
    has_timeouts = bins.most > bins.answered
    for _ in range(2):
        expected = bins.busy[:, None] * _LEVELS / mean
        costs = deviance(expected.clip(bins.least[:, None], bins.most[:, None]), expected) / dispersion
        costs[np.ix_(has_timeouts, _LEVELS > 1)] = np.inf  # Work that was skipped must not pass for speed.
        regimes = find_regimes(costs)
        calm = np.repeat(regimes.usual, np.diff(regimes.first, append=len(costs))) & ~has_timeouts
        if bins.busy[calm].any() and bins.answered[calm].any():
            mean = float(bins.busy[calm].sum() / bins.answered[calm].sum())
    return regimes, mean


def _regime_speeds(served: np.ndarray, bins: WorkBins, regimes: Regimes, mean: float) -> np.ndarray:
    """Return for each bin the speed of its regime, if this many attempts were `served` in each bin."""
    done = np.add.reduceat(served, regimes.first)
    speeds = done * mean / np.maximum(np.add.reduceat(bins.busy, regimes.first), 1e-12)
    is_luck = (speeds > 1) & (done < SHORTEST_QUICK_SPELL)
    speeds = np.where(regimes.usual | is_luck, 1.0, speeds).clip(STOPPED, _LEVELS.max())
    return np.repeat(speeds, np.diff(regimes.first, append=len(served)))


def _lost_likelihood(bins: WorkBins, speed: np.ndarray, mean: float, workers: int) -> tuple[float, float]:
    """Return two deviances: of the work from what the `speed` predicts, and of the work amid timeouts from
    the most that there was time for."""
    blocks = np.arange(0, len(speed), _BINS_PER_BLOCK * min(workers, _MOST_BLOCK_WORKERS))
    least = np.add.reduceat(bins.least, blocks)
    most = np.add.reduceat(bins.most, blocks)
    expected = np.add.reduceat(bins.busy * speed / mean, blocks)
    possible = np.add.reduceat(bins.busy * _LEEWAY / mean, blocks)
    has_timeouts = np.add.reduceat(bins.censored, blocks) > 1
    misfit = deviance(expected.clip(least, most), expected).sum()
    overwork = deviance(least, np.minimum(possible, least))[has_timeouts].sum()
    return misfit, overwork


def _slow_then_usual(edges: np.ndarray, *, mean: np.ndarray, opening: np.ndarray) -> Steps:
    """Return a speed that has this `mean` in each bin. The bin runs at its `opening` speed until it has lost
    all the time that it must, and then at the usual speed."""
    recovers = opening < mean
    slow_share = np.where(recovers, (1 - mean) / np.maximum(1 - opening, 1e-9), 1.0)
    slow_until = edges[:-1] + slow_share * np.diff(edges)
    times = np.minimum(np.c_[edges[:-1], slow_until], edges[1:, None])
    speeds = np.c_[np.where(slow_until > edges[:-1], opening, 1.0), np.where(recovers, 1.0, opening)]
    return speed_steps(np.r_[times.ravel(), edges[-1]], np.r_[speeds.ravel(), 1.0])
