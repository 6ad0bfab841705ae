"""What to set for each endpoint, client or edge, and what speaks for it."""

from collections.abc import Iterator, Mapping, Sequence

from analyzer.common.tools import own_tool
from analyzer.deploy import own_names
from analyzer.report.common import phrases
from analyzer.report.common.blocks import Block, Bullets, Heading, Paragraph, Table
from analyzer.report.requests.phrases import by_name, change, share, span
from analyzer.requests.calls.safety import dead_endpoints, leaves_trouble
from analyzer.results.advice import Advised, Drill, Option, Setting
from analyzer.results.base import Verdict
from analyzer.results.requests import Requests, RequestsOutcome
from analyzer.support.errors import quoted
from analyzer.support.units import show_duration, show_percent

_MOST_NAMED, _MOST_WAYS = 4, 3
_NOTABLE = 0.01
"""A share of the requests that is worth a place on the first screen."""
_NOTICEABLE = 0.001
"""A share of the requests that shows in a figure with one decimal."""
_SMALL = 0.002
"""A gain that two such figures would barely tell apart."""


def _cells(today: Setting, new: Setting, uncounted: int = 0) -> list[str]:
    """Its timeout and its attempts, of which a tool may leave the first `uncounted`."""
    timeouts = ("unknown" if one.timeout is None else show_duration(one.timeout) for one in (today, new))
    sides = today, new if new.attempts_known else today
    counts = (f"{one.attempts - uncounted}{'+' * (not one.attempts_known)}" for one in sides)
    return [change(*timeouts), change(*counts)]


def is_changed(today: Setting, new: Setting) -> bool:
    return any("->" in cell for cell in _cells(today, new))


def changes_table(
    changes: Mapping[str, tuple[Setting, Setting]], noun: str, source_format: str | None, top: int
) -> Iterator[Block]:
    """In the names of the log's own tool, if it has them. What changes comes first."""
    timeout, attempts, uncounted = own_names(source_format)
    order = sorted(changes, key=lambda name: not is_changed(*changes[name]))
    rows = {name: _cells(*changes[name], uncounted) for name in order}
    yield from by_name([noun, timeout, attempts], rows, top)


def settings_blocks(
    advice: Mapping[str, Advised], noun: str, source_format: str | None, top: int
) -> Iterator[Block]:
    if _changed(advice):
        changes = {name: (one.today, one.advised) for name, one in advice.items()}
        yield from changes_table(changes, noun, source_format, top)
    else:
        yield Paragraph("Keep today's settings. None that was tried does better, on the log and in drills.")


def first_things(requests: Requests, advice: Mapping[str, Advised]) -> Iterator[Block]:
    """What no setting mends."""
    sheds = requests.server and (requests.server.queue is not None or requests.server.queue_timeout)
    if dead := [quoted(name, 40) for name in requests.dead_backends[:_MOST_NAMED]]:
        yield Paragraph(f"First repair {phrases.listing(dead)}, or take it out. No timeout makes it answer.")
    if silent := [quoted(name, 60) for name in dead_endpoints(requests)[:_MOST_NAMED]]:
        yield Paragraph(
            f"First repair {phrases.listing(silent)}. No timeout or retry is known to help there."
        )
    # In a graph, one lost request is a failure on each edge that it comes back over.
    failures = min(requests.failures, (1 - (requests.success or 0.0)) * requests.count)
    if requests.client_errors > max(failures / 2, _NOTABLE * requests.count):
        yield Paragraph(
            "Most failures were client errors, such as 403 or 404. Mend the requests; no retry does."
        )
    elif requests.server and requests.server.rate_limit:
        yield Paragraph(
            f"Attempts beyond {requests.server.rate_limit:.3g} a second are refused, as by a rate limit. "
            "Raise it, or spread the bursts out."
        )
    elif (
        requests.incidents
        and requests.failures > requests.timeouts
        and not (dead or sheds or _changed(advice))
    ):
        yield Paragraph(
            "Most losses were errors, which no timeout here mends. If they are a proxy's timeouts, such as "
            "504, analyse the proxy's log."
        )


def beyond_timeouts(
    requests: Requests, predicted: RequestsOutcome, options: Sequence[Option], drills: Sequence[Drill]
) -> Iterator[Block]:
    """What would help, where the best timeouts and attempts still leave much trouble."""
    if not leaves_trouble(requests, predicted):
        return
    trials = {drill.kind: drill_name(drill) for drill in drills}
    ways = [
        f"{_option(option)}: {100 * option.gain:+.0f} points with {trials[option.drill]}."
        for option in options
        if option.gain >= _NOTABLE
    ]
    if ways:
        yield Paragraph("Timeouts alone cannot mend the rest. Each of these would help:")
        yield Bullets(ways[:_MOST_WAYS])
    elif requests.timeouts > requests.failures and not dead_endpoints(requests):
        yield Paragraph(
            "Timeouts alone cannot mend the rest, and no other option that was tried surely does. That "
            "takes a quicker server, less load, or a longer deadline."
        )


