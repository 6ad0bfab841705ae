"""The reports of `whatif` and `tune` for a log of requests."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from analyzer.report.common import phrases
from analyzer.report.common.blocks import Block, Heading, Paragraph, Table, Title, note_blocks, verdict_blocks
from analyzer.report.requests import advice as request_advice
from analyzer.report.requests import graph as graphs
from analyzer.report.requests import incidents
from analyzer.report.requests import phrases as request_phrases
from analyzer.report.requests.advice import LIKELY
from analyzer.report.requests.phrases import bounds, change, duration_range, share, span, table_by_name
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
    "attempts_per_request": ("Attempts per request", lambda value: f"{value:.3f}"),
    "p99": ("p99, of all requests", show_duration),
}
_BOUNDS = {
    "lower": "the shortest that was allowed; --lower moves that",
    "upper": "the longest that was allowed, which is its deadline or --upper",
}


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
        yield from _outcomes_by_name(result, before, after, top)
    if isinstance(result, WhatIf) and result.sweep:
        yield from _sweep(result)
    yield from verdict_blocks(result.verdict, request_phrases.PASSED)
    yield from note_blocks([*_bound_notes(result, log), *result.notes, *show_skipped(result.skipped)])


def _safety(log: Requests, before: RequestsOutcome, more: tuple[str, ...]) -> Iterator[Block]:
    """Yield today's danger, and `more` sentences. Only `analyze` finds the headroom, and can say "yes"."""
    reason = danger(replace(log, storm=before.storm))
    today = (
        f"Not today. {reason}"
        if reason
        else "The log shows no danger today. Run analyze to see the headroom."
    )
    if reason or more:
        yield Heading("Are we safe?", "unsupported" if reason else "plain")
        yield Paragraph(" ".join((today, *more)))


def _tuning(
    result: Tuning, log: Requests, before: RequestsOutcome, after: RequestsOutcome, top: int
) -> Iterator[Block]:
    advice = result.advice or {}
    yield Paragraph(incidents.happened(log, result._graph), "answer")
    yield from _safety(log, before, () if after.storm >= LIKELY else (_stormy_drills(result),))
    yield Heading("What should we set?")
    yield from request_advice.advice_blocks(
        log,
        advice,
        today=before,
        predicted=after,
        drills=result.drills,
        options=result.options,
        verdict=result.verdict,
        top=top,
    )
    yield from request_advice.drill_blocks(advice, result.drills)
    yield from request_advice.option_blocks(result.options, result.drills)


def _stormy_drills(result: Tuning) -> str:
    """Return a sentence on the faults that would still start a storm, with the advice."""
    faults = [drill for drill in result.drills if drill.kind != "log"]
    if stormy := [request_advice.drill_name(drill) for drill in faults if drill.advised_storm >= LIKELY]:
        return f"With the settings below, a storm is likely after {phrases.listing(stormy, 'or')}."
    return "With the settings below, none of the faults that were tried makes a storm likely."


def _what_if(
    result: WhatIf, log: Requests, before: RequestsOutcome, after: RequestsOutcome, top: int
) -> Iterator[Block]:
    assert result.settings is not None
    changed = {name: pair for name, pair in result._changes.items() if request_advice.is_changed(*pair)}
    steps = []
    if changed:
        steps.append("make the change below")
    if result._moves_unknown:
        steps.append("change the timeouts that never fired as asked")
    steps += _other_changes(result.settings)
    condition = f"If you {phrases.listing(steps)}" if steps else "In a rerun with no change"
    sentences = (
        incidents.happened(log, result._graph),
        f"{condition}, {span(after.success, share)} should be answered.",
        request_advice.storm_and_verdict(after, result.verdict),
    )
    yield Paragraph(" ".join(sentences), "answer")
    yield from _safety(log, before, ())
    if changed:
        yield Heading("The change")
        yield from request_advice.changes_table(changed, log, top)


