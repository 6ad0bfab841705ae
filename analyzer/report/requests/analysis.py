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
from analyzer.report.requests.phrases import share, table_by_name
from analyzer.report.requests.system import system_blocks
from analyzer.results import end_to_end
from analyzer.results.analysis import Analysis
from analyzer.results.requests import NodeRequests, Requests
from analyzer.support.errors import quoted
from analyzer.support.units import plural, show_duration, show_length

_MOST_NAMED = 6
_NEXT_STEPS = (
    "ipa-analyzer tune FILE --deadline TIME searches further. TIME is how long your users will wait. It "
    "also tries a retry budget, hedging, cancellation and more workers.",
    "ipa-analyzer whatif FILE predicts the outcome of settings that you choose: see its --help.",
    "ipa-analyzer compare BEFORE AFTER says whether a change did what was predicted.",
)


def describe_analysis(analysis: Analysis, view: View) -> Iterator[Block]:
    assert analysis.requests is not None
    graph = analysis.graph
    pictures = analysis._pictures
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
    if advice := requests.advice:
        yield from request_advice.advice_blocks(
            requests,
            advice.settings,
            today=advice.today,
            predicted=advice.predicted,
            drills=advice.drills,
            options=advice.options,
            verdict=analysis.verdict,
            top=top,
        )
        return
    yield from request_advice.other_faults(requests, {})
    if analysis.verdict.level == "unsupported":
        yield Paragraph(f"There is no advice, since no model fits. {analysis.verdict.reasons[0]}")
    else:
        yield Paragraph("Leave out --no-replay to get advice.")


def _counts(requests: Requests, top: int) -> Iterator[Block]:
    def cells(part: NodeRequests) -> list[str]:
        counts = (f"{count:,}" for count in (part.timeouts, part.failures))
        return [f"{part.count:,}", share(part.success), *counts, *map(show_duration, (part.median, part.p99))]

    def table(noun: str, parts: Mapping[str, NodeRequests], with_total: bool) -> Iterator[Block]:
        def worst_first(name: str) -> tuple[int, int]:
            return -parts[name].timeouts - parts[name].failures, -parts[name].count

        headers = [noun, "Requests", "Answered", "Timed\nout", "Failed", "Median", "p99"]
        rows = {name: cells(parts[name]) for name in sorted(parts, key=worst_first)}
        footer = ["all", *cells(requests)] if with_total and len(parts) > 1 else None
        yield Heading(f"By {noun.lower()}")
        yield from table_by_name(headers, rows, top, footer)

    if requests.endpoints:
        yield from table("Endpoint", requests.endpoints, with_total=True)
    if len(requests.per_node) > 1 or not requests.endpoints:
        yield from table("Client", requests.per_node, with_total=len(requests.endpoints) < 2)
    yield Paragraph(" ".join(_about_counts(requests)), "aside")


def _about_counts(requests: Requests) -> Iterator[str]:
    yield (
        f"'Timed out' and 'Failed' count attempts, of which there were {requests.attempts:,}. The median and "
        "p99 cover whole requests with their retries, answered or not."
    )
    if requests.client_errors:
        yield f"Of the failures, {requests.client_errors:,} were client errors, such as 403 or 404."
    if requests.cancelled:
        cancelled = plural(requests.cancelled, "hedged attempt")
        yield f"{cancelled} lost the race to the other copy. Those are not failures."
    if requests.sample_rate:
        yield "The counts cover only the sample. The shares and times are estimates for all traffic."
    if requests.linked_by == "none":
        yield "The log has no request id or attempt number, so each row counts as a request."
    aside = [
        f"{quoted(name, 40)} (a {part.aside})" for name, part in requests.endpoints.items() if part.aside
    ]
    if aside and requests.ordinary:
        names = phrases.short_listing(aside, _MOST_NAMED)
        yield (
            f"Left out of the queue, the incidents and the advice: {names}. "
            f"Of the rest, {share(requests.ordinary.success)} were answered, with a p99 of "
            f"{show_duration(requests.ordinary.p99)}."
        )


def _latencies(analysis: Analysis, requests: Requests, view: View) -> Iterator[Block]:
    """Yield the chart of latency over time. A terminal gets it only if it has no chart of lost requests."""
    series = analysis._pictures.whole
    course = analysis._pictures.course
    if series is None or course is None or not series.has_round_trips:
        return
    if any(endpoint.aside in ("long poll", "stream") for endpoint in requests.endpoints.values()):
        return  # Those would be all that the chart shows.
    if view.page or not course.unanswered.any():
        known = [
            setting.timeout for setting in (requests.settings or {}).values()
        ] or analysis.parameters.timeout
        timeouts = {show_duration(timeout): ("timeout", timeout) for timeout in sorted(filter(None, known))}
        yield Heading("The slowest answer of each moment")
        yield RoundTripChart(series, list(timeouts.values()), {}, counts="attempts", clock=course.clock)
