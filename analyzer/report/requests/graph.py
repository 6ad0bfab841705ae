"""What reports add for a call graph: its edges as a tree, its services, and its problems."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from analyzer.report.common import phrases
from analyzer.report.common.blocks import (
    Block,
    Bullets,
    Diagram,
    Heading,
    Paragraph,
    Table,
    View,
    more_rows_note,
)
from analyzer.report.requests.phrases import bounds, change, share, table_by_name
from analyzer.results.graph import CallGraph, Edge, EndToEnd, GraphOutcome, Service
from analyzer.support.errors import quoted
from analyzer.support.units import plural, show_duration, show_percent

_STEP = 0.1
"""Derivatives are shown as the effect of a timeout that is longer by this share."""
_DEEPEST = 8
"""Deeper levels of the tree are not indented further, to keep within 80 columns."""
_MOST_DRAWN = 40
"""Edges in the web page's diagram."""


class _Branch(NamedTuple):
    """A row of the tree. A root has a service and no edge."""

    service: str
    edge: str | None
    parent: int
    """The row of its caller, or -1."""
    depth: int


def _branches(graph: CallGraph) -> list[_Branch]:
    """Return the rows of the tree, depth first. A service's calls stand only where it first appears."""
    calls: dict[str, list[str]] = {name: [] for name in graph.services}
    for name, edge in graph.edges.items():
        calls[edge.caller].append(name)
    called = {edge.callee for edge in graph.edges.values()}
    starts = {entry.service for entry in graph.entries.values()}
    rows: list[_Branch] = []
    for root in sorted(calls, key=lambda name: (name in called, name not in starts)):
        waiting = [_Branch(root, None, -1, 0)] if calls.get(root) else []
        while waiting:
            row = waiting.pop()
            rows.append(row)
            waiting += [
                _Branch(graph.edges[name].callee, name, len(rows) - 1, row.depth + 1)
                for name in reversed(calls.pop(row.service, []))
            ]
    return rows


def _pruned(graph: CallGraph, most: int) -> dict[int, _Branch]:
    """Return by index the rows of the `most` worst edges, or of all if that is 0, and their ancestors."""
    rows = _branches(graph)
    edges = {index: graph.edges[row.edge] for index, row in enumerate(rows) if row.edge}
    order = sorted(
        edges, key=lambda index: (-edges[index].timeouts - edges[index].failures, -edges[index].calls)
    )
    kept: set[int] = set()
    for index in order[: most or None]:
        while index >= 0 and index not in kept:
            kept.add(index)
            index = rows[index].parent
    return {index: rows[index] for index in sorted(kept)}


def _labels(rows: Mapping[int, _Branch], graph: CallGraph) -> Iterator[str]:
    """Yield each row's service, behind the lines that draw the tree."""
    last_child = {row.parent: index for index, row in rows.items()}
    guides = {-1: ""}
    for index, row in rows.items():
        if row.edge is None:
            branch, below = "", ""
        elif last_child[row.parent] == index:
            branch, below = "└ ", "  "
        else:
            branch, below = "├ ", "│ "
        guides[index] = guides[row.parent] + (below if row.depth < _DEEPEST else "")
        optional = "?" if row.edge and graph.edges[row.edge].optional else ""
        storm = " *" if row.service == graph.storm_starts else ""
        yield f"{guides[row.parent]}{branch}{row.service}{optional}{storm}"


def _cells(edge: Edge) -> list[str]:
    return [
        show_duration(edge.timeout),
        f"{edge.most_attempts}{'' if edge.attempts_known else '+'}",
        *(f"{count:,}" for count in (edge.calls, edge.timeouts, edge.failures)),
        share(edge.success),
        show_duration(edge.p99),
    ]


def tree_blocks(graph: CallGraph, view: View) -> Iterator[Block]:
    rows = _pruned(graph, _MOST_DRAWN if view.page else 2 * view.top)
    shown = {row.edge: graph.edges[row.edge] for row in rows.values() if row.edge}
    headers = ["Timeout", "Tries", "Calls", "Timed\nout", "Failed", "Answered", "p99"]
    texts = ["An edge is all the calls from one service to another, and is named CALLER:CALLEE."]
    yield Heading("Who calls whom")
    if view.page:
        yield Diagram(shown, graph.services, graph.storm_starts)
        yield Table(["Edge", *headers], [[name, *_cells(edge)] for name, edge in shown.items()])
        texts.append(
            "Its label has its timeout and tries. A red edge loses attempts. A dashed one is optional."
        )
        if graph.storm_starts:
            texts.append("The red service is where a storm would start.")
    else:
        cells = (_cells(shown[row.edge]) if row.edge else [""] * len(headers) for row in rows.values())
        labelled = zip(_labels(rows, graph), cells, strict=True)
        yield Table(["Service", *headers], [[label, *row] for label, row in labelled])
        if graph.storm_starts:
            texts.append("* marks where a storm would start.")
        if any(edge.optional for edge in shown.values()):
            texts.append("? marks an optional call: its caller answers without it.")
    if any(edge.timeout is None or not edge.attempts_known for edge in shown.values()):
        texts.append("A timeout is known only if it fired, or is stated with --timeout.")
        texts.append("+ means that more tries may be allowed.")
    if len(shown) < len(graph.edges):
        texts.append(f"{plural(len(graph.edges) - len(shown), 'calmer edge')} left out: --top 0 shows all.")
    yield Paragraph(" ".join(texts), "aside")


