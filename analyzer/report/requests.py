"""The report of `analyze` for a log of requests."""

from collections.abc import Iterator

from analyzer.report import phrases, request_phrases
from analyzer.report.blocks import (
    Block,
    Heading,
    Paragraph,
    RoundTripChart,
    Table,
    Title,
    View,
    note_blocks,
    verdict_blocks,
)
from analyzer.report.events import describe_events
from analyzer.report.frame import closing
from analyzer.report.request_phrases import share, span
from analyzer.report.roster import Roster
from analyzer.results.analysis import Analysis
from analyzer.results.requests import Clients, Headroom, NodeRequests, Requests, RequestsAdvice, Server
from analyzer.support.units import plural, show_duration, show_percent

_LITTLE_ROOM, _SOME_ROOM = 1.25, 1.5
_STEP = 0.1
_NEXT_STEPS = (
    "ipa-analyzer tune FILE --deadline TIME searches further, for each client on its own.",
    "ipa-analyzer whatif FILE predicts settings of your own: --set, --attempts, --retry-wait, "
    "--retry-budget, --load.",
)


def describe_analysis(analysis: Analysis, view: View) -> Iterator[Block]:
    requests, pictures = analysis.requests, analysis._pictures
    assert requests is not None
    each = [requests.per_node[node] for node in analysis.nodes]
    roster = Roster(
        analysis.nodes, view.top, lambda node: (each[node].timeouts + each[node].failures, each[node].count)
    )
    source = f"{requests.source_format} log" if requests.source_format else "requests"
    yield Title(analysis.file, f"{source}, {plural(len(each), 'client')}, {show_duration(analysis.duration)}")
    yield Paragraph(_answer(analysis, requests), "answer")
    if requests.clients and requests.advice and requests.headroom:
        yield from _questions(analysis, requests.clients, requests.advice, requests.headroom)
    yield from request_phrases.sweep_chart(pictures.sweep, pictures.swept, analysis.parameters.timeout)
    yield from roster.key()
    yield from _counts(analysis, requests, each, roster)
    if requests.clients and requests.server:
        yield from _clients(analysis, requests.clients, roster)
        yield Heading("The server, as the clients see it")
        yield Paragraph(" ".join(_server(requests.server)))
    yield from _slopes(analysis, requests, roster)
    if pictures.whole is not None and pictures.whole.has_round_trips:
        yield Heading("The slowest answer of each moment, against the timeouts")
        yield RoundTripChart(pictures.whole, roster.known(analysis.parameters.timeout), {}, counts="attempts")
    yield from describe_events(analysis, roster, view.top)
    yield from verdict_blocks(
        analysis.verdict,
        request_phrases.PASSED if requests.advice else "Nothing in the log speaks against the model.",
    )
    yield from note_blocks(requests.blind_spots, "What this kind of log cannot show")
    yield from closing(analysis, view)
    if requests.advice:
        yield from note_blocks(_NEXT_STEPS, "Next")


def _answer(analysis: Analysis, requests: Requests) -> str:
    trouble = [
        f"{count:,} {verb}"
        for count, verb in ((requests.timeouts, "timed out"), (requests.failures, "failed"))
        if count
    ]
    quiet = "none timed out or failed" if requests.timeouts_shown else "none failed"
    happened = (
        f"{share(requests.success)} of {plural(requests.count, 'request')} were answered, half of all within "
        f"{show_duration(requests.median)}. Of {plural(requests.attempts, 'attempt')}, "
        f"{phrases.listing(trouble) or quiet}."
    )
    if not requests.timeouts_shown:
        happened += " This log cannot show timeouts."
    if requests.server is None:
        reason = analysis.verdict.reasons[0].split(". ")[0].removesuffix(".")
        return f"{happened} No change is recommended, since no model fits. {reason}."
    return f"{happened} {request_phrases.confidence(analysis.verdict)}"


