"""Phrases that the reports on requests share."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice

from analyzer.report.common.blocks import Block, Heading, Paragraph, SweepChart, Table
from analyzer.results.base import Interval
from analyzer.results.graph import CallGraph
from analyzer.results.prediction import SweepPoint
from analyzer.results.requests import Requests
from analyzer.support.plain import Numbers
from analyzer.support.units import plural, show_duration

PASSED = "Replays at today's settings give back the log's timeouts, failures and latencies."
_LONGEST_NAME = 100


def share(value: float | None) -> str:
    """Nearly all must not read as all."""
    if value is None:
        return "-"
    digits = 0 if value in (0, 1) else 1 if value < 0.9985 else 2
    return f"{100 * (value if value == 1 else min(value, 0.9999)):.{digits}f}%"


def bounds(interval: Interval, show: Callable[[float], str]) -> str:
    low, high = show(interval.low), show(interval.high)
    return "" if low == high else f"{low} to {high}"


def span(interval: Interval, show: Callable[[float], str]) -> str:
    return f"{show(interval.value)} ({bounds(interval, show)})".removesuffix(" ()")


def change(before: str, after: str) -> str:
    return before if before == after else f"{before} -> {after}"


def noun_of(requests: Requests, names: Iterable[str]) -> str:
    """What heads a column of these names. A graph's requests are end to end, and have no clients."""
    if not requests.per_node:
        return "Edge"
    kinds = {
        "Endpoint" if name in requests.endpoints else "Client" if name in requests.per_node else "Name"
        for name in names
    }
    return kinds.pop() if len(kinds) == 1 else "Name"


def by_name(
    headers: Sequence[str], rows: Mapping[str, Sequence[str]], top: int, footer: Sequence[str] | None = None
) -> Iterator[Block]:
    """The first `top` rows, or with 0 all."""
    shown = [
        [name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 23]}...{name[-20:]}", *cells]
        for name, cells in islice(rows.items(), top or None)
    ]
    yield Table(headers, shown, footer)
    if len(shown) < len(rows):
        yield Paragraph(
            f"And {len(rows) - len(shown):,} more: --top 0 shows all, and so does --json.", "aside"
        )


def source_of(requests: Requests, graph: CallGraph | None) -> str:
    """As in "nginx access log, 4 endpoints"."""
    if graph:
        return f"traces of {plural(len(graph.services), 'service')}, {plural(len(graph.edges), 'edge')}"
    tool = requests.source_format or "request"
    each, noun = (requests.endpoints, "endpoint") if requests.endpoints else (requests.per_node, "client")
    return f"{tool}{' log' * ('log' not in tool)}, {plural(len(each), noun)}"


def sweep_chart(points: Sequence[SweepPoint], swept: Numbers, today: Numbers) -> Iterator[Block]:
    """`swept` are the timeouts that the points' factors are on."""
    if len(points) < 2:
        return
    alike = len({show_duration(one) for one in swept}) == 1
    yield Heading("Requests answered, against the timeout")
    mark = "today" if any(today) else "longest answer"
    yield SweepChart(points, minimum=swept[0] if alike else None, of_success=True, mark=mark)
    yield Paragraph(
        "The band holds 95% of the replays. Where it spans the chart, a run may end either way.", "aside"
    )
