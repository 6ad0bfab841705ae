"""Quantities as people type and read them."""

import math
import re
from collections.abc import Mapping

from analyzer.support.errors import quoted

SECONDS_PER_UNIT = {
    "ns": 1e-9,
    "us": 1e-6,
    "µs": 1e-6,
    "μs": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "h": 3600.0,
}
_PLAINER_REASONS = {
    f"{event} rows with no earlier tx": f"{noun} something sent before the log or --from begins"
    for event, noun in (("ack", "answers to"), ("timeout", "timeouts of"), ("fail", "failures of"))
}
"""Reports reword these reasons for skipping rows, which the JSON gives in the trace format's terms."""
_DURATION = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-zµμ]*)\s*")
_LARGEST_SHARE = 1000
"""Past this, the digits of a percentage say nothing more."""
_TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6}
_LONG_DURATION = 1000.0
_BYTE_UNITS = {"TB": 1e12, "GB": 1e9, "MB": 1e6, "kB": 1e3, "B": 1.0}
_MINUTE, _HOUR = SECONDS_PER_UNIT["min"], SECONDS_PER_UNIT["h"]


def parse_duration(value: str | float) -> float:
    """Return the seconds in `60ms`, `1.5s`, `2min` or a bare number. Raise ValueError for anything else."""
    match = _DURATION.fullmatch(str(value).lower())
    if match and (unit := SECONDS_PER_UNIT.get(match[2] or "s")):
        # Division keeps 60ms equal to 0.06, where multiplication would be off by a bit.
        seconds = float(match[1]) * unit if unit >= 1 else float(match[1]) / round(1 / unit)
        if math.isfinite(seconds):
            return seconds
    raise ValueError(f"{quoted(value)} is not a duration of zero or more, such as 60ms, 1.5s or 2min")


def _with_unit(value: float | None, units: Mapping[str, float], base: str, sign: bool) -> str:
    """Return three digits of the value in the largest unit that fits, or "-" if there is no value."""
    if value is None or not math.isfinite(value):
        return "-"
    if value == 0:
        return f"0 {base}"
    rounded = abs(float(f"{value:.3g}"))
    unit = next((name for name, size in units.items() if rounded >= size), list(units)[-1])
    number = value / units[unit]
    needs_no_exponent = 999.5 <= abs(number) < 1e6  # Three digits would show 1,200 as 1.2e+03.
    return f"{number:{'+' if sign else ''}{',.0f' if needs_no_exponent else '.3g'}} {unit}"


def show_duration(seconds: float | None, sign: bool = False) -> str:
    """Return three digits of a duration, in minutes or hours where seconds would need a fourth."""
    if seconds is not None and _LONG_DURATION <= seconds < math.inf and not sign:
        return show_length(seconds)
    return _with_unit(seconds and round(seconds, 9), _TIME_UNITS, "s", sign)


def show_length(seconds: float) -> str:
    """Return the rough length of a log or an incident, which may last for hours."""
    if seconds < 10:
        return show_duration(round(seconds, 1) or seconds)
    if seconds < 2 * _MINUTE:
        return show_duration(round(seconds))
    if seconds < 2 * _HOUR:
        return f"{seconds / _MINUTE:.3g} min"
    return f"{seconds / _HOUR:,.1f} h".replace(".0 ", " ")


def show_frequency(per_second: float, noun: str) -> str:
    """Return a rate as in "2,280 answers a second", or if it is slow as in "28.9 answers an hour"."""
    periods = (("a second", 1.0), ("a minute", _MINUTE), ("an hour", _HOUR))
    period, seconds = next((pair for pair in periods if per_second * pair[1] >= 1), periods[-1])
    three_digits = float(f"{per_second * seconds:.3g}")
    return f"{three_digits:,.15g} {noun} {period}"


def show_bytes(size: float | None, sign: bool = False) -> str:
    return _with_unit(size, _BYTE_UNITS, "B", sign)


def show_rate(rate: float | None, sign: bool = False) -> str:
    text = show_bytes(rate, sign)
    return text if text == "-" else f"{text}/s"


def show_percent(share: float | None, sign: bool = False) -> str:
    """Return a share as a percentage with about two digits, as in 23%, 2.3% and 0.02%."""
    if share is None or not math.isfinite(share):
        return "-"
    if abs(share) >= _LARGEST_SHARE:
        return f"{'over +' if share > 0 else 'under -'}{100 * _LARGEST_SHARE:,}%"
    if share == 0 or abs(share) >= 0.0995:  # It rounds to 10% or more.
        decimals = 0
    elif abs(share) >= 0.00095:  # It rounds to 0.1% or more.
        decimals = 1
    else:
        decimals = 2
    return f"{100 * share:{'+' if sign and share else ''},.{decimals}f}%"


def show_skipped(skipped: Mapping[str, int]) -> list[str]:
    """Return a sentence for each reason for which rows were skipped."""
    return [f"Skipped {count:,}: {_PLAINER_REASONS.get(why, why)}." for why, count in skipped.items()]


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")
