"""The reports for TCP."""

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
from analyzer.report.common.frame import closing, roster_of
from analyzer.report.common.nodes import Roster
from analyzer.report.tcp import opening as tcp_words
from analyzer.results.analysis import Analysis
from analyzer.results.audit import Command, TimerAudit
from analyzer.results.prediction import Outcome, Tuning, WhatIf
from analyzer.support.units import plural, show_bytes, show_duration, show_percent, show_rate, show_skipped
from analyzer.trace.causes import NEGLIGIBLE

_PASSED = "The capture shows why each timer fired, and enough of them did."
_FLAT = (
    "A slightly longer or shorter minimum timeout leaves goodput as it is: no timer that it sets held up a "
    "flow that had more to send."
)
_EXCHANGE = "An exchange runs from a request's first byte to its response's last, as far as the capture sees."
_ROUND = "A round is the exchanges that a client starts together: it lasts until the slowest ends."


def describe_analysis(analysis: Analysis, view: View) -> Iterator[Block]:
    audit, pictures = analysis.audit, analysis._pictures
    assert audit is not None
    roster, effect = roster_of(analysis, view), audit.recommendation
    yield Title(
        analysis.file, f"TCP, {plural(len(analysis.nodes), 'sender')}, {show_duration(analysis.duration)}"
    )
    yield Paragraph(tcp_words.analysis_answer(analysis, audit), "answer")
    roster.shown = _notable(analysis, audit, roster.shown) if view.top else roster.shown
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
    yield from note_blocks([*audit.caveats, *(effect.caveats if effect else ())], "Limits")
    yield from closing(analysis, view)


def _notable(analysis: Analysis, audit: TimerAudit, nodes: list[int]) -> list[int]:
    """Without those that hardly sent and never timed out, such as iperf3's control connections."""
    sent = analysis.counts.bytes
    least = NEGLIGIBLE * max(sent)
    return [node for node in nodes if sent[node] >= least or audit.timeouts[node]] or nodes


def _effect(analysis: Analysis, node: int, derivative: float | None) -> str:
    """Of a step in that node's minimum, as a share of the total goodput."""
    minimum = analysis.parameters.timeout[node]
    if derivative is None or minimum is None:
        return "-"
    return show_percent(derivative * tcp_words.STEP * minimum / analysis.goodput.total, sign=True)


def _derivatives(analysis: Analysis, roster: Roster) -> Iterator[Block]:
    ipa, together, goodput = analysis.ipa, tcp_words.together(analysis), analysis.goodput.total
    found = analysis.slope or (ipa and ipa.long_run)
    if not (ipa and found and together and goodput > 0):
        return
    if not any(found.gradient):
        yield Paragraph(_FLAT, "aside")
        return
    several, local = len(analysis.nodes) > 1, (analysis.slope or ipa).local

    def cells(node: int) -> list[str]:
        value, low, high = (
            _effect(analysis, node, part[node]) for part in (found.gradient, found.low, found.high)
        )
        own = [_effect(analysis, node, local[node])] if several and local else []
        per_ms = None if (slope := found.gradient[node]) is None else slope / 1000
        minimum = show_duration(analysis.parameters.timeout[node])
        return [minimum, show_rate(per_ms, sign=True), value, tcp_words.span(low, high), *own]

    value, low, high = (
        show_percent(tcp_words.STEP * part / goodput, sign=True)
        for part in (together.value, together.low, together.high)
    )
    step = f"{tcp_words.STEP:.0%} longer"
    yield Heading("What a longer minimum timeout would do to goodput")
    yield Table(
        ["Node", "Minimum", "Total, for\neach ms", f"Total, if\n{step}", "95%\ninterval"]
        + [f"Its own, if\n{step}"] * several,
        roster.rows(cells),
        ["all", "", "", value, tcp_words.span(low, high), ""] if several else None,
    )
    method = "From reruns of the recorded timers." if analysis.slope else "By IPA."
    yield Paragraph(f"{method} Percentages are of today's total.", "aside")


def _jacobian(analysis: Analysis, roster: Roster) -> Iterator[Block]:
    found = analysis.slope or analysis.ipa
    if not (found and (whole := found.jacobian) and analysis.goodput.total > 0):
        return
    values = tuple(tuple(whole[row][column] for column in roster.shown) for row in roster.shown)
    cells = [[_effect(analysis, node, whole[row][node]) for node in roster.shown] for row in roster.shown]
    yield Heading("What each minimum timeout does to each node")
    yield HeatMap([*map(roster.label, roster.shown)], values, cells)
    yield Paragraph(
        "This is the Jacobian: a row is a node's goodput, and a column a minimum that is "
        f"{tcp_words.STEP:.0%} longer. Percentages are of today's total.",
        "aside",
    )


