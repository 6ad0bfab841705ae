"""Columns of timestamps and of durations, and the unit that their plain numbers are in."""

from typing import NamedTuple, cast

import polars as pl

from analyzer.importers.tables import units
from analyzer.importers.tables.chunk import Chunk
from analyzer.importers.tables.dates import looks_like_dates, read_dates
from analyzer.importers.tables.numbers import (
    Quantity,
    null_if_missing,
    read_quantity,
    refuse_too_large,
    scaled,
)
from analyzer.trace.clocks import epoch_unit

LONGEST_DURATION = 1e9
"""Seconds, or 30 years. Any date plus or minus this fits in 64 bits of nanoseconds."""
MOST_NANOSECONDS = 9e18
"""About the most that 64 bits hold."""
_LATEST_SECONDS = 1e11
"""Three thousand years. A timestamp past this is not in seconds."""
_MEDIAN_SAMPLE = 2000
_CLOCK_TIME = r"^(?:(\d+) days?,? )?(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)$"
_HOUR = 3600
_DAY = 24 * _HOUR


class TimeColumn(NamedTuple):
    values: pl.Series
    """Float64 seconds, which may be infinite. Dates are timestamps in nanoseconds."""
    unit_seconds: float = 1.0
    """The unit of the column's plain numbers."""
    unit_is_assumed: bool = False
    """Nothing gave the unit, so the numbers were taken as seconds."""


def median(numbers: pl.Series) -> float:
    """Return the median, or 0 if there are no numbers."""
    return cast(float | None, numbers.median()) or 0.0


