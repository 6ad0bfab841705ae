"""Logs whose clocks are coarse."""

import numpy as np

from analyzer.requests.calls.log import Log

_TIED = 0.3


def tick_of(durations: np.ndarray) -> float:
    """The step in which they are given, if it is coarse."""
    for tick in (60.0, 1.0, 0.1, 0.01, 0.001, 0.0001):
        steps = durations[:2000] / tick
        if (np.abs(steps - np.rint(steps)) < 0.01).all() and steps.max(initial=0) > 0.5:
            return tick
    return 1e-6


def blur_of(log: Log, stated: float | None) -> float:
    """The step of the time stamps, if it is too long to show which attempts overlapped. Else 0."""
    first = log.answered & (log.number == 0)
    if stated and stated > np.median(log.latency[log.answered]) / 2:
        return stated
    for stamps in (log.start[first], np.sort(log.end[first])):
        gaps = np.diff(stamps)
        if (
            len(gaps)
            and np.mean(gaps < 2e-6) > _TIED
            and (tick := tick_of(gaps[gaps > 2e-6])) > np.median(log.latency[first]) / 2
        ):
            return tick
    return 0.0


def with_least_latency(log: Log, tick: float) -> Log:
    """An answer that took no time by the log's clock took a part of one step of it."""
    instant = log.answered & (log.latency <= 0)
    if not instant.any():
        return log
    end = log.end + instant * tick * np.random.default_rng(0).uniform(0.1, 0.5, log.count)
    return log._replace(end=end, reply=np.where(instant, end, log.reply))


def spread_out(log: Log, blur: float) -> Log:
    """Each request moved by chance within the step, so that they do not all come at once."""
    moved = log.since(-blur * np.random.default_rng(0).random(log.count)[log.root])
    return moved.take(np.argsort(moved.start, kind="stable"))
