"""The queue that given sending rates build at a given capacity."""

from typing import NamedTuple

import numpy as np

from analyzer.flow.model.path import FlowPath
from analyzer.support.jit import kernel


class Pieces(NamedTuple):
    """Spans in which the net inflow α − B is linear."""

    time: np.ndarray
    """One entry longer than the others."""
    inflow: np.ndarray
    ramp: np.ndarray


def _pieces(path: FlowPath) -> Pieces:
    system = path.system
    time = np.unique(
        np.clip(
            np.r_[system.start, path.changes.time, system.capacity.time, system.end], system.start, system.end
        )
    )
    index = path.changes.time.searchsorted(time[:-1], "right")
    ramp = path.rates.total_ramp[index]
    rate = path.rates.total[index] + ramp * (time[:-1] - np.r_[system.start, path.changes.time][index])
    return Pieces(time, rate - system.capacity.at(time[:-1]), ramp)


def busy_periods(path: FlowPath) -> tuple[np.ndarray, np.ndarray]:
    """The starts and ends of the busy periods that the path's changes imply."""
    pieces = _pieces(path)
    turns = np.empty(3 * len(pieces.inflow))
    count = _find_turns(pieces, turns)
    return turns[:count:2].copy(), turns[1:count:2].copy()


def content(path: FlowPath, times: np.ndarray) -> np.ndarray:
    """x at each time: the net inflow since the start of the busy period, or 0 outside one."""
    pieces = _pieces(path)
    span = np.diff(pieces.time)
    total = np.r_[0.0, np.cumsum((pieces.inflow + pieces.ramp * span / 2) * span)]

    def net_inflow(until: np.ndarray) -> np.ndarray:
        index = np.clip(pieces.time.searchsorted(until, "right") - 1, 0, len(span) - 1)
        since = until - pieces.time[index]
        return total[index] + (pieces.inflow[index] + pieces.ramp[index] * since / 2) * since

    period = path.busy_start.searchsorted(times, "right")
    busy = period > path.busy_end.searchsorted(times, "right")
    opened = np.r_[path.system.start, path.busy_start][period]
    return np.maximum(net_inflow(times) - net_inflow(opened), 0.0) * busy


def wait(path: FlowPath, times: np.ndarray) -> np.ndarray:
    """How long what is sent at each time waits, up to the end of the path."""
    capacity, queued = path.system.capacity, content(path, times)
    served = capacity.time_to_serve(capacity.served_by(times) + queued)
    return np.where(queued > 0, np.maximum(np.minimum(served, path.system.end) - times, 0.0), 0.0)


def head_wait(path: FlowPath, times: np.ndarray) -> np.ndarray:
    """The paper's w at each time: how long the fluid that is then being served has waited."""
    knots, rate, ramp = np.r_[path.system.start, path.changes.time], path.rates.total, path.rates.total_ramp
    span = np.diff(knots)
    sent = np.r_[0.0, np.cumsum((rate[:-1] + ramp[:-1] * span / 2) * span)]
    now = np.maximum(knots.searchsorted(times, "right") - 1, 0)
    since, queued = times - knots[now], content(path, times)
    served = np.maximum(sent[now] + (rate[now] + ramp[now] * since / 2) * since - queued, 0.0)
    then = sent.searchsorted(served, "right") - 1
    rest = served - sent[then]
    pace = rate[then] + np.sqrt(rate[then] ** 2 + 2 * ramp[then] * rest)
    head_sent = knots[then] + 2 * rest / np.where(pace > 0, pace, np.inf)
    return np.maximum(times - head_sent, 0.0) * (queued > 0)


@kernel
def _find_turns(pieces: Pieces, turns: np.ndarray) -> int:
    """Write the times at which the queue turns busy or empty, in turn, and return their number."""
    count, queued = 0, 0.0
    for index in range(len(pieces.inflow)):
        start, span = pieces.time[index], pieces.time[index + 1] - pieces.time[index]
        inflow, ramp = pieces.inflow[index], pieces.ramp[index]
        square = inflow * inflow - 2 * ramp * queued
        if count % 2 and inflow < 0 and square > 0:
            drained = 2 * queued / (square**0.5 - inflow)
            if drained <= span:
                turns[count], count, queued = start + drained, count + 1, 0.0
        if count % 2:
            queued = max(queued + (inflow + ramp * span / 2) * span, 0.0)
        elif inflow + ramp * span > 0:
            idle = -inflow / ramp if inflow < 0 else 0.0
            turns[count], count = start + idle, count + 1
            queued = (max(inflow, 0.0) + ramp * (span - idle) / 2) * (span - idle)
    return count
