"""Parses a chunk of event rows into the columns of the trace format."""

import math

import polars as pl

from analyzer.importers.tables import units
from analyzer.importers.tables.categorical import is_any_of, read_keywords, read_names
from analyzer.importers.tables.chunk import Chunk
from analyzer.importers.tables.daylight import undo_clock_change
from analyzer.importers.tables.numbers import read_amount, read_integers, read_quantity, scaled
from analyzer.importers.tables.time_columns import median, read_finite_timestamps
from analyzer.trace.columns import CAUSES, EVENTS

_COMPARED_TIMERS = 1000
_EVENT_SPELLINGS = {name: name for name in EVENTS} | {"time_out": "timeout", "timed_out": "timeout"}
_CAUSE_SPELLINGS = {name: name for name in (*CAUSES, "")}


def read_events(chunk: Chunk) -> pl.DataFrame:
    """Return the rows that have a time, each with its `line`."""
    timestamps = read_finite_timestamps(chunk, "time")
    [times] = undo_clock_change(chunk, timestamps.values)
    chunk.drop(times.is_null(), "time", "rows with no time")
    event = read_keywords(chunk, "event", _EVENT_SPELLINGS, f"is none of {', '.join(EVENTS)}")
    needs_node = ~is_any_of(event, "capacity", "end")
    node = read_names(chunk, "node", needs_node)
    chunk.refuse(node.is_null() & needs_node, "node", "should name this event's node")
    rows = pl.DataFrame(
        {"time": times.drop_nulls(), "event": event, "node": node, "line": chunk.cells["line"]}
    )
    rows = rows.with_columns(
        read_integers(chunk, role).alias(role) for role in ("seq", "retry_of") if chunk.has(role)
    )
    if chunk.has("seq"):
        cause = "should be the seq that matches a transmission with its ACK"
        chunk.refuse(rows["seq"].is_null() & is_any_of(event, "tx", "ack", "fail", "cancel"), "seq", cause)
    if chunk.has("size"):
        rows = rows.with_columns(size=_read_sizes(chunk, is_any_of(event, "tx")))
    if chunk.has("value"):
        rows = rows.with_columns(value=_read_values(chunk, rows, timestamps.unit_seconds))
    if chunk.has("cause"):
        causes = read_keywords(chunk, "cause", _CAUSE_SPELLINGS, f"is none of {', '.join(CAUSES)}")
        rows = rows.with_columns(cause=causes)
    if chunk.has("server"):
        rows = rows.with_columns(server=read_names(chunk, "server"))
    return rows


def _read_sizes(chunk: Chunk, is_transmission: pl.Series) -> pl.Series:
    sizes = read_amount(chunk, "size")
    chunk.refuse(is_transmission & (sizes < 0), "size", "is a negative size")
    if (is_transmission & sizes.is_not_null()).any():
        text = "is counted as 1 byte, though other transmissions have a size"
        chunk.warn(is_transmission & sizes.is_null(), "size", text)
    return sizes


def _read_values(chunk: Chunk, rows: pl.DataFrame, time_unit: float) -> pl.Series:
    """Return rates in bytes/s and timers in seconds. A timer may be written in the unit of the times."""
    quantity = read_quantity(chunk, "value")
    unit = chunk.layout.columns["value"].unit
    values = scaled(quantity, 1.0)
    is_timer = is_any_of(rows["event"], "timeout")
    if unit in units.RATE:
        return values.zip_with(is_timer, scaled(quantity, units.RATE[unit]))
    is_timer &= values.is_not_null()
    if not is_timer.any() or (unit is None and time_unit == 1):
        return values
    rows = rows.with_columns(value=values)
    timer_unit = units.TIME[unit] if unit else _infer_timer_unit(chunk, rows, is_timer, time_unit)
    return scaled(quantity, timer_unit).zip_with(is_timer, values)


def _infer_timer_unit(chunk: Chunk, rows: pl.DataFrame, is_timer: pl.Series, time_unit: float) -> float:
    """Return 1 or `time_unit`, whichever makes the timers as long as the waits from `tx` to `timeout`."""
    if chunk.has("seq"):
        timeouts = rows.filter(is_timer & (rows["value"] > 0)).head(_COMPARED_TIMERS)
        pairs = rows.filter(is_any_of(rows["event"], "tx")).join(timeouts, on=["node", "seq"])
        waits = pairs["time_right"] - pairs["time"]
        waits = waits.cast(pl.Int64) / 1e9 if waits.dtype == pl.Duration else waits
        if 0 < (ratio := median(waits / pairs["value_right"])) < math.inf:
            return min(1.0, time_unit, key=lambda choice: abs(math.log(ratio) - math.log(choice)))
    flag = chunk.column_flag("value", unit="s")
    chunk.warn(is_timer, "value", f"is read in the unit of the times; if it is in seconds, pass {flag}")
    return time_unit
