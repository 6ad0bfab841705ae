"""What was measured in a log and predicted of it, in one form for a single hop and for a call graph."""

from dataclasses import fields
from typing import Any, NamedTuple

from analyzer.results.analysis import Analysis
from analyzer.results.base import Interval
from analyzer.results.comparison import Kind, Measured, Side
from analyzer.results.prediction import Outcome

TOTAL = None
"""The name of all requests together."""


class Ranges(NamedTuple):
    success: Interval | None = None
    p99: Interval | None = None


def measured(part: Any) -> Measured:
    names = {field.name: field.name for field in fields(Measured)}
    names |= {"count": "calls"} if hasattr(part, "calls") else {}
    return Measured(**{ours: getattr(part, theirs) for ours, theirs in names.items()})


def side_of(analysis: Analysis) -> Side:
    requests = analysis.requests
    assert requests
    whole = analysis.graph or requests
    return Side(
        **vars(measured(whole)),
        file=analysis.file,
        duration=analysis.duration,
        rate=requests.rate and requests.rate * whole.count / requests.count,
        incidents=len(requests.incidents),
        skipped=analysis.skipped,
        warnings=analysis.warnings,
    )


def parts_of(analysis: Analysis) -> dict[str, tuple[Kind, Measured]]:
    requests, graph = analysis.requests, analysis.graph
    assert requests
    groups: dict[Kind, Any] = (
        {"endpoint": requests.endpoints} if requests.endpoints else {"client": requests.per_node}
    )
    if graph:
        groups = {"entry": graph.entries, "edge": graph.edges}
    return {name: (kind, measured(part)) for kind, group in groups.items() for name, part in group.items()}


def ranges_of(outcome: Outcome | None) -> dict[str | None, Ranges]:
    whole = outcome and (outcome.graph or outcome.requests)
    if not whole:
        return {}
    parts: dict[str | None, Any] = {TOTAL: whole}
    for group in ("endpoints", "entries", "edges"):
        parts |= getattr(whole, group, {})
    return {name: Ranges(part.success, getattr(part, "p99", None)) for name, part in parts.items()}