def finding_blocks(graph: CallGraph, top: int) -> Iterator[Block]:
    if shown := [finding.text for finding in graph.findings[: top or None]]:
        yield Heading("Problems in the call graph")
        yield Bullets(shown)
    yield from more_rows_note(len(graph.findings), top)


def entry_blocks(graph: CallGraph, top: int) -> Iterator[Block]:
    def cells(entry: EndToEnd) -> list[str]:
        return [f"{entry.count:,}", share(entry.success), *map(show_duration, (entry.median, entry.p99))]

    order = sorted(graph.entries.items(), key=lambda item: (item[1].success or 0.0, -item[1].count))
    footer = ["all", *cells(graph)] if len(order) > 1 else None
    yield Heading("By entry (an operation that starts a trace)")
    headers = ["Entry", "Requests", "Answered", "Median", "p99"]
    yield from table_by_name(headers, {name: cells(entry) for name, entry in order}, top, footer)


def service_blocks(graph: CallGraph, top: int) -> Iterator[Block]:
    def cells(service: Service) -> list[str]:
        return [
            f"{service.replicas} x {service.workers or '?'}",
            "-" if service.busy is None else show_percent(service.busy),
            f"{service.slow_spells:,}",
            {None: "unknown", True: "stops", False: "works on"}[service.cancels],
            service.verdict.level if service.verdict else "-",
        ]

    called = {edge.callee for edge in graph.edges.values()}
    names = [name for name, service in graph.services.items() if name in called or service.workers]
    names.sort(key=lambda name: -(graph.services[name].busy or 0))
    yield Heading("By service")
    headers = ["Service", "Replicas\nx workers", "Busy", "Slow\nspells", "If its\ncaller left", "Verdict"]
    yield from table_by_name(headers, {name: cells(graph.services[name]) for name in names}, top)
    texts = []
    if any(not graph.services[name].workers for name in names):
        texts.append("? means that the traces show no limit on its workers.")
    if without_spans := [name for name in names if not graph.services[name].has_spans]:
        texts.append(f"Known only from the spans of callers: {quoted(without_spans, 200)}.")
    if inheriting := [name for name in names if graph.services[name].inherits_deadline]:
        texts.append(f"These pass on their caller's deadline: {quoted(inheriting, 200)}.")
    if texts:
        yield Paragraph(" ".join(texts), "aside")


def slope_blocks(graph: CallGraph, top: int) -> Iterator[Block]:
    rows = {}
    for name, ipa in (graph.ipa or {}).items():
        step = _STEP * (graph.edges[name].timeout or 0)
        if step and (ipa.success or ipa.timeouts or ipa.latency):
            rows[name] = [
                show_duration(step, sign=True),
                phrases.signed(step * ipa.success * graph.count),
                phrases.signed(step * ipa.timeouts),
                show_duration(step * ipa.latency, sign=True),
            ]
    if rows:
        yield Heading("Which timeout matters most?")
        yield from table_by_name(["Edge", "Timeout", "Answered", "Timeouts", "Mean latency"], rows, top)
        yield Paragraph(
            "Each row shows how a slightly longer timeout would change the end-to-end totals of all traces. "
            "It is computed from the traces themselves, by perturbation analysis (IPA), and holds for small "
            f"changes that start no storm. {graph.ipa_doubt or ''}".strip(),
            "aside",
        )


def outcome_blocks(before: GraphOutcome, after: GraphOutcome, top: int) -> Iterator[Block]:
    """Yield the prediction for each edge. Those whose count of timeouts changes most come first."""

    def shift(name: str) -> float:
        return abs(after.edges[name].timeouts.value - before.edges[name].timeouts.value)

    rows = {}
    for name in sorted(after.edges, key=shift, reverse=True):
        old, new = before.edges[name], after.edges[name]
        rows[name] = [
            change(share(old.success.value), share(new.success.value)),
            bounds(new.success, share),
            change(phrases.count(old.timeouts.value), phrases.count(new.timeouts.value)),
        ]
    yield Heading("By edge")
    yield from table_by_name(["Edge", "Calls answered", "95% range", "Timeouts"], rows, top)
