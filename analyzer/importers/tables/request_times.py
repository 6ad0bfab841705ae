"""Reads a request's start and latency from any two of its start, end and latency; and reads its timer."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from analyzer.importers.tables import stamps, units
from analyzer.importers.tables.categorical import categories_of
from analyzer.importers.tables.chunk import Chunk
from analyzer.importers.tables.daylight import undo_clock_change
from analyzer.importers.tables.numbers import Quantity, scaled
from analyzer.importers.tables.time_columns import (
    LONGEST_DURATION,
    MOST_NANOSECONDS,
    TimeColumn,
    median,
    read_durations,
    read_finite_timestamps,
    read_timestamps,
)
from analyzer.support.units import show_duration
from analyzer.trace.clocks import EARLIEST_DATE

# With no unit, a median of so many seconds or more is as likely to be in milliseconds.
_PLAUSIBLE_LATENCY = 1.0
_PLAUSIBLE_LATENCY_LIKE_STARTS = 10.0  # Where the starts have no unit either, so that the two agree.
_PLAUSIBLE_TIMER = 100.0
_READ_AS_SECONDS = "has no unit and is read as seconds"
_CANDIDATE_UNITS = ("ns", "us", "ms", "s")
_TIMEOUT_OVER_TIMER = (0.5, 10)
"""In the right unit, timed-out attempts last between these multiples of their timers."""
_ROUNDING = 0.002
"""Seconds by which times in whole milliseconds may be out of order."""
_CLEAR_RATIO = 5
"""A unit is ruled out if it leaves this many times more rows out of order than the best, and one more."""
_ROUNDING_STEPS = (100_000, 10_000, 1000, 100, 60, 10, 1)
"""Seconds to which a spreadsheet or a logger may have rounded timestamps."""
_NEVER_INTENDED_STEP = 1000
"""Times that count from the log's own start may be round by design, but not to this many seconds."""
_FEWEST_ROUNDED_ROWS = 20


def read_start_and_latency(chunk: Chunk, timed_out: pl.Series | None) -> tuple[pl.DataFrame, str]:
    """Return the columns `start` and `latency`, and the role of the column that says when attempts ended."""
    stamp_role = "start" if chunk.has("start") else "end"
    stamp = read_finite_timestamps(chunk, stamp_role)
    if stamp.values.is_not_null().any():
        chunk.decide("type of timestamps", stamp.values.dtype)
    has_latency_with_unit = chunk.has("latency") and chunk.layout.columns["latency"].unit
    if chunk.has("start") and chunk.has("end") and not has_latency_with_unit:
        end_role = "end"
        end = read_timestamps(chunk, "end")
        times, ends = undo_clock_change(chunk, stamp.values, end.values)
        latency = end._replace(values=_seconds_between(chunk, times, ends))
    else:
        end_role = "latency"
        [times] = undo_clock_change(chunk, stamp.values)
        latency = read_durations(chunk, "latency")
        if latency.unit_is_assumed and not stamp.unit_is_assumed:
            latency = _in_inferred_unit(chunk, latency, times if stamp_role == "start" else None, timed_out)
    seconds = latency.values
    if timed_out is not None:  # Logs write 0, -1 or infinity where no reply came.
        no_reply = (timed_out & ((seconds <= 0) | seconds.is_infinite())).fill_null(False)
        seconds = seconds.set(no_reply, None) if no_reply.any() else seconds
    cause = "is not finite, or makes the request last more than 30 years"
    hint = "; give its unit, as in --time-unit ns" if latency.unit_is_assumed else ""
    chunk.refuse(seconds.abs() > LONGEST_DURATION, end_role, cause + hint)
    if chunk.is_first:
        typical_latency = median(seconds.filter(seconds > 0))
        _check_units(chunk, stamp_role, stamp, end_role, latency._replace(values=seconds), typical_latency)
        _check_resolution(chunk, stamp_role, stamp.values, typical_latency)
    if chunk.layout.is_tool_log and chunk.metadata.get("time_step"):
        times = _later_by(times, _spread_within_second(chunk, times))
    if "shift" in chunk.cells:
        times = _later_by(times, chunk.cells["shift"].fill_null(0))
    if stamp_role == "end" or _vague_stamp_is_end(chunk, times, seconds):
        # Only an attempt that got no answer can be placed without its latency.
        lengths = seconds if timed_out is None else seconds.set(timed_out & seconds.is_null(), 0.0)
        times = _later_by(times, -lengths)
    return pl.DataFrame({"start": times, "latency": seconds}), end_role


