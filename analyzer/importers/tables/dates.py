"""Dates with a time of day. Each spelling is recognised in one cell, and then parsed in all that share it."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import polars as pl
import pyarrow as pa

from analyzer.importers.tables.chunk import CellError, Chunk, ChunksDisagreeError
from analyzer.importers.tables.numbers import null_if_missing

_MOST_SPELLINGS = 24
"""Each spelling costs a pass over the column."""
_SAMPLE_CELLS = 1000
_MONTHS = 12
_YEAR = r"(?:19|20|21)\d\d"  # Nanoseconds in 64 bits reach from 1678 to 2262.
_EITHER_ORDER = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)"
_WEEKDAY = r"(?i)^\[?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?|\]$"
_NO_DATE = "^000[01]-0[01]-0[01]"  # The zero dates of Go, .NET and MySQL.

# A spelling is one of the days followed by one of the clocks. Each is a pattern and its strptime format.
# In a format, {0} and {1} stand for a day and a month whose order is not yet known.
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


class _DateSpelling(NamedTuple):
    pattern: str
    format: str
    zone: str
    """UTC if the instant is known, or else the name that follows the local time, if any."""


def looks_like_dates(text: pl.Series) -> bool:
    sample = text.drop_nulls().head(20)
    return any(map(_ANY_DAY.match, sample)) or any(map(_ANY_DAY.match, _normalised(sample).drop_nulls()))


def read_dates(chunk: Chunk, role: str, text: pl.Series) -> pl.Series:
    """Return timestamps in nanoseconds. They are in UTC if the cells give their offset."""
    if (dates := _parse_iso(chunk, role, text)) is not None:
        return dates
    text = null_if_missing(text)
    sample = text.head(_SAMPLE_CELLS)
    if len(sample) == _SAMPLE_CELLS and sample.n_unique() < _SAMPLE_CELLS // 4:
        # Stamps in whole seconds repeat, so only the first of each run is parsed.
        starts_run = text.ne_missing(text.shift()).scatter(0, True)
        firsts = replace(chunk, cells=chunk.cells.filter(starts_run))
        with suppress(CellError):  # Parsing the whole column then shows all the lines at fault.
            return _parse_any(firsts, role, text.filter(starts_run)).gather(starts_run.cum_sum() - 1)
    return _parse_any(chunk, role, text)


def offset_seconds(sign: str, hours: str, minutes: str | None) -> int:
    """Return an offset from UTC, such as +05:30, in seconds."""
    return int(f"{sign}1") * (int(hours) * 3600 + int(minutes or 0) * 60)


def _parse_iso(chunk: Chunk, role: str, text: pl.Series) -> pl.Series | None:
    """Return None unless all dates are in ISO 8601 and of this century. Arrow parses those 8 times faster."""
    spelling = None if text.has_nulls() else _spelling_of(text[0])
    if not spelling or not spelling.format.startswith("%Y-%m-%d") or not text.str.starts_with("20").all():
        return None
    try:
        dates = pl.Series(text.to_arrow().cast(pa.timestamp("ns", "UTC" if spelling.zone else None)))
    except pa.ArrowInvalid:
        return None
    chunk.metadata.setdefault("utc_offset", _utc_offset(text[0], spelling))
    chunk.decide(f"zone of {role}", spelling.zone)
    return dates


def _parse_any(chunk: Chunk, role: str, text: pl.Series) -> pl.Series:
    dates = pl.repeat(None, len(text), dtype=pl.Int64, eager=True)
    unparsed = text.is_not_null()
    zone = order = None
    is_normalised = False
    for _ in range(_MOST_SPELLINGS):
        if not unparsed.any():
            break
        example = text[unparsed.arg_max() or 0]
        spelling = _spelling_of(example)
        if spelling is None and is_normalised:  # The refusal must not blame cells in a known spelling.
            rest = text.filter(unparsed).unique().head(_SAMPLE_CELLS)
            unparsed &= text.is_in([cell for cell in rest if _spelling_of(cell) is None])
            break
        if spelling is None:
            text = _normalised(text)
            unparsed &= text.is_not_null()
            is_normalised = True
            continue
        matching = unparsed & text.str.contains(spelling.pattern).fill_null(False)
        if zone not in (None, spelling.zone):
            cause = "does not give its time zone as the dates above do; give all an offset, or none"
            chunk.refuse(matching, role, cause)
        zone = spelling.zone
        chunk.metadata.setdefault("utc_offset", _utc_offset(example, spelling))
        codes = spelling.format
        if "{0}" in codes:
            order = order or _date_order(chunk, role, matching, dotted=codes.startswith("{0}."))
            codes = codes.format("%d", "%m") if order == "dmy" else codes.format("%m", "%d")
        parsed = text.set(~matching, None).str.to_datetime(codes, time_unit="ns", strict=False, cache=False)
        hint = f" in the order {order} (see --date-order)" if order else ""
        chunk.refuse(matching & parsed.is_null(), role, f"is not a date and time that exists{hint}")
        dates = dates.fill_null(parsed.cast(pl.Int64))
        unparsed &= ~matching
    cause = "is no date from 1900 to 2199 in a known spelling, like 2024-01-31 13:45:00.25"
    chunk.refuse(unparsed, role, cause)
    if zone is not None:
        chunk.decide(f"zone of {role}", zone)
    return dates.cast(pl.Datetime("ns", "UTC" if zone == "UTC" else None))


def _utc_offset(cell: str, spelling: _DateSpelling) -> int | None:
    if "%#z" in spelling.format and (offset := re.search(r"([+-])([01]\d):?([0-5]\d)?(?: [A-Z]+)?$", cell)):
        return offset_seconds(*offset.groups())
    return 0 if spelling.zone == "UTC" else None


def _normalised(text: pl.Series) -> pl.Series:
    """Return the dates without weekdays, brackets, odd spaces or decimal commas. Zero dates become null."""
    text = text.str.normalize("NFKC").str.replace_all(r"\s{2,}", " ").str.replace_all(_WEEKDAY, "")
    text = text.str.replace(r"(:\d\d),(\d)", "${1}.${2}").str.replace(r"(\d)t(\d)", "${1}T${2}")
    return text.set(text.str.contains(_NO_DATE).fill_null(False), None)


def _spelling_of(cell: str) -> _DateSpelling | None:
    for day, day_codes in _DAYS:
        if not re.match(day, cell, re.ASCII):
            continue
        for clock, clock_codes in _CLOCKS:
            if not (match := re.match(day + clock, cell, re.ASCII)):
                continue
            codes = day_codes + clock_codes
            rest = cell[match.end() :]
            if "%M" in codes and (offset := _OFFSET.fullmatch(rest)):
                before, after = offset.groups("")
                pattern = rf"^{day}{clock}{before}[+-]\d\d(?::?\d\d)?{after}$"
                return _DateSpelling(pattern, f"{codes}{before}%#z{after}", "UTC")
            if name := _ZONE_NAME.fullmatch(rest):
                zone = "UTC" if name[1] in ("Z", "z", "UTC", "GMT") else name[1] or ""
                return _DateSpelling(f"^{day}{clock}{rest}$", codes + rest, zone)
    return None


def _date_order(chunk: Chunk, role: str, cells: pl.Series, dotted: bool) -> str:
    """Return dmy or mdy: from the flag, from dots, or from a day past the 12th anywhere in the table."""
    if known := chunk.options.date_order or ("dmy" if dotted else chunk.facts.decisions.get("date order")):
        return known
    days = _distinct_days(chunk)
    first, second, year = days.get_columns()
    year_is_last = len(days) == 1 or (year > 99).all()  # 24/01/31 may also have its year first.
    for order, day in (("dmy", first), ("mdy", second)):
        if year_is_last and (day > _MONTHS).any():
            if order == "mdy" and "only day" in chunk.facts.decisions:  # Earlier chunks took the day first.
                raise ChunksDisagreeError
            return chunk.decide("date order", order)
    if len(days) > 1 and not chunk.is_whole_file:
        raise ChunksDisagreeError
    chunk.decide("only day", days.rows()[:1])
    flags = "pass --date-order dmy or --date-order mdy"
    if len(days) > 1:
        chunk.refuse_ambiguous(cells, role, f"may have the day or the month first; {flags}")
    order_matters = len(days) != 1 or (first != second).any()
    if order_matters and (role != "end" or not chunk.has("start")):
        text = f"is read with the day first, which matters only in a merge; {flags}"
        chunk.warn(cells, role, text, counted=False)
    return "dmy"


def _distinct_days(chunk: Chunk) -> pl.DataFrame:
    """Return the three numbers of each distinct day in the chunk's columns of dates."""
    columns = [chunk.cells[role] for role in ("time", "start", "end") if chunk.has(role)]
    days = [null_if_missing(text).str.head(16).unique() for text in columns if text.dtype == pl.String]
    numbers = _normalised(pl.concat(days)).str.extract_groups(_EITHER_ORDER).struct.unnest()
    return numbers.drop_nulls().cast(pl.Int32).unique()
