"""The report of `analyze` for TCP."""

from collections.abc import Iterator

from analyzer.report import phrases, prediction
from analyzer.report.audit import describe_advice, describe_audit
from analyzer.report.blocks import Block, Heading, RoundTripChart, SweepChart, Table, View, verdict_blocks
from analyzer.report.events import describe_events
from analyzer.report.frame import closing, opening, roster_of
from analyzer.results.analysis import Analysis
from analyzer.results.audit import TimerAudit
from analyzer.results.prediction import Tuning, WhatIf
from analyzer.support.units import plural, show_duration, show_percent, show_rate


def describe_analysis(analysis: Analysis, view: View) -> Iterator[Block]:
    audit, pictures, goodput = analysis.audit, analysis._pictures, analysis.goodput
    sent, again = analysis.counts.transmissions or (), analysis.counts.retransmissions or ()
    assert audit is not None
    roster = roster_of(analysis, view)
    yield from opening(analysis, "TCP", _answer(analysis, audit), roster)
    yield from describe_audit(audit, roster)
    yield Heading("Nodes")
    rows = roster.rows(
        lambda node: [
            show_rate(goodput.per_node[node]),
            show_percent(goodput.share[node]),
            f"{sent[node]:,}",
            f"{again[node]:,}",
        ]
    )
    totals = ["all", show_rate(goodput.total), "", f"{sum(sent):,}", f"{sum(again):,}"]
    yield Table(["Node", "Goodput", "Share", "Segments", "Resent"], rows, totals if len(sent) > 1 else None)
    yield from roster.remark("that lost most bytes to timeouts, then sent most")
    if pictures.whole is not None and pictures.whole.has_round_trips:
        yield Heading("Round trip against the timeouts")
        yield RoundTripChart(pictures.whole, roster.known(audit.timer), {})
    if pictures.sweep:
        yield Heading("Goodput against timeout")
        yield SweepChart(pictures.sweep, minimum=audit.current_min_timeout)
    yield from describe_events(analysis, roster, view.top)
    yield from verdict_blocks(analysis.verdict, "", "Flow model")
    yield from closing(analysis, view)
    yield from describe_advice(audit)


def _answer(analysis: Analysis, audit: TimerAudit) -> str:
    total = sum(audit.timeouts)
    kinds = {"spurious": audit.spurious, "needed": audit.needed, "of unknown kind": audit.unknown}
    split = phrases.listing(
        [f"{sum(cost.count):,} {name}" for name, cost in kinds.items() if any(cost.count)]
    )
    split = (
        split.replace(f"{total:,} ", "all ", 1) if total > 1 and split.startswith(f"{total:,} ") else split
    )
    happened = f"TCP delivered {show_rate(analysis.goodput.total)}, with "
    happened += f"{plural(total, 'timeout')}: {split}." if total else "no timeout."
    effect, minimum = audit.recommendation, audit.recommended_min_timeout
    if effect is None or minimum is None:
        return f"{happened} This capture cannot support a change of timer; the advice below says what would."
    if minimum == audit.current_min_timeout:
        return (
            f"{happened} Keep the minimum timeout at {show_duration(minimum)}: the capture gives no ground "
            "for another."
        )
    before, after = effect.observed, effect.predicted
    change = show_percent(after.goodput / before.goodput - 1 if before.goodput else None, sign=True)
    sure = "The capture supports this." if effect.level == "trusted" else "Take this with caution: see below."
    return (
        f"{happened} Change the minimum timeout from {show_duration(audit.current_min_timeout)} to "
        f"{show_duration(minimum)}: that should leave {phrases.about(after.timeouts, 'timeout')}, and change "
        f"delivered bytes by {change}. {sure}"
    )


def describe_prediction(result: WhatIf | Tuning, top: int) -> Iterator[Block]:
    return prediction.describe_prediction(result, top)
