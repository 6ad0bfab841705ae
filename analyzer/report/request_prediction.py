"""The reports of `whatif` and `tune` for a log of requests."""

from collections.abc import Callable, Iterator

from analyzer.deploy import own_settings
from analyzer.report import phrases, request_phrases
from analyzer.report.blocks import Block, Heading, Paragraph, Table, Title, note_blocks, verdict_blocks
from analyzer.report.request_phrases import bounds, share, span
from analyzer.report.roster import Roster
from analyzer.results.prediction import Tuning, WhatIf
from analyzer.results.requests import RequestsOutcome, RequestsSettings
from analyzer.support.errors import quoted
from analyzer.support.units import plural, show_duration, show_percent, show_skipped

_ROWS: dict[str, tuple[str, Callable[[float], str]]] = {
    "success": ("Requests answered", share),
    "within_deadline": ("Answered in time", share),
    "attempts_per_request": ("Attempts a request", lambda value: f"{value:.3f}"),
    "p99": ("p99, of all requests", show_duration),
}
_BOUNDS = {
    "lower": "the shortest that was allowed; --lower moves that",
    "upper": "its deadline or --upper, which it may not pass",
}


def describe_prediction(result: WhatIf | Tuning, top: int) -> Iterator[Block]:
    before, settings = result.observed.requests, result.settings
    after = result.predicted.requests if result.predicted else None
    assert before is not None
    assert settings is not None
    roster = Roster(result.nodes, top, lambda node: 1 - (before.success_per_node[node] or 0.0))
    yield Title(
        result.file, f"{'tuning' if isinstance(result, Tuning) else 'what-if'}, by replay of the requests"
    )
    yield Paragraph(_answer(result, settings, before, after), "answer")
    yield Heading("Outcome")
    yield _outcomes(result, before, after)
    yield from roster.key()
    yield from _clients(result, settings, before, after, roster)
    if isinstance(result, Tuning) and (names := own_settings(result.config_tool)):
        yield Paragraph(names)
    if isinstance(result, WhatIf) and result.sweep:
        yield from request_phrases.sweep_chart(result.sweep, result._swept, result.current_timeout)
        rows = [
            [
                f"x{point.scale:.2f}",
                share(one.success.value),
                bounds(one.success, share),
                show_duration(one.p99.value),
                show_percent(one.storm),
            ]
            for point in result.sweep
            if (one := point.predicted.requests)
        ]
        yield Table(["Timeout", "Answered", "95% range", "p99", "Storm"], rows)
    yield from verdict_blocks(result.verdict, request_phrases.PASSED)
    yield from note_blocks([*_stops(result), *result.notes, *show_skipped(result.skipped)])


def _answer(
    result: WhatIf | Tuning,
    settings: RequestsSettings,
    before: RequestsOutcome,
    after: RequestsOutcome | None,
) -> str:
    tuning = isinstance(result, Tuning)
    today, then = ((one.within_deadline or one.success) if one else None for one in (before, after))
    assert today is not None
    in_time = f" within {request_phrases.deadlines(settings.deadline)}" if settings.deadline else ""
    happened = f"{share(today.value)} of the requests were answered{in_time}."
    if after is None or then is None:
        wanted = "recommendation" if tuning else "prediction"
        return f"{happened} The log cannot support a {wanted}, for the reasons under the verdict below."
    step = request_phrases.changes(
        result.nodes, result.current_timeout, result.timeout, settings.current_attempts, result.attempts
    )
    step = phrases.listing([one for one in (step, *_other_changes(settings)) if one])
    effect = f"{span(then, share)} should be answered{' in time' * bool(in_time)}"
    if after.storm >= 0.5:
        storm = (
            "Expect a retry storm, in which the server never catches up: its chance is "
            f"{show_percent(after.storm)}."
        )
    else:
        storm = (
            f"The chance of a retry storm is {show_percent(after.storm)}."
            if after.storm
            else "No replay ended in a retry storm."
        )
    if not step:
        change = f"{'Keep these settings: none was found that does better. ' * tuning}In a rerun, {effect}."
    elif tuning:
        why = request_phrases.why(
            result.current_timeout, result.timeout, settings.current_attempts, result.attempts
        )
        change = f"{phrases.capitalised(step)}. Then {effect}. {why}".strip()
    else:
        change = f"If you {step}, {effect}."
    return f"{happened} {change} {storm} {request_phrases.confidence(result.verdict)}"


def _other_changes(settings: RequestsSettings) -> Iterator[str]:
    if settings.retry_wait:
        waits = sorted({one for one in settings.retry_wait if one is not None})
        yield f"wait {phrases.listing([show_duration(one) for one in waits[:4]])} before a first retry"
    if settings.retry_budget is not None:
        yield f"limit retries to {show_percent(settings.retry_budget)} of the requests"
    if settings.load is not None:
        yield f"get {settings.load:g} times the load"


def _outcomes(result: WhatIf | Tuning, before: RequestsOutcome, after: RequestsOutcome | None) -> Table:
    rows = []
    for name, (label, show) in _ROWS.items():
        if (today := getattr(before, name)) is not None:
            then = getattr(after, name, None)
            rows.append([label, show(today.value), *([show(then.value), bounds(then, show)] if then else [])])
    rows.append(
        [
            "Timeouts",
            f"{result.observed.timeouts:,}",
            *([f"{result.predicted.timeouts:,}", ""] if result.predicted else []),
        ]
    )
    if after:
        rows.append(["Chance of a storm", "", show_percent(after.storm), ""])
    return Table(["", "Observed", *(["Predicted", "95% range"] if after else [])], rows)


def _clients(
    result: WhatIf | Tuning,
    settings: RequestsSettings,
    before: RequestsOutcome,
    after: RequestsOutcome | None,
    roster: Roster,
) -> Iterator[Block]:
    def part(
        timeout: float | None, attempts: tuple[int, ...] | None, outcome: RequestsOutcome, node: int
    ) -> list[str]:
        return [
            show_duration(timeout),
            str(attempts[node]) if attempts else "-",
            share(outcome.success_per_node[node]),
        ]

    def cells(node: int) -> list[str]:
        today = part(result.current_timeout[node], settings.current_attempts, before, node)
        return [*today, *(part(result.timeout[node], result.attempts, after, node) if after else [])]

    headers = ["Timeout", "Attempts", "Answered"]
    yield Heading("Clients")
    yield Table(
        ["Client", *headers, *(f"New\n{one.lower()}" for one in headers if after)], roster.rows(cells)
    )
    yield from roster.remark("with the fewest of their requests answered")


def _stops(result: WhatIf | Tuning) -> Iterator[str]:
    stops = result.at_bound if isinstance(result, Tuning) else None
    for bound, text in _BOUNDS.items():
        if names := [node for node, stop in zip(result.nodes, stops or (), strict=False) if stop == bound]:
            few = phrases.listing([quoted(name, 24) for name in names[:4]])
            yield (
                f"The timeout of {few if len(names) <= 4 else plural(len(names), 'client')} stopped at "
                f"{text}."
            )