def read_timers(chunk: Chunk, clients: pl.Series) -> pl.Series | None:
    """Return each attempt's timer in seconds, from the table or its metadata. None if neither has any."""
    nodes = chunk.metadata.get("nodes", {})
    if not nodes and not chunk.has("timeout"):
        return None
    by_client = pl.Series(
        [nodes.get(name, {}).get("timeout") for name in categories_of(clients)], dtype=pl.Float64
    )
    from_metadata = by_client.clip(None, LONGEST_DURATION).gather(clients.to_physical())
    if not chunk.has("timeout"):
        return from_metadata
    timers = read_durations(chunk, "timeout")
    has_no_timer = timers.values.is_in([0.0, float("inf")]).fill_null(False)
    seconds = timers.values.set(has_no_timer, None)
    chunk.refuse(~seconds.is_between(0, LONGEST_DURATION), "timeout", "is not a timer's length")
    if timers.unit_is_assumed:
        flags = " or ".join(chunk.column_flag("timeout", unit=unit) for unit in ("ms", "s"))
        if median(seconds) >= _PLAUSIBLE_TIMER:
            chunk.refuse(seconds.is_not_null(), "timeout", f"has no unit; give one, as in {flags}")
        chunk.warn(
            seconds.is_not_null(), "timeout", f"{_READ_AS_SECONDS}; give one, as in {flags}", counted=False
        )
    return seconds.fill_null(from_metadata)


def units_that_order_ends(
    starts: np.ndarray, lengths: np.ndarray, slack: float, among: Sequence[str]
) -> list[str]:
    """Return the units of `lengths` that bring the rows closest to the order of their ends, as in a log."""
    disorder = {
        unit: np.count_nonzero(np.diff(starts + lengths * units.TIME[unit]) < -slack) for unit in among
    }
    return [unit for unit in among if disorder[unit] <= _CLEAR_RATIO * min(disorder.values()) + 1]


def _vague_stamp_is_end(chunk: Chunk, times: pl.Series, latencies: pl.Series) -> bool:
    """Return whether a column such as `timestamp` holds ends and not starts, and warn of the choice."""
    if not chunk.layout.columns["start"].vague or chunk.has("end"):
        return False
    if chunk.is_first:
        has_ids = chunk.has("request_id") and not chunk.layout.columns["request_id"].vague
        rows = pl.DataFrame({"stamp": _as_seconds(times), "latency": latencies})
        rows = rows.with_columns(sequence=chunk.cells["request_id"] if has_ids else pl.lit(None, pl.String))
        if evidence := stamps.evidence_of_ends(rows, "the attempts of a request"):
            chunk.facts.stamps_are_ends = True
            text = f"ended, since {evidence}; if it is when it started, pass {chunk.column_flag('start')}"
        else:
            text = f"started; if it is when it ended, pass {chunk.column_flag('end', 'start')}"
        chunk.warn(times.is_not_null(), "start", f"is read as when the request {text}", counted=False)
    return chunk.facts.stamps_are_ends


def _in_inferred_unit(
    chunk: Chunk, latency: TimeColumn, starts: pl.Series | None, timed_out: pl.Series | None
) -> TimeColumn:
    """Return latencies with no unit in the one that the timers or the order of the rows show, if they do."""
    if chunk.is_first:
        fitting = _units_that_match_timers(chunk, latency.values, timed_out)
        reason = "timeouts last as long as their timers"
        if not fitting and starts is not None:
            seconds = _as_seconds(starts).to_numpy()
            fitting = units_that_order_ends(seconds, latency.values.to_numpy(), _ROUNDING, _CANDIDATE_UNITS)
            reason = "the rows are in the order of their ends"
        if len(fitting) == 1:
            chunk.facts.decisions["unit of latency"] = fitting[0]
            text = f"has no unit, and is read as {fitting[0]}, since only then {reason}"
            chunk.warn(latency.values > 0, "latency", text, counted=False)
    unit = chunk.facts.decisions.get("unit of latency")
    return TimeColumn(scaled(Quantity(latency.values), units.TIME[unit])) if unit else latency


def _units_that_match_timers(chunk: Chunk, latencies: pl.Series, timed_out: pl.Series | None) -> list[str]:
    if timed_out is None or not chunk.has("timeout"):
        return []
    if (timers := read_durations(chunk, "timeout")).unit_is_assumed:
        return []
    ratio = median((latencies / timers.values).filter(timed_out))
    least, most = _TIMEOUT_OVER_TIMER
    return [unit for unit in _CANDIDATE_UNITS if least < ratio * units.TIME[unit] < most]


def _spread_within_second(chunk: Chunk, times: pl.Series) -> pl.Series:
    """Return the fraction to add to each stamp in whole seconds, to space a second's lines evenly."""
    rows = pl.DataFrame({"time": times, "starts_line": chunk.cells["line"].diff().ne_missing(0)})
    starts_line = pl.col("starts_line")
    fractions = rows.select(
        (starts_line.cum_sum().over("time") - 0.5) / starts_line.sum().over("time")
    ).to_series()
    newest_first = (times.to_physical().diff() <= 0).all() and times[0] != times[-1]  # As log stores export.
    return 1 - fractions if newest_first else fractions


