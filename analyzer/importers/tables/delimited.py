"""CSV, TSV and the like. Polars splits the blocks whose lines are all whole rows, and `csv` the rest."""

import csv
import re
from collections import deque
from collections.abc import Iterator
from itertools import chain

import numpy as np
import polars as pl

from analyzer.importers.tables import chunk as chunking
from analyzer.importers.tables.chunk import Chunk, in_chunks, trimmed
from analyzer.importers.tables.header import SplitLine, find_header
from analyzer.importers.tables.margins import trim_margins, warn_of_cut_field
from analyzer.importers.tables.numbers import plain_type
from analyzer.importers.tables.roles import MOST_COLUMNS
from analyzer.importers.tables.text import COMMENT_STARTS, TextBlock, TextStream, is_byte
from analyzer.support import limits
from analyzer.support.errors import InputError, quoted

_MOST_EMPTY_LINES = 100_000
"""A block may have so many lines beyond three for each separator. Each costs a step in Python."""
_NUMERIC_ROLES = ("start", "end", "latency", "size", "attempt")
_SAMPLE_ROWS = 1000
_MOST_QUOTED_LINES = 1000
"""In a tool's log, a quote that stays open for more lines than this is taken to be stray."""
_LOOKS_COMPRESSED = (b"x\x01", b"x^", b"\x1f")
"""Polars takes text that starts like this for zlib or gzip."""


def read_delimited(text: TextStream, single_chunk: bool) -> Iterator[Chunk]:
    file = text.file
    header, file.layout = find_header(text)
    positions = {"label": 0} | {role: column.position for role, column in file.layout.columns.items()}
    for chunk in in_chunks(CsvSplitter(text, header, positions).frames(), file, single_chunk):
        trim_margins(chunk)
        file.layout = chunk.layout
        warn_of_cut_field(chunk, len(header.fields))
        yield chunk


class _TooManyFieldsError(Exception):
    pass