def _questions(
    analysis: Analysis, clients: Clients, advice: RequestsAdvice, headroom: Headroom
) -> Iterator[Block]:
    limited = bool(analysis.requests and analysis.requests.server and analysis.requests.server.workers)
    yield Heading("Are we safe?")
    yield Paragraph(" ".join(_safety(advice.today.storm, headroom, limited)))
    yield Heading("What should we set?")
    deadlines = request_phrases.deadlines(advice.deadline)
    if advice.keep:
        yield Paragraph(
            f"Keep today's settings: none that was tried gets more requests answered within {deadlines}."
        )
        return
    before = [
        count if known else None
        for count, known in zip(clients.attempts, clients.attempts_known, strict=True)
    ]
    step = request_phrases.changes(
        analysis.nodes, analysis.parameters.timeout, advice.timeout, before, advice.attempts
    )
    why = request_phrases.why(analysis.parameters.timeout, advice.timeout, clients.attempts, advice.attempts)
    yield Paragraph(f"{phrases.capitalised(step or 'keep the settings')}. {why}".strip())
    yield Heading("What would it buy?")
    today, then = advice.today, advice.predicted
    assert today.within_deadline is not None
    assert then.within_deadline is not None
    yield Paragraph(
        f"{span(then.within_deadline, share)} of the requests answered within {deadlines}, against "
        f"{share(today.within_deadline.value)} today. 99% would end within {span(then.p99, show_duration)}, "
        f"against {show_duration(today.p99.value)}. The chance of a storm would be "
        f"{show_percent(then.storm)}. Each range holds 95% of the replays."
    )


def _safety(storm: float, headroom: Headroom, limited: bool) -> Iterator[str]:
    """`limited` says whether the log shows how much the server can do."""
    load, pause = headroom.load, headroom.pause
    meaning = (
        "In a storm the server is busy with attempts whose clients have given up, and most requests fail."
    )
    if load is not None and load.value <= 1:
        yield (
            f"No. A rerun of this demand ends in a retry storm with a chance of {show_percent(storm)}. "
            f"{meaning}"
        )
        yield f"The load would have to fall below {span(load, show_percent)} of today's."
        return
    if not limited:
        yield (
            "At this load, yes. The log never shows the server at its limit, so it cannot say how much more "
            "would start a retry storm. A log with more load would."
        )
        return
    if load is None and pause is None:
        yield (
            f"Yes, as far as this log shows. Neither {headroom.most_load:g} times the load nor a pause of "
            f"{show_duration(headroom.most_pause)} started a retry storm in the replays."
        )
        return
    room = load.value if load else headroom.most_load
    yield "Barely." if room < _LITTLE_ROOM else "For now." if room < _SOME_ROOM else "Yes."
    if load is None:
        yield f"Even {headroom.most_load:g} times the load started no retry storm."
    else:
        yield f"A retry storm would start at {span(load, lambda factor: f'{factor:.2f}')} times today's load."
    if pause is None:
        yield (
            f"The server recovers from a pause of {show_duration(headroom.most_pause)}, the longest that was "
            "tried."
        )
    else:
        yield (
            f"One pause of the server of {span(pause, show_duration)} would start "
            f"one{' too' * (load is not None)}."
        )
    if storm:
        yield f"A rerun of today's demand has a {show_percent(storm)} chance of it."
    yield meaning


def _counts(
    analysis: Analysis, requests: Requests, each: list[NodeRequests], roster: Roster
) -> Iterator[Block]:
    def cells(one: NodeRequests) -> list[str]:
        counts = (f"{count:,}" for count in (one.attempts, one.timeouts, one.failures))
        return [
            f"{one.count:,}",
            share(one.success),
            *counts,
            show_duration(one.median),
            show_duration(one.p99),
        ]

    yield Heading("What happened")
    headers = ["Client", "Requests", "Answered", "Attempts", "Timed\nout", "Failed", "Median", "p99"]
    yield Table(
        headers,
        roster.rows(lambda node: cells(each[node])),
        ["all", *cells(requests)] if len(each) > 1 else None,
    )
    yield from roster.remark("with the most timeouts and failures")
    text = (
        "Median and p99 run from a request's first start to its last end, answered or not. Of the answered "
        f"attempts alone, the median is {show_duration(requests.answered_median)}."
    )
    if requests.linked_by == "none":
        text += " The log has no request id or attempt number, so each row counts as a request."
    if requests.clients is None and (timers := roster.known(analysis.parameters.timeout)):
        text += f" Timeouts: {phrases.listing([f'{name} {show_duration(timer)}' for name, timer in timers])}."
    yield Paragraph(text, "aside")


