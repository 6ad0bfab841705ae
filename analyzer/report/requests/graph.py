"""What reports add for a call graph: its edges as a tree, its services, and what is amiss in it."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from analyzer.report.common import phrases
from analyzer.report.common.blocks import Block, Bullets, Diagram, Heading, Paragraph, Table, View
from analyzer.report.requests.phrases import bounds, by_name, change, share
from analyzer.results.graph import CallGraph, Edge, EndToEnd, GraphOutcome, Service
from analyzer.support.errors import quoted
from analyzer.support.units import plural, show_duration, show_percent

_STEP, _DEEPEST, _MOST_DRAWN = 0.1, 8, 40


class _Branch(NamedTuple):
    """A row of the tree. A root has a service and no edge."""

    service: str
    edge: str | None
    above: int
    """The row of its caller, or -1."""
    depth: int


def _branches(graph: CallGraph) -> list[_Branch]:
    """Depth first. A service's calls stand only where it first appears."""
    calls: dict[str, list[str]] = {name: [] for name in graph.services}
    for name, edge in graph.edges.items():
        calls[edge.caller].append(name)
    called = {edge.callee for edge in graph.edges.values()}
    starts = {entry.service for entry in graph.entries.values()}
    rows: list[_Branch] = []
    for root in sorted(calls, key=lambda name: (name in called, name not in starts)):
        waiting = [_Branch(root, None, -1, 0)] if calls.get(root) else []
        while waiting:
            rows.append(row := waiting.pop())
            waiting += [
                _Branch(graph.edges[name].callee, name, len(rows) - 1, row.depth + 1)
                for name in reversed(calls.pop(row.service, []))
            ]
    return rows


def _pruned(graph: CallGraph, most: int) -> dict[int, _Branch]:
    """The `most` edges with the most trouble, or with 0 all, and those that lead to them."""
    rows = _branches(graph)
    edges = {at: graph.edges[row.edge] for at, row in enumerate(rows) if row.edge}
    order = sorted(edges, key=lambda at: (-edges[at].timeouts - edges[at].failures, -edges[at].calls))
    kept: set[int] = set()
    for at in order[: most or None]:
        while at >= 0 and at not in kept:
            kept.add(at)
            at = rows[at].above
    return {at: rows[at] for at in sorted(kept)}


def _labels(rows: Mapping[int, _Branch], graph: CallGraph) -> Iterator[str]:
    last = {row.above: at for at, row in rows.items()}
    guides = {-1: ""}
    for at, row in rows.items():
        own, below = ("", "") if row.edge is None else ("└ ", "  ") if last[row.above] == at else ("├ ", "│ ")
        guides[at] = guides[row.above] + below * (row.depth < _DEEPEST)
        optional = "?" * bool(row.edge and graph.edges[row.edge].optional)
        yield f"{guides[row.above]}{own}{row.service}{optional}{' *' * (row.service == graph.storm_starts)}"


def _cells(edge: Edge) -> list[str]:
    return [
        show_duration(edge.timeout),
        f"{edge.most_attempts}{'+' * (not edge.attempts_known)}",
        *(f"{count:,}" for count in (edge.calls, edge.timeouts, edge.failures)),
        share(edge.success),
        show_duration(edge.p99),
    ]


def tree_blocks(graph: CallGraph, view: View) -> Iterator[Block]:
    rows = _pruned(graph, _MOST_DRAWN if view.page else 2 * view.top)
    shown = {row.edge: graph.edges[row.edge] for row in rows.values() if row.edge}
    headers = ["Timeout", "Tries", "Calls", "Timed\nout", "Failed", "Answered", "p99"]
    texts = ["An edge is all calls of one service to another, and is named CALLER:CALLEE."]
    yield Heading("Who calls whom")
    if view.page:
        yield Diagram(shown, graph.services, graph.storm_starts)
        yield Table(["Edge", *headers], [[name, *_cells(edge)] for name, edge in shown.items()])
        texts.append("Its label has its timeout and tries. Red is trouble, and a dashed one is optional.")
        if graph.storm_starts:
            texts.append("The red service is where a storm would start.")
    else:
        cells = (_cells(shown[row.edge]) if row.edge else [""] * len(headers) for row in rows.values())
        yield Table(
            ["Service", *headers], [[a, *b] for a, b in zip(_labels(rows, graph), cells, strict=True)]
        )
        if graph.storm_starts:
            texts.append("* is where a storm would start.")
        if any(edge.optional for edge in shown.values()):
            texts.append("? is optional: its caller answers without it.")
    if any(edge.timeout is None or not edge.attempts_known for edge in shown.values()):
        texts.append("A timeout shows once it fires, or with --timeout. Tries with + may be more.")
    if len(shown) < len(graph.edges):
        texts.append(f"{plural(len(graph.edges) - len(shown), 'calmer edge')} left out: --top 0 shows all.")
    yield Paragraph(" ".join(texts), "aside")


