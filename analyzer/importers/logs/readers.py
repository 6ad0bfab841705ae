"""The readers of logs with a record on each line: delimited, JSON, or any that a pattern describes."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import polars as pl

from analyzer.importers.tables.chunk import InputFile
from analyzer.importers.tables.delimited import CsvSplitter
from analyzer.importers.tables.header import SplitLine, split_top_lines, with_commonest_shape
from analyzer.importers.tables.json_lines import JsonLineParser
from analyzer.importers.tables.json_records import split_records
from analyzer.importers.tables.roles import plain_name
from analyzer.importers.tables.text import COMMENT_STARTS, TextStream
from analyzer.support.errors import InputError, quoted

_NAMED_GROUP = re.compile(r"\(\?P<(\w+)>")


def positions_of(wanted: Sequence[str], headers: Sequence[str]) -> dict[str, int]:
    """Return the position of each wanted name among the headers, whatever its letter case and punctuation."""
    positions = {plain_name(header): position for position, header in reversed(list(enumerate(headers)))}
    return {name: positions[plain_name(name)] for name in wanted if plain_name(name) in positions}


class Delimited(NamedTuple):
    """Reads CSV or the like. A field's name is its header."""

    key_column: str
    """A column that the header always has."""
    default_header: Callable[[int], Sequence[str]] | None = None
    """For a file with no header: takes its number of fields, and gives the names of the first of them."""
    text_start: str = r"[^{<\[]"

    def frames(self, text: TextStream, wanted: Sequence[str]) -> Iterator[pl.DataFrame]:
        header = self._find_header(text)
        positions = positions_of([*wanted, self.key_column], header.fields)
        for frame in CsvSplitter(text, header, positions).frames():
            is_header = frame[self.key_column] == header.fields[positions[self.key_column]]
            frame = text.file.without_rows(frame, is_header, "repeated headers")
            text.file.skip_unreadable(frame.filter("short")["line"])
            yield frame.filter(~pl.col("short")).drop("short")

    def _find_header(self, text: TextStream) -> SplitLine:
        """Return the header. If rows come before any, it is placed on the line before the text."""
        lines = list(split_top_lines(text, lambda name: plain_name(name) == plain_name(self.key_column)))
        before_text = text.first.line - 1
        if header := next((line for line in lines if line.known_names), None):
            above = (
                line for line in lines if line.line < header.line and len(line.fields) == len(header.fields)
            )
            follows_rows = self.default_header and any(line.fields[0].isdigit() for line in above)
            return header._replace(line=before_text) if follows_rows else header
        if not (self.default_header and lines):
            raise InputError(text.file.name, f"no line near its top has the column {quoted(self.key_column)}")
        row = with_commonest_shape(lines)[0]
        names = self.default_header(len(row.fields))[: max(len(row.fields), 2)]
        return row._replace(line=before_text, fields=[*names, *map(str, range(len(names), len(row.fields)))])


class JsonLines(NamedTuple):
    """Reads JSON objects. A field's name is its keys, with dots between them."""

    text_start: str = r"[{\[]\s*[\"{]"

    def frames(self, text: TextStream, wanted: Sequence[str]) -> Iterator[pl.DataFrame]:
        parser = JsonLineParser(text.file, {tuple(name.split(".")): name for name in wanted})
        return map(parser.parse, split_records(text))


class LinePattern(NamedTuple):
    """Reads a pattern's named groups. It may start anywhere in a line, as after a prefix of syslog."""

    pattern: str
    other_lines: str | None = None
    """A pattern for the lines that are known to hold no request, and are not counted as unreadable."""
    text_start: str = r"[^{<]"

    def frames(self, text: TextStream, wanted: Sequence[str]) -> Iterator[pl.DataFrame]:
        file = text.file
        pattern = _NAMED_GROUP.sub(lambda group: group[0] if group[1] in wanted else "(?:", self.pattern)
        # With ASCII digits, and anchored at the line's start, it matches in less than half the time.
        pattern = re.sub(r"\\.", lambda escape: "[0-9]" if escape[0] == r"\d" else escape[0], pattern)
        anchored = (r"^[^\[]*" if pattern.startswith(r"\[") else "^") + pattern
        harmless = "|".join(filter(None, [f"^(?:$|{'|'.join(COMMENT_STARTS)})", self.other_lines]))
        for block in text.blocks():
            rows = block.rows()
            fields = _extract(rows["text"], anchored, file)
            if (unmatched := _unmatched(fields)).any():
                anywhere = _extract(rows["text"].set(~unmatched, None), pattern, file)
                fields = pl.DataFrame([column.fill_null(anywhere[column.name]) for column in fields])
                unmatched = _unmatched(fields)
            if block.is_unterminated:
                file.unterminated_line = block.line
            if unmatched.any():
                is_harmless = pl.col("text").str.strip_chars().str.contains(harmless)
                file.skip_unreadable(rows.filter(unmatched).filter(~is_harmless)["line"])
            fields = fields.with_columns(pl.when(pl.all() != "").then(pl.all()))
            yield fields.with_columns(line=rows["line"]).filter(~unmatched)


def _unmatched(fields: pl.DataFrame) -> pl.Series:
    return fields.select(pl.all_horizontal(pl.all().is_null())).to_series()


def _extract(lines: pl.Series, pattern: str, file: InputFile) -> pl.DataFrame:
    try:
        return lines.str.extract_groups(pattern).struct.unnest()
    except pl.exceptions.PolarsError:
        raise InputError(file.name, "its layout is too long, or has no field that is needed") from None
