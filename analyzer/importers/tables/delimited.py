"""CSV and its kin. Polars splits the blocks whose lines are all whole rows, and `csv` the rest."""

import csv
import re
from collections import deque
from collections.abc import Iterator
from itertools import chain

import numpy as np
import polars as pl

from analyzer.importers.tables import sheet as sheets
from analyzer.importers.tables.header import Row, find_header
from analyzer.importers.tables.layout import MOST_COLUMNS
from analyzer.importers.tables.margins import check_last_line, trim_margins
from analyzer.importers.tables.numbers import plain_type
from analyzer.importers.tables.sheet import Sheet, in_sheets, trimmed
from analyzer.importers.tables.text import REMARKS, Block, Text, matches
from analyzer.support import limits
from analyzer.support.errors import InputError, quoted

_MOST_EMPTY_LINES = 100_000
"""In one block, beyond three for each separator."""
_NUMBERS = ("start", "end", "latency", "size", "attempt")
_SAMPLE = 1000
_MOST_QUOTED_LINES = 1000
_PACKED = (b"x\x01", b"x^", b"\x1f")
"""Polars takes text that starts so for zlib or gzip."""


def read_delimited(text: Text, whole: bool) -> Iterator[Sheet]:
    file = text.file
    header, file.layout = find_header(text)
    positions = {"label": 0} | {role: column.position for role, column in file.layout.columns.items()}
    for sheet in in_sheets(Splitter(text, header, positions).frames(), file, whole):
        trim_margins(sheet)
        file.layout = sheet.layout
        check_last_line(sheet, len(header.fields))
        yield sheet


class _UnsplitError(Exception):
    pass


