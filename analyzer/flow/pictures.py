"""The series that reports draw, from a rebuilt trace."""

from dataclasses import replace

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
    path, edges = rebuilt.path, timeline.edges(end, rebuilt.end)
    width = np.maximum(np.diff(edges), timeline.width / 1e6)
    return replace(
        timeline.series(rebuilt.origin, edges, path.periods.start, path.periods.end),
        capacity=np.diff(path.system.capacity.served_by(edges)) / width if capacity else None,
        node_rates={
            node: np.diff(path.node_rate(np.full(len(edges), node), edges)[1]) / width
            for node in nodes.tolist()
        },
    )
