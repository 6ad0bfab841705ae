"""Copes with logs whose clocks are coarse."""

import numpy as np

from analyzer.requests.calls.log import Log

_TICKS = (60.0, 1.0, 0.1, 0.01, 0.001, 0.0001)
_FINEST_TICK = 1e-6
_TICK_TOLERANCE = 0.01
_SAMPLE = 2000
_TIED_SHARE = 0.3
"""Timestamps may be coarse if more than this share of them equals the one before."""
_INSTANT_LATENCY = (0.1, 0.5)
"""An answer that was rounded to no time took between these shares of a tick."""


def duration_resolution(durations: np.ndarray) -> float:
    """Return the step in which the durations are given. It is a microsecond unless it is coarser."""
    for tick in _TICKS:
        ticks = durations[:_SAMPLE] / tick
        if (np.abs(ticks - np.rint(ticks)) < _TICK_TOLERANCE).all() and ticks.max(initial=0) > 0.5:
            return tick
    return _FINEST_TICK


def coarse_timestamp_step(log: Log, stated: float | None) -> float:
    """Return the step of the timestamps if it is too long to show which attempts overlapped, or else 0."""
    if stated and stated > np.median(log.latency[log.answered]) / 2:
        return stated
    first_answers = log.answered & (log.number == 0)
    for stamps in (log.start[first_answers], np.sort(log.end[first_answers])):
        gaps = np.diff(stamps)
        is_tie = gaps < 2 * _FINEST_TICK
        if len(gaps) and is_tie.mean() > _TIED_SHARE:
            tick = duration_resolution(gaps[~is_tie])
            if tick > np.median(log.latency[first_answers]) / 2:
                return tick
    return 0.0


def with_least_latency(log: Log, tick: float) -> Log:
    """Return the log with a part of one tick for each answer that took no time by its clock."""
    is_instant = log.answered & (log.latency <= 0)
    if not is_instant.any():
        return log
    end = log.end + is_instant * tick * np.random.default_rng(0).uniform(*_INSTANT_LATENCY, log.count)
    return log._replace(end=end, reply=np.where(is_instant, end, log.reply))


def spread_out(log: Log, step: float) -> Log:
    """Return the log with each request moved at random within the step, so that they do not come at once."""
    moved = log.since(-step * np.random.default_rng(0).random(log.count)[log.root])
    return moved.take(np.argsort(moved.start, kind="stable"))
