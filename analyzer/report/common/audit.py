"""The timer audit's part of a report."""

from collections.abc import Iterator

from analyzer.report.common import phrases
from analyzer.report.common.blocks import Block, Heading, Paragraph, Table, note_blocks
from analyzer.report.common.nodes import ShownNodes
from analyzer.results.audit import Cost, TimerAudit
from analyzer.support.units import show_bytes, show_duration, show_percent

_RESEND_CAUSES = {
    "timeout": "on a timeout",
    "fast": "by fast retransmit",
    "recovery": "in recovery",
    "probe": "as loss probes",
    "keep_alive": "as keep-alives",
}


def describe_audit(audit: TimerAudit, roster: ShownNodes, brief: bool = False) -> Iterator[Block]:
    kinds = {"Spurious": audit.spurious, "Needed": audit.needed, "Unknown": audit.unknown}
    any_assumed = any(audit.timer_source[node] == "assumed" for node in roster.shown)

    def cells(node: int) -> list[str]:
        backoff = audit.backoff[node]
        mark = "~" if audit.timer_source[node] == "assumed" else ""
        return [
            mark + show_duration(audit.timer[node]),
            "-" if backoff is None else f"x{backoff:.1f}",
            show_duration(audit.round_trip_p99[node]),
            show_percent(audit.tail_ratio[node]),
            *(phrases.count(cost.count[node]) for cost in kinds.values()),
        ]

    yield Heading("Timer audit")
    totals = ["all", "", "", "", "", *(phrases.count(sum(cost.count)) for cost in kinds.values())]
    headers = ["Node", "Timer", "Back-\noff", "Round trip,\n99th pct.", "As share\nof timer", *kinds]
    yield Table(headers, roster.rows(cells), totals if len(audit.nodes) > 1 else None)
    remarks = [
        "A timeout is spurious if waiting would have brought the answer, and needed if something was lost. "
        "Back-off is the ratio of a timer to the one that fired before it."
    ]
    if any_assumed:
        remarks.append("~ marks a timer that never fired, taken from the minimum timeout and the round trip.")
    if resent := [
        f"{sum(audit.resends[key]):,} {how}"
        for key, how in _RESEND_CAUSES.items()
        if any(audit.resends.get(key, ()))
    ]:
        remarks.append(f"Segments sent again: {phrases.listing(resent)}.")
    yield Paragraph(" ".join(remarks), "aside")
    if not brief and any(audit.timeouts):
        yield from _costs(audit, kinds, roster)


def _costs(audit: TimerAudit, kinds: dict[str, Cost], roster: ShownNodes) -> Iterator[Block]:
    rows = [
        [
            roster.label(node),
            name.lower(),
            show_bytes(cost.bytes[node]),
            show_duration(cost.wait[node]),
        ]
        for node in roster.shown
        for name, cost in kinds.items()
        if cost.count[node]
    ]
    yield Heading("What the timeouts cost")
    yield Table(["Node", "Kind", "Bytes", "Waiting"], rows, texts=2)


def describe_advice(audit: TimerAudit) -> Iterator[Block]:
    caveats = audit.recommendation.caveats if audit.recommendation else ()
    yield from note_blocks(list(dict.fromkeys([*audit.caveats, *caveats])), "Limits of the audit")
    yield from note_blocks(audit.advice[1:], "Advice")
