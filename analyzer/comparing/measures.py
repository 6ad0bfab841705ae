"""What was measured in a log and what is predicted of it, in one form for a single hop and a call graph."""

from dataclasses import fields
from typing import Any, NamedTuple

from analyzer.results.analysis import Analysis
from analyzer.results.base import Interval
from analyzer.results.comparison import Kind, Measured, Side
from analyzer.results.graph import Edge
from analyzer.results.prediction import Outcome

TOTAL = None
"""Stands for all requests together. Unlike a string, it cannot be the name of an endpoint."""


class PredictedRanges(NamedTuple):
    success: Interval | None = None
    p99: Interval | None = None


def measured(part: Any) -> Measured:
    """Return the figures of a client, an endpoint, an entry, an edge or a whole log."""
    figures = {field.name: getattr(part, field.name) for field in fields(Measured) if field.name != "count"}
    return Measured(count=part.calls if isinstance(part, Edge) else part.count, **figures)


def side_of(analysis: Analysis) -> Side:
    """Return the totals of a log, end to end if it is a call graph."""
    requests = analysis.requests
    assert requests
    totals = analysis.graph or requests
    return Side(
        **vars(measured(totals)),
        file=analysis.file,
        duration=analysis.duration,
        rate=requests.rate and requests.rate * totals.count / requests.count,
        incidents=len(requests.incidents),
        skipped=analysis.skipped,
        warnings=analysis.warnings,
    )


def parts_of(analysis: Analysis) -> dict[str, tuple[Kind, Measured]]:
    """Return by name a graph's entries and edges, or a log's endpoints, or else its clients."""
    assert analysis.requests
    groups: dict[Kind, Any]
    if analysis.graph:
        groups = {"entry": analysis.graph.entries, "edge": analysis.graph.edges}
    elif analysis.requests.endpoints:
        groups = {"endpoint": analysis.requests.endpoints}
    else:
        groups = {"client": analysis.requests.per_node}
    return {name: (kind, measured(part)) for kind, group in groups.items() for name, part in group.items()}


def ranges_of(outcome: Outcome | None) -> dict[str | None, PredictedRanges]:
    """Return the ranges of `TOTAL` and of each name. They are empty if there is no prediction."""
    if outcome and (graph := outcome.graph):
        return {
            TOTAL: PredictedRanges(graph.success, graph.p99),
            **{name: PredictedRanges(entry.success, entry.p99) for name, entry in graph.entries.items()},
            **{name: PredictedRanges(edge.success) for name, edge in graph.edges.items()},
        }
    if outcome and (requests := outcome.requests):
        return {
            TOTAL: PredictedRanges(requests.success, requests.p99),
            **{name: PredictedRanges(part.success, part.p99) for name, part in requests.endpoints.items()},
        }
    return {}
