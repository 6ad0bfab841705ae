"""Phrases that the reports on requests share."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice

from analyzer.report.common.blocks import Block, Heading, Paragraph, SweepChart, Table, more_rows_note
from analyzer.results.base import Interval
from analyzer.results.graph import CallGraph
from analyzer.results.prediction import SweepPoint
from analyzer.results.requests import Requests
from analyzer.support.plain import Numbers
from analyzer.support.units import plural, show_duration

PASSED = "Replays at today's settings reproduce the log's timeouts, failures and latencies."
_LONGEST_NAME = 100
_NAME_TAIL = 20
"""A longer name keeps this many of its last characters, which often tell it from its neighbours."""
_NEARLY_ALL = 0.9985
"""From here a share needs two decimals, since one would show 99.9% or 100.0%."""


def share(value: float | None) -> str:
    """Return a share of requests as a percentage. Only exactly all of them reads as 100%."""
    if value is None:
        return "-"
    if value in (0, 1):
        return f"{value:.0%}"
    return f"{value:.1%}" if value < _NEARLY_ALL else f"{min(value, 0.9999):.2%}"


def bounds(interval: Interval, show: Callable[[float], str]) -> str:
    """Return "low to high", or nothing if the two look the same."""
    low, high = show(interval.low), show(interval.high)
    return "" if low == high else f"{low} to {high}"


def span(interval: Interval, show: Callable[[float], str]) -> str:
    """Return "value (low to high)"."""
    return f"{show(interval.value)} ({bounds(interval, show)})".removesuffix(" ()")


def change(before: str, after: str) -> str:
    return before if before == after else f"{before} -> {after}"


def storm_noun(has_retries: bool) -> str:
    """A server can also stay overloaded with no retries, by working for callers that have left."""
    return "retry storm" if has_retries else "storm"


def column_noun(requests: Requests, names: Iterable[str]) -> str:
    """Return the header for a column of these names. Only a graph's requests have no clients."""
    if not requests.per_node:
        return "Edge"
    kinds = {
        "Endpoint" if name in requests.endpoints else "Client" if name in requests.per_node else "Name"
        for name in names
    }
    return kinds.pop() if len(kinds) == 1 else "Name"


def table_by_name(
    headers: Sequence[str], rows: Mapping[str, Sequence[str]], top: int, footer: Sequence[str] | None = None
) -> Iterator[Block]:
    """Yield a table of the first `top` rows, or of all if `top` is 0."""
    shown = [[_shortened(name), *cells] for name, cells in islice(rows.items(), top or None)]
    yield Table(headers, shown, footer)
    yield from more_rows_note(len(rows), top)


def _shortened(name: str) -> str:
    head = _LONGEST_NAME - _NAME_TAIL - len("...")
    return name if len(name) <= _LONGEST_NAME else f"{name[:head]}...{name[-_NAME_TAIL:]}"


def duration_range(seconds: Iterable[float]) -> str:
    """Return "shortest to longest", or one duration if the two look the same."""
    ordered = sorted(seconds)
    return bounds(Interval(ordered[0], ordered[0], ordered[-1]), show_duration) or show_duration(ordered[0])


def source_of(requests: Requests, graph: CallGraph | None) -> str:
    """Return a phrase such as "nginx access log, 4 endpoints"."""
    if graph:
        return f"traces of {plural(len(graph.services), 'service')}, {plural(len(graph.edges), 'edge')}"
    tool = requests.source_format or "request"
    kind = tool if "log" in tool else f"{tool} log"
    if requests.endpoints:
        return f"{kind}, {plural(len(requests.endpoints), 'endpoint')}"
    return f"{kind}, {plural(len(requests.per_node), 'client')}"


def sweep_chart(points: Sequence[SweepPoint], swept: Numbers, today: Numbers) -> Iterator[Block]:
    """Yield the chart of a sweep. `swept` are the timeouts that the points' factors multiply."""
    if len(points) < 2:
        return
    alike = len(set(map(show_duration, swept))) == 1
    yield Heading("Requests answered, against the timeout")
    mark = "today" if any(today) else "longest answer"
    yield SweepChart(points, minimum=swept[0] if alike else None, of_success=True, mark=mark)
    yield Paragraph(
        "The band holds 95% of the replays. Where it is tall, luck decides whether a storm starts.",
        "aside",
    )
