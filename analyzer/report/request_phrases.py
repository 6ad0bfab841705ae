"""Phrases that the reports on requests share."""

from collections.abc import Callable, Iterator, Sequence

from analyzer.report import phrases
from analyzer.report.blocks import Block, Heading, Paragraph, SweepChart
from analyzer.results.base import Interval, Verdict
from analyzer.results.prediction import SweepPoint
from analyzer.support.errors import quoted
from analyzer.support.plain import Numbers
from analyzer.support.units import plural, show_duration

PASSED = "Replays at today's settings give back the log's timeouts, failures and latencies."
_MOST_NAMED = 4


def share(value: float | None) -> str:
    """Nearly all must not read as all."""
    if value is None:
        return "-"
    digits = 0 if value in (0, 1) else 1 if value < 0.9985 else 2
    return f"{100 * (value if value == 1 else min(value, 0.9999)):.{digits}f}%"


def bounds(interval: Interval, show: Callable[[float], str]) -> str:
    low, high = show(interval.low), show(interval.high)
    return "" if low == high else f"{low} to {high}"


def span(interval: Interval, show: Callable[[float], str]) -> str:
    return f"{show(interval.value)} ({bounds(interval, show)})".removesuffix(" ()")


def confidence(verdict: Verdict) -> str:
    return (
        "The log passed every test of the model: the verdict is trusted."
        if verdict.level == "trusted"
        else phrases.confidence(verdict)
    )


def deadlines(values: Numbers) -> str:
    least, most = (show_duration(pick(one or 0.0 for one in values)) for pick in (min, max))
    return least if least == most else f"their client's deadline ({least} to {most})"


def changes(
    nodes: Sequence[str],
    timeout: Numbers,
    new_timeout: Numbers,
    attempts: Sequence[int | None] | None,
    new_attempts: Sequence[int] | None,
) -> str | None:
    """As in "set the timeout of 'a' to 2 s, and allow 1 attempt". None if nothing changes."""
    parts = [phrases.changes(nodes, timeout, new_timeout)]
    if len(nodes) == 1 and parts[0]:
        parts = [f"set the timeout to {show_duration(new_timeout[0])}"]
    moved = [
        (node, new)
        for node, old, new in zip(nodes, attempts or (), new_attempts or (), strict=False)
        if new != old
    ]
    if moved and len(set(new_attempts or ())) == 1:
        parts.append("make no retries" if moved[0][1] == 1 else f"allow {plural(moved[0][1], 'attempt')}")
    elif moved:
        named = [f"{quoted(node, 24)} {plural(count, 'attempt')}" for node, count in moved]
        parts.append(
            f"allow {phrases.listing(named)}"
            if len(moved) <= _MOST_NAMED
            else f"change the attempts of {len(moved):,} clients"
        )
    return ", and ".join(filter(None, parts)) or None


def why(
    timeout: Numbers, new_timeout: Numbers, attempts: Sequence[int] | None, new_attempts: Sequence[int] | None
) -> str:
    ratios = [new / old for old, new in zip(timeout, new_timeout, strict=True) if old and new]
    more = sum(new_attempts or ()) - sum(attempts or ())
    if ratios and min(ratios) > 1:
        return "Most attempts that time out are only late, so waiting beats sending them again."
    if ratios and max(ratios) < 1:
        return (
            "Giving up sooner leaves time for another attempt, or frees the server of work that would be "
            "too late."
        )
    return (
        "Retries add load just when the server is behind."
        if more < 0
        else "A retry often gets through."
        if more > 0
        else ""
    )


def sweep_chart(points: Sequence[SweepPoint], swept: Numbers, today: Numbers) -> Iterator[Block]:
    """`swept` are the timeouts that the points' factors are on."""
    if len(points) < 2:
        return
    alike = len({show_duration(one) for one in swept}) == 1
    yield Heading("Requests answered, against the timeout")
    mark = "today" if any(today) else "longest answer"
    yield SweepChart(points, minimum=swept[0] if alike else None, of_success=True, mark=mark)
    yield Paragraph(
        "The band holds 95% of the replays. Where it spans the chart, a run may end either way.", "aside"
    )
