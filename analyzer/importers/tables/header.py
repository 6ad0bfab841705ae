"""Finds the separator and the line of column names, below any title."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from analyzer.importers.tables.layout import TableLayout, find_layout, may_have_role
from analyzer.importers.tables.roles import MOST_COLUMNS
from analyzer.importers.tables.text import NOT_A_TABLE, TextStream, top_lines
from analyzer.support.errors import InputError

_SEPARATORS = ",\t;|"
_MOST_SEARCHED_FIELDS = 2 * MOST_COLUMNS
_FEWEST_KNOWN_NAMES = {_SEPARATORS: 2, " ": 3}
"""What a header needs, by its separators. Spaces come last and need more, since prose has them too."""


class SplitLine(NamedTuple):
    line: int
    separator: str
    fields: list[str]
    known_names: int
    """How many of the fields are names that the caller looks for."""


def split_top_lines(
    text: TextStream, is_known: Callable[[str], object], separators: str = _SEPARATORS
) -> Iterator[SplitLine]:
    """Yield the top lines, each split by the separator that gives most known names, or else most fields."""
    if declared := re.match(r'(?i)\s*"?sep=(.)"? *\n', text.head):  # As Excel reads it.
        separators = declared[1]
    searched_fields = 0
    for line, content in enumerate(top_lines(text.head), text.first.line):
        splits = []
        for separator in separators:
            if content.count(separator) >= MOST_COLUMNS and separator != " " and not searched_fields:
                cause = f"more columns than the limit of {MOST_COLUMNS:,}"
                raise InputError(text.file.name, cause, f"line {line:,}")
            if separator in content and searched_fields < _MOST_SEARCHED_FIELDS:
                fields = _split(content.lstrip("# ") if separator == " " else content, separator)
                splits.append(
                    SplitLine(line, separator, fields, sum(bool(is_known(name)) for name in fields))
                )
                searched_fields += len(fields)
        if splits:
            yield max(splits, key=lambda split: (split.known_names, len(split.fields)))


def with_commonest_shape(lines: Sequence[SplitLine]) -> list[SplitLine]:
    """Return the lines that have the commonest separator and number of fields."""
    shapes = Counter((line.separator, len(line.fields)) for line in lines)
    return [line for line in lines if (line.separator, len(line.fields)) == shapes.most_common(1)[0][0]]


def find_header(text: TextStream) -> tuple[SplitLine, TableLayout]:
    """Return the first line that names all the columns of a layout. Failing that, refuse the nearest miss."""
    source = text.file.name
    options = text.file.options
    is_known = partial(may_have_role, options=options)
    misses: list[tuple[SplitLine, InputError]] = []
    for separators, fewest in _FEWEST_KNOWN_NAMES.items():
        for line in split_top_lines(text, is_known, separators):
            if line.known_names >= fewest:
                try:
                    return line, find_layout(line.fields, source, options, f"line {line.line:,}")
                except InputError as error:
                    misses.append((line, error))
        if misses:
            nearest, refusal = max(misses, key=lambda miss: miss[0].known_names)
            if not _holds_values(nearest):
                raise refusal
            break
    rows = with_commonest_shape(list(split_top_lines(text, is_known)))
    if len(rows) < 2 or len(rows[0].fields) < 3:
        cause = "no line near its top names the columns of events or requests"
        step = "for an access log of nginx or Apache in a layout of its own, pass that with --log-format"
        raise InputError(source, f"{NOT_A_TABLE}: {cause}; {step}")
    place = f"line {rows[0].line:,}"
    if _holds_values(rows[0]):
        cause = "the table has no column names; add a first line such as client,start,latency_ms,timed_out"
        raise InputError(source, cause, place)
    return rows[0], find_layout(rows[0].fields, source, options, place)


def _holds_values(line: SplitLine) -> bool:
    return any(re.fullmatch(r"[\d.]+|.*\d\d:\d\d:\d\d.*", field) for field in line.fields)


def _split(line: str, separator: str) -> list[str]:
    with suppress(csv.Error, ValueError):
        return [name.strip() for name in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    return []
