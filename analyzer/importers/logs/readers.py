"""The readers of logs with a record on each line: delimited, JSON, or any that a pattern describes."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import polars as pl

from analyzer.importers.tables.delimited import Splitter, allow_long_fields, below
from analyzer.importers.tables.header import SEPARATORS, split_line
from analyzer.importers.tables.json_lines import Parser
from analyzer.importers.tables.json_records import split_records
from analyzer.importers.tables.layout import MOST_COLUMNS, words_of
from analyzer.importers.tables.sheet import Sheet
from analyzer.importers.tables.text import REMARKS, Block, Text
from analyzer.support.errors import InputError, quoted

_SEARCHED_LINES = 200
_GROUP = re.compile(r"\(\?P<(\w+)>")


class Delimited(NamedTuple):
    mark: str
    """A column that the header always has."""
    unnamed: Callable[[int], Sequence[str]] | None = None
    """For a file with no header: the names of the first of so many fields."""
    start: str = r"[^{<\[]"

    def frames(self, text: Text, wanted: Sequence[str], file: Sheet) -> Iterator[pl.DataFrame]:
        blocks = text.blocks()
        first, separator, names = self._header(next(blocks), file)
        places = {_plain(name): at for at, name in reversed(list(enumerate(names)))}
        positions = {name: places[_plain(name)] for name in (*wanted, self.mark) if _plain(name) in places}
        file.point_is_usual = separator == ","
        for frame in Splitter(chain([first], blocks), separator, names, positions, file).frames():
            repeated = frame[self.mark] == names[positions[self.mark]]
            if count := int(repeated.sum()):
                file.notes.skipped["repeated headers"] += count
                frame = frame.filter(~repeated.fill_null(False))
            if len(short := frame.filter("short")["line"]):
                _note_unreadable(short, file)
            yield frame.filter(~pl.col("short")).drop("short")

    def _header(self, block: Block, file: Sheet) -> tuple[Block, str, list[str]]:
        """The rows of the first block, the separator and the names."""
        allow_long_fields()
        lines = [line.decode() for line in block.data.split(b"\n", _SEARCHED_LINES)[:-1]]
        splits = [
            (number, mark, split_line(line, mark))
            for number, line in enumerate(lines, block.line)
            for mark in SEPARATORS
            if 0 < line.count(mark) < MOST_COLUMNS
        ]
        for number, separator, names in splits:
            if _plain(self.mark) in map(_plain, names):
                if self.unnamed and any(
                    row[0].isdigit() and len(row) == len(names)
                    for at, _, row in splits
                    if at < number and row
                ):
                    return block, separator, names  # A run with no header, and then one with.
                return below(block, number), separator, names
        if not (self.unnamed and splits):
            raise InputError(file.name, f"no line near its top has the column {quoted(self.mark)}")
        shapes = [(separator, len(names)) for _, separator, names in splits]
        separator, width = max(shapes, key=lambda shape: shapes.count(shape) * shape[1])
        names = list(self.unnamed(width))[: max(width, 2)]
        return block, separator, [*names, *map(str, range(len(names), width))]


class JsonLines(NamedTuple):
    """A field's name is its keys, with dots between them."""

    start: str = r"[{\[]\s*[\"{]"

    def frames(self, text: Text, wanted: Sequence[str], file: Sheet) -> Iterator[pl.DataFrame]:
        parser = Parser(file, {tuple(name.split(".")): name for name in wanted})
        return (parser.parse(parser.screen(rows)) for rows in split_records(text.blocks(), file))


class Pattern(NamedTuple):
    """A field is a named group. The pattern may start anywhere in a line, as after a prefix of syslog."""

    pattern: str
    others: str | None = None
    """The lines that are known to hold something else than a request."""
    start: str = r"[^{<]"

    def frames(self, text: Text, wanted: Sequence[str], file: Sheet) -> Iterator[pl.DataFrame]:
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
                known = "|".join(
                    ["^$", *(f"^{re.escape(start)}" for start in REMARKS), *filter(None, [self.others])]
                )
                _note_unreadable(odd.filter(~pl.col("text").str.contains(known))["line"], file)
            found = found.with_columns(pl.when(pl.all() != "").then(pl.all()))
            yield found.with_columns(line=rows["line"]).filter(~missed)


def _missed(found: pl.DataFrame) -> pl.Series:
    return found.select(pl.all_horizontal(pl.all().is_null())).to_series()


def _groups(lines: pl.Series, pattern: str, file: Sheet) -> pl.DataFrame:
    try:
        return lines.str.extract_groups(pattern).struct.unnest()
    except pl.exceptions.PolarsError:
        raise InputError(
            file.name, "its format is too long, or has none of the fields that are needed"
        ) from None


def _note_unreadable(lines: pl.Series, file: Sheet) -> None:
    if len(lines) and lines[-1] == file.open_line:
        file.note_cut(lines[-1])
        lines = lines.head(-1)
    file.notes.unreadable(lines, file.noun)


def _plain(name: str) -> str:
    return "".join(words_of(name))
