"""The report of `analyze` for the flow model."""

from collections.abc import Iterator

from analyzer.report import phrases
from analyzer.report.answer import answer
from analyzer.report.audit import describe_advice, describe_audit
from analyzer.report.blocks import (
    Block,
    Heading,
    Paragraph,
    RoundTripChart,
    SweepChart,
    Table,
    View,
    note_blocks,
    verdict_blocks,
)
from analyzer.report.derivatives import describe_derivatives, describe_jacobian
from analyzer.report.events import describe_events
from analyzer.report.frame import closing, opening, roster_of
from analyzer.report.roster import Roster
from analyzer.results.analysis import Analysis
from analyzer.support.units import plural, show_duration, show_percent, show_rate

_SOURCES = {"flag": "from flags", "metadata": "from metadata", "inferred": "inferred", "unknown": "unknown"}
_NEXT_STEPS = (
    "The change at the top is a first step. `ipa-analyzer tune` on this trace searches for the best "
    "timeouts.",
    "`ipa-analyzer whatif` with --set NODE=TIME predicts values of your own.",
)
_NAMES = {"backoff": "back-off", "base_delay": "base delay"}


def describe_analysis(analysis: Analysis, view: View) -> Iterator[Block]:
    audit, roster = analysis.audit, roster_of(analysis, view)
    yield from opening(analysis, f"{analysis.kind} log", answer(analysis), roster)
    audit_leads = analysis.verdict.level == "unsupported"
    if audit is not None and audit_leads:
        yield from describe_audit(audit, roster)
    yield from _nodes(analysis, roster)
    yield from describe_derivatives(analysis, roster)
    yield from _round_trips(analysis, roster, view.page)
    yield from _sweep(analysis)
    if view.jacobian:
        yield from describe_jacobian(analysis, roster)
    if audit is not None and not audit_leads:
        yield from describe_audit(audit, roster, brief=not view.page)
    yield from describe_events(analysis, roster, view.top)
    yield from verdict_blocks(analysis.verdict, _passed(analysis))
    yield from closing(analysis, view)
    if analysis.advice is not None and not audit_leads:
        yield from note_blocks(_NEXT_STEPS, "Next")
    if audit is not None and audit_leads:
        yield from describe_advice(audit)


def _passed(analysis: Analysis) -> str:
    tests = ["the logged timeouts follow from the parameters"]
    if analysis.kind != "fluid":
        tests = [
            "the nodes share one queue",
            "timeouts come from delay",
            "each node follows its fitted policy",
        ]
    tests.append(f"{plural(analysis._pictures.cycles, 'cycle')} are enough")
    if analysis.slope is not None:
        tests.append("a replay at today's timeouts reproduces the trace")
    return f"{phrases.capitalised(phrases.listing(tests))}."


def _nodes(analysis: Analysis, roster: Roster) -> Iterator[Block]:
    values, counts, goodput = analysis.parameters, analysis.counts, analysis.goodput
    yield Heading("Nodes")
    columns = {}
    columns["Timeout"] = lambda node: show_duration(values.timeout[node])
    columns["Ramp\nper second"] = lambda node: show_rate(values.ramp[node])
    columns["Floor"] = lambda node: show_rate(values.floor[node])
    if any(values.backoff):
        columns["Back-\noff"] = lambda node: show_percent(values.backoff[node])
    if any(cost != 1 for cost in values.cost):
        columns["Cost"] = lambda node: f"{values.cost[node]:.3g}"
    totals = [""] * len(columns) + [show_rate(goodput.total), ""]
    columns["Goodput"] = lambda node: show_rate(goodput.per_node[node])
    columns["Share"] = lambda node: show_percent(goodput.share[node])
    late, size = counts.timed_out_bytes, counts.bytes
    columns["Timed\nout"] = lambda node: show_percent(late[node] / size[node] if size[node] else None)
    totals.append(show_percent(sum(late) / (sum(size) or 1)))
    rows = roster.rows(lambda node: [cell(node) for cell in columns.values()])
    yield Table(["Node", *columns], rows, ["all", *totals] if len(analysis.nodes) > 1 else None)
    yield from roster.remark("that lost most bytes to timeouts, then sent most")
    yield Paragraph(_provenance(analysis), "aside")


def _provenance(analysis: Analysis) -> str:
    values = analysis.parameters
    link = f"Base delay {show_duration(values.base_delay)}" if values.base_delay is not None else ""
    if values.capacity is not None:
        link += f", mean capacity {show_rate(values.capacity)}"
    by_source: dict[str, list[str]] = {}
    for name, given in values.source.items():
        found = {given} if isinstance(given, str) else set(given)
        for source in sorted(found & set(_SOURCES)):
            by_source.setdefault(source, []).append(
                _NAMES.get(name, name) + (" (some)" if len(found) > 1 else "")
            )
    parts = [link, *(f"{_SOURCES[source]}: {', '.join(names)}" for source, names in by_source.items())]
    meaning = "Goodput is the bytes sent, less twice those that timed out."
    return " ".join([*(f"{phrases.capitalised(part)}." for part in parts if part), meaning])


def _round_trips(analysis: Analysis, roster: Roster, whole_too: bool) -> Iterator[Block]:
    pictures = analysis._pictures
    if pictures.whole is None or not pictures.whole.has_round_trips:
        return
    timeouts = roster.known(analysis.parameters.timeout)
    labels = {node: roster.label(node) for node in roster.shown}
    closeup = pictures.closeup if pictures.closeup and pictures.closeup.has_round_trips else None
    if closeup is not None:
        yield Heading(f"Round trip against the timeouts, first {show_duration(closeup.duration)}")
        yield RoundTripChart(closeup, timeouts, labels)
    if closeup is None or whole_too:
        # Beside a close-up, each point spans a few cycles: single ones would blur into a block.
        smooth = [min(max(pictures.cycles // 3, 30), 600)] if closeup and pictures.cycles > 60 else []
        yield Heading("Round trip against the timeouts" + (", whole trace" if closeup else ""))
        yield RoundTripChart(pictures.whole, timeouts, labels, *smooth)


def _sweep(analysis: Analysis) -> Iterator[Block]:
    points, ipa = analysis._pictures.sweep, analysis.ipa
    if len(points) < 2:
        return
    yield Heading("Goodput against timeout")
    if ipa is not None and None not in ipa.gradient:
        pairs = zip(ipa.gradient, analysis.parameters.timeout, strict=True)
        yield SweepChart(
            points, (analysis.goodput.total, sum((one or 0) * (timeout or 0) for one, timeout in pairs))
        )
    else:
        yield SweepChart(points)
