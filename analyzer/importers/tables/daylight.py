"""Local times with no zone, across a change of daylight saving time.

A step of about an hour is undone only if it comes at the very hour at which some zone's clocks changed.
"""

from datetime import datetime, timedelta
from functools import cache

import numpy as np
import polars as pl

from analyzer.importers.tables.sheet import Sheet

_HOUR = 3600 * 10**9
_NEAR = _HOUR // 6
"""The rows on each side of a change lie within this of it."""
_ZONES = (
    "Europe/London Europe/Berlin Europe/Athens Europe/Chisinau Atlantic/Azores America/New_York "
    "America/Havana America/Mexico_City America/Santiago America/Asuncion America/Sao_Paulo "
    "Australia/Sydney Pacific/Auckland Africa/Cairo Africa/Casablanca Asia/Beirut Asia/Jerusalem"
)
"""One for each rule by which clocks are changed."""
_MOST_STEPS = 50


def undo_clock_change(sheet: Sheet, *columns: pl.Series) -> list[pl.Series]:
    """The columns of moments, all on the clock that held before any change."""
    if any(column.dtype != pl.Datetime("ns") for column in columns):
        return list(columns)
    stamps = np.column_stack([column.to_physical().fill_null(0).to_numpy() for column in columns])
    given = np.column_stack([column.is_not_null().to_numpy() for column in columns])
    if not given.any():
        return list(columns)
    # The rows' own order tells the two passes through an hour apart.
    previous, changes = sheet.settled.get("daylight", (stamps[given][0], {}))
    local, changes = np.r_[previous, stamps[given]], dict(changes)
    _find_changes(sheet, local, changes)
    shifts = np.zeros(len(local), np.int64)
    for hour, passed in changes.items():
        if passed is None:
            shifts -= local >= hour + _HOUR
        else:
            second = _second_pass(local - hour, passed)
            shifts, changes[hour] = shifts + second, bool(second[-1])
    sheet.settled["daylight"] = local[-1], changes
    if not changes:
        return list(columns)
    offsets = np.zeros_like(stamps)
    offsets[given] = shifts[1:] * _HOUR
    return [
        (column.to_physical() + pl.Series(offset)).cast(column.dtype)
        for column, offset in zip(columns, offsets.T, strict=True)
    ]


def _find_changes(sheet: Sheet, local: np.ndarray, changes: dict[int, bool | None]) -> None:
    """Add each hour that was skipped (None), or that came twice (whether we are past its first pass)."""
    steps = np.diff(local)
    for at in np.flatnonzero(np.abs(np.abs(steps) - _HOUR) < _NEAR)[:_MOST_STEPS]:
        low, high = sorted(map(int, local[at : at + 2]))
        hour = (low + _HOUR // 2) // _HOUR * _HOUR
        if hour in changes:
            continue
        inside = (local >= hour) & (local < hour + _HOUR)
        if low < hour and not inside.any() and _changed(hour, skipped=True):
            changes[hour], way = None, "forward"
        elif hour <= low and high < hour + _HOUR and _changed(hour, skipped=False):
            changes[hour], way = False, "back"
            if steps[at] > 0:  # Sorted by these times, or newest first.
                changes[hour] = True
        else:
            continue
        sheet.notes.add(
            f"its times have no zone, and jump {way} by one hour on {_date(hour):%Y-%m-%d}, just as daylight "
            "saving time changed. That clock change of one hour is undone; to be sure, record times in UTC"
        )


def _second_pass(since: np.ndarray, passed: bool) -> np.ndarray:
    """Which times come after the clocks went back. `since` counts from the start of the repeated hour."""
    steps = np.diff(since, prepend=since[0])
    signs = [since < 0, since >= _HOUR, steps < _NEAR - _HOUR, steps > _HOUR - _NEAR]
    state = np.select(signs, [0, 1, 1, 0], -1)
    state[0] = passed if state[0] < 0 else state[0]
    return state[np.maximum.accumulate(np.where(state >= 0, np.arange(len(state)), 0))]


def _date(nanoseconds: int) -> datetime:
    return datetime(1970, 1, 1) + timedelta(microseconds=nanoseconds // 1000)


@cache
def _changed(hour: int, skipped: bool) -> bool:
    middle = pl.Series([_date(hour + _HOUR // 2)])
    for zone in _ZONES.split():
        exists = middle.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")[0] is not None
        single = middle.dt.replace_time_zone(zone, ambiguous="null", non_existent="null")[0] is not None
        if not single and exists != skipped:
            return True
    return False
