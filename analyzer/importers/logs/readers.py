"""The readers of logs with a record on each line: delimited, JSON, or any that a pattern describes."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import polars as pl

from analyzer.importers.tables.delimited import Splitter
from analyzer.importers.tables.header import Row, top_rows, usual_rows
from analyzer.importers.tables.json_lines import Parser
from analyzer.importers.tables.json_records import split_records
from analyzer.importers.tables.layout import plain_name
from analyzer.importers.tables.sheet import Sheet
from analyzer.importers.tables.text import REMARKS, Text
from analyzer.support.errors import InputError, quoted

_GROUP = re.compile(r"\(\?P<(\w+)>")


def positions_of(wanted: Sequence[str], names: Sequence[str]) -> dict[str, int]:
    """The place of each wanted name that is among `names`, whatever its letter case and punctuation."""
    places = {plain_name(name): at for at, name in reversed(list(enumerate(names)))}
    return {name: places[plain_name(name)] for name in wanted if plain_name(name) in places}


class Delimited(NamedTuple):
    mark: str
    """A column that the header always has."""
    unnamed: Callable[[int], Sequence[str]] | None = None
    """For a file with no header: the names of the first of so many fields."""
    start: str = r"[^{<\[]"

    def frames(self, text: Text, wanted: Sequence[str]) -> Iterator[pl.DataFrame]:
        file, header = text.file, self._header(text)
        positions = positions_of([*wanted, self.mark], header.fields)
        for frame in Splitter(text, header, positions).frames():
            repeated = frame[self.mark] == header.fields[positions[self.mark]]
            frame = file.without(frame, repeated, "repeated headers")
            file.note_unreadable(frame.filter("short")["line"])
            yield frame.filter(~pl.col("short")).drop("short")

    def _header(self, text: Text) -> Row:
        """Where the rows start with no header above them, its `line` is the one before the text."""
        rows = list(top_rows(text, lambda name: plain_name(name) == plain_name(self.mark)))
        before = text.first.line - 1
        if header := next((row for row in rows if row.known), None):
            above = (row for row in rows if row.line < header.line and len(row.fields) == len(header.fields))
            appended = self.unnamed and any(row.fields[0].isdigit() for row in above)
            return header._replace(line=before) if appended else header
        if not (self.unnamed and rows):
            raise InputError(text.file.name, f"no line near its top has the column {quoted(self.mark)}")
        row = usual_rows(rows)[0]
        names = self.unnamed(len(row.fields))[: max(len(row.fields), 2)]
        return row._replace(line=before, fields=[*names, *map(str, range(len(names), len(row.fields)))])


class JsonLines(NamedTuple):
    """A field's name is its keys, with dots between them."""

    start: str = r"[{\[]\s*[\"{]"

    def frames(self, text: Text, wanted: Sequence[str]) -> Iterator[pl.DataFrame]:
        parser = Parser(text.file, {tuple(name.split(".")): name for name in wanted})
        return (parser.parse(parser.screen(rows)) for rows in split_records(text))


class Pattern(NamedTuple):
    """A field is a named group. The pattern may start anywhere in a line, as after a prefix of syslog."""

    pattern: str
    others: str | None = None
    """The lines that are known to hold something else than a request."""
    start: str = r"[^{<]"

    def frames(self, text: Text, wanted: Sequence[str]) -> Iterator[pl.DataFrame]:
        file = text.file
        pattern = _GROUP.sub(lambda group: group[0] if group[1] in wanted else "(?:", self.pattern)
        # With ASCII digits, and tied to the line's start, it matches in less than half the time.
        pattern = re.sub(r"\\.", lambda escape: "[0-9]" if escape[0] == r"\d" else escape[0], pattern)
        tied = (r"^[^\[]*" if pattern.startswith(r"\[") else "^") + pattern
        for block in text.blocks():
            rows = block.rows()
            found = _groups(rows["text"], tied, file)
            if (missed := _missed(found)).any():
                again = _groups(rows["text"].set(~missed, None), pattern, file)
                found = pl.DataFrame([column.fill_null(again[column.name]) for column in found])
                missed = _missed(found)
            if block.open_ended:
                file.open_line = block.line
            if missed.any():
                odd = rows.filter(missed).with_columns(pl.col("text").str.strip_chars())
                known = "|".join(filter(None, [f"^(?:$|{'|'.join(REMARKS)})", self.others]))
                file.note_unreadable(odd.filter(~pl.col("text").str.contains(known))["line"])
            found = found.with_columns(pl.when(pl.all() != "").then(pl.all()))
            yield found.with_columns(line=rows["line"]).filter(~missed)


def _missed(found: pl.DataFrame) -> pl.Series:
    return found.select(pl.all_horizontal(pl.all().is_null())).to_series()


def _groups(lines: pl.Series, pattern: str, file: Sheet) -> pl.DataFrame:
    try:
        return lines.str.extract_groups(pattern).struct.unnest()
    except pl.exceptions.PolarsError:
        raise InputError(file.name, "its layout is too long, or has no field that is needed") from None
