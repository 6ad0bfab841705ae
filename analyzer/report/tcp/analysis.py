"""The tables and charts of TCP's reports."""

from collections.abc import Iterator, Sequence
from itertools import groupby

from analyzer.report.common import phrases
from analyzer.report.common.audit import describe_audit
from analyzer.report.common.blocks import (
    Block,
    Bullets,
    Heading,
    HeatMap,
    Paragraph,
    RoundTripChart,
    SweepChart,
    Table,
    Title,
    View,
    note_blocks,
    verdict_blocks,
)
from analyzer.report.common.events import describe_events
from analyzer.report.common.frame import closing, shown_nodes_of
from analyzer.report.common.nodes import ShownNodes
from analyzer.report.tcp.opening import STEP, analysis_answer, of_tcp, overall_slope, prediction_answer
from analyzer.results.analysis import Analysis
from analyzer.results.audit import Command, TimerAudit
from analyzer.results.prediction import SweepPoint, Tuning, WhatIf
from analyzer.results.tcp import TcpOutcome
from analyzer.support.units import plural, show_bytes, show_duration, show_percent, show_rate, show_skipped
from analyzer.trace.causes import NEGLIGIBLE

_PASSED = "The capture shows why each timer fired, and enough of them did."
_FLAT = (
    "A slightly longer or shorter minimum timeout leaves goodput as it is: no timer that it sets held up a "
    "flow that sends all it may."
)
_EXCHANGE = "An exchange runs from a request's first byte to its response's last, as far as the capture sees."
_ROUND = "A round is the exchanges that a client starts together: it lasts until the slowest ends."


def describe_analysis(analysis: Analysis, view: View) -> Iterator[Block]:
    audit = analysis.audit
    pictures = analysis._pictures
    assert audit is not None
    roster = shown_nodes_of(analysis, view)
    yield Title(
        analysis.file, f"TCP, {plural(len(analysis.nodes), 'sender')}, {show_duration(analysis.duration)}"
    )
    yield Paragraph(analysis_answer(analysis, audit), "answer")
    if view.top:
        roster.shown = _notable_nodes(analysis, audit, roster.shown)
    yield from _derivatives(analysis, roster)
    yield from roster.key()
    yield from _timers(audit)
    yield from verdict_blocks(analysis.verdict, _PASSED)
    yield from _advice(audit.advice[1:])
    if any(analysis.counts.transmissions or ()):
        yield from describe_audit(audit, roster)
        yield from _senders(analysis, roster)
    if pictures.whole is not None and pictures.whole.has_round_trips:
        yield Heading("Time to an ACK, against the timers")
        yield RoundTripChart(pictures.whole, roster.known(audit.timer), {})
    if pictures.sweep:
        yield Heading("Delivered bytes a second at other minimums, with their plausible range")
        yield SweepChart(pictures.sweep, minimum=audit.current_min_timeout)
    if view.jacobian or view.page:
        yield from _jacobian(analysis, roster)
    yield from describe_events(analysis, roster, view.top)
    of_recommendation = audit.recommendation.caveats if audit.recommendation else ()
    yield from note_blocks([*audit.caveats, *of_recommendation], "Limits")
    yield from closing(analysis, view)


def _notable_nodes(analysis: Analysis, audit: TimerAudit, nodes: list[int]) -> list[int]:
    """Return the nodes without those that hardly sent and never timed out, such as control connections."""
    sent = analysis.counts.bytes
    least = NEGLIGIBLE * max(sent)
    return [node for node in nodes if sent[node] >= least or audit.timeouts[node]] or nodes


def _span(low: str, high: str) -> str:
    return "" if low == high else f"{low} to {high}"


def _effect(analysis: Analysis, node: int, derivative: float | None) -> str:
    """Return the effect of a step in that node's minimum, as a share of the total goodput."""
    minimum = analysis.parameters.timeout[node]
    if derivative is None or minimum is None:
        return "-"
    return show_percent(derivative * STEP * minimum / analysis.goodput.total, sign=True)


