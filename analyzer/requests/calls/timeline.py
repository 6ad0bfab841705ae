"""Requests over time, by when they were opened, in bounded memory."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.chains import EndedRequests
from analyzer.results.pictures import Course
from analyzer.trace.clocks import Clock

_MOST_BINS, _FEWEST_BINS = 2**19, 2**10
_BINS_PER_REQUEST = 2
"""Unless that makes too many or too few."""
_QUIET = 0.15
"""An end of the log is quiet if requests come at under this share of the rate of the rest."""
_QUIET_TAIL, _QUIET_HEAD = 0.2, 0.01
"""The most of the log's requests that it may hold. A calm start shows how the server works, so only strays
are left out there."""
_MISSING = 30
"""It must lack so many requests, which chance does not explain."""
_FEW_UNANSWERED = 5
_ENOUGH = 2**18
_DRAWN = 2**13
"""The most bins that charts get."""


class Timeline(NamedTuple):
    """Bins of equal width. Its times are the trace's, and its amounts of the whole traffic."""

    start: float
    end: float
    """Just after the last request was opened."""
    width: float
    requests: np.ndarray
    unanswered: np.ndarray
    unanswered_rows: np.ndarray
    """Those that the log holds, which are fewer if it is sampled."""
    denied: np.ndarray
    """Those of the unanswered that got a client error."""
    everything: np.ndarray
    """Requests with those that are set aside, such as health checks. The columns above leave them out."""
    attempts: np.ndarray
    """Of `everything`."""

    def time(self, place: int) -> float:
        return self.start + self.width * place

    def place(self, time: float) -> int:
        return int(np.clip(round((time - self.start) / self.width), 0, len(self.requests)))

    def drawn(self, origin: float, clock: Clock | None) -> Course:
        step = -(-len(self.requests) // _DRAWN)
        firsts = np.arange(0, len(self.requests), step)
        requests, unanswered = np.add.reduceat([self.requests, self.unanswered], firsts, axis=1)
        return Course(
            self.start - origin, step * self.width, requests, unanswered, clock and clock.at(origin)
        )


def build_timeline(
    batches: Iterable[EndedRequests], since: float, until: float, *, count: int, aside: np.ndarray
) -> Timeline:
    """Of the requests opened from `since`, and before `until`, which are about `count` rows. `aside` is a
    flag for each edge."""
    bins = int(np.clip(_BINS_PER_REQUEST * count, _FEWEST_BINS, _MOST_BINS))
    timeline = Timeline(since, until, max(until - since, 1e-9) / bins, *np.zeros((6, bins)))
    for ended in batches:
        inside = (ended.opened >= since) & (ended.opened < until)
        if not len(
            (ended := ended if inside.all() else EndedRequests(*(one[inside] for one in ended))).opened
        ):
            continue
        place = np.minimum(((ended.opened - since) / timeline.width).astype(np.int64), bins - 1)
        first = int(place.min())
        place, ordinary = place - first, ~aside[ended.edge]
        lost = np.flatnonzero(ordinary & ~ended.answered)
        for column, sums in (
            (timeline.everything, np.bincount(place, ended.weight)),
            (timeline.attempts, np.bincount(place, ended.weight * ended.attempts)),
            (timeline.requests, np.bincount(place, ended.weight * ordinary)),
            (timeline.unanswered, np.bincount(place[lost], ended.weight[lost])),
            (timeline.unanswered_rows, np.bincount(place[lost])),
            (timeline.denied, np.bincount(place[lost], (ended.weight * ended.denied)[lost])),
        ):
            column[first : first + len(sums)] += sums
    return timeline


def active_span(
    opened: np.ndarray, weight: np.ndarray, answered: np.ndarray, *, first: float, last: float
) -> tuple[float, float]:
    """From `first` to just after `last`, without strays at the start and without a quiet end. The arrays are
    a sample of the requests."""
    order = np.argsort(opened, kind="stable")[:: len(opened) // _ENOUGH + 1]
    opened, weight, lost = opened[order], weight[order], ~answered[order]
    low, high = 0, len(opened)
    while high - low > _MISSING:
        kept = slice(low, high)
        tail = _quiet_end(opened[kept], weight[kept], lost[kept], _QUIET_TAIL)
        head = (
            0 if tail else _quiet_end(-opened[kept][::-1], weight[kept][::-1], lost[kept][::-1], _QUIET_HEAD)
        )
        if not head + tail:
            break
        low, high = low + head, high - tail
    until = last if high == len(opened) else float(opened[high - 1])
    return float(opened[low]) if low else first, float(np.nextafter(until, np.inf))


def _quiet_end(opened: np.ndarray, weight: np.ndarray, lost: np.ndarray, most: float) -> int:
    """How many of the last requests it holds. The cut is the likeliest change of a Poisson rate."""
    so_far = weight.cumsum() / weight.mean()
    cuts = np.flatnonzero(
        (so_far[:-1] >= min((1 - most) * so_far[-1], so_far[-2])) & (opened[:-1] > opened[0])
    )
    if not len(cuts := cuts[opened[cuts] < opened[-1]]):
        return 0
    before, after = so_far[cuts], so_far[-1] - so_far[cuts]
    rate, quiet = before / (opened[cuts] - opened[0]), opened[-1] - opened[cuts]
    likelihood = before * np.log(rate) + after * np.log(np.maximum(after, 1e-9) / quiet)
    likelihood[after > _QUIET * rate * quiet] = -np.inf
    best = int(likelihood.argmax())
    cut = int(cuts[best]) + 1
    usual_gap = np.sort(np.diff(opened[:cut]))[-min(3, cut - 1)]
    if likelihood[best] == -np.inf or rate[best] * quiet[best] < _MISSING or quiet[best] < 2 * usual_gap:
        return 0
    # Users who wait for their answers send little while a server hangs. That end is not quiet.
    troubled = lost[cut:].sum() >= _FEW_UNANSWERED and lost[cut:].mean() > max(2 * lost[:cut].mean(), 0.05)
    return 0 if troubled else len(opened) - cut