def finding_blocks(graph: CallGraph, top: int) -> Iterator[Block]:
    if shown := [finding.text for finding in graph.findings[: top or None]]:
        yield Heading("What is amiss")
        yield Bullets(shown)
    if more := len(graph.findings) - len(shown):
        yield Paragraph(f"And {more:,} more: --top 0 shows all, and so does --json.", "aside")


def entry_blocks(graph: CallGraph, top: int) -> Iterator[Block]:
    def cells(own: EndToEnd) -> list[str]:
        return [f"{own.count:,}", share(own.success), show_duration(own.median), show_duration(own.p99)]

    order = sorted(graph.entries.items(), key=lambda item: (item[1].success or 0.0, -item[1].count))
    footer = ["all", *cells(graph)] if len(order) > 1 else None
    yield Heading("By entry, which is an operation that starts traces")
    headers = ["Entry", "Requests", "Answered", "Median", "p99"]
    yield from by_name(headers, {name: cells(own) for name, own in order}, top, footer)


def service_blocks(graph: CallGraph, top: int) -> Iterator[Block]:
    def cells(own: Service) -> list[str]:
        return [
            f"{own.replicas} x {own.workers or '?'}",
            "-" if own.busy is None else show_percent(own.busy),
            f"{own.slow_spells:,}",
            {None: "unknown", True: "stops", False: "works on"}[own.cancels],
            own.verdict.level if own.verdict else "-",
        ]

    called = {edge.callee for edge in graph.edges.values()}
    names = [name for name, own in graph.services.items() if name in called or own.workers]
    names.sort(key=lambda name: -(graph.services[name].busy or 0))
    yield Heading("By service")
    headers = ["Service", "Replicas\nx workers", "Busy", "Slow\nspells", "If its\ncaller left", "Verdict"]
    yield from by_name(headers, {name: cells(graph.services[name]) for name in names}, top)
    texts = ["With ? no limit on workers shows."] * any(not graph.services[name].workers for name in names)
    if blind := [name for name in names if not graph.services[name].has_spans]:
        texts.append(f"Known only from the spans of callers: {quoted(blind, 200)}.")
    if heirs := [name for name in names if graph.services[name].inherits_deadline]:
        texts.append(f"These pass on their caller's deadline: {quoted(heirs, 200)}.")
    if texts:
        yield Paragraph(" ".join(texts), "aside")


def slope_blocks(graph: CallGraph, top: int) -> Iterator[Block]:
    rows = {
        name: [
            show_duration(step, sign=True),
            *(phrases.signed(step * each) for each in (own.success * graph.count, own.timeouts)),
            show_duration(step * own.latency, sign=True),
        ]
        for name, own in (graph.ipa or {}).items()
        if (step := _STEP * (graph.edges[name].timeout or 0)) and (own.success or own.timeouts or own.latency)
    }
    if rows:
        yield Heading("Which timeout matters most?")
        yield from by_name(["Edge", "Timeout", "Answered", "Timeouts", "Mean latency"], rows, top)
        yield Paragraph(
            "What a slightly longer timeout would change end to end, in the totals of all traces. It is read "
            "from the traces themselves, by perturbation analysis (IPA), and holds for small steps away "
            f"from a storm. {graph.ipa_doubt or ''}".strip(),
            "aside",
        )


def repair_notes(graph: CallGraph) -> list[str]:
    steps = [f"{step} ({count:,})" for step, count in graph.repairs.items() if count]
    return [f"Spans that were repaired: {phrases.listing(steps)}."] if steps else []


def outcome_blocks(before: GraphOutcome, after: GraphOutcome, top: int) -> Iterator[Block]:
    """Those whose timeouts move most come first."""
    pairs = {name: (before.edges[name], new) for name, new in after.edges.items()}
    rows = {
        name: [
            change(share(old.success.value), share(new.success.value)),
            bounds(new.success, share),
            change(*(phrases.count(one.timeouts.value) for one in (old, new))),
        ]
        for name, (old, new) in sorted(
            pairs.items(), key=lambda item: -abs(item[1][1].timeouts.value - item[1][0].timeouts.value)
        )
    }
    yield Heading("By edge")
    yield from by_name(["Edge", "Calls answered", "95% range", "Timeouts"], rows, top)
