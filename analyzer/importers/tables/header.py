"""Finds the separator and the line of column names, below any title."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from analyzer.importers.tables.layout import MOST_COLUMNS, Layout, find_layout, is_of_interest
from analyzer.importers.tables.text import NOT_A_TABLE, Text, top_lines
from analyzer.support.errors import InputError

_SEPARATORS = ",\t;|"
_SEARCHED_FIELDS = 2 * MOST_COLUMNS


class Row(NamedTuple):
    line: int
    separator: str
    fields: list[str]
    known: int
    """How many of the fields are names that the caller seeks."""


def top_rows(text: Text, is_known: Callable[[str], object], separators: str = _SEPARATORS) -> Iterator[Row]:
    """The lines at the top, each split by the separator that gives most known names, or else most fields."""
    declared, searched = re.match(r'(?i)\s*"?sep=(.)"? *\n', text.head), 0
    for line, content in enumerate(top_lines(text.head), text.first.line):
        rows = []
        for separator in declared[1] if declared else separators:
            if content.count(separator) >= MOST_COLUMNS and separator != " " and not searched:
                cause = f"more columns than the limit of {MOST_COLUMNS:,}"
                raise InputError(text.file.name, cause, f"line {line:,}")
            if separator in content and searched < _SEARCHED_FIELDS:
                fields = _split(content.lstrip("# ") if separator == " " else content, separator)
                rows.append(Row(line, separator, fields, sum(bool(is_known(name)) for name in fields)))
                searched += len(fields)
        if rows:
            yield max(rows, key=lambda row: (row.known, len(row.fields)))


def usual_rows(rows: Sequence[Row]) -> list[Row]:
    """Those with the commonest separator and number of fields."""
    shapes = Counter((row.separator, len(row.fields)) for row in rows)
    return [row for row in rows if (row.separator, len(row.fields)) == shapes.most_common(1)[0][0]]


def find_header(text: Text) -> tuple[Row, Layout]:
    """The first line that names all the columns of a layout. Failing that, the nearest miss is refused."""
    source, options = text.file.name, text.file.options
    rows, misses = list[Row](), list[tuple[Row, InputError]]()
    for separators, least in ((_SEPARATORS, 2), (" ", 3)):
        for row in () if misses else top_rows(text, lambda name: is_of_interest(name, options), separators):
            rows += [row] * (separators != " ")
            if row.known >= least:
                try:
                    return row, find_layout(row.fields, source, options, f"line {row.line:,}")
                except InputError as error:
                    misses.append((row, error))
    if misses and not _holds_values((nearest := max(misses, key=lambda miss: miss[0].known))[0]):
        raise nearest[1]
    if len(usual := usual_rows(rows)) < 2 or len(usual[0].fields) < 3:
        cause = "no line near its top names the columns of events or requests"
        step = "for an access log of nginx or Apache in a layout of its own, pass that with --log-format"
        raise InputError(source, f"{NOT_A_TABLE}: {cause}; {step}")
    place = f"line {usual[0].line:,}"
    if _holds_values(usual[0]):
        cause = "the table has no column names; add a first line such as client,start,latency_ms,timed_out"
        raise InputError(source, cause, place)
    return usual[0], find_layout(usual[0].fields, source, options, place)


def _holds_values(row: Row) -> bool:
    return any(re.fullmatch(r"[\d.]+|.*\d\d:\d\d:\d\d.*", field) for field in row.fields)


def _split(line: str, separator: str) -> list[str]:
    with suppress(csv.Error, ValueError):
        return [name.strip() for name in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    return []
