"""Finds the separator and the line of column names, below any title."""

import csv
from contextlib import suppress
from typing import NamedTuple

from analyzer.importers.options import ReadOptions
from analyzer.importers.tables.layout import MOST_COLUMNS, Layout, find_layout, is_of_interest
from analyzer.importers.tables.text import NOT_A_TABLE, Block
from analyzer.support.errors import InputError

_SEARCHED_LINES = 200
_SEARCHED_FIELDS = 2 * MOST_COLUMNS
SEPARATORS = ",\t;|"


class Header(NamedTuple):
    line: int
    separator: str
    names: list[str]
    layout: Layout


class _Candidate(NamedTuple):
    known: int
    """How many of the names mean something to us."""
    line: int
    separator: str
    names: list[str]


def find_header(block: Block, source: str, options: ReadOptions) -> Header:
    """The first line that names all the columns of a layout. Failing that, the nearest miss is refused."""
    text = block.text.lstrip("\n")
    first = block.line + len(block.data) - len(block.data.lstrip(b"\n"))
    lines = list(enumerate(text.split("\n", _SEARCHED_LINES)[:-1], first))
    declared = lines[0][1].strip('" ')
    separators = declared[4:] if len(declared) == 5 and declared.lower().startswith("sep=") else SEPARATORS
    candidates = _candidates(lines[:1], separators, source, options)
    with suppress(InputError):  # Usually it is the first.
        for known, line, separator, names in candidates:
            if known > 1:
                return Header(line, separator, names, find_layout(names, source, options))
    candidates = _candidates(lines, separators, source, options)
    if all(candidate.known < 2 for candidate in candidates):
        candidates += [found for found in _candidates(lines, " ", source, options) if found.known > 2]
    misses = []
    for known, line, separator, names in candidates:
        if known > 1:
            try:
                return Header(line, separator, names, find_layout(names, source, options, f"line {line:,}"))
            except InputError as error:
                misses.append((known, error))
    if misses:
        raise max(misses, key=lambda miss: miss[0])[1]
    shapes = [(found.separator, len(found.names)) for found in candidates]
    table = max(candidates, key=lambda found: shapes.count((found.separator, len(found.names))), default=None)
    if table is None or len(table.names) < 3 or shapes.count((table.separator, len(table.names))) < 2:
        raise InputError(
            source, f"{NOT_A_TABLE}: no line near its top names the columns of events or requests"
        )
    place = f"line {table.line:,}"
    if any(name.replace(".", "").isdigit() for name in table.names):
        cause = "the table has no column names; add a first line such as client,start,latency_ms,timed_out"
        raise InputError(source, cause, place)
    return Header(table.line, table.separator, table.names, find_layout(table.names, source, options, place))


def _candidates(
    lines: list[tuple[int, str]], separators: str, source: str, options: ReadOptions
) -> list[_Candidate]:
    candidates: list[_Candidate] = []
    fields = 0
    for line, text in lines:
        found = []
        for separator in separators:
            if text.count(separator) >= MOST_COLUMNS and separator != " " and not candidates:
                raise InputError(source, f"more columns than the limit of {MOST_COLUMNS:,}", f"line {line:,}")
            if 0 < text.count(separator) < MOST_COLUMNS and fields < _SEARCHED_FIELDS:
                names = split_line(text.lstrip("# ") if separator == " " else text, separator)
                fields += len(names)
                found.append(
                    _Candidate(sum(is_of_interest(name, options) for name in names), line, separator, names)
                )
        if found:
            candidates.append(max(found, key=lambda candidate: (candidate.known, len(candidate.names))))
    return candidates


def split_line(text: str, separator: str) -> list[str]:
    try:
        return [name.strip() for name in next(csv.reader([text], delimiter=separator, skipinitialspace=True))]
    except (csv.Error, ValueError):
        return []
