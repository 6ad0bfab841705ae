"""The report of `compare`."""

from collections.abc import Callable, Iterator

from analyzer.report.common.blocks import Block, Heading, Paragraph, Table, Title, note_blocks, verdict_blocks
from analyzer.report.requests import phrases as request_phrases
from analyzer.report.requests.phrases import bounds, share, span, table_by_name
from analyzer.results.comparison import Comparison, Difference, NewSetting, Trend
from analyzer.support.units import plural, show_duration, show_skipped

_HEADINGS = {"client": "Clients", "endpoint": "Endpoints", "entry": "Entries", "edge": "Edges"}
_OTHERS = {"retry_wait": "retry wait", "deadline": "deadline", "hedge": "hedge"}
_SAME_LOAD = 0.02
"""A smaller change of load is not worth a mention."""


def describe_comparison(result: Comparison, top: int) -> Iterator[Block]:
    yield Title(result.after.file, f"compared with {result.before.file}")
    yield Paragraph(" ".join(_answer(result)), "answer")
    yield Heading("Outcome")
    yield _outcome(result)
    if changed := {name: new for name, new in result.settings.items() if new.changed}:
        yield Heading("Settings that changed")
        yield from _settings(changed, top)
    for kind, heading in _HEADINGS.items():
        rows = {name: row for name, row in result.differences.items() if row.kind == kind}
        if rows and len(result.differences) > 1:
            yield Heading(heading)
            yield from _differences(kind, rows, top)
    yield from verdict_blocks(result.verdict, request_phrases.PASSED, "Verdict on the prediction")
    skipped = [
        f"{side.file}: {text}"
        for side in (result.before, result.after)
        for text in show_skipped(side.skipped)
    ]
    yield from note_blocks([*result.notes, *skipped])


def _answer(result: Comparison) -> Iterator[str]:
    before, after, total = result.before, result.after, result.total
    yield (
        f"The share of requests answered went from {share(before.success)} to {share(after.success)}"
        f"{_judged(total.success)}, and p99 from {show_duration(before.p99)} to {show_duration(after.p99)}"
        f"{_judged(total.p99)}."
    )
    for ending, noun in (("timeouts", "Timeouts"), ("failures", "Errors")):
        if (trend := getattr(total, ending)) in ("better", "worse"):
            old, new = (share(getattr(side, ending) / side.attempts) for side in (before, after))
            yield f"{noun} {'rose' if trend == 'worse' else 'fell'} from {old} to {new} of the attempts."
    worse = sum(row.success == "worse" for row in result.differences.values())
    if worse and total.success != "worse":
        yield f"Fewer were answered for {worse:,} of the {len(result.differences):,} names below."
    changed = sum(setting.changed for setting in result.settings.values())
    load = "the same" if abs(result.load - 1) < _SAME_LOAD else f"{result.load:.2f} times as high"
    settings = "no setting"
    if changed:
        settings = f"{changed:,} of {plural(len(result.settings), 'timeout and retry setting')}"
    yield f"The load was {load}, and {settings} changed." if result.settings else f"The load was {load}."
    if total.predicted is None or after.success is None:
        yield "The earlier log cannot support a prediction, for the reasons under the verdict below."
        return
    yield f"The earlier log alone predicts that {span(total.predicted, share)} would be answered."
    yield result.came_true_reason


def _judged(trend: Trend | None) -> str:
    return {None: "", "noise": " (within noise)"}.get(trend, f" ({trend})")


def _outcome(result: Comparison) -> Table:
    predicted = result.predicted and (result.predicted.graph or result.predicted.requests)

    def row(label: str, field: str, show: Callable[..., str] = "{:,}".format) -> list[str]:
        cells = [label, *(show(getattr(side, field)) for side in (result.before, result.after))]
        if predicted:
            interval = getattr(predicted, field, None)
            cells += [show(interval.value), bounds(interval, show)] if interval else ["", ""]
        return cells

    rows = [
        row("Requests answered", "success", share),
        row("p99, of all requests", "p99", show_duration),
        row("Median", "median", show_duration),
        row("Requests", "count"),
        row("Requests a second", "rate", lambda rate: "-" if rate is None else f"{rate:,.1f}"),
        row("Attempts", "attempts"),
        row("Timeouts", "timeouts"),
        row("Errors", "failures"),
        row("Incidents", "incidents"),
    ]
    return Table(["", "Before", "After", *(["Predicted", "95% range"] if predicted else [])], rows)


def _settings(changed: dict[str, NewSetting], top: int) -> Iterator[Block]:
    headers = ["", "Timeout\nbefore", "Timeout\nafter", "Attempts\nbefore", "Attempts\nafter"]
    has_others = any(new.others for new in changed.values())
    rows = {}
    for name, new in changed.items():
        timeout = f"{'over ' if new.source == 'at least' else ''}{show_duration(new.timeout)}"
        rows[name] = [show_duration(new.old_timeout), timeout, str(new.old_attempts), str(new.attempts)]
        if has_others:
            others = (f"{_OTHERS[kind]} {show_duration(time)}" for kind, time in new.others.items())
            rows[name].append(", ".join(others))
    yield from table_by_name([*headers, "Also"] if has_others else headers, rows, top)


def _differences(kind: str, differences: dict[str, Difference], top: int) -> Iterator[Block]:
    def worst_first(name: str) -> tuple[bool, bool, float]:
        row = differences[name]
        shift = abs((row.after.success or 0) - (row.before.success or 0)) if row.before and row.after else 1
        return "worse" not in (row.success, row.p99), row.success == "noise", -shift

    def cells(name: str, field: str, show: Callable[[float | None], str]) -> list[str]:
        row = differences[name]
        return [
            *(show(getattr(side, field, None)) for side in (row.before, row.after)),
            getattr(row, field) or "",
        ]

    rows = {
        name: [*cells(name, "success", share), *cells(name, "p99", show_duration)]
        for name in sorted(differences, key=worst_first)
    }
    headers = [kind.capitalize(), "Answered\nbefore", "Answered\nafter", "", "p99\nbefore", "p99\nafter", ""]
    yield from table_by_name(headers, rows, top)