class Splitter:
    """Gives each row's cells at the named `positions`, its `line`, and whether it is `short`.

    In a tool's log, a row that cannot be split is counted. In a table it is refused.
    """

    def __init__(self, text: Text, header: Row, positions: dict[str, int]) -> None:
        blocks = text.blocks()
        first = next(blocks)
        above = header.line + 1 - first.line
        below = Block(first.data.split(b"\n", above)[-1], header.line + 1, first.lines - above)
        self.blocks = chain([below], blocks)
        self.separator = header.separator
        self.width = max(at for at, name in enumerate(header.fields, 1) if name)
        self.sheet = text.file
        self.sheet.point_is_usual = header.separator == ","
        self.positions = positions
        self.pending: deque[str] = deque()
        self.record: list[str] = []
        self.exhausted = False
        self.numbers: dict[int, pl.DataType] = {}
        # Fields under an empty name at the end of the header may hold anything.
        self.most = len(header.fields)

    def frames(self) -> Iterator[pl.DataFrame]:
        # The limit is the whole process's, and readers run in threads, so it is only ever raised.
        csv.field_size_limit(max(csv.field_size_limit(), limits.RECORD_BYTES))
        rows = 0
        for block in self.blocks:
            self.admit(block)
            types = self.numbers if rows >= sheets.SHEET_ROWS and not block.open_ended else {}
            frame = self.split_regular(block, types)
            if frame is None and types:
                frame = self.split_regular(block, {})
                self.numbers = self.numbers if frame is None else {}
            bare = frame is not None and self.needs_no_trimming(block)
            frame = self.split_irregular(block) if frame is None else frame
            frame = frame if bare else frame.with_columns(trimmed(pl.col(pl.String)))
            if all(frame[name].has_nulls() for name in self.positions):
                frame = frame.filter(pl.any_horizontal(pl.exclude("line", "short").is_not_null()))
            if not rows and len(frame) > _SAMPLE and not self.sheet.layout.tool:
                self.numbers = self.plain_numbers(frame.head(_SAMPLE))
            rows += len(frame)
            yield frame

    def plain_numbers(self, sample: pl.DataFrame) -> dict[int, pl.DataType]:
        """After the first sheet, plain numbers are parsed as they are split, which is quicker."""
        roles = [role for role in _NUMBERS if role in self.positions and self.sheet.options.decimal != ","]
        kinds = {self.positions[role]: plain_type(sample[role]) for role in roles}
        return {at: kind for at, kind in kinds.items() if kind is not None and self.separator != ";"}

    def admit(self, block: Block) -> None:
        if block.open_ended:
            self.sheet.open_line = block.line
        excess = block.lines - _MOST_EMPTY_LINES
        if excess > 0 and excess > 3 * np.count_nonzero(matches(block.data, self.separator)):
            cause = f"more than {_MOST_EMPTY_LINES:,} of the lines that follow are not rows of the table"
            raise InputError(self.sheet.name, cause, f"line {block.line:,}")

    def needs_no_trimming(self, block: Block) -> bool:
        marks = {" ", "\t", '"'} - {self.separator}
        return block.data.isascii() and not any(mark.encode() in block.data for mark in marks)

    def split_regular(self, block: Block, types: dict[int, pl.DataType]) -> pl.DataFrame | None:
        """None, unless each line is one row and all have the same fields."""
        data, separator = block.data, self.separator
        if separator == " " or not separator.isascii() or not block.lines or data.startswith(_PACKED):
            return None
        separators = matches(data, separator)
        if b'"' in data and b" " in data and re.search(re.escape(separator.encode()) + b' +"(?!")', data):
            return None
        if b'"' in data and np.count_nonzero(separators) != (self.most - 1) * block.lines:
            separators &= ~np.bitwise_xor.accumulate(matches(data, '"'))  # Some are within quotes.
        width, uneven = divmod(int(np.count_nonzero(separators)) + block.lines, block.lines)
        if uneven or not self.width <= width <= MOST_COLUMNS:
            return None
        schema = {str(at): types.get(at, pl.String()) for at in range(width)}
        try:
            frame = pl.read_csv(data, has_header=False, separator=separator, schema=schema)
        except pl.exceptions.PolarsError:  # A line is too long, a quote is stray, or a number is none.
            return None
        beyond = (frame[str(at)].null_count() < len(frame) for at in range(self.most, width))
        if len(frame) != block.lines or any(beyond) or max(self.positions.values()) >= width:
            return None
        return frame.select(
            **{name: str(at) for name, at in self.positions.items()},
            line=pl.int_range(block.line, block.line + block.lines),
            short=pl.lit(False),
        )

    def split_irregular(self, block: Block) -> pl.DataFrame:
        self.pending.extend(block.text.split("\n")[:-1])
        reader = csv.reader(self.feed(), delimiter=self.separator, skipinitialspace=True)
        rows, unreadable, line = [], [], block.line
        while self.pending:
            start, text = line, self.pending[0]
            if not text.strip() or (
                text.lstrip().startswith(REMARKS) and text.count(self.separator) < self.width - 1
            ):
                self.pending.popleft()
                line += 1
                continue
            self.record.clear()
            try:
                fields = next(reader)
                usable = self.is_usable(fields, start)
            except (csv.Error, _UnsplitError) as error:
                if not self.sheet.layout.tool:
                    unclosed = f"a double quote in {self.shown()} is not closed"
                    cause = str(error) if isinstance(error, _UnsplitError) else unclosed
                    raise InputError(self.sheet.name, cause, f"line {start:,}") from None
                self.pending.extendleft(each[:-1] for each in reversed(self.record[1:]))
                self.exhausted, line = False, line + 1
                unreadable.append(start)
                reader = csv.reader(self.feed(), delimiter=self.separator, skipinitialspace=True)
                continue
            line += len(self.record)
            if usable:
                cells = [fields[at] if at < len(fields) else "" for at in self.positions.values()]
                rows.append((*cells, start, len(fields) < self.width))
        self.sheet.notes.unreadable(unreadable)
        schema = {**dict.fromkeys(self.positions, pl.String), "line": pl.Int64, "short": pl.Boolean}
        return pl.DataFrame(dict(zip(schema, zip(*rows, strict=True), strict=True)) if rows else None, schema)

    def feed(self) -> Iterator[str]:
        """Lines for the `csv` module. A quoted line break may take it into the next block."""
        while True:
            while self.pending:
                if self.sheet.layout.tool and len(self.record) > _MOST_QUOTED_LINES:
                    raise csv.Error
                self.record.append(self.pending.popleft() + "\n")
                yield self.record[-1]
            if (block := next(self.blocks, None)) is None:
                self.exhausted = True
                return
            self.admit(block)
            self.pending.extend(block.text.split("\n")[:-1])

    def is_usable(self, fields: list[str], line: int) -> bool:
        if self.exhausted and line == self.sheet.open_line:
            self.sheet.note_cut(line)
            return False
        if self.exhausted or len(self.record) > 1:  # Two stray quotes would hide all the rows between them.
            next(csv.reader(self.record, delimiter=self.separator, skipinitialspace=True, strict=True))
        if len(fields) > self.most and "".join(fields[self.most :]).strip():
            raise _UnsplitError(
                f"{self.shown()} has {len(fields):,} fields, but the header has {self.width}; a value that "
                f"holds {self.separator!r} must be in double quotes"
            )
        return True

    def shown(self) -> str:
        return quoted(self.record[0].strip().partition("?")[0], 100)