def _derivatives(analysis: Analysis, roster: ShownNodes) -> Iterator[Block]:
    together = overall_slope(analysis)
    goodput = analysis.goodput.total
    if not (analysis.ipa and together and goodput > 0):
        return
    total = analysis.slope or analysis.ipa.long_run
    value, low, high = (
        show_percent(STEP * part / goodput, sign=True)
        for part in (together.value, together.low, together.high)
    )
    step = f"{STEP:.0%} longer"
    if not (total and any(total.gradient)):
        interval = f" For a minimum {step}, the 95% interval is {low} to {high}." if low != high else ""
        yield Paragraph(_FLAT + interval, "aside")
        return
    local = (analysis.slope or analysis.ipa).local
    several = len(analysis.nodes) > 1

    def cells(node: int) -> list[str]:
        slope = total.gradient[node]
        row = [
            show_duration(analysis.parameters.timeout[node]),
            show_rate(None if slope is None else slope / 1000, sign=True),
            _effect(analysis, node, slope),
            _span(_effect(analysis, node, total.low[node]), _effect(analysis, node, total.high[node])),
        ]
        return [*row, _effect(analysis, node, local[node])] if several and local else row

    headers = ["Node", "Minimum", "Total, for\neach ms", f"Total, if\n{step}", "95%\ninterval"]
    totals = None
    if several:
        headers.append(f"Its own, if\n{step}")
        totals = ["all", "", "", value, _span(low, high), ""]
    yield Heading("What a longer minimum timeout would do to goodput")
    yield Table(headers, roster.rows(cells), totals)
    method = "From replays of the recorded timers." if analysis.slope else "By IPA."
    yield Paragraph(f"{method} Percentages are of today's total.", "aside")


def _jacobian(analysis: Analysis, roster: ShownNodes) -> Iterator[Block]:
    derivatives = analysis.slope or analysis.ipa
    if not (derivatives and (jacobian := derivatives.jacobian) and analysis.goodput.total > 0):
        return
    values = tuple(tuple(jacobian[row][column] for column in roster.shown) for row in roster.shown)
    cells = [[_effect(analysis, node, jacobian[row][node]) for node in roster.shown] for row in roster.shown]
    yield Heading("What each minimum timeout does to each node")
    yield HeatMap([*map(roster.label, roster.shown)], values, cells)
    yield Paragraph(
        "This is the Jacobian: a row is a node's goodput, and a column a minimum that is "
        f"{STEP:.0%} longer. Percentages are of today's total.",
        "aside",
    )


def _timers(audit: TimerAudit) -> Iterator[Block]:
    """Yield the table of every timer that fired, with how long each kind ran."""
    kinds = {
        "Needed timeouts: the data or its ACK was lost": audit.needed,
        "Spurious timeouts: the ACK was only late": audit.spurious,
        "Timeouts that may have been either": audit.unknown,
    }
    rows = [(name, sum(cost.count), sum(cost.wait)) for name, cost in kinds.items()]
    if probes := audit.lone_probes:
        rows.append(("Loss probes of a lone packet, after a loss", probes.needed, probes.wait))
    for flag, timeouts in (("SYN", audit.syn_timeouts), ("FIN", audit.fin_timeouts)):
        if timeouts:
            rows.append((f"Timeouts of a {flag}", timeouts.count, timeouts.wait))
    if shown := [[name, f"{count:,}", show_duration(wait)] for name, count, wait in rows if count]:
        yield Heading("Timers that fired")
        yield Table(["Kind", "Count", "Waited"], shown)
    if remarks := " ".join(_timer_remarks(audit)):
        yield Paragraph(remarks, "aside")


def _timer_remarks(audit: TimerAudit) -> Iterator[str]:
    if count := audit.ack_lost_timeouts:
        yield f"In {count:,} of the needed timeouts, the data had arrived and its ACKs were lost."
    if count := audit.delayed_ack_timeouts:
        yield f"{count:,} of the spurious timeouts fired while the receiver delayed its ACK."
    if audit.lone_probes and audit.lone_probes.needed:
        yield (
            "A loss probe resends the last packet before a timeout would. With only one packet in flight, "
            "it too waits for the minimum."
        )
    if audit.fin_probes:
        yield f"{plural(audit.fin_probes, 'loss probe')} resent a bare FIN."
    if audit.syn_timeouts and audit.syn_timeouts.count:
        yield "The minimum does not set the timer of a SYN."
    if audit.exchanges:
        yield _EXCHANGE


def _advice(lines: Sequence[str], heading: str = "Advice") -> Iterator[Block]:
    """Yield the lines as bullets. A command stands alone on its line, so that it can be pasted."""
    if lines:
        yield Heading(heading)
    for is_command, group in groupby(lines, lambda line: isinstance(line, Command)):
        part = list(group)
        if is_command:
            yield from (Paragraph(""), *(Paragraph(line, "command") for line in part), Paragraph(""))
        else:
            yield Bullets(part)


