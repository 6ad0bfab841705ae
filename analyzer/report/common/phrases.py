"""Phrases that several reports share."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from analyzer.results.base import Interval, Verdict
from analyzer.support.errors import quoted
from analyzer.support.plain import Numbers
from analyzer.support.units import plural, show_duration, show_percent, show_rate

MOST_NAMED = 4
"""Names in one sentence."""
_SAME_FACTOR = 0.01
"""Factors on timeouts that are this close read as one."""
_HOUR, _DAY = 3600, 86_400


def listing(items: Sequence[str], last: str = "and") -> str:
    """Return the items as in "a, b and c"."""
    return f" {last} ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def short_listing(items: Sequence[str], most: int = MOST_NAMED) -> str:
    """Return the first items as in "a, b and 3 more"."""
    return listing(items if len(items) <= most else [*items[:most], f"{len(items) - most:,} more"])


def changes(nodes: Sequence[str], before: Numbers, after: Numbers) -> str | None:
    """Return a phrase such as "set the timeout of 'a' to 48 ms", or None if no timeout changes."""
    moved = [(node, old, new) for node, old, new in zip(nodes, before, after, strict=True) if new != old]
    if not moved:
        return None
    if len(nodes) > 1 and len(moved) == len(nodes) and len(set(after)) == 1:
        return f"set every timeout to {show_duration(after[0])}"
    if len(moved) <= MOST_NAMED:
        named = [f"{quoted(node, 24)} to {show_duration(new)}" for node, _, new in moved]
        return f"set the timeout of {listing(named)}"
    ratios = [new / old for _, old, new in moved if old and new]
    which = "every timeout" if len(moved) == len(nodes) else plural(len(moved), "timeout")
    if len(ratios) == len(moved) and max(ratios) - min(ratios) < _SAME_FACTOR:
        return f"{'lengthen' if ratios[0] > 1 else 'shorten'} {which} by {show_percent(abs(ratios[0] - 1))}"
    return f"change {which} as the table shows"


def gain(change: Interval, goodput: float, interval: str = "95% interval") -> str:
    """Return a phrase such as "+5.2 kB/s, or +5.4% (95% interval +4.5% to +6.2%)"."""
    value = show_rate(change.value, sign=True)
    if goodput <= 0:
        return f"{value} ({interval} {show_rate(change.low, True)} to {show_rate(change.high, True)})"
    share, low, high = (
        show_percent(part / goodput, True) for part in (change.value, change.low, change.high)
    )
    return f"{value}, or {share}" + ("" if low == high else f" ({interval} {low} to {high})")


def confidence(verdict: Verdict, method: str = "model") -> str:
    """Return the sentence on the verdict that ends a report's opening."""
    if verdict.level == "trusted":
        return f"The trace passed every test of the {method}: the verdict is trusted."
    if verdict.level == "caution":
        return "Take this with caution, for the reasons under the verdict below."
    return "These numbers were forced: the verdict is unsupported, so do not act on them."


def time_of_day(clock: datetime, seconds: float, span: float) -> str:
    """Return the time that is `seconds` after `clock`, as exactly as an axis of that `span` needs."""
    form = "%H:%M:%S" if span < _HOUR else "%H:%M" if span < _DAY else "%b %d %H:%M"
    return f"{clock + timedelta(seconds=seconds + 0.5):{form}}"


def about(number: int, noun: str) -> str:
    return f"about {plural(number, noun)}" if number else f"no {noun}s"


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def count(value: float | None) -> str:
    return "-" if value is None else f"{value:,.0f}"


def signed(value: float) -> str:
    return f"{round(value):+,}" if round(value) else "0"