def _timers(audit: TimerAudit) -> Iterator[Block]:
    """Every timer that fired, and for how long each kind ran."""
    probes, syn, fin = audit.lone_probes, audit.syn_timeouts, audit.fin_timeouts
    kinds = {
        "Needed timeouts: the data or its ACK was lost": audit.needed,
        "Spurious timeouts: the ACK was only late": audit.spurious,
        "Timeouts that may have been either": audit.unknown,
    }
    rows = [(name, sum(cost.count), sum(cost.wait)) for name, cost in kinds.items()]
    rows += [("Loss probes of a lone packet, after a loss", probes.needed, probes.wait)] if probes else []
    rows += [
        (f"Timeouts of a {name}", each.count, each.wait)
        for name, each in (("SYN", syn), ("FIN", fin))
        if each
    ]
    if shown := [[name, f"{count:,}", show_duration(wait)] for name, count, wait in rows if count]:
        yield Heading("Timers that fired")
        yield Table(["Kind", "Count", "Waited"], shown)
    if remarks := [*tcp_words.timer_remarks(audit), *([_EXCHANGE] if audit.exchanges else [])]:
        yield Paragraph(" ".join(remarks), "aside")


def _advice(lines: Sequence[str], heading: str = "Advice") -> Iterator[Block]:
    """A command stands alone on its line, so that it can be pasted."""
    if lines:
        yield Heading(heading)
    for commands, group in groupby(lines, lambda line: isinstance(line, Command)):
        part = list(group)
        if commands:
            yield from (Paragraph(""), *(Paragraph(line, "command") for line in part), Paragraph(""))
        else:
            yield Bullets(part)


def _senders(analysis: Analysis, roster: Roster) -> Iterator[Block]:
    goodput = analysis.goodput
    sent, again = analysis.counts.transmissions or (), analysis.counts.retransmissions or ()
    rows = roster.rows(
        lambda node: [
            show_rate(goodput.per_node[node]),
            show_percent(goodput.share[node]),
            f"{sent[node]:,}",
            f"{again[node]:,}",
        ]
    )
    totals = ["all", show_rate(goodput.total), "", f"{sum(sent):,}", f"{sum(again):,}"]
    yield Heading("Senders")
    yield Table(["Node", "Delivered", "Share", "Segments", "Resent"], rows, totals if len(sent) > 1 else None)
    yield from roster.remark("that lost most bytes to timeouts, then sent most")


def describe_prediction(result: WhatIf | Tuning, top: int) -> Iterator[Block]:
    roster = Roster(result.nodes, top, lambda node: abs(result.observed.per_node[node] or 0.0))
    before, after, tuning = result.observed, result.predicted, isinstance(result, Tuning)
    yield Title(result.file, f"TCP, {'tuning' if tuning else 'what-if'}")
    yield Paragraph(tcp_words.prediction_answer(result), "answer")
    yield Heading("Outcome")
    yield _outcome(before, after)
    if before.exchanges:
        yield Paragraph(_EXCHANGE + f" {_ROUND}" * bool(tcp_words.rounds(before)), "aside")
    yield from verdict_blocks(result.verdict, _PASSED)
    yield from _advice([*result.notes, *show_skipped(result.skipped)], "Advice" if tuning else "Notes")
    if isinstance(result, WhatIf) and result.sweep:
        minimum = result.current_min_timeout if len(set(result.current_timeout)) == 1 else None
        yield Heading("Delivered bytes a second at other minimums")
        yield SweepChart(result.sweep, minimum=minimum)
        yield _sweep(
            {
                show_duration(point.scale * minimum) if minimum else f"x{point.scale:g}": point.predicted
                for point in result.sweep
            }
        )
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


def _outcome(before: Outcome, after: Outcome | None) -> Table:
    def column(outcome: Outcome) -> dict[str, tuple[str, str]]:
        """Each row's value and range."""
        rows = {}
        for name, found in (("Round", tcp_words.rounds(outcome)), ("Exchange", outcome.exchanges)):
            if found:
                span = tcp_words.span(show_duration(found.mean_low), show_duration(found.mean_high))
                rows[f"{name}, mean"] = (show_duration(found.mean), span)
                rows[f"{name}, 99th percentile"] = (show_duration(found.p99), "")
        span = tcp_words.span(show_rate(outcome.low), show_rate(outcome.high))
        return rows | {
            "Delivered a second": (show_rate(outcome.goodput), span),
            "Delivered in all": (show_bytes(outcome.delivered_bytes), ""),
            "Timeouts": (
                phrases.count(outcome.timeouts),
                tcp_words.span(*map(phrases.count, tcp_words.timeouts_range(outcome))),
            ),
            "Waiting after losses": (
                show_duration(tcp_words.waits(outcome)[0]),
                tcp_words.span(*map(show_duration, tcp_words.wait_range(outcome))),
            ),
        }

    new = column(after) if after else {}
    rows = [[name, value, *new.get(name, ())] for name, (value, _) in column(before).items()]
    return Table(["", "Observed", *(["Predicted", "Plausible range"] if after else [])], rows)


def _sweep(points: dict[str, Outcome]) -> Table:
    timed = all(one.exchanges for one in points.values())
    rows = [
        [
            name,
            show_rate(one.goodput),
            tcp_words.span(show_rate(one.low), show_rate(one.high)),
            phrases.count(one.timeouts),
            *([show_duration(one.exchanges.mean)] if timed and one.exchanges else []),
        ]
        for name, one in points.items()
    ]
    return Table(["Minimum", "Delivered", "Plausible range", "Timeouts", *["Mean exchange"] * timed], rows)