def _as_seconds(times: pl.Series) -> pl.Series:
    return times if times.dtype == pl.Float64 else times.to_physical() / 1e9


def _later_by(times: pl.Series, seconds: pl.Series) -> pl.Series:
    if times.dtype == pl.Float64:
        return times + seconds
    return (times.cast(pl.Int64) + (seconds * 1e9).round().cast(pl.Int64)).cast(times.dtype)


def _seconds_between(chunk: Chunk, starts: pl.Series, ends: pl.Series) -> pl.Series:
    if starts.dtype != ends.dtype:
        cause = "is not written as the start is: both must be numbers, or dates with a zone, or dates without"
        chunk.refuse(ends.is_not_null() & starts.is_not_null(), "end", cause)
        return pl.repeat(None, len(starts), dtype=pl.Float64, eager=True)
    if starts.dtype == pl.Float64:
        return ends - starts
    rough = ends.to_physical().cast(pl.Float64) - starts.to_physical().cast(pl.Float64)
    exact = (ends.to_physical() - starts.to_physical()).cast(pl.Float64)  # It overflows past 292 years.
    return scaled(Quantity(exact.zip_with(rough.abs() < MOST_NANOSECONDS, rough)), 1e-9)


def _check_units(
    chunk: Chunk,
    stamp_role: str,
    stamp: TimeColumn,
    end_role: str,
    latency: TimeColumn,
    typical_latency: float,
) -> None:
    """Warn of numbers that are taken as seconds for want of a unit. Refuse them if that is not plausible."""
    flag = "--time-unit ms (or ns, us, s)"
    warning = f"{_READ_AS_SECONDS}; to say which, pass {flag}"
    if latency.unit_is_assumed:
        if typical_latency >= (
            _PLAUSIBLE_LATENCY_LIKE_STARTS if stamp.unit_is_assumed else _PLAUSIBLE_LATENCY
        ):
            if (
                not stamp.unit_is_assumed and stamp.values.dtype == pl.Float64
            ):  # --time-unit would move it too.
                flag = f"{chunk.column_flag(end_role, unit='ms')} (or ns, us, s)"
            cause = f"has no unit, and as seconds a typical request lasts {show_duration(typical_latency)}"
            chunk.refuse(latency.values > 0, end_role, f"{cause}; pass {flag}")
        chunk.warn(latency.values > 0, end_role, warning, counted=False)
    elif stamp.unit_is_assumed:
        is_given = stamp.values.is_not_null()
        if (stamp.values == stamp.values.round()).all() and 0 < typical_latency < _PLAUSIBLE_LATENCY:
            chunk.refuse(
                is_given, stamp_role, f"has no unit, and whole seconds would be too coarse; pass {flag}"
            )
        chunk.warn(is_given, stamp_role, warning, counted=False)


def _check_resolution(chunk: Chunk, role: str, times: pl.Series, typical_latency: float) -> None:
    """Refuse timestamps that a spreadsheet has rounded, and warn of those in whole seconds."""
    ticks = times.to_physical()
    are_dates = ticks.dtype != pl.Float64
    second = 10**9 if are_dates else 1
    step = next((step for step in _ROUNDING_STEPS if (ticks % (step * second) == 0).all()), None)
    if step is None or ticks.n_unique() >= ticks.count():
        return
    cells = chunk.cells[role]
    is_tool_log = chunk.layout.is_tool_log
    is_scientific = cells.dtype == pl.String and cells.str.contains(r"^\d[.,]?\d*[eE]\+?\d+$").all()
    is_wall_clock = is_tool_log or are_dates or median(ticks) >= EARLIEST_DATE
    mostly_tied = ticks.count() >= _FEWEST_ROUNDED_ROWS and 2 * ticks.n_unique() < ticks.count()
    looks_rounded = mostly_tied and (is_wall_clock or step >= _NEVER_INTENDED_STEP)
    if step > 1 and (is_scientific or looks_rounded):
        cause = f"is rounded to {show_duration(step)}, as by a spreadsheet; use the original file"
        chunk.refuse_ambiguous(ticks.is_not_null(), role, cause)
    if is_tool_log or typical_latency < 1:
        chunk.metadata["time_step"] = 1.0
        text = "is in whole seconds, too coarse to show the order and spacing of these requests"
        text += ", so those of each second are spread evenly over it" if is_tool_log else ""
        chunk.warn(ticks.is_not_null(), role, text, counted=False)
