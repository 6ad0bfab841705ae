"""Local times with no zone, across a change of daylight saving time.

A step of about an hour is undone only if it comes at the very hour at which some zone's clocks changed.
All times here are nanoseconds on the local clock.
"""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cache

import numpy as np
import polars as pl

from analyzer.importers.tables.chunk import Chunk

_HOUR = 3600 * 10**9
_TOLERANCE = _HOUR // 6
"""A step between two rows may be a clock change if it is within this of an hour."""
_ZONES = (
    "Europe/London Europe/Berlin Europe/Athens Europe/Chisinau Atlantic/Azores America/New_York "
    "America/Havana America/Mexico_City America/Santiago America/Asuncion America/Sao_Paulo "
    "Australia/Sydney Pacific/Auckland Africa/Cairo Africa/Casablanca Asia/Beirut Asia/Jerusalem"
)
"""One zone for each rule by which clocks are changed."""
_MOST_STEPS = 50
"""Only so many steps of a chunk are looked up, since an unsorted table has many."""


@dataclass
class _ClockChanges:
    """The changes that a file's chunks have shown so far."""

    last_time: int
    skipped_hours: set[int] = field(default_factory=set)
    repeated_hours: dict[int, bool] = field(default_factory=dict)
    """For each hour that came twice, whether `last_time` is after the clocks went back."""


def undo_clock_change(chunk: Chunk, *columns: pl.Series) -> list[pl.Series]:
    """Return the columns of timestamps, all on the clock that held before any change."""
    if any(column.dtype != pl.Datetime("ns") for column in columns):
        return list(columns)
    stamps = np.column_stack([column.to_physical().fill_null(0).to_numpy() for column in columns])
    is_given = np.column_stack([column.is_not_null().to_numpy() for column in columns])
    if not is_given.any():
        return list(columns)
    earlier = chunk.facts.decisions.get("clock changes") or _ClockChanges(stamps[is_given][0])
    times = np.r_[earlier.last_time, stamps[is_given]]
    changes = _ClockChanges(times[-1], set(earlier.skipped_hours), dict(earlier.repeated_hours))
    chunk.facts.decisions["clock changes"] = changes
    _find_changes(chunk, times, changes)
    if not changes.skipped_hours and not changes.repeated_hours:
        return list(columns)
    hours = np.zeros(len(times), np.int64)
    for hour in changes.skipped_hours:
        hours -= times >= hour + _HOUR
    for hour, went_back in changes.repeated_hours.items():
        is_after = _is_after_going_back(times - hour, went_back)
        hours += is_after
        changes.repeated_hours[hour] = bool(is_after[-1])
    offsets = np.zeros_like(stamps)
    offsets[is_given] = hours[1:] * _HOUR
    return [
        (column.to_physical() + pl.Series(offset)).cast(column.dtype)
        for column, offset in zip(columns, offsets.T, strict=True)
    ]


def _find_changes(chunk: Chunk, times: np.ndarray, changes: _ClockChanges) -> None:
    """Add to `changes` each hour that the times skip or repeat, and warn of it."""
    steps = np.diff(times)
    for row in np.flatnonzero(np.abs(np.abs(steps) - _HOUR) < _TOLERANCE)[:_MOST_STEPS]:
        low, high = sorted(map(int, times[row : row + 2]))
        hour = (low + _HOUR // 2) // _HOUR * _HOUR
        if hour in changes.skipped_hours or hour in changes.repeated_hours:
            continue
        is_empty = not ((times >= hour) & (times < hour + _HOUR)).any()
        if low < hour and is_empty and _is_changed_somewhere(hour, skipped=True):
            changes.skipped_hours.add(hour)
        elif hour <= low and high < hour + _HOUR and _is_changed_somewhere(hour, skipped=False):
            changes.repeated_hours[hour] = bool(steps[row] > 0)  # A step forward means newest first.
        else:
            continue
        way = "forward" if hour in changes.skipped_hours else "back"
        chunk.notes.warn(
            f"its times have no zone, and jump {way} by one hour on {_date(hour):%Y-%m-%d}, just as daylight "
            "saving time changed. That clock change of one hour is undone; to be sure, record times in UTC"
        )


def _is_after_going_back(times: np.ndarray, first_is_after: bool) -> np.ndarray:
    """Return 1 for each time after the clocks went back, or else 0. Times count from the repeated hour.

    Within that hour only the order of the rows tells: a row is like the one before it, unless the time jumps.
    """
    steps = np.diff(times, prepend=times[0])
    signs = [times < 0, times >= _HOUR, steps < _TOLERANCE - _HOUR, steps > _HOUR - _TOLERANCE]
    is_after = np.select(signs, [0, 1, 1, 0], default=-1)
    if is_after[0] < 0:
        is_after[0] = first_is_after
    last_with_sign = np.maximum.accumulate(np.where(is_after >= 0, np.arange(len(times)), 0))
    return is_after[last_with_sign]


def _date(nanoseconds: int) -> datetime:
    return datetime(1970, 1, 1) + timedelta(microseconds=nanoseconds // 1000)


@cache
def _is_changed_somewhere(hour: int, skipped: bool) -> bool:
    """Return whether some zone skipped this hour, or with `skipped` false, repeated it."""
    middle = pl.Series([_date(hour + _HOUR // 2)])
    for zone in _ZONES.split():
        exists = middle.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")[0] is not None
        is_unique = middle.dt.replace_time_zone(zone, ambiguous="null", non_existent="null")[0] is not None
        if not is_unique and exists != skipped:
            return True
    return False
