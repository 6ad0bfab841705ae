"""CSV and its kin. Arrow splits the regular blocks, and the `csv` module the rest."""

import csv
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain

import polars as pl
import pyarrow as pa
import pyarrow.csv

from analyzer.importers.options import ReadOptions
from analyzer.importers.tables.header import Header, find_header
from analyzer.importers.tables.layout import MOST_COLUMNS
from analyzer.importers.tables.margins import check_last_line, trim_margins
from analyzer.importers.tables.sheet import Sheet, trimmed
from analyzer.importers.tables.text import REMARKS, Block
from analyzer.support import limits
from analyzer.support.errors import InputError, quoted

_MOST_EMPTY_LINES = 100_000
"""In one block, beyond three for each separator."""


def read_delimited(blocks: Iterator[Block], source: str, options: ReadOptions) -> Sheet:
    with _long_fields():
        first = next(blocks)
        header = find_header(first, source, options)
        above = header.line + 1 - first.line
        body = first._replace(
            text=first.text.split("\n", above)[-1], line=header.line + 1, lines=first.lines - above
        )
        sheet = Sheet(source, options, header.layout, pl.DataFrame(), point_is_usual=header.separator == ",")
        splitter = _Splitter(chain([body], blocks), header, sheet)
        sheet.cells = pl.concat(splitter.frames())
    trim_margins(sheet)
    check_last_line(sheet, len(header.names))
    return sheet


@contextmanager
def _long_fields() -> Iterator[None]:
    before = csv.field_size_limit(limits.RECORD_BYTES)
    try:
        yield
    finally:
        csv.field_size_limit(before)


class _Splitter:
    """Gives each row's cells by role, its `line`, its first field as `label`, and whether it is `short`."""

    def __init__(self, blocks: Iterator[Block], header: Header, sheet: Sheet) -> None:
        self.blocks = blocks
        self.separator = header.separator
        self.width = max(at for at, name in enumerate(header.names, 1) if name)
        self.sheet = sheet
        self.positions = {"label": 0} | {
            role: column.position for role, column in header.layout.columns.items()
        }
        self.pending: deque[str] = deque()
        self.record: list[str] = []
        self.exhausted = False
        # Fields under an empty name at the end of the header may hold anything.
        self.most = len(header.names)

    def frames(self) -> Iterator[pl.DataFrame]:
        texts = pl.col(list(self.positions))
        for block in self.blocks:
            self.admit(block)
            frame = self.split_regular(block)
            frame = self.split_irregular(block) if frame is None else frame
            yield frame.with_columns(trimmed(texts)).filter(pl.any_horizontal(texts.is_not_null()))

    def admit(self, block: Block) -> None:
        if block.open_ended:
            self.sheet.open_line = block.line
        if block.lines > _MOST_EMPTY_LINES + 3 * block.text.count(self.separator):
            cause = f"more than {_MOST_EMPTY_LINES:,} of the lines that follow are not rows of the table"
            raise InputError(self.sheet.name, cause, f"line {block.line:,}")

    def split_regular(self, block: Block) -> pl.DataFrame | None:
        """None, unless each line is one row and all have the same fields."""
        text, separator = block.text, self.separator
        width = self.most if '"' in text else text.count(separator, 0, text.find("\n")) + 1
        if not self.width <= width <= MOST_COLUMNS or separator == " " or not separator.isascii():
            return None
        if '"' in text and f'{separator} "' in text:
            return None
        extra = [str(at) for at in range(self.most, width)]
        wanted = [*{str(at) for at in self.positions.values()}, *extra]
        data = text.encode() + b"\n"  # An open quote swallows this empty row, and so shows.
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    column_names=[str(at) for at in range(width)], block_size=len(data), use_threads=False
                ),
                pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted, check_utf8=False
                ),
            )
        except pa.ArrowException:
            return None
        frame = pl.DataFrame(table)
        if len(frame) != block.lines + 1 or any((frame[name] != "").any() for name in extra):
            return None
        return frame.head(block.lines).select(
            **{role: str(at) for role, at in self.positions.items()},
            line=pl.int_range(block.line, block.line + block.lines),
            short=pl.lit(False),
        )

    def split_irregular(self, block: Block) -> pl.DataFrame:
        self.pending.extend(block.text.split("\n")[:-1])
        reader = csv.reader(self.feed(), delimiter=self.separator, skipinitialspace=True)
        rows, line = [], block.line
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
            except csv.Error:
                raise self.open_quote(start) from None
            line += len(self.record)
            if self.is_usable(fields, start):
                cells = [fields[at] if at < len(fields) else "" for at in self.positions.values()]
                rows.append((*cells, start, len(fields) < self.width))
        schema = {**dict.fromkeys(self.positions, pl.String), "line": pl.Int64, "short": pl.Boolean}
        return pl.DataFrame(dict(zip(schema, zip(*rows, strict=True), strict=True)) if rows else None, schema)

    def feed(self) -> Iterator[str]:
        """Lines for the `csv` module. A quoted line break may take it into the next block."""
        while True:
            while self.pending:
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
        if self.exhausted or len(self.record) > 1:
            try:  # Two stray quotes would otherwise hide all the rows between them.
                next(csv.reader(self.record, delimiter=self.separator, skipinitialspace=True, strict=True))
            except csv.Error:
                raise self.open_quote(line) from None
        if len(fields) > self.most and "".join(fields[self.most :]).strip():
            cause = (
                f"{quoted(self.record[0].strip(), 100)} has {len(fields):,} fields, but the header has "
                f"{self.width}; a value that holds {self.separator!r} must be in double quotes"
            )
            raise InputError(self.sheet.name, cause, f"line {line:,}")
        return True

    def open_quote(self, line: int) -> InputError:
        cause = f"a double quote in {quoted(self.record[0].strip(), 100)} is not closed"
        return InputError(self.sheet.name, cause, f"line {line:,}")
