"""The advised settings of each endpoint, client or edge, and the evidence for them."""

from collections.abc import Iterator, Mapping, Sequence

from analyzer.common.tools import tool_of_log
from analyzer.deploy import setting_names
from analyzer.report.common import phrases
from analyzer.report.common.blocks import Block, Bullets, Heading, Paragraph, Table
from analyzer.report.common.phrases import MOST_NAMED
from analyzer.report.requests.phrases import (
    change,
    column_noun,
    duration_range,
    share,
    span,
    storm_noun,
    table_by_name,
)
from analyzer.requests.calls.safety import dead_endpoints, leaves_trouble
from analyzer.results.advice import Advised, Drill, Option, Setting
from analyzer.results.base import Verdict
from analyzer.results.requests import Requests, RequestsOutcome
from analyzer.support.errors import quoted
from analyzer.support.units import show_duration, show_frequency, show_percent

LIKELY = 0.5
"""The chance from which a storm is to be expected."""
_MOST_OPTIONS = 3
_NOTABLE = 0.01
"""A share of the requests that is worth a place on the first screen."""
_NOTICEABLE = 0.001
"""A share of the requests that shows in a figure with one decimal."""
_SMALL = 0.002
"""A gain that two such figures would barely tell apart."""


def advice_blocks(
    requests: Requests,
    advice: Mapping[str, Advised],
    *,
    today: RequestsOutcome,
    predicted: RequestsOutcome,
    drills: Sequence[Drill],
    options: Sequence[Option],
    verdict: Verdict,
    top: int,
) -> Iterator[Block]:
    """Yield the answer to "What should we set?", for `analyze` and for `tune`."""
    yield from other_faults(requests, advice)
    if _changed(advice):
        changes = {name: (entry.today, entry.advised) for name, entry in advice.items()}
        yield from changes_table(changes, requests, top)
    else:
        yield Paragraph("Keep today's settings. None that was tried does better, on the log and in drills.")
    yield Paragraph(f"{promise(advice, today, predicted, drills)} {storm_and_verdict(predicted, verdict)}")
    yield from _beyond_timeouts(requests, predicted, options, drills)
    yield from _table_notes(advice, requests.source_format)


def _cells(today: Setting, new: Setting, uncounted: int = 0) -> list[str]:
    """Return the cells for the timeout and the attempts, of which a tool may leave the first `uncounted`."""

    def timeout(setting: Setting) -> str:
        return "unknown" if setting.timeout is None else show_duration(setting.timeout)

    def attempts(setting: Setting) -> str:
        return f"{setting.attempts - uncounted}{'' if setting.attempts_known else '+'}"

    new_attempts = attempts(new if new.attempts_known else today)
    return [change(timeout(today), timeout(new)), change(attempts(today), new_attempts)]


def is_changed(today: Setting, new: Setting) -> bool:
    """Whether the change is large enough to show in a table."""
    return any("->" in cell for cell in _cells(today, new))


def _changed(advice: Mapping[str, Advised]) -> list[Advised]:
    return [entry for entry in advice.values() if is_changed(entry.today, entry.advised)]


def changes_table(
    changes: Mapping[str, tuple[Setting, Setting]], requests: Requests, top: int
) -> Iterator[Block]:
    """Yield today's and the new settings, changed ones first, under the names that the log's tool uses."""
    names = setting_names(requests.source_format)
    order = sorted(changes, key=lambda name: not is_changed(*changes[name]))
    rows = {name: _cells(*changes[name], names.uncounted) for name in order}
    yield from table_by_name([column_noun(requests, changes), names.timeout, names.count_name], rows, top)


def other_faults(requests: Requests, advice: Mapping[str, Advised]) -> Iterator[Block]:
    """Yield the faults that no timeout or retry can fix."""
    if dead := [quoted(name, 40) for name in requests.dead_backends[:MOST_NAMED]]:
        yield Paragraph(f"First repair {phrases.listing(dead)}, or take it out. No timeout makes it answer.")
    if silent := [quoted(name, 60) for name in dead_endpoints(requests)[:MOST_NAMED]]:
        yield Paragraph(
            f"First repair {phrases.listing(silent)}. No timeout or retry is known to help there."
        )
    server = requests.server
    # In a graph, one lost request is a failure on each edge that it comes back over.
    failures = min(requests.failures, (1 - (requests.success or 0.0)) * requests.count)
    has_error_incidents = requests.incidents and requests.failures > requests.timeouts
    sheds_load = server and (server.queue is not None or server.queue_timeout)
    if requests.client_errors > max(failures / 2, _NOTABLE * requests.count):
        yield Paragraph(
            "Most failures were client errors, such as 403 or 404. Fix the requests: retrying does not help."
        )
    elif server and server.rate_limit:
        yield Paragraph(
            f"Anything over {show_frequency(server.rate_limit, 'attempts')} is refused, as by a rate limit. "
            "Raise it, or spread the bursts out."
        )
    elif has_error_incidents and not (dead or sheds_load or _changed(advice)):
        yield Paragraph(
            "Most losses were errors, which no timeout here can fix. If they are a proxy's timeouts, such as "
            "504, analyse the proxy's log."
        )


def _beyond_timeouts(
    requests: Requests, predicted: RequestsOutcome, options: Sequence[Option], drills: Sequence[Drill]
) -> Iterator[Block]:
    """Yield what else would help, if the best timeouts and attempts still lose many requests."""
    if not leaves_trouble(requests, predicted):
        return
    drill_names = {drill.kind: drill_name(drill) for drill in drills}
    helpful = [
        f"{_option(option)}: {100 * option.gain:+.0f} points with {drill_names[option.drill]}."
        for option in options
        if option.gain >= _NOTABLE
    ]
    if helpful:
        yield Paragraph("Timeouts alone cannot save the rest. Each of these would help:")
        yield Bullets(helpful[:_MOST_OPTIONS])
    elif requests.timeouts > requests.failures and not dead_endpoints(requests):
        yield Paragraph(
            "Timeouts alone cannot save the rest, and no other option that was tried is sure to. That "
            "takes a quicker server, less load, or a longer deadline."
        )


