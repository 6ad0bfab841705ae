"""The report of `analyze` for a log of requests. Its first screen is for someone on call."""

from collections.abc import Iterator, Mapping

from analyzer.report.common import phrases
from analyzer.report.common.blocks import (
    Block,
    Heading,
    Paragraph,
    RoundTripChart,
    Title,
    View,
    note_blocks,
    verdict_blocks,
)
from analyzer.report.common.frame import closing
from analyzer.report.requests import advice as request_advice
from analyzer.report.requests import graph as graphs
from analyzer.report.requests import incidents
from analyzer.report.requests import phrases as request_phrases
from analyzer.report.requests.phrases import by_name, noun_of, share
from analyzer.report.requests.system import system_blocks
from analyzer.results import end_to_end
from analyzer.results.analysis import Analysis
from analyzer.results.requests import NodeRequests, Requests
from analyzer.support.errors import quoted
from analyzer.support.units import plural, show_duration, show_length

_MOST_NAMED = 6
_NEXT_STEPS = (
    "ipa-analyzer tune FILE --deadline TIME searches further, for the time that your users will wait. It "
    "also tries a retry budget, hedging, cancellation and more workers.",
    "ipa-analyzer whatif FILE predicts settings of your own: see its --help.",
    "ipa-analyzer compare BEFORE AFTER says whether a change did what was predicted.",
)


def describe_analysis(analysis: Analysis, view: View) -> Iterator[Block]:
    assert analysis.requests is not None
    graph, pictures = analysis.graph, analysis._pictures
    requests = end_to_end.of_log(analysis.requests, graph)
    yield Title(
        analysis.file, f"{request_phrases.source_of(requests, graph)}, {show_length(analysis.duration)}"
    )
    yield Paragraph(incidents.happened(requests, graph), "answer")
    yield from incidents.safety_blocks(requests, graph)
    yield Heading("What should we set?")
    yield from _advice(analysis, requests, view.top)
    if graph:
        yield from graphs.tree_blocks(graph, view)
        yield from graphs.finding_blocks(graph, view.top)
    yield from incidents.incident_blocks(requests, pictures.course, view.top)
    yield from graphs.entry_blocks(graph, view.top) if graph else _counts(requests, view.top)
    if advice := requests.advice:
        yield from request_advice.drill_blocks(advice.settings, advice.drills)
    yield from request_phrases.sweep_chart(pictures.sweep, pictures.swept, analysis.parameters.timeout)
    if graph:
        yield from graphs.service_blocks(graph, view.top)
        yield from graphs.slope_blocks(graph, view.top)
    else:
        yield from system_blocks(analysis, requests, view.top)
        yield from _latencies(analysis, requests, view)
    yield from verdict_blocks(analysis.verdict, request_phrases.PASSED)
    yield from note_blocks(requests.blind_spots, "What this kind of log cannot show")
    yield from closing(analysis, view)
    if requests.advice:
        yield from note_blocks(_NEXT_STEPS, "Next")


def _advice(analysis: Analysis, requests: Requests, top: int) -> Iterator[Block]:
    yield from request_advice.first_things(requests, requests.advice.settings if requests.advice else {})
    if (advice := requests.advice) is None:
        why = "Leave out --no-replay to get advice."
        if analysis.verdict.level == "unsupported":
            why = f"There is no advice, since no model fits. {analysis.verdict.reasons[0]}"
        yield Paragraph(why)
        return
    settings, tool = advice.settings, requests.source_format
    yield from request_advice.settings_blocks(settings, noun_of(requests, settings), tool, top)
    promise = request_advice.promise(settings, advice.today, advice.predicted, advice.drills)
    storm, trust = request_advice.storm_chance(advice.predicted.storm), request_advice.trust(analysis.verdict)
    yield Paragraph(f"{promise} {storm} {trust}")
    yield from request_advice.beyond_timeouts(requests, advice.predicted, advice.options, advice.drills)
    yield from request_advice.deploying(settings, tool)


def _counts(requests: Requests, top: int) -> Iterator[Block]:
    def cells(own: NodeRequests) -> list[str]:
        counts = (f"{count:,}" for count in (own.timeouts, own.failures))
        return [f"{own.count:,}", share(own.success), *counts, *map(show_duration, (own.median, own.p99))]

    def table(noun: str, each: Mapping[str, NodeRequests], with_total: bool) -> Iterator[Block]:
        order = sorted(each, key=lambda name: (-each[name].timeouts - each[name].failures, -each[name].count))
        headers = [noun, "Requests", "Answered", "Timed\nout", "Failed", "Median", "p99"]
        footer = ["all", *cells(requests)] if with_total and len(each) > 1 else None
        yield Heading(f"By {noun.lower()}")
        yield from by_name(headers, {name: cells(each[name]) for name in order}, top, footer)

    if requests.endpoints:
        yield from table("Endpoint", requests.endpoints, with_total=True)
    if len(requests.per_node) > 1 or not requests.endpoints:
        yield from table("Client", requests.per_node, with_total=len(requests.endpoints) < 2)
    yield Paragraph(" ".join(_about_counts(requests)), "aside")


def _about_counts(requests: Requests) -> Iterator[str]:
    yield (
        f"Timed out and failed count attempts, of which there were {requests.attempts:,}. Median and p99 are "
        "of whole requests with their retries, answered or not."
    )
    if requests.client_errors:
        yield f"Of the failures, {requests.client_errors:,} were client errors, such as 403 or 404."
    if requests.cancelled:
        yield f"{plural(requests.cancelled, 'hedged attempt')} lost to a twin, which is no failure."
    if requests.sample_rate:
        yield "The counts are of the sample, and the shares and times of the whole traffic."
    if requests.linked_by == "none":
        yield "The log has no request id or attempt number, so each row counts as a request."
    aside = [f"{quoted(name, 40)} (a {own.aside})" for name, own in requests.endpoints.items() if own.aside]
    if aside and requests.ordinary:
        more = [f"{len(aside) - _MOST_NAMED:,} more"] * (len(aside) > _MOST_NAMED)
        names = phrases.listing(aside[:_MOST_NAMED] + more)
        yield (
            f"Left out of the queue, the incidents and the advice: {names}. "
            f"Of the rest, {share(requests.ordinary.success)} were answered, with a p99 of "
            f"{show_duration(requests.ordinary.p99)}."
        )


def _latencies(analysis: Analysis, requests: Requests, view: View) -> Iterator[Block]:
    """The terminal has room for one chart over time. A long poll would be all that this one shows."""
    series, course = analysis._pictures.whole, analysis._pictures.course
    held = any(own.aside in ("long poll", "stream") for own in requests.endpoints.values())
    if series is None or course is None or not series.has_round_trips or held:
        return
    if view.page or not course.unanswered.any():
        known = [own.timeout for own in (requests.settings or {}).values()] or analysis.parameters.timeout
        timeouts = {show_duration(timeout): ("timeout", timeout) for timeout in sorted(filter(None, known))}
        yield Heading("The slowest answer of each moment")
        yield RoundTripChart(series, list(timeouts.values()), {}, counts="attempts", clock=course.clock)
