"""The traffic that is fitted and replayed: a log's parts end to end, with what sampling left out put back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log, indices_by_key
from analyzer.requests.calls.parts import Part
from analyzer.requests.system.steps import Steps

_NEAR = 2
"""A copy of a request in a slow stretch starts within this many of the sample's mean gaps, since the moment
made it slow."""
_FAR = 20
"""A copy of any other request starts within this many, so that copies do not come in bursts."""
_SLOW_QUANTILE = 0.98
"""A request is slow if its latency lies above this quantile of its edge's."""
_LONGEST_GAP = 10
"""A gap of over this many times the mean had no traffic, and gets no copy."""
_WINDOW = 8
"""Where most of this many requests in a row went unanswered, no copy of an answered one is put."""


class Traffic(NamedTuple):
    log: Log
    weights: Steps
    """How many times a request counts, by when it opened."""
    sampled: bool


class _CopyClocks(NamedTuple):
    """Two clocks, read at `times`. A copy is moved on a clock, so it never lands where that stands still."""

    times: np.ndarray
    active: np.ndarray
    """It stands still while nothing is sent."""
    calm: np.ndarray
    """It also stands still while most requests go unanswered."""


def join(parts: Sequence[Part], aside: np.ndarray | None = None) -> Traffic:
    """Return the parts end to end, so that a storm in a replay carries into the next part, as it would
    through the day. `aside` says of each edge whether it takes no worker."""
    logs = []
    weights = []
    now = 0.0
    for part in parts:
        logs.append(part.log.since(-now))
        weights += [(now, 0.0), (now + part.counted_from, part.weight)]
        now += part.counted_until
    log = _merged(logs) if len(logs) > 1 else parts[0].log
    sampled = bool((log.weight > 1).any())
    return Traffic(filled_in(log, aside) if sampled else log, Steps(*np.array(weights).T), sampled)


def filled_in(log: Log, aside: np.ndarray | None = None) -> Log:
    """Return a sampled log with as many copies of each request as it stands for. They have a weight of 0."""
    generator = np.random.default_rng(0)
    root = log.root
    is_first = root == np.arange(log.count)
    copies = np.floor(log.weight - 1 + generator.random(log.count)).astype(int)[root]
    sampled_starts = np.unique(np.r_[0.0, log.opened[log.weight > 1], log.opened.max()])
    mean_gap = float(np.median(np.diff(sampled_starts))) / np.log(2)  # As of a Poisson process.
    stays_near = _in_slow_stretch(log, is_first)
    reach = np.where(stays_near, _NEAR, _FAR) * mean_gap

    takes_worker = np.ones(log.count, bool) if aside is None else ~aside[log.edge] | aside[log.edge].all()
    clocks = _copy_clocks(log.take(np.flatnonzero(takes_worker & is_first)), mean_gap)
    in_calm = np.r_[np.diff(clocks.calm) > 0, True][clocks.times.searchsorted(log.opened, "right") - 1]
    in_calm &= (log.answered & takes_worker)[root]
    logs = [log]
    for number in range(copies.max()):
        shift = (reach * generator.uniform(-1, 1, log.count))[root]
        opened = np.where(
            in_calm,
            _shifted(log.opened, shift, clocks.times, clocks.calm),
            _shifted(log.opened, shift, clocks.times, clocks.active),
        )
        # The copies keep their order, so that those of a slow stretch stay in it.
        moved_far = np.flatnonzero(is_first & (copies > number) & ~stays_near)
        opened[moved_far] = np.sort(opened[moved_far])
        copy = log.since(log.opened - opened[root]).take(copies > number)
        logs.append(copy._replace(weight=np.zeros(copy.count)))
    return _merged(logs)


def _merged(logs: Sequence[Log]) -> Log:
    """Return the attempts of all the logs, in the order of their starts."""
    renumbered = []
    offset = 0
    for log in logs:
        renumbered.append(log._replace(previous=np.where(log.previous >= 0, log.previous + offset, -1)))
        offset += log.count
    merged = Log(*map(np.concatenate, zip(*renumbered, strict=True)))
    return merged.take(np.argsort(merged.start, kind="stable"))


def _in_slow_stretch(log: Log, is_first: np.ndarray) -> np.ndarray:
    """Return which first attempts were slow, and had a slow neighbour.

    A slow request among quick ones was slow by itself. Copies beside it would make a false peak of
    concurrency.
    """
    is_slow = ~log.answered
    latency = log.latency
    for rows in indices_by_key(log.edge, int(log.edge.max()) + 1):
        if len(rows):
            is_slow[rows] |= latency[rows] > np.quantile(latency[rows], _SLOW_QUANTILE)
    slow_around = np.convolve(is_slow[is_first], np.ones(2 * _NEAR + 1))[_NEAR:-_NEAR]
    in_stretch = np.zeros(log.count, bool)
    in_stretch[is_first] = is_slow[is_first] & (slow_around > 1)
    return in_stretch


def _copy_clocks(firsts: Log, mean_gap: float) -> _CopyClocks:
    times = np.r_[0.0, firsts.opened]
    gaps = np.diff(times)
    gaps[gaps > _LONGEST_GAP * mean_gap] = 0.0
    balance = np.convolve(np.where(firsts.answered, firsts.weight, -firsts.weight), np.ones(_WINDOW))
    is_calm = balance[_WINDOW // 2 - 1 :][: firsts.count] >= 0
    return _CopyClocks(times, active=np.r_[0.0, gaps.cumsum()], calm=np.r_[0.0, (gaps * is_calm).cumsum()])


def _shifted(opened: np.ndarray, shift: np.ndarray, times: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """Return the times moved by a `shift` on the clock, and reflected at both its ends."""
    moved = np.interp(opened, times, clock) + shift
    return np.asarray(np.interp(clock[-1] - abs(clock[-1] - abs(moved)), clock, times))