def _clients(analysis: Analysis, clients: Clients, roster: Roster) -> Iterator[Block]:
    def cells(node: int) -> list[str]:
        wait, jitter, growth = (
            clients.retry_wait[node],
            clients.retry_jitter[node],
            clients.retry_growth[node],
        )
        users = clients.users[node]
        waits = (
            "-" if wait is None else "none" if wait < 0.005 else "up to " * bool(jitter) + show_duration(wait)
        )
        timeout = analysis.parameters.timeout[node]
        return [
            "unknown" if timeout is None else show_duration(timeout),
            f"{clients.attempts[node]}{'' if clients.attempts_known[node] else ' or more'}",
            waits + (f", then x{growth:.2g}" if growth and growth > 1 and wait else ""),
            "open"
            if users is None
            else f"{plural(users, 'user')}, {show_duration(clients.think[node])} apart",
        ]

    yield Heading("The clients' settings")
    yield Table(["Client", "Timeout", "Attempts", "Retry wait", "Demand"], roster.rows(cells))
    if any(clients.users):
        yield Paragraph("Each user waits for its answer, and pauses before its next request.", "aside")


def _server(server: Server) -> Iterator[str]:
    each = f" on {server.backends} back ends" if server.backends > 1 else ""
    if server.kind == "no_queue":
        yield f"Attempts{each} did not hold each other up."
    elif server.kind == "sliced":
        yield f"The attempts in flight share {plural(server.workers or 0, 'processor')}{each}."
    else:
        yield f"Attempts queue for {plural(server.workers or 0, 'worker')}{each}."
    yield (
        f"One needs {show_duration(server.service)} of work on "
        f"average{', timeouts left out' * (server.kind == 'no_queue')}."
    )
    if server.queue is not None:
        yield f"It holds {(server.workers or 0) + server.queue:,} at most, and rejects more."
    if server.drops_expired is not None:
        yield (
            "It skips those that timed out in its queue."
            if server.drops_expired
            else "It works on those whose client has given up."
        )
    if server.slow_again is not None:
        yield (
            "A slow request is slow again when retried."
            if server.slow_again > 0.5
            else "A slow attempt's retry is mostly quick."
        )
    if server.slow_spells:
        yield (
            f"It had {plural(server.slow_spells, 'slow spell')}, {show_duration(server.slow_seconds)} in all."
        )


def _slopes(analysis: Analysis, requests: Requests, roster: Roster) -> Iterator[Block]:
    ipa, timeouts = requests.ipa, analysis.parameters.timeout
    if ipa is None or not any(ipa.timeouts):
        return

    def cells(node: int) -> list[str]:
        timeout, slopes = (
            timeouts[node],
            (ipa.timeouts[node], ipa.attempts_per_request[node], ipa.success[node]),
        )
        if timeout is None or None in slopes:
            return ["-"] * 4
        late, attempts, success = ((slope or 0.0) * _STEP * timeout for slope in slopes)
        changes = (
            f"{round(count):+,}".replace("+0", "0")
            for count in (late, attempts * requests.count, success * requests.count)
        )
        return [f"{show_duration(_STEP * timeout)} longer", *changes]

    yield Heading("What a slightly longer timeout would do, for all clients")
    yield Table(["Client", "Timeout", "Timeouts", "Attempts", "Requests answered"], roster.rows(cells))
    yield Paragraph(
        "This is read from the log itself, by perturbation analysis (IPA). It holds for small changes, away "
        "from a storm.",
        "aside",
    )
