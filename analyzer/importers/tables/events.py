"""A sheet of event rows, as the trace format's columns."""

import math

import polars as pl

from analyzer.importers.tables import scales
from analyzer.importers.tables.daylight import undo_clock_change
from analyzer.importers.tables.numbers import read_amount, read_integers, read_quantity, scaled
from analyzer.importers.tables.sheet import Sheet
from analyzer.importers.tables.times import Times, median, read_finite_moments
from analyzer.importers.tables.words import means, read_keywords, read_names
from analyzer.trace.columns import CAUSES, EVENTS

_COMPARED_TIMERS = 1000
_NUMBERS = ("seq", "retry_of")


def event_rows(sheet: Sheet) -> pl.DataFrame:
    """The rows, each with its `line`."""
    times = read_finite_moments(sheet, "time")
    times = times._replace(values=undo_clock_change(sheet, times.values)[0])
    timeless = times.values.is_null()
    sheet.skip(timeless, "time", "rows with no time")
    if timeless.any():
        sheet.cells, times = sheet.cells.filter(~timeless), times._replace(values=times.values.drop_nulls())
    event = read_keywords(sheet, "event", _event, f"is none of {', '.join(EVENTS)}")
    node = read_names(sheet, "node", ~means(event, "capacity", "end"))
    sheet.refuse(node.is_null() & ~means(event, "capacity", "end"), "node", "should name this event's node")
    rows = pl.DataFrame({"time": times.values, "event": event, "node": node, "line": sheet.cells["line"]})
    rows = rows.with_columns(read_integers(sheet, role).alias(role) for role in _NUMBERS if sheet.has(role))
    if sheet.has("seq"):
        cause = "should be the seq that matches a transmission with its ACK"
        sheet.refuse(rows["seq"].is_null() & means(event, "tx", "ack", "fail", "cancel"), "seq", cause)
    if sheet.has("size"):
        rows = rows.with_columns(size=_sizes(sheet, means(event, "tx")))
    if sheet.has("value"):
        rows = rows.with_columns(value=_values(sheet, rows, times))
    if sheet.has("cause"):
        causes = read_keywords(sheet, "cause", _cause, f"is none of {', '.join(CAUSES)}")
        rows = rows.with_columns(cause=causes)
    if sheet.has("server"):
        rows = rows.with_columns(server=read_names(sheet, "server"))
    return rows


def _event(word: str) -> str | None:
    return word if word in EVENTS else "timeout" if word in ("time_out", "timed_out") else None


def _cause(word: str) -> str | None:
    return word if word in CAUSES or not word else None


def _sizes(sheet: Sheet, sent: pl.Series) -> pl.Series:
    sizes = read_amount(sheet, "size")
    sheet.refuse(sent & (sizes < 0), "size", "is a negative size")
    if (sent & sizes.is_not_null()).any():
        text = "is counted as 1 byte, though other transmissions have a size"
        sheet.warn(sent & sizes.is_null(), "size", text)
    return sizes


def _values(sheet: Sheet, rows: pl.DataFrame, times: Times) -> pl.Series:
    """Rates are in bytes/s whatever the unit of time. A timer's length may be in that unit, or in seconds."""
    quantity, unit = read_quantity(sheet, "value"), sheet.layout.columns["value"].unit
    values, timed = scaled(quantity, 1.0), means(rows["event"], "timeout")
    if unit in scales.RATE:
        return values.zip_with(timed, scaled(quantity, scales.RATE[unit]))
    timed &= values.is_not_null()
    if not timed.any() or (unit is None and times.factor == 1):
        return values
    rows = rows.with_columns(value=values)
    factor = scales.TIME[unit] if unit else _timer_factor(sheet, rows, timed, times.factor)
    return scaled(quantity, factor).zip_with(timed, values)


def _timer_factor(sheet: Sheet, rows: pl.DataFrame, timed: pl.Series, factor: float) -> float:
    """1 or `factor`: the one that makes the timers as long as the waits from `tx` to `timeout`."""
    if sheet.has("seq"):
        timeouts = rows.filter(timed & (rows["value"] > 0)).head(_COMPARED_TIMERS)
        pairs = rows.filter(means(rows["event"], "tx")).join(timeouts, on=["node", "seq"])
        waits = pairs["time_right"] - pairs["time"]
        waits = waits.cast(pl.Int64) / 1e9 if waits.dtype == pl.Duration else waits
        if 0 < (ratio := median(waits / pairs["value_right"])) < math.inf:
            return min(1.0, factor, key=lambda choice: abs(math.log(ratio) - math.log(choice)))
    text = f"is read in the unit of the times; if it is in seconds, pass {sheet.flag('value', unit='s')}"
    sheet.warn(timed, "value", text)
    return factor
