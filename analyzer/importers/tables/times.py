"""Columns of moments and of durations, and the unit that their plain numbers are in."""

from typing import NamedTuple, cast

import polars as pl

from analyzer.importers.tables import scales
from analyzer.importers.tables.dates import looks_like_dates, read_dates
from analyzer.importers.tables.numbers import Quantity, present, read_quantity, refuse_wild, scaled
from analyzer.importers.tables.sheet import Sheet
from analyzer.trace.clocks import epoch_unit

_MOST_SECONDS = 1e11
"""Three thousand years: moments past this are not in seconds."""
_CLOCK = r"^(?:(\d+) days?,? )?(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)$"
_HOUR, _DAY = 3600, 86400


class Times(NamedTuple):
    values: pl.Series
    """Float64 seconds, or nanosecond timestamps for moments that are dates."""
    factor: float = 1.0
    """Seconds in one of the column's plain numbers."""
    assumed: bool = False
    """Nothing gave the unit, so the numbers were taken as seconds."""


def median(numbers: pl.Series) -> float:
    return cast(float | None, numbers.median()) or 0.0


def typical(numbers: pl.Series) -> float:
    """The median, of a sample if they are many."""
    return median(numbers.gather_every(len(numbers) // 2000 + 1)) or median(numbers)


def read_durations(sheet: Sheet, role: str) -> Times:
    """Infinity is left for the caller to judge."""
    if (seconds := _self_evident(sheet, role)) is not None:
        return Times(seconds)
    quantity = read_quantity(sheet, role)
    factor = _factor(sheet, role, quantity)
    return Times(scaled(quantity, factor or 1.0), factor or 1.0, assumed=factor is None)


def read_moments(sheet: Sheet, role: str) -> Times:
    """Infinity is left for the caller to judge."""
    cells = sheet.cells[role]
    if cells.dtype == pl.Datetime:
        return Times(cells)
    if cells.dtype == pl.String and looks_like_dates(present(cells.drop_nulls().head(1000))):
        return Times(read_dates(sheet, role, cells))
    if (seconds := _self_evident(sheet, role)) is not None:
        early, late = seconds < _HOUR, seconds.is_between(_DAY - _HOUR, _DAY)
        if cells.dtype == pl.String and early.any() and not seconds.is_between(_HOUR * 6, _HOUR * 18).any():
            sheet.refuse(late, role, "has no date, and the table crosses midnight")
        return Times(seconds)
    quantity = read_quantity(sheet, role)
    epoch = epoch_unit(typical(quantity.numbers))
    factor = scales.TIME[epoch] if epoch and sheet.layout.tool else _factor(sheet, role, quantity)
    seconds = scaled(quantity, factor or 1.0)
    if quantity.factors is not None:
        return Times(seconds, factor or 1.0)
    _check_magnitude(sheet, role, seconds, epoch, factor or 1.0)
    if epoch and epoch != "s" and scales.TIME[epoch] == factor:
        return Times(_timestamps(sheet, role, quantity.numbers, round(factor * 1e9)), factor)
    return Times(seconds, factor or 1.0, assumed=factor is None and not epoch)


def read_finite_moments(sheet: Sheet, role: str) -> Times:
    times = read_moments(sheet, role)
    if times.values.dtype == pl.Float64:
        refuse_wild(sheet, role, times.values)
    return times


def read_nanoseconds(sheet: Sheet, role: str) -> pl.Series:
    """Moments as integers since 1970. Dates with no zone are taken as UTC."""
    moments = read_moments(sheet, role).values
    if moments.dtype == pl.Float64:
        moments = _timestamps(sheet, role, moments, 10**9)
    return moments.dt.epoch("ns")


def _self_evident(sheet: Sheet, role: str) -> pl.Series | None:
    """Seconds from a column of Arrow durations, or of text such as 00:00:01.250."""
    cells = sheet.cells[role]
    if cells.dtype == pl.Duration:
        return scaled(Quantity(cells.dt.total_nanoseconds()), 1e-9)
    if cells.dtype != pl.String or not cells.drop_nulls().head(20).str.contains(_CLOCK).any():
        return None
    text = present(cells)
    parts = text.str.replace(r",(\d)", ".${1}").str.extract_groups(_CLOCK).struct.unnest()
    days, hours, minutes, seconds = parts.cast(pl.Float64, strict=False).get_columns()
    total = days.fill_null(0) * _DAY + hours * _HOUR + minutes * 60 + seconds
    unlike = total.is_null() & text.is_not_null()
    sheet.refuse(unlike, role, "is not hours:minutes:seconds, as the others are")
    return total


def _factor(sheet: Sheet, role: str, quantity: Quantity) -> float | None:
    """The worth of the numbers that have no unit beside them, if anything gives it."""
    if unit := sheet.layout.columns[role].unit or sheet.options.time_unit:
        return scales.TIME[unit.lower()]
    if quantity.factors is None:
        return None if quantity.numbers.is_not_null().any() else 1.0
    bare = quantity.factors.is_null() & (quantity.numbers > 0) & quantity.numbers.is_finite()
    sheet.refuse(bare, role, "has no unit, though others in its column do; give one with --time-unit")
    return 1.0


def _check_magnitude(sheet: Sheet, role: str, seconds: pl.Series, epoch: str | None, factor: float) -> None:
    columns, given = sheet.layout.columns, seconds.is_not_null()
    if _MOST_SECONDS < typical(seconds) < float("inf") and (epoch or factor == 1):
        unit = epoch or "ns"
        stated = columns[role].unit or sheet.options.time_unit
        flag = sheet.flag(role, unit=unit) if stated else f"--time-unit {unit}"
        like = f"; it looks like {epoch} since 1970" if epoch else ""
        sheet.refuse(seconds > _MOST_SECONDS, role, f"is too large a time{like}; give its unit, as in {flag}")
    # One --time-unit cannot be meant for both a latency in milliseconds and a start in seconds since 1970.
    shared = any(name in columns and not columns[name].unit for name in ("latency", "timeout"))
    if epoch and scales.TIME[epoch] != factor and shared and not columns[role].unit:
        cause = (
            f"looks like {epoch} since 1970, but --time-unit says {sheet.options.time_unit}; "
            f"give this column its own unit, as in {sheet.flag(role, unit=epoch)}"
        )
        sheet.refuse(given, role, cause)


def _timestamps(sheet: Sheet, role: str, numbers: pl.Series, nanoseconds: int) -> pl.Series:
    """Exact, where seconds since 1970 in a float would lose the last digits."""
    too_late = numbers.cast(pl.Float64).abs() * nanoseconds > 9e18
    sheet.refuse(too_late, role, "is not a time before the year 2255")
    whole = numbers.cast(pl.Int64)
    if numbers.dtype == pl.Int64:
        return (whole * nanoseconds).cast(pl.Datetime("ns", "UTC"))
    fraction = ((numbers - whole) * nanoseconds).round().cast(pl.Int64)
    return (whole * nanoseconds + fraction).cast(pl.Datetime("ns", "UTC"))
