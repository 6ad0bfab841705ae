"""The reports for TCP."""

from collections.abc import Iterator, Sequence
from itertools import groupby

from analyzer.report import phrases, tcp_words
from analyzer.report.audit import describe_audit
from analyzer.report.blocks import (
    Block,
    Bullets,
    Heading,
    Paragraph,
    RoundTripChart,
    SweepChart,
    Table,
    Title,
    View,
    note_blocks,
    verdict_blocks,
)
from analyzer.report.events import describe_events
from analyzer.report.frame import closing, roster_of
from analyzer.report.roster import Roster
from analyzer.results.analysis import Analysis
from analyzer.results.audit import Command, TimerAudit
from analyzer.results.prediction import Outcome, Tuning, WhatIf
from analyzer.support.units import plural, show_bytes, show_duration, show_percent, show_rate, show_skipped

_PASSED = "The capture shows why each timer fired, and enough of them did."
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
    yield from _timers(audit)
    yield from verdict_blocks(analysis.verdict, _PASSED)
    yield from _advice(audit.advice[1:])
    if any(analysis.counts.transmissions or ()):
        yield from roster.key()
        yield from describe_audit(audit, roster)
        yield from _senders(analysis, roster)
    if pictures.whole is not None and pictures.whole.has_round_trips:
        yield Heading("Time to an ACK, against the timers")
        yield RoundTripChart(pictures.whole, roster.known(audit.timer), {})
    if pictures.sweep:
        yield Heading("Delivered bytes a second at other minimums, with their plausible range")
        yield SweepChart(pictures.sweep, minimum=audit.current_min_timeout)
    yield from describe_events(analysis, roster, view.top)
    yield from note_blocks([*audit.caveats, *(effect.caveats if effect else ())], "Limits")
    yield from closing(analysis, view)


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
        minimum = result.current_min_timeout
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
        ["Node", "Timer", "Delivered", *(["New timer", "Would deliver"] if after else [])], roster.rows(cells)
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
            "Timeouts": (phrases.count(outcome.timeouts), ""),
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
