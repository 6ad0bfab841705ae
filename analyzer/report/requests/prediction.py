"""The reports of `whatif` and `tune` for a log of requests."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from analyzer.report.common import phrases
from analyzer.report.common.blocks import Block, Heading, Paragraph, Table, Title, note_blocks, verdict_blocks
from analyzer.report.requests import advice as request_advice
from analyzer.report.requests import graph as graphs
from analyzer.report.requests import incidents
from analyzer.report.requests import phrases as request_phrases
from analyzer.report.requests.phrases import bounds, by_name, change, noun_of, share, span
from analyzer.requests.calls.safety import danger
from analyzer.results import end_to_end
from analyzer.results.prediction import Tuning, WhatIf
from analyzer.results.requests import Requests, RequestsOutcome, RequestsSettings
from analyzer.support.errors import quoted
from analyzer.support.plain import Numbers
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
_MOST_NAMED = 4
_LIKELY = 0.5


def describe_prediction(result: WhatIf | Tuning, top: int) -> Iterator[Block]:
    before, after = map(end_to_end.of_outcome, (result.observed, result.predicted))
    assert result._log is not None
    assert before is not None
    log = end_to_end.of_log(result._log, result._graph)
    command = "tune" if isinstance(result, Tuning) else "whatif"
    yield Title(result.file, f"{command}, {request_phrases.source_of(log, result._graph)}")
    if after is None:
        wanted = "advice" if isinstance(result, Tuning) else "prediction"
        reason = result.verdict.reasons[0]
        yield Paragraph(f"{incidents.happened(log, result._graph)} There is no {wanted}. {reason}", "answer")
        yield from _safety(log, before, ())
    elif isinstance(result, Tuning):
        yield from _tuning(result, log, before, after, top)
    else:
        yield from _what_if(result, log, before, after, top)
    yield Heading("Outcome")
    yield _outcomes(result, before, after)
    if after:
        yield from _by_name(result, before, after, top)
    if isinstance(result, WhatIf) and result.sweep:
        yield from _sweep(result)
    yield from verdict_blocks(result.verdict, request_phrases.PASSED)
    yield from note_blocks([*_stops(result, log), *result.notes, *show_skipped(result.skipped)])


def _safety(log: Requests, before: RequestsOutcome, more: tuple[str, ...]) -> Iterator[Block]:
    """Only `analyze` looks for the headroom, without which nothing is called safe."""
    reason = danger(replace(log, storm=before.storm))
    today = (
        f"Not today. {reason}" if reason else "The log shows no danger today; analyze says how near one is."
    )
    if reason or more:
        yield Heading("Are we safe?", "unsupported" if reason else "plain")
        yield Paragraph(" ".join((today, *more)))


def _tuning(
    result: Tuning, log: Requests, before: RequestsOutcome, after: RequestsOutcome, top: int
) -> Iterator[Block]:
    advice, drills = result.advice or {}, result.drills
    storms = [request_advice.drill_name(one) for one in drills[1:] if one.advised_storm >= _LIKELY]
    likely = f"With the settings below, a retry storm is likely after {phrases.listing(storms, 'or')}."
    unlikely = "With the settings below, no drill makes a retry storm likely."
    yield Paragraph(incidents.happened(log, result._graph), "answer")
    yield from _safety(log, before, () if after.storm >= _LIKELY else (likely if storms else unlikely,))
    yield Heading("What should we set?")
    yield from request_advice.first_things(log, advice)
    yield from request_advice.settings_blocks(advice, noun_of(log, advice), log.source_format, top)
    promise, storm = (
        request_advice.promise(advice, before, after, drills),
        request_advice.storm_chance(after.storm),
    )
    yield Paragraph(f"{promise} {storm} {request_advice.trust(result.verdict)}")
    yield from request_advice.beyond_timeouts(log, after, result.options, drills)
    yield from request_advice.deploying(advice, log.source_format)
    yield from request_advice.drill_blocks(advice, drills)
    yield from request_advice.option_blocks(result.options, drills)


def _what_if(
    result: WhatIf, log: Requests, before: RequestsOutcome, after: RequestsOutcome, top: int
) -> Iterator[Block]:
    assert result.settings is not None
    changed = {name: pair for name, pair in result._changes.items() if request_advice.is_changed(*pair)}
    own = ["set what the table shows"] * bool(changed)
    own += ["change the timeouts that never fired as asked"] * result._moves_unknown
    steps = phrases.listing([*own, *_other_changes(result.settings)])
    effect = f"{span(after.success, share)} should be answered."
    effect = f"If you {steps}, {effect}" if steps else f"In a rerun with no change, {effect}"
    storm, trust = request_advice.storm_chance(after.storm), request_advice.trust(result.verdict)
    yield Paragraph(f"{incidents.happened(log, result._graph)} {effect} {storm} {trust}", "answer")
    yield from _safety(log, before, ())
    if changed:
        yield Heading("The change")
        yield from request_advice.changes_table(changed, noun_of(log, changed), log.source_format, top)


def _other_changes(settings: RequestsSettings) -> Iterator[str]:
    def times(values: Numbers) -> str:
        least, most = (show_duration(pick(one for one in values if one is not None)) for pick in (min, max))
        return least if least == most else f"{least} to {most}"

    if settings.retry_wait:
        yield f"wait {times(settings.retry_wait)} before a first retry"
    if settings.hedge:
        yield f"hedge after {times(settings.hedge)}"
    if settings.give_up:
        yield f"give a request up after {times(settings.give_up)}"
    if settings.retry_budget is not None:
        yield f"limit retries to {show_percent(settings.retry_budget)} of the requests"
    if settings.cancel is not None:
        yield f"{'stop' if settings.cancel else 'finish'} work whose caller has left"
    if settings.workers is not None:
        yield f"give each replica {plural(settings.workers, 'worker')}"
    if settings.load is not None:
        yield f"get {settings.load:g} times the load"


def _outcomes(result: WhatIf | Tuning, before: RequestsOutcome, after: RequestsOutcome | None) -> Table:
    rows = []
    for name, (label, show) in _ROWS.items():
        if (today := getattr(before, name)) is not None:
            label = label.replace("a request", "a call") if result._graph else label
            then = getattr(after, name, None)
            rows.append([label, show(today.value), *([show(then.value), bounds(then, show)] if then else [])])
    predicted = [f"{result.predicted.timeouts:,}", ""] if result.predicted else []
    rows.append(["Timeouts", f"{result.observed.timeouts:,}", *predicted])
    if after:
        rows.append(["Chance of a storm", "", show_percent(after.storm), ""])
    return Table(["", "In the log", *(["Predicted", "95% range"] if after else [])], rows)


def _by_name(
    result: WhatIf | Tuning, before: RequestsOutcome, after: RequestsOutcome, top: int
) -> Iterator[Block]:
    """Those whose share answered moves most come first."""
    if len(after.endpoints) > 1:
        pairs = {name: (before.endpoints[name], new) for name, new in after.endpoints.items()}
        rows = {
            name: [
                change(share(old.success.value), share(new.success.value)),
                bounds(new.success, share),
                change(show_duration(old.p99.value), show_duration(new.p99.value)),
            ]
            for name, (old, new) in sorted(
                pairs.items(), key=lambda item: -abs(item[1][1].success.value - item[1][0].success.value)
            )
        }
        noun = "Entry" if result._graph else "Endpoint"
        yield Heading(f"By {noun.lower()}")
        yield from by_name([noun, "Answered", "95% range", "p99"], rows, top)
    if result.observed.graph and result.predicted and result.predicted.graph:
        yield from graphs.outcome_blocks(result.observed.graph, result.predicted.graph, top)
    elif len(result.nodes) > 1:
        each = zip(result.nodes, before.success_per_node, after.success_per_node, strict=True)
        order = sorted(each, key=lambda own: -abs((own[2] or 0.0) - (own[1] or 0.0)))
        yield Heading("By client")
        yield from by_name(
            ["Client", "Answered"], {name: [change(share(old), share(new))] for name, old, new in order}, top
        )


def _sweep(result: WhatIf) -> Iterator[Block]:
    yield from request_phrases.sweep_chart(result.sweep or (), result._swept, result.current_timeout)
    rows = [
        [
            f"x{point.scale:.2f}",
            share(one.success.value),
            bounds(one.success, share),
            show_duration(one.p99.value),
            show_percent(one.storm),
        ]
        for point in result.sweep or ()
        if (one := end_to_end.of_outcome(point.predicted))
    ]
    yield Table(["Timeout", "Answered", "95% range", "p99", "Storm"], rows)


def _stops(result: WhatIf | Tuning, log: Requests) -> Iterator[str]:
    """A client's bound is that of its longest timeout."""
    stops = result.at_bound if isinstance(result, Tuning) else None
    for bound, text in _BOUNDS.items():
        if names := [node for node, stop in zip(result.nodes, stops or (), strict=False) if stop == bound]:
            few = phrases.listing([quoted(name, 24) for name in names[:_MOST_NAMED]])
            whose = few if len(names) <= _MOST_NAMED else plural(len(names), "client")
            subject = (
                "The longest timeout"
                if len(log.endpoints) > 1 or result._graph
                else f"The timeout of {whose}"
            )
            yield f"{subject} stopped at {text}."
