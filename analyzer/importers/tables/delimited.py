"""CSV and its kin. Polars splits plain blocks, Arrow regular ones with quotes, and `csv` the rest."""

import csv
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain

import polars as pl
import pyarrow as pa
import pyarrow.csv

from analyzer.importers.tables import sheet as sheets
from analyzer.importers.tables.header import find_header
from analyzer.importers.tables.layout import MOST_COLUMNS
from analyzer.importers.tables.margins import check_last_line, trim_margins
from analyzer.importers.tables.numbers import plain_type
from analyzer.importers.tables.sheet import Sheet, in_sheets, trimmed
from analyzer.importers.tables.text import REMARKS, Block
from analyzer.support import limits
from analyzer.support.errors import InputError, quoted

_MOST_EMPTY_LINES = 100_000
"""In one block, beyond three for each separator."""
_NUMBERS = ("start", "end", "latency", "size", "attempt")
_SAMPLE = 1000
_MOST_QUOTED_LINES = 1000
_PACKED = (b"x\x01", b"x^", b"\x1f")
"""Polars takes text that starts so for zlib or gzip."""


def read_delimited(blocks: Iterator[Block], file: Sheet, whole: bool) -> Iterator[Sheet]:
    first = next(blocks)
    allow_long_fields()
    header = find_header(first, file.name, file.options)
    file.layout, file.point_is_usual = header.layout, header.separator == ","
    positions = {"label": 0} | {role: column.position for role, column in header.layout.columns.items()}
    splitter = Splitter(
        chain([below(first, header.line)], blocks), header.separator, header.names, positions, file
    )
    for sheet in in_sheets(splitter.frames(), file, whole):
        trim_margins(sheet)
        file.layout = sheet.layout
        check_last_line(sheet, len(header.names))
        yield sheet


def below(block: Block, line: int) -> Block:
    above = line + 1 - block.line
    return Block(block.data.split(b"\n", above)[-1], line + 1, block.lines - above)


def allow_long_fields() -> None:
    """The limit is the whole process's, and readers run in threads, so it is only ever raised."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.RECORD_BYTES))


class _UnsplitError(Exception):
    pass


class Splitter:
    """Gives each row's cells at the named `positions`, its `line`, and whether it is `short`.

    In a tool's log, a row that cannot be split is counted. In a table it is refused.
    """

    def __init__(
        self,
        blocks: Iterator[Block],
        separator: str,
        names: Sequence[str],
        positions: dict[str, int],
        sheet: Sheet,
    ) -> None:
        self.blocks = blocks
        self.separator = separator
        self.width = max(at for at, name in enumerate(names, 1) if name)
        self.sheet = sheet
        self.positions = positions
        self.pending: deque[str] = deque()
        self.record: list[str] = []
        self.exhausted = False
        self.numbers: dict[int, pl.DataType] = {}
        # Fields under an empty name at the end of the header may hold anything.
        self.most = len(names)

    def frames(self) -> Iterator[pl.DataFrame]:
        allow_long_fields()
        rows = 0
        for block in self.blocks:
            self.admit(block)
            types = self.numbers if rows >= sheets.SHEET_ROWS and not block.open_ended else {}
            frame = self.split_plain(block, types)
            if frame is None and types:
                frame = self.split_plain(block, {})
                self.numbers = self.numbers if frame is None else {}
            bare = frame is not None and self.has_no_spaces(block)
            frame = self.split_regular(block) if frame is None else frame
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
        if block.lines > _MOST_EMPTY_LINES and block.lines > _MOST_EMPTY_LINES + 3 * block.count(
            self.separator
        ):
            cause = f"more than {_MOST_EMPTY_LINES:,} of the lines that follow are not rows of the table"
            raise InputError(self.sheet.name, cause, f"line {block.line:,}")

    def has_no_spaces(self, block: Block) -> bool:
        spaces = {" ", "\t"} - {self.separator}
        return block.data.isascii() and not any(space.encode() in block.data for space in spaces)

    def split_plain(self, block: Block, types: dict[int, pl.DataType]) -> pl.DataFrame | None:
        """None, unless nothing is quoted and each line has just the header's fields."""
        data, separator, last = block.data, self.separator, self.most - 1
        if b'"' in data or separator == " " or not separator.isascii() or not block.lines:
            return None
        if block.count(separator) != last * block.lines or data.startswith(_PACKED):
            return None
        try:
            frame = pl.read_csv(
                data,
                has_header=False,
                separator=separator,
                quote_char=None,
                schema={str(at): types.get(at, pl.String()) for at in range(self.most)},
            )
        except pl.exceptions.PolarsError:  # A line is too long and another too short, or a number is none.
            return None
        return self.picked(frame, block) if len(frame) == block.lines else None

    def picked(self, frame: pl.DataFrame, block: Block) -> pl.DataFrame:
        return frame.head(block.lines).select(
            **{name: str(at) for name, at in self.positions.items()},
            line=pl.int_range(block.line, block.line + block.lines),
            short=pl.lit(False),
        )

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
        data = block.data + b"\n"  # An open quote swallows this empty row, and so shows.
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
        return self.picked(frame, block)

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
                    raise InputError(self.sheet.name, self.fault(error), f"line {start:,}") from None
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

    def fault(self, error: Exception) -> str:
        return (
            str(error)
            if isinstance(error, _UnsplitError)
            else f"a double quote in {self.shown()} is not closed"
        )

    def shown(self) -> str:
        return quoted(self.record[0].strip().partition("?")[0], 100)
