"""A request's start, end and latency from any two of them, and its timer."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from analyzer.importers.tables import scales
from analyzer.importers.tables.daylight import undo_clock_change
from analyzer.importers.tables.numbers import Quantity, scaled
from analyzer.importers.tables.sheet import Sheet
from analyzer.importers.tables.times import Times, median, read_durations, read_finite_moments, read_moments
from analyzer.importers.tables.words import choices_of
from analyzer.support.units import show_duration
from analyzer.trace.clocks import EARLIEST_DATE

_LONGEST = 1e9
"""Seconds, or 30 years. Any date plus or minus this fits in 64 bits of nanoseconds."""
_PLAUSIBLE_ALONE = 1.0
"""Seconds. Typical latencies of this or more, with no unit, are as likely to be in milliseconds."""
_PLAUSIBLE_TOGETHER = 10.0
"""The same, where the starts have no unit either, so that at least the two agree."""
_PLAUSIBLE_TIMER = 100.0
"""The same for a timer."""
_STEPS, _FEW = (100_000, 10_000, 1000, 100, 60, 10, 1), 20
"""Seconds to which stamps may be rounded, and the rows that it takes to show that."""
_AS_SECONDS = "has no unit and is read as seconds"
_UNITS, _ROUNDING = ("ns", "us", "ms", "s"), 0.002
_CLEARLY, _STRAYS = 5, 1
"""A unit is ruled out if it leaves so many times more rows out of order than the best, plus so many."""


def read_spans(sheet: Sheet, timed_out: pl.Series | None) -> tuple[pl.DataFrame, str]:
    """`start` and `latency`, and the role of the column that says when attempts ended."""
    columns = sheet.layout.columns
    anchor = "start" if sheet.has("start") else "end"
    moments = read_finite_moments(sheet, anchor)
    if moments.values.is_not_null().any():
        sheet.settle("clock", moments.values.dtype)
    if anchor == "start" and sheet.has("end") and not (sheet.has("latency") and columns["latency"].unit):
        role, ends = "end", read_moments(sheet, "end")
        starts, stops = undo_clock_change(sheet, moments.values, ends.values)
        latency = ends._replace(values=_between(sheet, starts, stops))
    else:
        [starts] = undo_clock_change(sheet, moments.values)
        role, latency = "latency", read_durations(sheet, "latency")
        if latency.assumed and not moments.assumed:
            latency = _in_the_unit_shown(sheet, starts if anchor == "start" else None, latency, timed_out)
    seconds = latency.values
    if timed_out is not None:  # Logs write 0, -1 or infinity where no reply came.
        blank = (timed_out & ((seconds <= 0) | seconds.is_infinite())).fill_null(False)
        seconds = seconds.set(blank, None) if blank.any() else seconds
    cause = "is not finite, or makes the request last more than 30 years"
    step = "; give its unit, as in --time-unit ns" if latency.assumed else ""
    sheet.refuse(seconds.abs() > _LONGEST, role, cause + step)
    if sheet.first:
        _check_units(sheet, anchor, moments, role, latency._replace(values=seconds))
    if sheet.layout.tool and sheet.metadata.get("time_step"):
        starts = after(starts, _within_the_second(sheet, starts))
    if "shift" in sheet.cells.columns:
        starts = after(starts, sheet.cells["shift"].fill_null(0))
    if anchor == "start" and columns["start"].vague and not sheet.has("end"):
        flag = sheet.flag("end", "start")
        text = f"is read as when the request started; if it is when it ended, pass {flag}"
        sheet.warn(moments.values.is_not_null(), "start", text, counted=False)
    if anchor == "end":  # Only an attempt that got no answer can be placed without its length.
        lengths = seconds if timed_out is None else seconds.set(timed_out & seconds.is_null(), 0.0)
        starts = after(starts, -lengths)
    return pl.DataFrame({"start": starts, "latency": seconds}), role


def units_in_order(starts: np.ndarray, lengths: np.ndarray, slack: float, units: Sequence[str]) -> list[str]:
    """The units of `lengths` that bring the rows closest to the order of their ends, as in a log."""
    disorder = {}
    for unit in units:
        ends = starts + lengths * scales.TIME[unit]
        disorder[unit] = np.count_nonzero(np.diff(ends) < -slack)
    return [unit for unit in units if disorder[unit] <= _CLEARLY * min(disorder.values()) + _STRAYS]


def _in_the_unit_shown(
    sheet: Sheet, starts: pl.Series | None, latency: Times, timed_out: pl.Series | None
) -> Times:
    """Latencies with no unit, in the one that the timers or the order of the rows show, if they do."""
    if sheet.first:
        units, reason = list[str](), ""
        if (
            timed_out is not None
            and sheet.has("timeout")
            and not (timers := read_durations(sheet, "timeout")).assumed
        ):
            ratio = median((latency.values / timers.values).filter(timed_out))
            units = [unit for unit in _UNITS if 0.5 < ratio * scales.TIME[unit] < 10]
            reason = "timeouts last as long as their timers"
        if not units and starts is not None:
            seconds = starts.to_physical().to_numpy() / (1 if starts.dtype == pl.Float64 else 1e9)
            units = units_in_order(seconds, latency.values.to_numpy(), _ROUNDING, _UNITS)
            reason = "the rows are in the order of their ends"
        if len(units) == 1:
            sheet.settled["unit of latency"] = units[0]
            text = f"has no unit, and is read as {units[0]}, since only then {reason}"
            sheet.warn(latency.values > 0, "latency", text, counted=False)
    if not (unit := sheet.settled.get("unit of latency")):
        return latency
    return Times(scaled(Quantity(latency.values), scales.TIME[unit]))


def _within_the_second(sheet: Sheet, stamps: pl.Series) -> pl.Series:
    """A tool writes its lines in order, so those of one second are spread evenly over it."""
    new_line = sheet.cells["line"].diff().ne_missing(0)
    place, count = pl.col("new").cum_sum().over("stamp"), pl.col("new").sum().over("stamp")
    shares = pl.DataFrame({"stamp": stamps, "new": new_line}).select((place - 0.5) / count).to_series()
    # Log stores export the newest line first.
    newest_first = (stamps.to_physical().diff() <= 0).all() and stamps[0] != stamps[-1]
    return 1 - shares if newest_first else shares


def read_timers(sheet: Sheet, clients: pl.Series) -> pl.Series | None:
    """Seconds, from the table or else from its metadata; null where neither says."""
    nodes = sheet.metadata.get("nodes", {})
    if not nodes and not sheet.has("timeout"):
        return None
    by_client = [nodes.get(name, {}).get("timeout") for name in choices_of(clients)]
    stated = pl.Series(by_client, dtype=pl.Float64).clip(None, _LONGEST).gather(clients.to_physical())
    if not sheet.has("timeout"):
        return stated
    timers = read_durations(sheet, "timeout")
    seconds = timers.values.set(timers.values.is_in([0.0, float("inf")]).fill_null(False), None)  # No timer.
    sheet.refuse(~seconds.is_between(0, _LONGEST), "timeout", "is not a timer's length")
    if timers.assumed:
        flags = f"{sheet.flag('timeout', unit='ms')} or {sheet.flag('timeout', unit='s')}"
        if median(seconds) >= _PLAUSIBLE_TIMER:
            sheet.refuse(seconds.is_not_null(), "timeout", f"has no unit; give one, as in {flags}")
        text = f"{_AS_SECONDS}; give one, as in {flags}"
        sheet.warn(seconds.is_not_null(), "timeout", text, counted=False)
    return seconds.fill_null(stated)


def after(moments: pl.Series, seconds: pl.Series) -> pl.Series:
    if moments.dtype == pl.Float64:
        return moments + seconds
    return (moments.cast(pl.Int64) + (seconds * 1e9).round().cast(pl.Int64)).cast(moments.dtype)


def _between(sheet: Sheet, starts: pl.Series, ends: pl.Series) -> pl.Series:
    if starts.dtype != ends.dtype:
        cause = "is not written as the start is: both must be numbers, or dates with a zone, or dates without"
        sheet.refuse(ends.is_not_null() & starts.is_not_null(), "end", cause)
        return pl.repeat(None, len(starts), dtype=pl.Float64, eager=True)
    if starts.dtype == pl.Float64:
        return ends - starts
    rough = ends.to_physical().cast(pl.Float64) - starts.to_physical().cast(pl.Float64)
    exact = (ends.to_physical() - starts.to_physical()).cast(pl.Float64)  # It wraps past 292 years.
    return scaled(Quantity(exact.zip_with(rough.abs() < 9e18, rough)), 1e-9)


def _check_units(sheet: Sheet, anchor: str, moments: Times, role: str, latency: Times) -> None:
    """Numbers with no unit are seconds, with a warning, but only where that is plausible."""
    seconds, given = latency.values, latency.values > 0
    typical = median(seconds.filter(given))
    flag = "--time-unit ms (or ns, us, s)"
    if latency.assumed:
        if typical >= (_PLAUSIBLE_TOGETHER if moments.assumed else _PLAUSIBLE_ALONE):
            if not moments.assumed and moments.values.dtype == pl.Float64:
                flag = f"{sheet.flag(role, unit='ms')} (or ns, us, s)"
            cause = f"has no unit, and as seconds a typical request lasts {show_duration(typical)}"
            sheet.refuse(given, role, f"{cause}; pass {flag}")
        sheet.warn(given, role, f"{_AS_SECONDS}; to say which, pass {flag}", counted=False)
    elif moments.assumed:
        known = moments.values.is_not_null()
        if (moments.values == moments.values.round()).all() and 0 < typical < _PLAUSIBLE_ALONE:
            sheet.refuse(known, anchor, f"has no unit, and whole seconds would be too coarse; pass {flag}")
        sheet.warn(known, anchor, f"{_AS_SECONDS}; to say which, pass {flag}", counted=False)
    _check_step(sheet, anchor, moments.values, typical)


def _check_step(sheet: Sheet, role: str, moments: pl.Series, typical: float) -> None:
    """`typical` is a request's length."""
    ticks = moments.to_physical()
    second, given = 1 if ticks.dtype == pl.Float64 else 10**9, ticks.is_not_null()
    step = next((step for step in _STEPS if (ticks % (step * second) == 0).all()), None)
    if step is None or ticks.n_unique() >= ticks.count():
        return
    cells = sheet.cells[role]
    scientific = cells.dtype == pl.String and cells.str.contains(r"^\d[.,]?\d*[eE]\+?\d+$").all()
    # Numbers from the log's own start may be round by design.
    clock = sheet.layout.tool or second > 1 or median(ticks) >= EARLIEST_DATE or step >= _STEPS[2]
    if step > 1 and (scientific or (clock and 2 * ticks.n_unique() < ticks.count() >= _FEW)):
        cause = f"is rounded to {show_duration(step)}, as by a spreadsheet; use the original file"
        sheet.ask(given, role, cause)
    if sheet.layout.tool or typical < 1:
        sheet.metadata["time_step"] = 1.0
        text = "is in whole seconds, too coarse to show the order and spacing of these requests"
        text += ", so those of each second are spread evenly over it" if sheet.layout.tool else ""
        sheet.warn(given, role, text, counted=False)
