"""The traffic that is fitted and replayed: a log's parts end to end, with what sampling left out put back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log, groups
from analyzer.requests.calls.parts import Part
from analyzer.requests.system.steps import Steps

_NEAR, _FAR = 2, 40
"""A copy of a sampled request starts within so many of the sample's gaps: near if it was slow, since that was
its moment's doing, and else far, so that copies do not come in bursts."""
_HOLE = 10
"""A gap so many times the mean is an outage, into which no copy goes."""


class Traffic(NamedTuple):
    log: Log
    weights: Steps
    """How many times a request counts, by when it opened."""
    sampled: bool


def join(parts: Sequence[Part]) -> Traffic:
    """A storm in a replay thus goes on into the parts that follow, as it would through the day."""
    logs, steps, now, seen = [], [], 0.0, 0
    for part in parts:
        log = part.log.since(-now)
        logs.append(log._replace(previous=np.where(log.previous >= 0, log.previous + seen, -1)))
        steps += [(now, 0.0), (now + part.counted_from, part.weight)]
        now, seen = now + part.counted_until, seen + log.count
    log = _in_order(logs) if len(logs) > 1 else parts[0].log
    sampled = bool((log.weight > 1).any())
    return Traffic(_filled_in(log) if sampled else log, Steps(*np.array(steps).T), sampled)


def _in_order(logs: Sequence[Log]) -> Log:
    log = Log(*map(np.concatenate, zip(*logs, strict=True)))
    return log.take(np.argsort(log.start, kind="stable"))


def _filled_in(log: Log) -> Log:
    """Each request is there as often as it stands for."""
    generator, root = np.random.default_rng(0), log.root
    copies = np.floor(log.weight - 1 + generator.random(log.count)).astype(int)[root]
    opened = np.unique(np.r_[0.0, log.opened[log.weight > 1], log.opened.max()])
    gap = float(np.median(np.diff(opened))) / np.log(2)
    clock = np.r_[0.0, np.cumsum(np.where(np.diff(opened) > _HOLE * gap, 0.0, np.diff(opened)))]
    reach = np.full(log.count, _FAR * gap)
    for own in groups(log.edge, int(log.edge.max()) + 1):
        if len(own):
            slow = ~log.answered[own] | (log.latency[own] > np.quantile(log.latency[own], 0.98))
            reach[own[slow]] = _NEAR * gap
    logs, seen = [log], log.count
    for number in range(copies.max()):
        moved = np.interp(log.opened, opened, clock) + (reach * generator.uniform(-1, 1, log.count))[root]
        moved = clock[-1] - abs(clock[-1] - abs(moved))  # Reflected at both ends.
        copy = log.since(log.opened - np.interp(moved, clock, opened)).take(copies > number)
        logs.append(copy._replace(previous=np.where(copy.previous >= 0, copy.previous + seen, -1)))
        seen += copy.count
    return _in_order(logs)._replace(weight=np.ones(seen))