def _senders(analysis: Analysis, roster: ShownNodes) -> Iterator[Block]:
    goodput = analysis.goodput
    sent = analysis.counts.transmissions or ()
    resent = analysis.counts.retransmissions or ()
    rows = roster.rows(
        lambda node: [
            show_rate(goodput.per_node[node]),
            show_percent(goodput.share[node]),
            f"{sent[node]:,}",
            f"{resent[node]:,}",
        ]
    )
    totals = ["all", show_rate(goodput.total), "", f"{sum(sent):,}", f"{sum(resent):,}"]
    yield Heading("Senders")
    yield Table(["Node", "Delivered", "Share", "Segments", "Resent"], rows, totals if len(sent) > 1 else None)
    yield from roster.remark("that lost most bytes to timeouts, then sent most")


def describe_prediction(result: WhatIf | Tuning, top: int) -> Iterator[Block]:
    roster = ShownNodes(result.nodes, top, lambda node: abs(result.observed.per_node[node] or 0.0))
    before = of_tcp(result.observed)
    after = of_tcp(result.predicted) if result.predicted else None
    tuning = isinstance(result, Tuning)
    yield Title(result.file, f"TCP, {'tuning' if tuning else 'what-if'}")
    yield Paragraph(prediction_answer(result), "answer")
    yield Heading("Outcome")
    yield _outcome(before, after)
    if before.exchanges:
        yield Paragraph(f"{_EXCHANGE} {_ROUND}" if before.rounds else _EXCHANGE, "aside")
    yield from verdict_blocks(result.verdict, _PASSED)
    yield from _advice([*result.notes, *show_skipped(result.skipped)], "Advice" if tuning else "Notes")
    if isinstance(result, WhatIf) and result.sweep:
        minimum = result.current_min_timeout if len(set(result.current_timeout)) == 1 else None
        yield Heading("Delivered bytes a second at other minimums")
        yield SweepChart(result.sweep, minimum=minimum)
        yield _sweep(result.sweep, minimum)
    yield from roster.key()

    def cells(node: int) -> list[str]:
        today = [show_duration(result.current_timeout[node]), show_rate(before.per_node[node])]
        return (
            [*today, show_duration(result.timeout[node]), show_rate(after.per_node[node])] if after else today
        )

    yield Heading("Senders")
    yield Table(
        ["Node", "Minimum", "Delivered", *(["New minimum", "Would deliver"] if after else [])],
        roster.rows(cells),
    )
    yield from roster.remark("that delivered most")


def _outcome(before: TcpOutcome, after: TcpOutcome | None) -> Table:
    observed = _outcome_cells(before)
    if after is None:
        return Table(["", "Observed"], [[name, value] for name, (value, _) in observed.items()])
    predicted = _outcome_cells(after)
    rows = [[name, value, *predicted[name]] for name, (value, _) in observed.items()]
    return Table(["", "Observed", "Predicted", "Plausible range"], rows)


def _outcome_cells(outcome: TcpOutcome) -> dict[str, tuple[str, str]]:
    """Return the value and the range for each row of the table."""
    cells = {}
    for name, latency in (("Round", outcome.rounds), ("Exchange", outcome.exchanges)):
        if latency:
            mean_range = _span(show_duration(latency.mean_low), show_duration(latency.mean_high))
            cells[f"{name}, mean"] = (show_duration(latency.mean), mean_range)
            cells[f"{name}, 99th percentile"] = (show_duration(latency.p99), "")
    timeouts_range = _span(*map(phrases.count, outcome.timeouts_range)) if outcome.timeouts_range else ""
    wait_range = _span(*map(show_duration, outcome.timer_wait_range)) if outcome.timer_wait_range else ""
    return cells | {
        "Delivered a second": (
            show_rate(outcome.goodput),
            _span(show_rate(outcome.low), show_rate(outcome.high)),
        ),
        "Delivered in all": (show_bytes(outcome.delivered_bytes), ""),
        "Timeouts": (phrases.count(outcome.timeouts), timeouts_range),
        "Waiting after losses": (show_duration(outcome.timer_wait), wait_range),
    }


def _sweep(points: Sequence[SweepPoint], minimum: float | None) -> Table:
    """Return the table of a sweep. `minimum` is today's, if all senders have the same."""
    headers = ["Minimum", "Delivered", "Plausible range", "Timeouts"]
    if points[0].predicted.exchanges:
        headers.append("Mean exchange")
    rows = []
    for point in points:
        outcome = point.predicted
        row = [
            show_duration(point.scale * minimum) if minimum else f"x{point.scale:g}",
            show_rate(outcome.goodput),
            _span(show_rate(outcome.low), show_rate(outcome.high)),
            phrases.count(outcome.timeouts),
        ]
        rows.append([*row, show_duration(outcome.exchanges.mean)] if outcome.exchanges else row)
    return Table(headers, rows)