def _changed(advice: Mapping[str, Advised]) -> list[Advised]:
    return [one for one in advice.values() if is_changed(one.today, one.advised)]


def deadlines(advice: Mapping[str, Advised]) -> str:
    least, most = (show_duration(pick(one.deadline for one in advice.values())) for pick in (min, max))
    return least if least == most else f"their deadline ({least} to {most})"


def promise(
    advice: Mapping[str, Advised], today: RequestsOutcome, then: RequestsOutcome, drills: Sequence[Drill]
) -> str:
    """What the advice buys. Where the log has little trouble, that is in a drill."""
    before, after = (one.within_deadline or one.success for one in (today, then))
    text = f"{span(after, share)} should be answered within {deadlines(advice)}"
    if not _changed(advice):
        return f"In a rerun, {text}."
    text = f"Then {text}, against {share(before.value)} in the log."
    best = max(drills, key=lambda drill: drill.advised - drill.today, default=None)
    if not best or after.value - before.value >= _NOTICEABLE or (gain := best.advised - best.today) <= 0:
        return text
    if gain < _SMALL:
        return f"{text} The gain is small: at best {max(100 * gain, 0.01):.2f}% of the requests."
    return f"{text} It pays with {drill_name(best)}: {share(best.advised)} against {share(best.today)}."


def storm_chance(chance: float) -> str:
    if chance >= 0.5:
        return f"Expect a retry storm: its chance is {show_percent(chance)}."
    return f"The chance of a retry storm is {show_percent(chance)}." if chance else "No replay had a storm."


def trust(verdict: Verdict) -> str:
    return {
        "trusted": "Verdict: trusted.",
        "caution": "Take this with caution: see the verdict below.",
        "unsupported": phrases.confidence(verdict),
    }[verdict.level]


def deploying(advice: Mapping[str, Advised], source_format: str | None) -> Iterator[Block]:
    """What the table of settings leaves unsaid."""
    changed = _changed(advice)
    texts = []
    if any(not one.today.attempts_known or one.today.timeout is None for one in changed):
        texts.append("A timeout that never fired is unknown, and a count with + may be higher.")
    if any(one.advised.attempts == 1 and one.advised.retry_errors for one in changed):
        texts.append("Do still retry a refused connection.")
    if changed and (tool := own_tool(source_format)):
        texts.append(f"tune --config {tool} prints the config.")
    if texts:
        yield Paragraph(" ".join(texts), "aside")


def drill_name(drill: Drill) -> str:
    return {
        "log": "the log's own trouble",
        "lost": f"{100 * drill.size:g}% of attempts lost",
        "load": f"{show_percent(drill.size - 1)} more load",
        "pause": f"a pause of {show_duration(drill.size)}",
        "dead": "a dead replica",
    }[drill.kind]


def drill_blocks(advice: Mapping[str, Advised], drills: Sequence[Drill]) -> Iterator[Block]:
    if not drills:
        return
    changed = bool(_changed(advice))
    rows = [
        [
            phrases.capitalised(drill_name(drill)),
            *map(share, (drill.today, drill.advised)[: 1 + changed]),
            *map(show_percent, (drill.today_storm, drill.advised_storm)[: 1 + changed]),
        ]
        for drill in drills
    ]
    sides = ("today", "advised")[: 1 + changed]
    yield Heading("What would it buy?" if changed else "How do today's settings bear more trouble?")
    yield Table(["Drill", *(f"{what}\n{side}" for what in ("In time", "Storm") for side in sides)], rows)
    yield Paragraph(
        f"Each drill adds its trouble to the log's. In time is the share answered within "
        f"{deadlines(advice)}, "
        "and storm the chance of a retry storm. Both are means over replays, which differ from the one run "
        "in the log.",
        "aside",
    )


def option_blocks(options: Sequence[Option], drills: Sequence[Drill]) -> Iterator[Block]:
    if not options:
        return
    trials = {drill.kind: drill_name(drill) for drill in drills}
    rows = [[_option(option), trials[option.drill], f"{100 * option.gain:+.1f}"] for option in options]
    yield Heading("What would do better still?")
    yield Table(["On top of the advice", "Helps most with", "Points"], rows, texts=2)
    yield Paragraph("A point is 1% more of the requests answered in time. Each option stands alone.", "aside")


def _option(option: Option) -> str:
    where = f" in {quoted(option.name, 40)}" if option.name else ""
    if isinstance(option.value, dict):
        delays = [f"{quoted(name, 40)} after {show_duration(delay)}" for name, delay in option.value.items()]
        more = [f"{len(delays) - _MOST_NAMED:,} more (see --json)"] * (len(delays) > _MOST_NAMED)
        return f"Hedge {phrases.listing(delays[:_MOST_NAMED] + more)}"
    return {
        "budget": f"Limit retries to {show_percent(option.value)} of the requests",
        "retry": f"Allow one more attempt, with retries limited to {show_percent(option.value)}",
        "cancel": f"Stop work{where} once its caller has left",
        "workers": f"Give each replica{where} {option.value:g} workers",
    }[option.kind]
