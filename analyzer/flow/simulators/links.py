"""Draws a rate over time, from the `[capacity]` table of a scenario, or a node's `demand` or `capacity`."""

from pathlib import Path
from typing import Any

import numpy as np

from analyzer.flow.model.system import Capacity
from analyzer.support import documents, limits
from analyzer.support.errors import InputError, quoted
from analyzer.support.units import parse_duration

MAHIMAHI_BYTES = 1500
"""What may pass at each line of a link file."""
_MOST_DIGITS = 14
"""A millisecond with more digits would lose precision as a float."""


def draw_capacity(
    table: dict[str, Any], duration: float, rng: np.random.Generator, source: Path, place: str = "capacity"
) -> Capacity:
    """Return the rate that the table describes. `place` names the table in errors."""
    if table["kind"] == "steady":
        return Capacity(np.zeros(1), np.array([table["rate"]], np.float64))
    if table["kind"] == "scheduled":
        time = np.array([parse_duration(step[0]) for step in table["steps"]])
        if time[0] != 0 or (np.diff(time) <= 0).any():
            raise InputError(source, "the times must start at 0 and grow", f"{place}.steps")
        return Capacity(time, np.array([step[1] for step in table["steps"]], np.float64))
    key, default = ("hold", 1.0) if table["kind"] == "random" else ("window", 0.1)
    span = parse_duration(table.get(key, default))
    if duration >= span * limits.FLUID_EVENTS:
        cause = f"it would change more often than the limit of {limits.FLUID_EVENTS:,} times"
        raise InputError(source, cause, f"{place}.{key}")
    if table["kind"] == "random":
        count = rng.poisson(duration / span)
        time = np.r_[0.0, np.sort(rng.uniform(0, duration, count))]
        return Capacity(time, table["mean"] * _draw_factors(table, count + 1, rng, source, place))
    opportunities = _read_mahimahi(source.parent / table["file"])
    offset = table.get("offset", 0)
    skipped = rng.uniform(0, opportunities[-1]) if offset == "random" else parse_duration(offset)
    edges = np.arange(np.ceil(duration / span) + 1) * span
    loops, within = np.divmod(np.round(edges + skipped, 9), opportunities[-1])
    passed = loops * len(opportunities) + opportunities.searchsorted(within + 1e-9, "right")
    return Capacity(edges[:-1], np.diff(passed) * MAHIMAHI_BYTES / span * table.get("scale", 1.0))


def _draw_factors(
    table: dict[str, Any], count: int, rng: np.random.Generator, source: Path, place: str
) -> np.ndarray:
    """Return so many draws from the table's law, with a mean of 1."""
    law = table.get("law", "uniform")
    spread = table.get("spread", 0.3)
    if law == "lognormal":
        return rng.lognormal(-(spread**2) / 2, spread, count)
    if spread >= 1:
        raise InputError(source, f"it must be below 1 for the law '{law}'", f"{place}.spread")
    if law == "uniform":
        return rng.uniform(1 - spread, 1 + spread, count)
    if law == "pareto":  # Its least value is 1 - spread, and its tail index 1 / spread.
        return (1 - spread) * np.exp(spread * rng.standard_exponential(count))
    return (rng.random(count) >= spread) / (1 - spread)  # on_off: out for a share `spread` of the time.


def _read_mahimahi(path: Path) -> np.ndarray:
    """Return the seconds at which `MAHIMAHI_BYTES` may pass."""
    milliseconds: list[int] = []
    for number, line in enumerate(documents.read_text(path).splitlines(), 1):
        if not (word := line.strip()):
            continue
        is_whole = word.isascii() and word.isdigit() and len(word) <= _MOST_DIGITS
        if not is_whole or (milliseconds and int(word) < milliseconds[-1]):
            cause = f"{quoted(word)} is not a whole millisecond, at or after the one before"
            raise InputError(path, cause, f"line {number}")
        milliseconds.append(int(word))
    if not milliseconds or milliseconds[-1] == 0:
        raise InputError(path, "a link file must end later than millisecond 0")
    return np.array(milliseconds) / 1000
