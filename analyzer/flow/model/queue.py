"""The queue that given sending rates build at a given capacity."""

from typing import NamedTuple

import numpy as np

from analyzer.flow.model.path import FlowPath
from analyzer.support.jit import kernel


class _InflowSpans(NamedTuple):
    """Spans of time in which the net inflow α − B is linear."""

    time: np.ndarray
    """The edges of the spans, so one entry more than the other columns."""
    inflow: np.ndarray
    ramp: np.ndarray


def _inflow_spans(path: FlowPath) -> _InflowSpans:
    system = path.system
    edges = np.r_[system.start, path.changes.time, system.capacity.time, system.end]
    time = np.unique(np.clip(edges, system.start, system.end))
    index = path.changes.time.searchsorted(time[:-1], "right")
    ramp = path.rates.total_ramp[index]
    rate = path.rates.total[index] + ramp * (time[:-1] - np.r_[system.start, path.changes.time][index])
    return _InflowSpans(time, rate - system.capacity.at(time[:-1]), ramp)


def busy_periods(path: FlowPath) -> tuple[np.ndarray, np.ndarray]:
    """Return the starts and the ends of the busy periods that the path's changes imply."""
    spans = _inflow_spans(path)
    edges = np.empty(3 * len(spans.inflow))
    count = _find_busy_edges(spans, edges)
    return edges[:count:2].copy(), edges[1:count:2].copy()


def content(path: FlowPath, times: np.ndarray) -> np.ndarray:
    """Return the queue's content x at each time: the net inflow since the busy period began, or 0 outside
    one."""
    spans = _inflow_spans(path)
    span = np.diff(spans.time)
    total = np.r_[0.0, np.cumsum((spans.inflow + spans.ramp * span / 2) * span)]

    def net_inflow(until: np.ndarray) -> np.ndarray:
        index = np.clip(spans.time.searchsorted(until, "right") - 1, 0, len(span) - 1)
        since = until - spans.time[index]
        return total[index] + (spans.inflow[index] + spans.ramp[index] * since / 2) * since

    period = path.busy_start.searchsorted(times, "right")
    busy = period > path.busy_end.searchsorted(times, "right")
    opened = np.r_[path.system.start, path.busy_start][period]
    return np.maximum(net_inflow(times) - net_inflow(opened), 0.0) * busy


def wait(path: FlowPath, times: np.ndarray) -> np.ndarray:
    """Return how long the fluid sent at each time waits, up to the end of the path."""
    capacity = path.system.capacity
    queued = content(path, times)
    served = capacity.time_to_serve(capacity.served_by(times) + queued)
    return np.where(queued > 0, np.maximum(np.minimum(served, path.system.end) - times, 0.0), 0.0)


def head_wait(path: FlowPath, times: np.ndarray) -> np.ndarray:
    """Return the paper's w at each time: how long the fluid that is then being served has waited."""
    knots = np.r_[path.system.start, path.changes.time]
    rate = path.rates.total
    ramp = path.rates.total_ramp
    span = np.diff(knots)
    sent = np.r_[0.0, np.cumsum((rate[:-1] + ramp[:-1] * span / 2) * span)]
    now = np.maximum(knots.searchsorted(times, "right") - 1, 0)
    since = times - knots[now]
    queued = content(path, times)
    served = np.maximum(sent[now] + (rate[now] + ramp[now] * since / 2) * since - queued, 0.0)
    then = sent.searchsorted(served, "right") - 1
    rest = served - sent[then]
    mean_rate = (rate[then] + np.sqrt(rate[then] ** 2 + 2 * ramp[then] * rest)) / 2
    head_sent = knots[then] + rest / np.where(mean_rate > 0, mean_rate, np.inf)
    return np.maximum(times - head_sent, 0.0) * (queued > 0)


@kernel
def _find_busy_edges(spans: _InflowSpans, edges: np.ndarray) -> int:
    """Write the times at which busy periods start and end, alternating, and return their number."""
    count = 0
    queued = 0.0
    for index in range(len(spans.inflow)):
        start = spans.time[index]
        span = spans.time[index + 1] - spans.time[index]
        inflow = spans.inflow[index]
        ramp = spans.ramp[index]
        discriminant = inflow * inflow - 2 * ramp * queued
        was_busy = count % 2 == 1
        if was_busy and inflow < 0 and discriminant > 0:
            drained = 2 * queued / (discriminant**0.5 - inflow)
            if drained <= span:
                edges[count] = start + drained
                count = count + 1
                queued = 0.0
        if count % 2 == 1:  # It is still busy.
            queued = max(queued + (inflow + ramp * span / 2) * span, 0.0)
        elif inflow + ramp * span > 0:
            idle = -inflow / ramp if inflow < 0 else 0.0
            edges[count] = start + idle
            count = count + 1
            queued = (max(inflow, 0.0) + ramp * (span - idle) / 2) * (span - idle)
    return count
