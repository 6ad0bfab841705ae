"""The traffic that is fitted and replayed: a log's parts end to end, with what sampling left out put back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log, groups
from analyzer.requests.calls.parts import Part
from analyzer.requests.system.steps import Steps

_NEAR, _FAR = 2, 20
"""A copy of a sampled request starts within so many of the sample's gaps: near if it was slow, since that was
its moment's doing, and else far, so that copies do not come in bursts."""
_HOLE = 10
"""A gap so many times the mean has no traffic, and gets no copy."""
_AROUND = 8
"""Where most of so many requests in a row were in trouble, no copy of an untroubled one goes."""


class Traffic(NamedTuple):
    log: Log
    weights: Steps
    """How many times a request counts, by when it opened."""
    sampled: bool


def join(parts: Sequence[Part], aside: np.ndarray | None = None) -> Traffic:
    """A storm in a replay thus goes on into the parts that follow, as it would through the day. `aside` says
    of each edge whether it takes no worker."""
    logs, steps, now, seen = [], [], 0.0, 0
    for part in parts:
        log = part.log.since(-now)
        logs.append(log._replace(previous=np.where(log.previous >= 0, log.previous + seen, -1)))
        steps += [(now, 0.0), (now + part.counted_from, part.weight)]
        now, seen = now + part.counted_until, seen + log.count
    log = _in_order(logs) if len(logs) > 1 else parts[0].log
    sampled = bool((log.weight > 1).any())
    return Traffic(filled_in(log, aside) if sampled else log, Steps(*np.array(steps).T), sampled)


def _in_order(logs: Sequence[Log]) -> Log:
    log = Log(*map(np.concatenate, zip(*logs, strict=True)))
    return log.take(np.argsort(log.start, kind="stable"))


def filled_in(log: Log, aside: np.ndarray | None) -> Log:
    """Each request is there as often as it stands for. The copies have a weight of 0."""
    generator, root = np.random.default_rng(0), log.root
    copies = np.floor(log.weight - 1 + generator.random(log.count)).astype(int)[root]
    gap = float(np.median(np.diff(np.unique(np.r_[0.0, log.opened[log.weight > 1], log.opened.max()]))))
    gap /= np.log(2)
    is_slow = np.zeros(log.count, bool)
    for own in groups(log.edge, int(log.edge.max()) + 1):
        if len(own):
            slow = ~log.answered[own] | (log.latency[own] > np.quantile(log.latency[own], 0.98))
            is_slow[own[slow]] = True
    # A slow request among quick ones was slow by itself. Copies beside it would make a false crowd.
    firsts = np.flatnonzero(root == np.arange(log.count))
    around = np.convolve(is_slow[firsts], np.ones(2 * _NEAR + 1))[_NEAR:-_NEAR]
    reach = np.full(log.count, _FAR * gap)
    reach[firsts[is_slow[firsts] & (around > 1)]] = _NEAR * gap
    ordinary = np.ones(log.count, bool) if aside is None else ~aside[log.edge] | aside[log.edge].all()
    times, busy, calm = _clocks(log.take(np.flatnonzero(ordinary & (root == np.arange(log.count)))), gap)
    in_calm = np.r_[np.diff(calm) > 0, True][times.searchsorted(log.opened, "right") - 1]
    in_calm &= (log.answered & ordinary)[root]
    logs, seen = [log], log.count
    for number in range(copies.max()):
        step = (reach * generator.uniform(-1, 1, log.count))[root]
        opened = np.where(in_calm, *(_moved(log.opened, step, times, clock) for clock in (calm, busy)))
        # The copies keep their order, so that those of a slow stretch stay in it.
        copied = np.flatnonzero((root == np.arange(log.count)) & (copies > number) & (reach > _NEAR * gap))
        opened[copied] = np.sort(opened[copied])
        opened = opened[root]
        copy = log.since(log.opened - opened).take(copies > number)
        previous = np.where(copy.previous >= 0, copy.previous + seen, -1)
        logs.append(copy._replace(previous=previous, weight=np.zeros(copy.count)))
        seen += copy.count
    return _in_order(logs)


def _clocks(firsts: Log, gap: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, and two clocks at those. One stands still while nothing is sent, and the other also in
    trouble."""
    times, around = np.r_[0.0, firsts.opened], np.ones(_AROUND)
    balance = np.convolve(np.where(firsts.answered, firsts.weight, -firsts.weight), around)
    steps = np.where(np.diff(times) > _HOLE * gap, 0.0, np.diff(times))
    calm = balance[_AROUND // 2 - 1 :][: firsts.count] >= 0
    return times, np.r_[0.0, steps.cumsum()], np.r_[0.0, (steps * calm).cumsum()]


def _moved(opened: np.ndarray, step: np.ndarray, times: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """By a `step` on the clock, and reflected at both its ends."""
    moved = np.interp(opened, times, clock) + step
    return np.asarray(np.interp(clock[-1] - abs(clock[-1] - abs(moved)), clock, times))
