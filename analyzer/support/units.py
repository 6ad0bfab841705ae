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
_PLAINER = {
    f"{event} rows with no earlier tx": f"{noun} something sent before the log or --from begins"
    for event, noun in (("ack", "answers to"), ("timeout", "timeouts of"), ("fail", "failures of"))
}
"""Reasons for skipping rows, which the JSON gives in the trace format's terms."""
_DURATION = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-zµμ]*)\s*")
_LARGEST_SHARE = 1000
"""Past this, the digits of a percentage say nothing more."""


def parse_duration(value: str | float) -> float:
    """Seconds from `60ms`, `1.5s`, `2min`, or a bare number of seconds."""
    match = _DURATION.fullmatch(str(value).lower())
    if match and (match[2] or "s") in SECONDS_PER_UNIT:
        unit = SECONDS_PER_UNIT[match[2] or "s"]
        # Division keeps 60ms equal to 0.06, where multiplication would be off by a bit.
        seconds = float(match[1]) * unit if unit >= 1 else float(match[1]) / round(1 / unit)
        if math.isfinite(seconds):
            return seconds
    raise ValueError(f"{quoted(value)} is not a duration of zero or more, such as 60ms, 1.5s or 2min")


def _scaled(value: float | None, scales: tuple[tuple[float, str], ...], sign: bool = False) -> str:
    if value is None or not math.isfinite(value):
        return "-"
    rounded = abs(float(f"{value:.3g}"))
    factor, unit = next((scale for scale in scales if rounded >= scale[0]), scales[-1])
    if value == 0:
        return f"0 {next(name for size, name in scales if size == 1)}"
    number = value / factor
    style = ",.0f" if 999.5 <= abs(number) < 1e6 else ".3g"
    return f"{number:{'+' if sign else ''}{style}} {unit}"


def show_duration(seconds: float | None, sign: bool = False) -> str:
    seconds = seconds and round(seconds, 9)
    return _scaled(seconds, ((1.0, "s"), (1e-3, "ms"), (1e-6, "us")), sign)


def show_length(seconds: float) -> str:
    """Of a log or an incident, which may last for hours."""
    if seconds < 120:
        return show_duration(round(seconds) if seconds >= 10 else round(seconds, 1) or seconds)
    return f"{seconds / 60:.3g} min" if seconds < 7200 else f"{seconds / 3600:,.1f} h".replace(".0 ", " ")


def show_bytes(size: float | None, sign: bool = False) -> str:
    return _scaled(size, ((1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB"), (1.0, "B")), sign)


def show_rate(rate: float | None, sign: bool = False) -> str:
    text = show_bytes(rate, sign)
    return text if text == "-" else f"{text}/s"


def show_percent(share: float | None, sign: bool = False) -> str:
    if share is None or not math.isfinite(share):
        return "-"
    if abs(share) >= _LARGEST_SHARE:
        return f"{'over +' if share > 0 else 'under -'}{100 * _LARGEST_SHARE:,}%"
    digits = 0 if abs(share) >= 0.0995 or share == 0 else 1 if abs(share) >= 0.00095 else 2
    return f"{100 * share:{'+' if sign and share else ''},.{digits}f}%"


def show_skipped(skipped: Mapping[str, int]) -> list[str]:
    return [f"Skipped {count:,}: {_PLAINER.get(why, why)}." for why, count in skipped.items()]


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")
