"""The reports of `whatif` and `tune`."""

from collections.abc import Iterator

from analyzer.report.common import phrases
from analyzer.report.common.blocks import (
    Block,
    Heading,
    Paragraph,
    SweepChart,
    Table,
    Title,
    note_blocks,
    verdict_blocks,
)
from analyzer.report.common.nodes import ShownNodes
from analyzer.report.flow.opening import why_shorter_helps
from analyzer.results.prediction import Outcome, Selfish, Tuning, WhatIf
from analyzer.support.errors import quoted
from analyzer.support.units import plural, show_bytes, show_duration, show_percent, show_rate, show_skipped

_MOST_NAMED = 4
_MEANING = (
    "Goodput is the bytes sent, less twice those that timed out. Delivered counts each answered message once."
)
_WIDER = " This interval also allows for another stretch of the link, so it is wider than that of the change."
_METHODS = {"replay": "by replay of the flow model", "audit": "from the timer audit"}
_PASSED = {
    "replay": "The trace fits the flow model, and these timeouts are near enough to today's.",
    "audit": "The log shows what each timeout was, and there are enough of them.",
}


def describe_prediction(result: WhatIf | Tuning, top: int) -> Iterator[Block]:
    roster = ShownNodes(result.nodes, top, lambda node: abs(result.observed.per_node[node] or 0.0))
    yield Title(
        result.file, f"{'tuning' if isinstance(result, Tuning) else 'what-if'}, {_METHODS[result.method]}"
    )
    yield Paragraph(_answer(result), "answer")
    if isinstance(result, Tuning) and result.predicted:
        yield from _bounds(result)
    yield from roster.key()
    yield Heading("Outcome")
    outcomes = {"observed": result.observed} | ({"predicted": result.predicted} if result.predicted else {})
    yield _outcomes(result, "", outcomes)
    has_interval = result.method == "replay" and result.predicted is not None
    yield Paragraph(_MEANING + _WIDER if has_interval else _MEANING, "aside")
    yield from _nodes(result, roster)
    if isinstance(result, WhatIf) and result.sweep:
        minimum = result.current_min_timeout
        yield Heading("Goodput against timeout")
        if len(result.sweep) > 1:
            yield SweepChart(result.sweep, minimum=minimum)
        points = {
            show_duration(point.scale * minimum) if minimum else f"x{point.scale:.2f}": point.predicted
            for point in result.sweep
        }
        yield _outcomes(result, "Minimum" if minimum else "Timeout", points)
    if isinstance(result, Tuning) and result.selfish and result.predicted:
        yield from _selfish(result.selfish, result.predicted, roster)
    yield from verdict_blocks(result.verdict, _PASSED[result.method])
    yield from note_blocks([*result.notes, *show_skipped(result.skipped)])


def _interval_name(result: WhatIf | Tuning) -> str:
    return "95% interval" if result.method == "replay" else "plausible range"


def _answer(result: WhatIf | Tuning) -> str:
    before = result.observed
    after = result.predicted
    tuning = isinstance(result, Tuning)
    happened = f"Goodput was {show_rate(before.goodput)}, with {plural(before.timeouts, 'timeout')}."
    if after is None or result.gain is None:
        wanted = "recommendation" if tuning else "prediction"
        return f"{happened} The trace cannot support a {wanted}, for the reasons under the verdict below."
    step = phrases.changes(result.nodes, result.current_timeout, result.timeout)
    if result.method == "audit" and result.min_timeout not in (None, result.current_min_timeout):
        step = f"set the minimum timeout to {show_duration(result.min_timeout)}"
    sure = phrases.confidence(result.verdict, "audit" if result.method == "audit" else "model")
    if step is None:
        kept = (
            "Keep today's timeouts: none was found that does better." if tuning else "No timeout is changed."
        )
        return f"{happened} {kept} {sure}"
    # A goodput that timeouts have all but wiped out is no measure of a change.
    baseline = before.goodput if abs(result.gain.value) <= before.goodput else 0.0
    effect = (
        f"should become {show_rate(after.goodput)}, with {phrases.about(after.timeouts, 'timeout')}: a "
        f"change of {phrases.gain(result.gain, baseline, _interval_name(result))}"
    )
    change = f"{phrases.capitalised(step)}, and it {effect}." if tuning else f"If you {step}, it {effect}."
    if result._real_senders and before.delivered_bytes:
        more = show_percent(after.delivered_bytes / before.delivered_bytes - 1, sign=True)
        change += f" Delivered bytes change by {more}."
    if result.method == "replay" and result.gain.low > 0:
        change += why_shorter_helps(result.current_timeout, result.timeout, not result._real_senders)
    return f"{happened} {change} {sure}"


def _bounds(result: Tuning) -> Iterator[Block]:
    for side, direction in (("lower", "shorter"), ("upper", "longer")):
        pairs = zip(result.nodes, result.at_bound or (), strict=False)
        if names := [quoted(node, 24) for node, bound in pairs if bound == side]:
            who = phrases.listing(names) if len(names) <= _MOST_NAMED else plural(len(names), "node")
            yield Paragraph(
                f"For {who} the search stopped at its {side} bound, so a {direction} timeout may do better "
                f"still. --{side} moves the bound; the further from today's, the less the trace can tell."
            )


def _outcomes(result: WhatIf | Tuning, header: str, outcomes: dict[str, Outcome]) -> Table:
    rows = [
        [
            name,
            show_rate(outcome.goodput),
            "" if outcome.low == outcome.high else f"{show_rate(outcome.low)} to {show_rate(outcome.high)}",
            phrases.count(outcome.timeouts),
            show_bytes(outcome.delivered_bytes),
        ]
        for name, outcome in outcomes.items()
    ]
    return Table(
        [header, "Goodput", phrases.capitalised(_interval_name(result)), "Timeouts", "Delivered"], rows
    )


def _nodes(result: WhatIf | Tuning, roster: ShownNodes) -> Iterator[Block]:
    before = result.observed
    after = result.predicted

    def cells(node: int) -> list[str]:
        today = [show_duration(result.current_timeout[node]), *_goodput_and_share(before, node)]
        return (
            [*today, show_duration(result.timeout[node]), *_goodput_and_share(after, node)]
            if after
            else today
        )

    headers = [
        "Node",
        "Timeout",
        "Goodput",
        "Share",
        *(["New\ntimeout", "New\ngoodput", "New\nshare"] if after else []),
    ]
    yield Heading("Nodes")
    yield Table(headers, roster.rows(cells))
    yield from roster.remark("with the most goodput")


def _goodput_and_share(outcome: Outcome, node: int) -> list[str]:
    return [show_rate(outcome.per_node[node]), show_percent(outcome.share[node])]


def _selfish(selfish: Selfish, best: Outcome, roster: ShownNodes) -> Iterator[Block]:
    yield Heading("If each node follows only its own goodput")
    rows = roster.rows(
        lambda node: [show_duration(selfish.timeout[node]), *_goodput_and_share(selfish.predicted, node)]
    )
    yield Table(["Node", "Timeout", "Goodput", "Share"], rows)
    share = f" ({show_percent(abs(selfish.cost) / best.goodput)})" if best.goodput > 0 else ""
    text = (
        f"The total is then {show_rate(selfish.predicted.goodput)}: {show_rate(abs(selfish.cost))}{share} "
        f"{'less' if selfish.cost >= 0 else 'more'} than with the recommended timeouts."
    )
    yield Paragraph(text if selfish.settled else f"{text} The nodes were still outbidding each other.")
