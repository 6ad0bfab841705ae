"""The series that reports draw, from a rebuilt trace."""

import numpy as np

from analyzer.common.timeline import Timeline
from analyzer.flow.rebuild.rebuilt import Rebuilt
from analyzer.results.pictures import Pictures, Series

_CLOSEUP_CYCLES = 6
_MOST_NODES_DRAWN = 6


def draw(rebuilt: Rebuilt, *, capacity: bool, node_rates: bool) -> Pictures:
    """`capacity` and `node_rates` say whether to draw those: they mean something only where the model
    holds."""
    drawn = np.lexsort((-rebuilt.totals.sent, -rebuilt.totals.late))[: _MOST_NODES_DRAWN * node_rates]
    whole, closeup = _series(rebuilt, rebuilt.timeline, rebuilt.end, capacity, drawn), None
    if rebuilt.cycles > 3 * _CLOSEUP_CYCLES and rebuilt.opening is not None:
        end = min(rebuilt.start + rebuilt.duration * _CLOSEUP_CYCLES / rebuilt.cycles, rebuilt.opening.end)
        closeup = _series(rebuilt, rebuilt.opening.timeline(end), end, capacity, drawn)
    return Pictures(rebuilt.cycles, whole, closeup)


def _series(rebuilt: Rebuilt, timeline: Timeline, end: float, capacity: bool, nodes: np.ndarray) -> Series:
    path, bins = rebuilt.path, timeline.used(end)
    edges = np.minimum(timeline.start + timeline.width * np.arange(bins + 1), rebuilt.end)
    width = np.maximum(np.diff(edges), timeline.width / 1e6)
    sending_rate = timeline.sent[:bins] / width
    if bins > 1 and width[-1] < timeline.width / 2:
        sending_rate[-1] = sending_rate[-2]  # A sliver of a bin has no rate worth the name.
    return Series(
        timeline.start - rebuilt.origin,
        timeline.width,
        timeline.shortest[:bins],
        timeline.longest[:bins],
        sending_rate,
        np.diff(path.system.capacity.served_by(edges)) / width if capacity else None,
        np.diff(_time_in_timeout(rebuilt, edges)) / width,
        {node: np.diff(path.node_rate(np.full(bins + 1, node), edges)[1]) / width for node in nodes.tolist()},
    )


def _time_in_timeout(rebuilt: Rebuilt, times: np.ndarray) -> np.ndarray:
    """For how long, up to each time, some node has been in a timeout period."""
    periods = rebuilt.path.periods
    reached = np.maximum.accumulate(periods.end)
    start = np.maximum(periods.start, np.r_[-np.inf, reached[:-1]][: len(reached)])
    total = np.cumsum(reached - start)
    knots = np.r_[rebuilt.path.system.start, np.c_[start, reached].ravel()]
    return np.interp(times, knots, np.r_[0.0, np.c_[total - (reached - start), total].ravel()])
