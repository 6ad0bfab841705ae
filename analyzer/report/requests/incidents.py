"""What happened to requests and when, and whether the service is safe."""

from collections.abc import Iterator
from datetime import datetime

from analyzer.report.common import phrases
from analyzer.report.common.blocks import Block, CourseChart, Heading, Paragraph, Table, Tone
from analyzer.report.requests.phrases import share, span
from analyzer.results.graph import CallGraph
from analyzer.results.pictures import Course
from analyzer.results.requests import Headroom, Incident, Requests
from analyzer.support.errors import quoted
from analyzer.support.units import plural, show_duration, show_length, show_percent

_MOST_NAMED = 3
_SAFE: dict[str, tuple[str, Tone]] = {
    "yes": ("Yes.", "trusted"),
    "no": ("No.", "unsupported"),
    "unsure": ("Not sure.", "caution"),
}
_CAUSES = {"more demand": "more demand", "slow server": "a slow server", "errors": "quick errors"}


def happened(requests: Requests, graph: CallGraph | None) -> str:
    """The sentences that open a report."""
    count = plural(requests.count, "request")
    whole = f"the requests, by a sample of {requests.count:,}," if requests.sample_rate else count
    were = "was" if requests.count == 1 else "were"
    opening = f"{share(requests.success)} of {whole} {were} answered{' end to end' * bool(graph)}."
    if not requests.incidents:
        return f"{opening} {_scatter(requests, graph)}"
    worst = max(requests.incidents, key=lambda incident: incident.unanswered)
    text = (
        f"{opening} {phrases.capitalised(_moment(worst, '%Y-%m-%d %H:%M:%S %Z'))}, {_kind(worst)} of "
        f"{show_length(worst.end - worst.start)} left {worst.unanswered:,} unanswered"
        f"{', and the log ends in it' * worst.ongoing}."
    )
    if worst.cause:
        text += f" Likely cause: {_cause(worst)}."
    if graph and (edge := dict(zip(requests.incidents, graph.incident_edges, strict=False)).get(worst)):
        text += f" It began on {quoted(edge, 80)}."
    if others := [incident for incident in requests.incidents if incident is not worst]:
        times = phrases.listing([_moment(incident, _time_format(requests)) for incident in others])
        text += f" {plural(len(others), 'other incident')} "
        text += f"began {times}." if len(others) <= _MOST_NAMED else "are listed below."
    return text


def _scatter(requests: Requests, graph: CallGraph | None) -> str:
    counts = ((requests.timeouts, "timed out"), (requests.failures, "failed"))
    trouble = phrases.listing([f"{count:,} {verb}" for count, verb in counts if count])
    attempts = f"Of {plural(requests.attempts, 'attempt')}{' on all edges' * bool(graph)},"
    if not requests.timeouts_shown:
        return f"{attempts} {trouble or 'none failed'}. This log cannot show timeouts."
    if not trouble:
        return "No attempt timed out or failed."
    return f"{attempts} {trouble}, but no one incident stands out."


def _moment(incident: Incident, form: str) -> str:
    if incident.clock is None:
        return f"{show_length(incident.start)} into the log"
    return f"at {datetime.fromisoformat(incident.clock):{form}}".strip()


def _time_format(requests: Requests) -> str:
    days = {(incident.clock or "")[:10] for incident in requests.incidents}
    return "%b %d %H:%M:%S" if len(days) > 1 else "%H:%M:%S"


def _kind(incident: Incident) -> str:
    return "a storm" if incident.storm else "an outage" if incident.outage else "an incident"


def _cause(incident: Incident) -> str:
    if incident.backend is not None:
        return f"the dead back end {quoted(incident.backend, 40)}"
    return _CAUSES.get(incident.cause or "", "unknown")


def safety_blocks(requests: Requests, graph: CallGraph | None) -> Iterator[Block]:
    word, tone = _SAFE[requests.safe]
    server, room = requests.server, ""
    if requests.headroom and server and server.workers is None:
        room = f"Its limit may lie anywhere above the {server.kept_up:.3g} answers a second that it kept up."
    elif requests.headroom:
        room = _room(requests.headroom)
    if graph and graph.storm_starts:
        room += f" {quoted(graph.storm_starts, 40)} would fall behind first."
    yield Heading("Are we safe?", tone)
    yield Paragraph(f"{word} {requests.safe_reason} {room}".strip())


def _room(headroom: Headroom) -> str:
    load, pause = headroom.load, headroom.pause
    if load and load.value <= 1:
        return f"To be clear of a storm, load would have to fall to {span(load, show_percent)} of today's."
    paused = f"a pause of {span(pause, show_duration) if pause else show_duration(headroom.most_pause)}"
    if load is None and pause is None:
        return f"Neither {headroom.most_load:g} times the load nor {paused} starts a storm."
    if load is None:
        return f"A retry storm starts after {paused}."
    start = f"A retry storm starts at {span(load, '{:.2f}'.format)} times today's load"
    return f"{start}, or after {paused}." if pause else f"{start}, but not after {paused}."


def incident_blocks(requests: Requests, course: Course | None, top: int) -> Iterator[Block]:
    incidents = requests.incidents
    if course is not None and course.unanswered.any():
        yield Heading("Unanswered requests, by when they were sent")
        yield CourseChart(course, [(incident.start, incident.end) for incident in incidents])
    if not incidents:
        return
    costliest = sorted(incidents, key=lambda incident: -incident.unanswered)[: top or None]
    rows = [
        [
            _moment(incident, _time_format(requests)).removeprefix("at ").removesuffix(" into the log"),
            _kind(incident).partition(" ")[2] + ", not over" * incident.ongoing,
            _cause(incident),
            show_length(incident.end - incident.start),
            f"{incident.unanswered:,} of {incident.requests:,}",
        ]
        for incident in sorted(costliest, key=lambda incident: incident.start)
    ]
    yield Heading("Incidents")
    yield Table(["Began", "Kind", "Likely cause", "Lasted", "Unanswered"], rows, texts=3)
    text = "In an outage most requests go unanswered. A storm is one that does not end by itself, because "
    text += "the server is busy with attempts whose callers have left."
    if len(rows) < len(incidents):
        text = f"These are the costliest {len(rows):,} of {len(incidents):,}; --top 0 shows all. {text}"
    yield Paragraph(text, "aside")
