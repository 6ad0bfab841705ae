"""Counts requests over time, by when they were opened, in bounded memory."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.chains import EndedRequests
from analyzer.results.pictures import RequestSeries
from analyzer.trace.clocks import WallClock

_BINS_PER_REQUEST = 2
_FEWEST_BINS = 2**10
_MOST_BINS = 2**19
_MOST_CHART_BINS = 2**13
_QUIET_RATE = 0.15
"""An end of the log is quiet if requests come at under this share of the rate of the rest."""
# The most of the log's requests that a quiet end or start may hold. A calm start shows how the server works,
# so only strays are left out there.
_MOST_IN_TAIL = 0.2
_MOST_IN_HEAD = 0.01
_FEWEST_MISSING = 30
"""A quiet end lacks at least so many requests, which chance does not explain."""
# An end is troubled, and so not quiet, if it loses so many requests and this share of them.
_FEWEST_LOST = 5
_LEAST_LOST_SHARE = 0.05
_SAMPLE_REQUESTS = 2**18


class Timeline(NamedTuple):
    """Bins of equal width. Its times are the trace's. Its counts include what sampling hid."""

    start: float
    end: float
    """Just after the last request was opened."""
    width: float
    requests: np.ndarray
    unanswered: np.ndarray
    unanswered_rows: np.ndarray
    """How many of those the log has rows for, which is fewer if it is sampled."""
    denied: np.ndarray
    """Those of the unanswered that got a client error."""
    all_requests: np.ndarray
    """This includes those that are set aside, such as health checks. The columns above leave them out."""
    attempts: np.ndarray
    """The attempts of `all_requests`."""

    def time(self, bin_number: int) -> float:
        return self.start + self.width * bin_number

    def bin_at(self, time: float) -> int:
        return int(np.clip(round((time - self.start) / self.width), 0, len(self.requests)))

    def drawn(self, origin: float, clock: WallClock | None) -> RequestSeries:
        """Return the timeline with bins few enough for a chart."""
        step = math.ceil(len(self.requests) / _MOST_CHART_BINS)
        firsts = np.arange(0, len(self.requests), step)
        requests, unanswered = np.add.reduceat([self.requests, self.unanswered], firsts, axis=1)
        return RequestSeries(
            self.start - origin, step * self.width, requests, unanswered, clock and clock.at(origin)
        )


def build_timeline(
    batches: Iterable[EndedRequests], since: float, until: float, *, count: int, aside: np.ndarray
) -> Timeline:
    """Return the timeline of the requests that were opened from `since` until before `until`.

    They are about `count` rows. `aside` says for each edge whether it is set aside.
    """
    bins = int(np.clip(_BINS_PER_REQUEST * count, _FEWEST_BINS, _MOST_BINS))
    timeline = Timeline(since, until, max(until - since, 1e-9) / bins, *np.zeros((6, bins)))
    for ended in batches:
        inside = (ended.opened >= since) & (ended.opened < until)
        if not inside.any():
            continue
        ended = ended if inside.all() else ended.take(inside)
        bin_of = np.minimum(((ended.opened - since) / timeline.width).astype(np.int64), bins - 1)
        first_bin = int(bin_of.min())
        bin_of -= first_bin
        is_ordinary = ~aside[ended.edge]
        lost = np.flatnonzero(is_ordinary & ~ended.answered)
        for column, sums in (
            (timeline.all_requests, np.bincount(bin_of, ended.weight)),
            (timeline.attempts, np.bincount(bin_of, ended.weight * ended.attempts)),
            (timeline.requests, np.bincount(bin_of, ended.weight * is_ordinary)),
            (timeline.unanswered, np.bincount(bin_of[lost], ended.weight[lost])),
            (timeline.unanswered_rows, np.bincount(bin_of[lost])),
            (timeline.denied, np.bincount(bin_of[lost], (ended.weight * ended.denied)[lost])),
        ):
            column[first_bin : first_bin + len(sums)] += sums
    return timeline


def active_span(
    opened: np.ndarray, weight: np.ndarray, answered: np.ndarray, *, first: float, last: float
) -> tuple[float, float]:
    """Return the times from `first` to just after `last`, less strays at the start and a quiet end.

    The arrays are a sample of the requests.
    """
    order = np.argsort(opened, kind="stable")[:: len(opened) // _SAMPLE_REQUESTS + 1]
    kept = order
    while len(kept) > _FEWEST_MISSING:
        backwards = kept[::-1]
        if tail := _quiet_end(opened[kept], weight[kept], ~answered[kept], _MOST_IN_TAIL):
            kept = kept[:-tail]
        elif head := _quiet_end(-opened[backwards], weight[backwards], ~answered[backwards], _MOST_IN_HEAD):
            kept = kept[head:]
        else:
            break
    since = first if kept[0] == order[0] else float(opened[kept[0]])
    until = last if kept[-1] == order[-1] else float(opened[kept[-1]])
    return since, float(np.nextafter(until, np.inf))


def _quiet_end(opened: np.ndarray, weight: np.ndarray, lost: np.ndarray, most_share: float) -> int:
    """Return how many of the last requests make a quiet end. It starts at the likeliest change of rate."""
    cumulative = weight.cumsum() / weight.mean()
    leaves_enough = cumulative >= min((1 - most_share) * cumulative[-1], cumulative[-2])
    if not len(cuts := np.flatnonzero(leaves_enough & (opened > opened[0]) & (opened < opened[-1]))):
        return 0
    before = cumulative[cuts]
    after = cumulative[-1] - before
    rate = before / (opened[cuts] - opened[0])
    quiet_seconds = opened[-1] - opened[cuts]
    log_likelihood = before * np.log(rate) + after * np.log(np.maximum(after, 1e-9) / quiet_seconds)
    is_quiet = after <= _QUIET_RATE * rate * quiet_seconds
    best = int(np.where(is_quiet, log_likelihood, -np.inf).argmax())
    cut = int(cuts[best]) + 1
    long_gap = np.sort(np.diff(opened[:cut]))[-min(3, cut - 1)]  # The third longest, as bursts leave gaps.
    is_long = rate[best] * quiet_seconds[best] >= _FEWEST_MISSING and quiet_seconds[best] >= 2 * long_gap
    # Users who wait for their answers send little while a server hangs. That end is not quiet.
    is_troubled = lost[cut:].sum() >= _FEWEST_LOST and lost[cut:].mean() > max(
        2 * lost[:cut].mean(), _LEAST_LOST_SHARE
    )
    return len(opened) - cut if is_quiet[best] and is_long and not is_troubled else 0
