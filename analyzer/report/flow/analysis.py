"""The report of `analyze` for the flow model."""

from collections.abc import Callable, Iterator
from typing import Any

from analyzer.report.common import phrases
from analyzer.report.common.audit import describe_advice, describe_audit
from analyzer.report.common.blocks import (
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
from analyzer.report.common.derivatives import describe_derivatives, describe_jacobian
from analyzer.report.common.events import describe_events
from analyzer.report.common.frame import closing, opening, shown_nodes_of
from analyzer.report.common.nodes import ShownNodes
from analyzer.report.flow.opening import answer
from analyzer.report.flow.senders import describe_senders, window_cell
from analyzer.results.analysis import Analysis, ParameterValues
from analyzer.support.units import plural, show_bytes, show_duration, show_percent, show_rate

_LONGEST_ADDRESS = len("255.255.255.255")
_SMOOTHED_CYCLES = 3
"""Beside a close-up, each point of the whole trace spans so many cycles. Single ones would blur."""
_LEAST_POINTS = 30
_MOST_POINTS = 600
_SOURCES = {"flag": "from flags", "metadata": "from metadata", "inferred": "inferred", "unknown": "unknown"}
_NEXT_STEPS = (
    "The change at the top is a first step. Run ipa-analyzer tune on this trace to search for the best "
    "timeouts.",
    "Run ipa-analyzer whatif with --set NODE=TIME to try values of your own.",
)
_NAMES = {
    "backoff": "back-off",
    "base_delay": "base delay",
    "node_base_delay": "each node's base delay",
    "max_rate": "highest rate",
    "drops_expired": "skipping",
    "timer_backoff": "the timer's back-off",
    "control": "window",
}
_OF_SENDERS = ("timeout", "control", "timer", "timer_backoff", "base_delay", "node_base_delay", "buffer")
"""The settings of real senders whose source is worth a word."""


def describe_analysis(analysis: Analysis, view: View) -> Iterator[Block]:
    audit = analysis.audit
    roster = shown_nodes_of(analysis, view)
    if analysis.parameters.senders:  # Their tables have room for it.
        roster.longest_label = _LONGEST_ADDRESS
    yield from opening(analysis, f"{analysis.kind} log", answer(analysis), roster)
    audit_leads = analysis.verdict.level == "unsupported"
    if audit is not None and audit_leads:
        yield from describe_audit(audit, roster)
    yield from describe_derivatives(analysis, roster, view.page)
    yield from _nodes(analysis, roster)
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
    """Return the sentence that lists the tests which a trusted trace passed."""
    tests = ["the logged timeouts follow from the parameters"]
    enough = f"{plural(analysis._pictures.cycles, 'cycle')} of that are enough"
    if analysis.parameters.senders:
        tests = ["the nodes share one queue", "their sending and their timers follow the rules above"]
        enough = f"{plural(sum(analysis.counts.timeouts or ()), 'timeout')} are enough"
    elif analysis.kind != "fluid":
        tests = [
            "the nodes share one queue",
            "timeouts come from delay" + (" or a full buffer" if analysis.parameters.buffer else ""),
            "each node ramps up and backs off as fitted",
        ]
    tests.append(enough)
    if analysis.slope is not None:
        tests.append("a replay at today's timeouts reproduces the trace")
    return f"{phrases.capitalised(phrases.listing(tests))}."


def _nodes(analysis: Analysis, roster: ShownNodes) -> Iterator[Block]:
    values = analysis.parameters
    counts = analysis.counts
    goodput = analysis.goodput
    yield Heading("Nodes")
    columns = {}
    columns["Timeout"] = lambda node: show_duration(values.timeout[node])
    if senders := values.senders:
        columns["Timer"] = lambda node: senders[node].timer
        columns["Window"] = lambda node: window_cell(senders[node])
    else:
        columns["Ramp\nper second"] = lambda node: show_rate(values.ramp[node])
        columns["Floor"] = lambda node: show_rate(values.floor[node])
    if any(values.backoff):
        columns["Back-\noff"] = lambda node: show_percent(values.backoff[node])
    if any(cost != 1 for cost in values.cost):
        columns["Cost"] = lambda node: f"{values.cost[node]:.3g}"
    totals = [""] * len(columns) + [show_rate(goodput.total), ""]
    columns["Goodput"] = lambda node: show_rate(goodput.per_node[node])
    columns["Share"] = lambda node: show_percent(goodput.share[node])
    late = counts.timed_out_bytes
    size = counts.bytes
    columns["Timed\nout"] = lambda node: show_percent(late[node] / size[node] if size[node] else None)
    totals.append(show_percent(sum(late) / (sum(size) or 1)))
    rows = roster.rows(lambda node: [cell(node) for cell in columns.values()])
    yield Table(["Node", *columns], rows, ["all", *totals] if len(analysis.nodes) > 1 else None)
    yield from roster.remark("that lost most bytes to timeouts, then sent most")
    yield Paragraph(" ".join(_meanings(values, roster)), "aside")
    yield from _extra_settings(values, roster)
    yield Paragraph(" ".join([*_link(values), *_provenance(values)]), "aside")


def _meanings(values: ParameterValues, roster: ShownNodes) -> Iterator[str]:
    yield "Goodput is the bytes sent, less twice those that timed out."
    kept = ", plus its back-off share of the rate," if any(values.backoff) else ""
    if values.senders:
        yield from describe_senders(values, roster)
    else:
        yield f"A node's rate grows by its ramp each second, and drops to its floor{kept} at a timeout."
    if any(cost != 1 for cost in values.cost):
        yield "Its cost is the capacity that one of its bytes takes."


def _extra_settings(values: ParameterValues, roster: ShownNodes) -> Iterator[Block]:
    known: dict[str, tuple[Any, Callable[[Any], str]]] = {
        "Base delay": (values.node_base_delay, show_duration),
        "Highest rate": (values.max_rate, show_rate),
        "Resends of a late packet": (values.resends, str),
    }
    if shown := {name: pair for name, pair in known.items() if pair[0]}:
        yield Heading("What else the nodes do")
        yield Table(
            ["Node", *shown],
            roster.rows(lambda node: [show(column[node]) for column, show in shown.values()]),
        )


def _link(values: ParameterValues) -> Iterator[str]:
    if values.base_delay is not None and values.node_base_delay is None:
        yield f"The base delay, a round trip with no queue, is {show_duration(values.base_delay)}."
    if values.capacity is not None:
        yield f"The link's mean capacity is {show_rate(values.capacity)}."
    if values.buffer is not None:
        yield f"Its buffer holds {show_bytes(values.buffer)}."
    if values.loss:
        which = "the packets that find room" if values.buffer else "the packets"
        yield f"It loses {show_percent(values.loss)} of {which}."
    if values.drops_expired:
        yield "It skips packets that have timed out."
    if values.slowdown:
        yield f"Each waiting packet slows it by {show_percent(values.slowdown)}."


def _provenance(values: ParameterValues) -> Iterator[str]:
    """Yield a sentence for each source, which lists the parameters that came from it."""
    by_source: dict[str, list[str]] = {}
    for name, given in values.source.items():
        if values.senders and name not in _OF_SENDERS:
            continue
        sources = {given} if isinstance(given, str) else set(given)
        assumed = {"default"} if values.senders and name != "cost" else set()
        for source in sorted(sources & (set(_SOURCES) | assumed)):
            by_source.setdefault(source, []).append(
                _NAMES.get(name, name) + (" (some)" if len(sources) > 1 else "")
            )
    for source, names in by_source.items():
        yield f"{phrases.capitalised(_SOURCES.get(source, 'assumed'))}: {', '.join(names)}."


def _round_trips(analysis: Analysis, roster: ShownNodes, whole_too: bool) -> Iterator[Block]:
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
        points = min(max(pictures.cycles // _SMOOTHED_CYCLES, _LEAST_POINTS), _MOST_POINTS)
        smooth = [points] if closeup and pictures.cycles > 2 * _LEAST_POINTS else []
        yield Heading("Round trip against the timeouts" + (", whole trace" if closeup else ""))
        yield RoundTripChart(pictures.whole, timeouts, labels, *smooth)


def _sweep(analysis: Analysis) -> Iterator[Block]:
    points = analysis._pictures.sweep
    ipa = analysis.ipa
    if len(points) < 2:
        return
    yield Heading("Goodput against timeout")
    if ipa is not None and ipa.long_run is not None:
        yield SweepChart(points, (analysis.goodput.total, ipa.long_run.together.value))
    elif ipa is not None and None not in ipa.gradient:
        pairs = zip(ipa.gradient, analysis.parameters.timeout, strict=True)
        yield SweepChart(
            points, (analysis.goodput.total, sum((slope or 0) * (timeout or 0) for slope, timeout in pairs))
        )
    else:
        yield SweepChart(points)