def _other_changes(settings: RequestsSettings) -> Iterator[str]:
    def times(values: Numbers) -> str:
        return duration_range(value for value in values if value is not None)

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
            label = label.replace("per request", "per call") if result._graph else label
            cells = [label, show(today.value)]
            if interval := getattr(after, name, None):
                cells += [show(interval.value), bounds(interval, show)]
            rows.append(cells)
    predicted = [f"{result.predicted.timeouts:,}", ""] if result.predicted else []
    rows.append(["Timeouts", f"{result.observed.timeouts:,}", *predicted])
    if after:
        rows.append(["Chance of a storm", "", show_percent(after.storm), ""])
    return Table(["", "In the log", *(["Predicted", "95% range"] if after else [])], rows)


def _outcomes_by_name(
    result: WhatIf | Tuning, before: RequestsOutcome, after: RequestsOutcome, top: int
) -> Iterator[Block]:
    if len(after.endpoints) > 1:
        yield from _by_endpoint("Entry" if result._graph else "Endpoint", before, after, top)
    if result.observed.graph and result.predicted and result.predicted.graph:
        yield from graphs.outcome_blocks(result.observed.graph, result.predicted.graph, top)
    elif len(result.nodes) > 1:
        yield from _by_client(result.nodes, before, after, top)


def _by_endpoint(noun: str, before: RequestsOutcome, after: RequestsOutcome, top: int) -> Iterator[Block]:
    def shift(name: str) -> float:
        return abs(after.endpoints[name].success.value - before.endpoints[name].success.value)

    rows = {}
    for name in sorted(after.endpoints, key=shift, reverse=True):
        old, new = before.endpoints[name], after.endpoints[name]
        rows[name] = [
            change(share(old.success.value), share(new.success.value)),
            bounds(new.success, share),
            change(show_duration(old.p99.value), show_duration(new.p99.value)),
        ]
    yield Heading(f"By {noun.lower()}")
    yield from table_by_name([noun, "Answered", "95% range", "p99"], rows, top)


def _by_client(
    names: tuple[str, ...], before: RequestsOutcome, after: RequestsOutcome, top: int
) -> Iterator[Block]:
    old, new = before.success_per_node, after.success_per_node
    order = sorted(range(len(names)), key=lambda node: -abs((new[node] or 0.0) - (old[node] or 0.0)))
    rows = {names[node]: [change(share(old[node]), share(new[node]))] for node in order}
    yield Heading("By client")
    yield from table_by_name(["Client", "Answered"], rows, top)


def _sweep(result: WhatIf) -> Iterator[Block]:
    yield from request_phrases.sweep_chart(result.sweep or (), result._swept, result.current_timeout)
    rows = [
        [
            f"x{point.scale:.2f}",
            share(outcome.success.value),
            bounds(outcome.success, share),
            show_duration(outcome.p99.value),
            show_percent(outcome.storm),
        ]
        for point in result.sweep or ()
        if (outcome := end_to_end.of_outcome(point.predicted))
    ]
    yield Table(["Timeout", "Answered", "95% range", "p99", "Storm"], rows)


def _bound_notes(result: WhatIf | Tuning, log: Requests) -> Iterator[str]:
    """Yield the bounds at which `tune` stopped. A client's bound is that of its longest timeout."""
    if not (isinstance(result, Tuning) and result.at_bound):
        return
    for bound, text in _BOUNDS.items():
        names = [node for node, stop in zip(result.nodes, result.at_bound, strict=True) if stop == bound]
        if not names:
            continue
        if len(log.endpoints) > 1 or result._graph:
            subject = "The longest timeout"
        elif len(names) > phrases.MOST_NAMED:
            subject = f"The timeout of {plural(len(names), 'client')}"
        else:
            subject = f"The timeout of {phrases.listing([quoted(name, 24) for name in names])}"
        yield f"{subject} stopped at {text}."