def _deadlines(advice: Mapping[str, Advised]) -> str:
    deadlines = duration_range(entry.deadline for entry in advice.values())
    return f"their deadline ({deadlines})" if " to " in deadlines else deadlines


def promise(
    advice: Mapping[str, Advised], today: RequestsOutcome, predicted: RequestsOutcome, drills: Sequence[Drill]
) -> str:
    """Return sentences on what the advice gains. If that does not show on the log, they name a drill."""
    before = today.within_deadline or today.success
    after = predicted.within_deadline or predicted.success
    text = f"{span(after, share)} should be answered within {_deadlines(advice)}"
    if not _changed(advice):
        return f"In a rerun, {text}."
    text = f"Then {text}, against {share(before.value)} in the log."
    if not drills or after.value - before.value >= _NOTICEABLE:
        return text
    best = max(drills, key=lambda drill: drill.advised - drill.today)
    gain = best.advised - best.today
    if gain <= 0:
        return text
    if gain < _SMALL:
        return f"{text} The gain is small: at best {max(100 * gain, 0.01):.2f}% of the requests."
    return f"{text} It pays with {drill_name(best)}: {share(best.advised)} against {share(best.today)}."


def storm_and_verdict(predicted: RequestsOutcome, verdict: Verdict) -> str:
    """Return the two sentences that follow every prediction."""
    noun = storm_noun(has_retries=predicted.attempts_per_request.high > 1)
    if predicted.storm >= LIKELY:
        storm = f"Expect a {noun}: its chance is {show_percent(predicted.storm)}."
    elif predicted.storm:
        storm = f"The chance of a {noun} is {show_percent(predicted.storm)}."
    else:
        storm = "No replay had a storm."
    trust = {
        "trusted": "Verdict: trusted.",
        "caution": "Take this with caution: see the verdict below.",
        "unsupported": phrases.confidence(verdict),
    }[verdict.level]
    return f"{storm} {trust}"


def _table_notes(advice: Mapping[str, Advised], source_format: str | None) -> Iterator[Block]:
    """Yield how to read the table of settings, and how to deploy it."""
    changed = _changed(advice)
    notes = []
    if any(entry.today.timeout is None for entry in changed):
        notes.append("A timeout that never fired is unknown.")
    if any(not entry.today.attempts_known for entry in changed):
        notes.append("+ means that the real limit may be higher: no request used it up.")
    if any(entry.advised.attempts == 1 and entry.advised.retry_errors for entry in changed):
        notes.append("Do still retry a refused connection.")
    if changed and (tool := tool_of_log(source_format)):
        notes.append(f"tune --config {tool} prints the config.")
    if notes:
        yield Paragraph(" ".join(notes), "aside")


def drill_name(drill: Drill) -> str:
    return {
        "log": "the recorded traffic",
        "lost": f"{100 * drill.size:g}% of attempts lost",
        "load": f"{show_percent(drill.size - 1)} more load",
        "pause": f"a pause of {show_duration(drill.size)}",
        "dead": "a dead replica",
    }[drill.kind]


def drill_blocks(advice: Mapping[str, Advised], drills: Sequence[Drill]) -> Iterator[Block]:
    if not drills:
        return
    if _changed(advice):
        yield Heading("What would it buy?")
        headers = ["In time\ntoday", "In time\nadvised", "Storm\ntoday", "Storm\nadvised"]
        cells = [
            [
                share(drill.today),
                share(drill.advised),
                show_percent(drill.today_storm),
                show_percent(drill.advised_storm),
            ]
            for drill in drills
        ]
    else:
        yield Heading("How would today's settings cope with a fault?")
        headers = ["In time\ntoday", "Storm\ntoday"]
        cells = [[share(drill.today), show_percent(drill.today_storm)] for drill in drills]
    rows = [[phrases.capitalised(drill_name(drill)), *row] for drill, row in zip(drills, cells, strict=True)]
    yield Table(["Drill", *headers], rows)
    yield Paragraph(
        "A drill replays the recorded traffic many times, with one fault added. 'In time' is the share of "
        f"requests answered within {_deadlines(advice)}. 'Storm' is the chance of a lasting overload. Both "
        "are averages, so they differ from the single run that the log shows.",
        "aside",
    )


def option_blocks(options: Sequence[Option], drills: Sequence[Drill]) -> Iterator[Block]:
    if not options:
        return
    drill_names = {drill.kind: drill_name(drill) for drill in drills}
    rows = [[_option(option), drill_names[option.drill], f"{100 * option.gain:+.1f}"] for option in options]
    yield Heading("What would do better still?")
    yield Table(["On top of the advice", "Helps most with", "Points"], rows, texts=2)
    yield Paragraph(
        "A point is 1% more of the requests answered in time. Each option was tried on its own.", "aside"
    )


def _option(option: Option) -> str:
    if isinstance(option.value, dict):
        delays = [f"{quoted(name, 40)} after {show_duration(delay)}" for name, delay in option.value.items()]
        return f"Hedge {phrases.short_listing(delays)}"
    where = f" in {quoted(option.name, 40)}" if option.name else ""
    return {
        "budget": f"Limit retries to {show_percent(option.value)} of the requests",
        "retry": f"Allow one more attempt, with retries limited to {show_percent(option.value)}",
        "cancel": f"Stop work{where} once its caller has left",
        "workers": f"Give each replica{where} {option.value:g} workers",
    }[option.kind]
