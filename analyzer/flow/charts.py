"""The data of the report's charts."""

from dataclasses import replace

import numpy as np

from analyzer.common.timeline import RoundTripTimeline
from analyzer.flow.fit.result import FlowFit
from analyzer.results.pictures import Pictures, Series

_CLOSEUP_CYCLES = 6
"""A trace with over three times as many cycles also gets a close-up of so many."""
_MOST_NODES_DRAWN = 6


def chart_data(fit: FlowFit, *, capacity: bool, node_rates: bool) -> Pictures:
    """Return the series to draw. The capacity and the nodes' rates mean something only where the model holds,
    so each has a switch."""
    drawn = np.lexsort((-fit.totals.sent, -fit.totals.late))[: _MOST_NODES_DRAWN if node_rates else 0]
    whole = _series(fit, fit.timeline, fit.end, capacity, drawn)
    closeup = None
    if fit.cycles > 3 * _CLOSEUP_CYCLES and fit.opening is not None:
        end = min(fit.start + fit.duration * _CLOSEUP_CYCLES / fit.cycles, fit.opening.end)
        closeup = _series(fit, fit.opening.timeline(end), end, capacity, drawn)
    return Pictures(fit.cycles, whole, closeup)


def _series(
    fit: FlowFit, timeline: RoundTripTimeline, end: float, capacity: bool, nodes: np.ndarray
) -> Series:
    path = fit.path
    edges = timeline.edges(end, fit.end)
    width = np.maximum(np.diff(edges), timeline.width / 1e6)
    return replace(
        timeline.series(fit.origin, edges, path.periods.start, path.periods.end),
        capacity=np.diff(path.system.capacity.served_by(edges)) / width if capacity else None,
        node_rates={
            node: np.diff(path.node_rate(np.full(len(edges), node), edges)[1]) / width
            for node in nodes.tolist()
        },
    )
