"""Dates with a time of day. Each spelling is recognised in one cell, and then parsed in all that share it."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import polars as pl
import pyarrow as pa

from analyzer.importers.tables.numbers import present
from analyzer.importers.tables.sheet import CellError, Sheet, UnsettledError

_MOST_SPELLINGS = 24
_SAMPLE = 1000
_YEAR = r"(?:19|20|21)\d\d"  # Nanoseconds in 64 bits reach from 1678 to 2262.
_EITHER_ORDER = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)"
_WEEKDAY = r"(?i)^\[?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?|\]$"
_NO_DATE = "^000[01]-0[01]-0[01]"  # The zero dates of Go, .NET and MySQL.

# A spelling is one choice from each of these in turn: a pattern, and its strptime format.
_DAYS = (
    *((rf"{_YEAR}[{mark}]\d\d?[{mark}]\d\d?", f"%Y{mark}%m{mark}%d") for mark in "-/."),
    *(
        (rf"\d\d?[{mark}]{month}[{mark}]{year}", mark.join((*codes, year_code)))
        for mark in "-/. "
        for month, codes in (
            (r"\d\d?", ("{0}", "{1}")),
            ("[A-Za-z]{3}", ("%d", "%b")),
            ("[A-Za-z]{4,9}", ("%d", "%B")),
        )
        for year, year_code in ((_YEAR, "%Y"), (r"\d\d", "%y"))
        if (mark, month) != (" ", r"\d\d?")
    ),
    *(
        (rf"{month} \d\d?{comma} {_YEAR}", f"{code} %d{comma} %Y")
        for month, code in (("[A-Za-z]{3}", "%b"), ("[A-Za-z]{4,9}", "%B"))
        for comma in (",", "")
    ),
    (rf"{_YEAR}年\d\d?月\d\d?日", "%Y年%m月%d日"),
    (rf"{_YEAR}\d{{4}}T\d{{6}}(?:\.\d+)?", "%Y%m%dT%H%M%S%.f"),
)
_CLOCKS = (
    *(
        (rf"{gap}\d\d?:\d\d{seconds}{half}", f"{gap}{'%I' if half else '%H'}:%M{seconds_code}{half_code}")
        for gap in ("T", " ", ", ", ":", "_", " @ ", " at ")
        for seconds, seconds_code in ((r":\d\d(?:\.\d+)?", ":%S%.f"), ("", ""))
        for half, half_code in ((" [AaPp][Mm]", " %p"), ("[AaPp][Mm]", "%p"), ("", ""))
    ),
    ("", ""),
)
_ANY_DAY = re.compile("|".join(day for day, _ in _DAYS))
_OFFSET = re.compile(r"( ?(?:UTC|GMT)?)[+-]\d\d(?::?\d\d)?( [A-Z]{2,5})?")
_ZONE_NAME = re.compile(r" ?(z|[A-Z]{1,5})|")


class _Spelling(NamedTuple):
    pattern: str
    format: str
    zone: str
    """UTC if the instant is known, or else the name that follows the local time, if any."""


def looks_like_dates(text: pl.Series) -> bool:
    sample = text.drop_nulls().head(20)
    return any(map(_ANY_DAY.match, sample)) or any(map(_ANY_DAY.match, _tidy(sample).drop_nulls()))


def read_dates(sheet: Sheet, role: str, text: pl.Series) -> pl.Series:
    """Nanosecond timestamps, in UTC if the cells give their offset."""
    if (dates := _iso(sheet, role, text)) is not None:
        return dates
    head = (text := present(text)).head(_SAMPLE)
    if len(head) == _SAMPLE and head.n_unique() < _SAMPLE // 4:  # Whole seconds: parse each only once.
        changes = text.ne_missing(text.shift()).scatter(0, True)
        once = replace(sheet, cells=sheet.cells.filter(changes))
        with suppress(CellError):  # The whole column shows all the lines at fault.
            return _parsed(once, role, text.filter(changes)).gather(changes.cum_sum() - 1)
    return _parsed(sheet, role, text)


def _iso(sheet: Sheet, role: str, text: pl.Series) -> pl.Series | None:
    """If all are in ISO 8601 and of this century, Arrow parses them eight times as fast."""
    spelling = None if text.has_nulls() else _spelling(text[0])
    if not spelling or not spelling.format.startswith("%Y-%m-%d") or not text.str.starts_with("20").all():
        return None
    try:
        dates = pl.Series(text.to_arrow().cast(pa.timestamp("ns", "UTC" if spelling.zone else None)))
    except pa.ArrowInvalid:
        return None
    sheet.metadata.setdefault("utc_offset", _utc_offset(text[0], spelling))
    sheet.settle(f"zone of {role}", spelling.zone)
    return dates


def _parsed(sheet: Sheet, role: str, text: pl.Series) -> pl.Series:
    dates = pl.repeat(None, len(text), dtype=pl.Int64, eager=True)
    left, zone, order, tidied = text.is_not_null(), None, None, False
    for _ in range(_MOST_SPELLINGS):
        if not left.any():
            break
        spelling = _spelling(text[left.arg_max() or 0])
        if spelling is None:
            if tidied:  # So that a refusal does not blame the cells that are in another known spelling.
                odd = text.filter(left).unique().head(_SAMPLE)
                left &= text.is_in([cell for cell in odd if _spelling(cell) is None])
                break
            text, tidied = _tidy(text), True
            left &= text.is_not_null()
            continue
        alike = left & text.str.contains(spelling.pattern).fill_null(False)
        if zone not in (None, spelling.zone):
            cause = "does not give its time zone as the dates above do; give all an offset, or none"
            sheet.refuse(alike, role, cause)
        zone, form = spelling.zone, spelling.format
        sheet.metadata.setdefault("utc_offset", _utc_offset(text[left.arg_max() or 0], spelling))
        if "{0}" in form:
            order = order or _date_order(sheet, role, alike, dotted="." in form[:4])
            form = form.format(*(("%d", "%m") if order == "dmy" else ("%m", "%d")))
        parsed = text.set(~alike, None).str.to_datetime(form, time_unit="ns", strict=False, cache=False)
        how = f" in the order {order} (see --date-order)" if order else ""
        sheet.refuse(alike & parsed.is_null(), role, f"is not a date and time that exists{how}")
        dates, left = dates.fill_null(parsed.cast(pl.Int64)), left & ~alike
    sheet.refuse(left, role, "is no date from 1900 to 2199 in a known spelling, like 2024-01-31 13:45:00.25")
    if zone is not None:
        sheet.settle(f"zone of {role}", zone)
    return dates.cast(pl.Datetime("ns", "UTC" if zone == "UTC" else None))


def _utc_offset(cell: str, spelling: _Spelling) -> int | None:
    if "%#z" in spelling.format and (found := re.search(r"([+-])([01]\d):?([0-5]\d)?(?: [A-Z]+)?$", cell)):
        return int(f"{found[1]}1") * (int(found[2]) * 3600 + int(found[3] or 0) * 60)
    return 0 if spelling.zone == "UTC" else None


def _tidy(text: pl.Series) -> pl.Series:
    text = text.str.normalize("NFKC").str.replace_all(r"\s{2,}", " ").str.replace_all(_WEEKDAY, "")
    text = text.str.replace(r"(:\d\d),(\d)", "${1}.${2}").str.replace(r"(\d)t(\d)", "${1}T${2}")
    return text.set(text.str.contains(_NO_DATE).fill_null(False), None)


def _spelling(cell: str) -> _Spelling | None:
    for day, day_format in _DAYS:
        if not re.match(day, cell, re.ASCII):
            continue
        for clock, clock_format in _CLOCKS:
            if not (match := re.match(day + clock, cell, re.ASCII)):
                continue
            start, form, rest = f"^{day}{clock}", day_format + clock_format, cell[match.end() :]
            if "%M" in form and (offset := _OFFSET.fullmatch(rest)):
                before, after = offset[1], offset[2] or ""
                pattern = rf"{start}{before}[+-]\d\d(?::?\d\d)?{after}$"
                return _Spelling(pattern, f"{form}{before}%#z{after}", "UTC")
            if name := _ZONE_NAME.fullmatch(rest):
                zone = "UTC" if name[1] in ("Z", "z", "UTC", "GMT") else name[1] or ""
                return _Spelling(f"{start}{rest}$", form + rest, zone)
    return None


def _date_order(sheet: Sheet, role: str, alike: pl.Series, dotted: bool) -> str:
    """From the flag, or from a day past the 12th anywhere in the table."""
    if sheet.options.date_order:
        return sheet.options.date_order
    columns = [sheet.cells[name] for name in ("time", "start", "end") if sheet.has(name)]
    starts = pl.concat([present(text).str.head(16).unique() for text in columns if text.dtype == pl.String])
    parts = _tidy(starts).str.extract_groups(_EITHER_ORDER).struct.unnest()
    days = parts.drop_nulls().cast(pl.Int32).unique()
    first, second, year = days.get_columns()
    if dotted:
        return "dmy"
    if "date order" in sheet.settled:
        return sheet.settled["date order"]
    if len(days) == 1 or (year > 99).all():  # With a short year, 24/01/31 may also be year first.
        if (first > 12).any():
            return _proven(sheet, "dmy")
        if (second > 12).any():
            return _proven(sheet, "mdy")
    if len(days) > 1 and not sheet.whole:
        raise UnsettledError
    sheet.settle("only day", days.rows()[:1])
    if len(days) == 1 and (first == second).all():
        return "dmy"
    flags = "pass --date-order dmy or --date-order mdy"
    if len(days) > 1:
        sheet.ask(alike, role, f"may have the day or the month first; {flags}")
    if role != "end" or not sheet.has("start"):
        text = f"is read with the day first, which matters only in a merge; {flags}"
        sheet.warn(alike, role, text, counted=False)
    return "dmy"


def _proven(sheet: Sheet, order: str) -> str:
    if "only day" in sheet.settled and order != "dmy":  # Earlier sheets were read with the day first.
        raise UnsettledError
    return sheet.settle("date order", order)
