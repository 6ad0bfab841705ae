"""What happened to requests and when, and whether the service is safe."""

from collections.abc import Iterator
from datetime import datetime

from analyzer.report.common import phrases
from analyzer.report.common.blocks import Block, Heading, Paragraph, RequestsChart, Table, Tone
from analyzer.report.requests.phrases import share, span, storm_noun
from analyzer.results.graph import CallGraph
from analyzer.results.pictures import RequestSeries
from analyzer.results.requests import Headroom, Incident, Requests
from analyzer.support.errors import quoted
from analyzer.support.units import plural, show_duration, show_frequency, show_length, show_percent

_MOST_NAMED = 3
_SAFE: dict[str, tuple[str, Tone]] = {
    "yes": ("Yes.", "trusted"),
    "no": ("No.", "unsupported"),
    "unsure": ("Not sure.", "caution"),
}
_CAUSES = {"more demand": "more demand", "slow server": "a slow server", "errors": "quick errors"}


def happened(requests: Requests, graph: CallGraph | None) -> str:
    """Return the sentences that open a report: how many requests were answered, and the worst incident."""
    count = plural(requests.count, "request")
    subject = f"the requests, by a sample of {requests.count:,}," if requests.sample_rate else count
    verb = "was" if requests.count == 1 else "were"
    opening = f"{share(requests.success)} of {subject} {verb} answered{' end to end' if graph else ''}."
    if not requests.incidents:
        return f"{opening} {_without_incidents(requests, graph)}"
    worst = max(requests.incidents, key=lambda incident: incident.unanswered)
    sentences = [
        opening,
        f"{phrases.capitalised(_moment(worst, '%Y-%m-%d %H:%M:%S %Z'))}, {_kind(worst)} of "
        f"{show_length(worst.end - worst.start)} left {worst.unanswered:,} unanswered"
        f"{', and the log ends in it' if worst.ongoing else ''}.",
    ]
    if worst.cause:
        sentences.append(f"Likely cause: {_cause(worst)}.")
    if graph and (edge := dict(zip(requests.incidents, graph.incident_edges, strict=False)).get(worst)):
        sentences.append(f"It began on {quoted(edge, 80)}.")
    others = [incident for incident in requests.incidents if incident is not worst]
    if len(others) > _MOST_NAMED:
        sentences.append(f"{plural(len(others), 'other incident')} are listed below.")
    elif others:
        times = phrases.listing([_moment(incident, _time_format(requests)) for incident in others])
        sentences.append(f"{plural(len(others), 'other incident')} began {times}.")
    return " ".join(sentences)


def _without_incidents(requests: Requests, graph: CallGraph | None) -> str:
    counts = ((requests.timeouts, "timed out"), (requests.failures, "failed"))
    losses = phrases.listing([f"{count:,} {verb}" for count, verb in counts if count])
    attempts = f"Of {plural(requests.attempts, 'attempt')}{' on all edges' if graph else ''},"
    if not requests.timeouts_shown:
        return f"{attempts} {losses or 'none failed'}. This log cannot show timeouts."
    if not losses:
        return "No attempt timed out or failed."
    return f"{attempts} {losses}, but no single incident stands out."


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
    server = requests.server
    room = ""
    if requests.headroom and server and server.workers is None:
        sustained = show_frequency(server.kept_up or 0.0, "answers")
        room = f"Its limit may lie anywhere above the {sustained} that it sustained."
    elif requests.headroom:
        room = _headroom_sentence(requests.headroom, storm_noun(requests.attempts > requests.count))
    if graph and graph.storm_starts:
        room += f" {quoted(graph.storm_starts, 40)} would fall behind first."
    yield Heading("Are we safe?", tone)
    yield Paragraph(f"{word} {requests.safe_reason} {room}".strip())


def _headroom_sentence(headroom: Headroom, storm: str) -> str:
    load, pause = headroom.load, headroom.pause
    if load and load.value <= 1:
        return f"To be clear of a storm, load would have to fall to {span(load, show_percent)} of today's."
    paused = (
        f"a server pause of {span(pause, show_duration) if pause else show_duration(headroom.most_pause)}"
    )
    if load is None and pause is None:
        return f"Neither {headroom.most_load:g} times the load nor {paused} starts a storm."
    if load is None:
        return f"A {storm} starts after {paused}."
    start = f"A {storm} starts at {span(load, '{:.2f}'.format)} times today's load"
    return f"{start}, or after {paused}." if pause else f"{start}, but not after {paused}."


def incident_blocks(requests: Requests, course: RequestSeries | None, top: int) -> Iterator[Block]:
    incidents = requests.incidents
    if course is not None and course.unanswered.any():
        yield Heading("Unanswered requests, by when they were sent")
        yield RequestsChart(course, [(incident.start, incident.end) for incident in incidents])
    if not incidents:
        return
    costliest = sorted(incidents, key=lambda incident: -incident.unanswered)[: top or None]
    rows = [
        [
            _moment(incident, _time_format(requests)).removeprefix("at ").removesuffix(" into the log"),
            _kind(incident).partition(" ")[2] + (", not over" if incident.ongoing else ""),
            _cause(incident),
            show_length(incident.end - incident.start),
            f"{incident.unanswered:,} of {incident.requests:,}",
        ]
        for incident in sorted(costliest, key=lambda incident: incident.start)
    ]
    yield Heading("Incidents")
    yield Table(["Began", "Kind", "Likely cause", "Lasted", "Unanswered"], rows, texts=3)
    text = (
        "In an outage, most requests go unanswered. A storm is an outage that does not end by itself, "
        "because the server stays busy with attempts whose callers have left."
    )
    if len(rows) < len(incidents):
        text = f"These are the costliest {len(rows):,} of {len(incidents):,}; --top 0 shows all. {text}"
    yield Paragraph(text, "aside")