def _sampled_median(numbers: pl.Series) -> float:
    return median(numbers.gather_every(len(numbers) // _MEDIAN_SAMPLE + 1)) or median(numbers)


def read_durations(chunk: Chunk, role: str) -> TimeColumn:
    if (seconds := _read_clock_times(chunk, role)) is not None:
        return TimeColumn(seconds)
    quantity = read_quantity(chunk, role)
    unit = _stated_unit(chunk, role, quantity)
    return TimeColumn(scaled(quantity, unit or 1.0), unit or 1.0, unit_is_assumed=unit is None)


def read_timestamps(chunk: Chunk, role: str) -> TimeColumn:
    cells = chunk.cells[role]
    if cells.dtype == pl.Datetime:
        return TimeColumn(cells)
    if cells.dtype == pl.String and looks_like_dates(null_if_missing(cells.drop_nulls().head(1000))):
        return TimeColumn(read_dates(chunk, role, cells))
    if (seconds := _read_clock_times(chunk, role)) is not None:
        has_daytime = seconds.is_between(6 * _HOUR, 18 * _HOUR).any()
        if cells.dtype == pl.String and (seconds < _HOUR).any() and not has_daytime:
            before_midnight = seconds.is_between(_DAY - _HOUR, _DAY)
            chunk.refuse(before_midnight, role, "has no date, and the table crosses midnight")
        return TimeColumn(seconds)
    quantity = read_quantity(chunk, role)
    since_1970 = epoch_unit(_sampled_median(quantity.numbers))
    stated = (
        units.TIME[since_1970]
        if since_1970 and chunk.layout.is_tool_log
        else _stated_unit(chunk, role, quantity)
    )
    unit = stated or 1.0
    seconds = scaled(quantity, unit)
    if quantity.cell_units is not None:
        return TimeColumn(seconds, unit)
    _check_magnitude(chunk, role, seconds, since_1970, unit)
    if since_1970 and since_1970 != "s" and units.TIME[since_1970] == unit:
        return TimeColumn(_as_dates(chunk, role, quantity.numbers, round(unit * 1e9)), unit)
    return TimeColumn(seconds, unit, unit_is_assumed=stated is None and not since_1970)


def read_finite_timestamps(chunk: Chunk, role: str) -> TimeColumn:
    timestamps = read_timestamps(chunk, role)
    if timestamps.values.dtype == pl.Float64:
        refuse_too_large(chunk, role, timestamps.values)
    return timestamps


def read_nanoseconds(chunk: Chunk, role: str) -> pl.Series:
    """Return timestamps as integers since 1970. Dates with no zone are taken as UTC."""
    timestamps = read_timestamps(chunk, role).values
    if timestamps.dtype == pl.Float64:
        timestamps = _as_dates(chunk, role, timestamps, 10**9)
    return timestamps.dt.epoch("ns")


def _read_clock_times(chunk: Chunk, role: str) -> pl.Series | None:
    """Return the seconds in Arrow's durations, or in text such as 00:00:01.250. None for any other column."""
    cells = chunk.cells[role]
    if cells.dtype == pl.Duration:
        return scaled(Quantity(cells.dt.total_nanoseconds()), 1e-9)
    if cells.dtype != pl.String or not cells.drop_nulls().head(20).str.contains(_CLOCK_TIME).any():
        return None
    text = null_if_missing(cells)
    parts = text.str.replace(r",(\d)", ".${1}").str.extract_groups(_CLOCK_TIME).struct.unnest()
    days, hours, minutes, seconds = parts.cast(pl.Float64, strict=False).get_columns()
    total = days.fill_null(0) * _DAY + hours * _HOUR + minutes * 60 + seconds
    chunk.refuse(
        total.is_null() & text.is_not_null(), role, "is not hours:minutes:seconds, as the others are"
    )
    return total


def _stated_unit(chunk: Chunk, role: str, quantity: Quantity) -> float | None:
    """Return the unit, in seconds, of cells that name none. None if they need one and nothing gives it."""
    if unit := chunk.layout.columns[role].unit or chunk.options.time_unit:
        return units.TIME[unit.lower()]
    if quantity.cell_units is None:
        return None if quantity.numbers.is_not_null().any() else 1.0
    lacks_unit = quantity.cell_units.is_null() & (quantity.numbers > 0) & quantity.numbers.is_finite()
    chunk.refuse(lacks_unit, role, "has no unit, though others in its column do; give one with --time-unit")
    return 1.0


def _check_magnitude(
    chunk: Chunk, role: str, seconds: pl.Series, since_1970: str | None, unit: float
) -> None:
    """Refuse timestamps whose size does not fit `unit`. `since_1970` is the unit that their size suggests."""
    columns = chunk.layout.columns
    if _LATEST_SECONDS < _sampled_median(seconds) < float("inf") and (since_1970 or unit == 1):
        likely = since_1970 or "ns"
        is_stated = columns[role].unit or chunk.options.time_unit
        flag = chunk.column_flag(role, unit=likely) if is_stated else f"--time-unit {likely}"
        hint = f"; it looks like {since_1970} since 1970" if since_1970 else ""
        chunk.refuse(
            seconds > _LATEST_SECONDS, role, f"is too large a time{hint}; give its unit, as in {flag}"
        )
    # One --time-unit cannot be meant for both a latency in milliseconds and a start in seconds since 1970.
    flag_is_shared = any(other in columns and not columns[other].unit for other in ("latency", "timeout"))
    if since_1970 and units.TIME[since_1970] != unit and flag_is_shared and not columns[role].unit:
        cause = (
            f"looks like {since_1970} since 1970, but --time-unit says {chunk.options.time_unit}; "
            f"give this column its own unit, as in {chunk.column_flag(role, unit=since_1970)}"
        )
        chunk.refuse(seconds.is_not_null(), role, cause)


def _as_dates(chunk: Chunk, role: str, numbers: pl.Series, unit_nanoseconds: int) -> pl.Series:
    """Return numbers since 1970 as exact timestamps, where seconds in a float would lose the last digits."""
    too_late = numbers.cast(pl.Float64).abs() * unit_nanoseconds > MOST_NANOSECONDS
    chunk.refuse(too_late, role, "is not a time before the year 2255")
    whole = numbers.cast(pl.Int64)
    nanoseconds = whole * unit_nanoseconds
    if numbers.dtype != pl.Int64:
        nanoseconds += ((numbers - whole) * unit_nanoseconds).round().cast(pl.Int64)
    return nanoseconds.cast(pl.Datetime("ns", "UTC"))