class CsvSplitter:
    """Splits the lines below a header. A row that it cannot split is skipped in a tool's log, and refused in
    a table."""

    def __init__(self, text: TextStream, header: SplitLine, positions: dict[str, int]) -> None:
        blocks = text.blocks()
        first = next(blocks)
        above = header.line + 1 - first.line
        below_header = TextBlock(first.data.split(b"\n", above)[-1], header.line + 1, first.lines - above)
        self._blocks = chain([below_header], blocks)
        self._file = text.file
        self._file.expects_decimal_point = header.separator == ","
        self._separator = header.separator
        self._positions = positions
        # A header may end in empty names. The fields below those may be absent, or hold anything.
        self._fewest_fields = max(count for count, name in enumerate(header.fields, 1) if name)
        self._most_fields = len(header.fields)
        self._pending_lines: deque[str] = deque()
        self._record_lines: list[str] = []
        self._reached_end = False

    def frames(self) -> Iterator[pl.DataFrame]:
        """Yield the cells at the named `positions`, with each row's `line` and whether it is `short`."""
        # The limit is the whole process's, and readers run in threads, so it is only ever raised.
        csv.field_size_limit(max(csv.field_size_limit(), limits.RECORD_BYTES))
        rows = 0
        numeric_types: dict[int, pl.DataType] = {}
        for block in self._blocks:
            self._check_block(block)
            # After the first chunk, plain numbers are parsed as they are split, which is quicker.
            types = numeric_types if rows >= chunking.CHUNK_ROWS and not block.is_unterminated else {}
            frame = self._split_regular(block, types)
            if frame is None and types and (frame := self._split_regular(block, {})) is not None:
                numeric_types = {}
            if frame is None or self._may_have_padding(block):
                frame = self._split_irregular(block) if frame is None else frame
                frame = frame.with_columns(trimmed(pl.col(pl.String)))
            if all(frame[name].has_nulls() for name in self._positions):  # Some rows may be empty.
                frame = frame.filter(pl.any_horizontal(pl.exclude("line", "short").is_not_null()))
            if not rows and len(frame) > _SAMPLE_ROWS:
                numeric_types = self._numeric_types(frame.head(_SAMPLE_ROWS))
            rows += len(frame)
            yield frame

    def _numeric_types(self, sample: pl.DataFrame) -> dict[int, pl.DataType]:
        """Return the type of each column of plain numbers, by its position."""
        if self._file.layout.is_tool_log or self._file.options.decimal == "," or self._separator == ";":
            return {}
        types = {self._positions[role]: plain_type(sample[role]) for role in _NUMERIC_ROLES if role in sample}
        return {position: dtype for position, dtype in types.items() if dtype is not None}

    def _check_block(self, block: TextBlock) -> None:
        if block.is_unterminated:
            self._file.unterminated_line = block.line
        excess = block.lines - _MOST_EMPTY_LINES
        if excess > 0 and excess > 3 * np.count_nonzero(is_byte(block.data, self._separator)):
            cause = f"more than {_MOST_EMPTY_LINES:,} of the lines that follow are not rows of the table"
            raise InputError(self._file.name, cause, f"line {block.line:,}")

    def _may_have_padding(self, block: TextBlock) -> bool:
        marks = {" ", "\t", '"'} - {self._separator}
        return not block.data.isascii() or any(mark.encode() in block.data for mark in marks)

    def _split_regular(self, block: TextBlock, types: dict[int, pl.DataType]) -> pl.DataFrame | None:
        """Return None, unless each line is one row and all have the same number of fields."""
        data = block.data
        separator = self._separator
        if (
            separator == " "
            or not separator.isascii()
            or not block.lines
            or data.startswith(_LOOKS_COMPRESSED)
        ):
            return None
        has_quotes = b'"' in data
        if has_quotes and b" " in data and re.search(re.escape(separator.encode()) + b' +"(?!")', data):
            return None  # Polars does not see a quote that follows a space.
        is_separator = is_byte(data, separator)
        if has_quotes and np.count_nonzero(is_separator) != (self._most_fields - 1) * block.lines:
            is_separator &= ~np.bitwise_xor.accumulate(is_byte(data, '"'))  # Some are within quotes.
        width, remainder = divmod(int(np.count_nonzero(is_separator)) + block.lines, block.lines)
        if remainder or not self._fewest_fields <= width <= MOST_COLUMNS:
            return None
        schema = {str(position): types.get(position, pl.String()) for position in range(width)}
        try:
            frame = pl.read_csv(data, has_header=False, separator=separator, schema=schema)
        except pl.exceptions.PolarsError:  # A line is too long, a quote is stray, or a number is none.
            return None
        has_extra_cells = any(
            cells.null_count() < len(frame) for cells in frame.get_columns()[self._most_fields :]
        )
        if len(frame) != block.lines or has_extra_cells or max(self._positions.values()) >= width:
            return None
        return frame.select(
            **{name: str(position) for name, position in self._positions.items()},
            line=pl.int_range(block.line, block.line + block.lines),
            short=pl.lit(False),
        )

    def _split_irregular(self, block: TextBlock) -> pl.DataFrame:
        self._pending_lines.extend(block.text.split("\n")[:-1])
        reader = self._csv_reader(self._feed_lines())
        rows = []
        unreadable = []
        line = block.line
        while self._pending_lines:
            if self._is_blank_or_comment(self._pending_lines[0]):
                self._pending_lines.popleft()
                line += 1
                continue
            self._record_lines.clear()
            try:
                fields = next(reader)
                if self._reached_end and line == self._file.unterminated_line:
                    self._file.skip_cut_line(line)
                else:
                    self._check_record(fields)
                    cells = [
                        fields[place] if place < len(fields) else "" for place in self._positions.values()
                    ]
                    rows.append((*cells, line, len(fields) < self._fewest_fields))
                line += len(self._record_lines)
            except (csv.Error, _TooManyFieldsError) as error:
                if not self._file.layout.is_tool_log:
                    unclosed = f"a double quote in {self._quoted_record()} is not closed"
                    cause = str(error) if isinstance(error, _TooManyFieldsError) else unclosed
                    raise InputError(self._file.name, cause, f"line {line:,}") from None
                # Skip the record's first line, and start again at its second.
                self._pending_lines.extendleft(text[:-1] for text in reversed(self._record_lines[1:]))
                self._reached_end = False
                reader = self._csv_reader(self._feed_lines())
                unreadable.append(line)
                line += 1
        self._file.notes.skip_unreadable(unreadable)
        schema = {**dict.fromkeys(self._positions, pl.String), "line": pl.Int64, "short": pl.Boolean}
        return pl.DataFrame(dict(zip(schema, zip(*rows, strict=True), strict=True)) if rows else None, schema)

    def _csv_reader(self, lines: Iterator[str], strict: bool = False) -> Iterator[list[str]]:
        return csv.reader(lines, delimiter=self._separator, skipinitialspace=True, strict=strict)

    def _is_blank_or_comment(self, text: str) -> bool:
        is_comment = text.lstrip().startswith(COMMENT_STARTS)
        return not text.strip() or (is_comment and text.count(self._separator) < self._fewest_fields - 1)

    def _feed_lines(self) -> Iterator[str]:
        """Yield lines to the `csv` module. A quoted line break may take it into the next block."""
        while True:
            while self._pending_lines:
                if self._file.layout.is_tool_log and len(self._record_lines) > _MOST_QUOTED_LINES:
                    raise csv.Error
                self._record_lines.append(self._pending_lines.popleft() + "\n")
                yield self._record_lines[-1]
            if (block := next(self._blocks, None)) is None:
                self._reached_end = True
                return
            self._check_block(block)
            self._pending_lines.extend(block.text.split("\n")[:-1])

    def _check_record(self, fields: list[str]) -> None:
        if self._reached_end or len(self._record_lines) > 1:  # Two stray quotes would hide the rows between.
            next(self._csv_reader(iter(self._record_lines), strict=True))
        if "".join(fields[self._most_fields :]).strip():
            raise _TooManyFieldsError(
                f"{self._quoted_record()} has {len(fields):,} fields, but the header has "
                f"{self._fewest_fields}; a value that holds {self._separator!r} must be in double quotes"
            )

    def _quoted_record(self) -> str:
        return quoted(self._record_lines[0].strip().partition("?")[0], 100)
