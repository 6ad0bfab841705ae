"""A file that is being read, a chunk of its rows, and the means to say what is wrong with a cell."""

import shlex
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, TypeVar

import polars as pl

from analyzer.importers.options import ReadOptions
from analyzer.importers.tables.layout import TableLayout
from analyzer.importers.tables.notes import Occurrences, ReadingNotes
from analyzer.support.errors import InputError, quoted
from analyzer.trace.metadata import Metadata

CHUNK_ROWS = 2**18
_MOST_ERROR_KINDS = 12
"""Each kind of unreadable cell costs another pass over its chunk, so past this many a log is refused."""
_LONGEST_FLAG = 120
"""A message spells out a flag only if it has fewer characters than this."""

Value = TypeVar("Value")


class CellError(InputError):
    """The cells on `lines` cannot be read."""

    lines: pl.Series


class ChunksDisagreeError(Exception):
    """A later chunk overturns how an earlier one was read, so the file must be read as a single chunk."""


@dataclass
class FileFacts:
    """What the chunks of a file have shown so far. They all share one instance."""

    decisions: dict[str, Any] = field(default_factory=dict)
    """How each ambiguity was resolved, such as a column's decimal mark."""
    shows_outcomes: bool = False
    stamps_are_ends: bool = False
    """The column that would otherwise be read as each request's start holds its end."""
    ends_may_be_replies: bool = False
    """The end of a timed-out attempt may be a late reply, and not the moment that the client gave up."""
    answered_statuses: set[str | int] = field(default_factory=set)
    """The statuses of --answered that some row has."""


@dataclass
class InputFile:
    name: str
    options: ReadOptions
    layout: TableLayout
    noun: str = "line"
    """What messages call the thing that the column `line` counts from 1."""
    expects_decimal_point: bool = True
    """False for the separators that go with decimal commas, where 1.234 may be a thousand and more."""
    unterminated_line: int | None = None
    """The number of the last line, if it has no line end and so may have been cut."""
    truncation: str | None = None
    """Why a compressed file ended early."""
    metadata: Metadata = field(default_factory=dict)
    notes: ReadingNotes = field(default_factory=ReadingNotes)
    facts: FileFacts = field(default_factory=FileFacts)

    def chunk(self, cells: pl.DataFrame, **changes: Any) -> "Chunk":
        return Chunk(**vars(self) | changes, cells=cells)

    def has(self, role: str) -> bool:
        return role in self.layout.columns

    def column_flag(self, role: str, current_role: str | None = None, unit: str | None = None) -> str:
        """Return the `--column` flag that gives `role` to the column that now has `current_role`."""
        setting = f"{role}={self.layout.columns[current_role or role].header}" + (f":{unit}" if unit else "")
        can_be_shown = setting.isprintable() and len(setting) < _LONGEST_FLAG
        return f"--column {shlex.quote(setting)}" if can_be_shown else f"--column {role}=NAME"

    def without_rows(self, rows: pl.DataFrame, unwanted: pl.Series, reason: str) -> pl.DataFrame:
        """Return the rows that are not `unwanted`. The others are counted, with no warning."""
        self.notes.skip(reason, count := int(unwanted.sum()))
        return rows.filter(~unwanted.fill_null(False)) if count else rows

    def skip_cut_line(self, line: int) -> None:
        self.notes.skip("cut last line")
        where = Occurrences(f"line {line:,}:")
        self.notes.warn("the file ends in the middle of this line, which is left out", where)
        self.unterminated_line = None

    def skip_unreadable(self, lines: pl.Series | list[int]) -> None:
        """Count these lines as unreadable, or the last of them as cut if the file ends within it."""
        if len(lines) and lines[-1] == self.unterminated_line:
            self.skip_cut_line(lines[-1])
            lines = lines[:-1]
        self.notes.skip_unreadable(lines, self.noun)


@dataclass(kw_only=True)
class Chunk(InputFile):
    """Consecutive rows of a file. In messages about cells, the `cause` or `text` follows the cell's value."""

    cells: pl.DataFrame
    """`line`, and a column for each role of the layout. Text is trimmed, and null where it is empty."""
    is_first: bool = True
    is_last: bool = True

    @property
    def is_whole_file(self) -> bool:
        return self.is_first and self.is_last

    def has_values(self, role: str) -> bool:
        return self.has(role) and self.cells[role].null_count() < len(self.cells)

    def decide(self, question: str, answer: Value) -> Value:
        """Record and return the answer, which all the chunks of a file must agree on."""
        if self.facts.decisions.setdefault(question, answer) != answer and not self.is_whole_file:
            raise ChunksDisagreeError
        return answer

    def refuse(self, bad: pl.Series, role: str, cause: str) -> None:
        """Raise a `CellError` at the first `bad` cell, if there is one."""
        if bad.any():
            place, value = self._describe_first(bad, role)
            error = CellError(self.name, f"{value} {cause}", place)
            error.lines = self.cells["line"].filter(bad)
            raise error

    def refuse_ambiguous(self, ambiguous: pl.Series, role: str, cause: str) -> None:
        """Refuse cells that only a flag can settle. Unlike unreadable ones, they are never just skipped."""
        if ambiguous.any():
            place, value = self._describe_first(ambiguous, role)
            raise InputError(self.name, f"{value} {cause}", place)

    def locate(self, chosen: pl.Series, role: str) -> Occurrences | None:
        count = int(chosen.sum())
        return Occurrences(": ".join(self._describe_first(chosen, role)), count) if count else None

    def warn(self, doubtful: pl.Series, role: str, text: str, counted: bool = True) -> None:
        """Warn at the first `doubtful` cell, if there is one."""
        if where := self.locate(doubtful, role):
            self.notes.warn(text, where if counted else Occurrences(where.first), role)

    def drop(self, unusable: pl.Series, role: str, reason: str) -> None:
        """Remove these rows from `cells`, count them and warn. A file with no other rows is refused."""
        if count := int(unusable.sum()):
            if count == len(self.cells) and self.is_whole_file:
                self.refuse(unusable, role, f"is like all the others: the table has only {reason}")
            self.warn(unusable, role, f"is among the {reason}, which are left out")
            self.cells = self.without_rows(self.cells, unusable, reason)

    def _describe_first(self, chosen: pl.Series, role: str) -> tuple[str, str]:
        """Return the place and the value of the first chosen cell, as a message shows them."""
        row = chosen.arg_max() or 0
        cell = self.cells[role].slice(row, 1)
        value = (cell.dt.to_string() if cell.dtype.is_temporal() else cell)[0]
        place = f"{self.noun} {self.cells['line'][row]:,}, column {quoted(self.layout.columns[role].header)}"
        if value is None:
            return place, "the empty cell"
        if role == "error" and not str(value).isdigit():
            return place, "the message"  # It may quote a URL or a body.
        if role == "status" and self.layout.is_tool_log:
            value = value.removeprefix("failed ")  # `relayed_status` put this before the tool's status.
        return place, quoted(value)


def in_chunks(frames: Iterable[pl.DataFrame], file: InputFile, single_chunk: bool) -> Iterator[Chunk]:
    """Yield the frames as chunks of at least `CHUNK_ROWS` rows. There is always one, which may be empty.

    Whatever makes the frames keeps its notes in `file`, and the last chunk carries them.
    """
    full: list[pl.DataFrame] = []  # Held back until another is full, so that the last chunk is not tiny.
    filling: list[pl.DataFrame] = []
    is_first = True
    for frame in frames:
        filling.append(frame)
        if not single_chunk and not file.layout.has_events and sum(map(len, filling)) >= CHUNK_ROWS:
            if full:
                yield file.chunk(_stacked(full), is_first=is_first, is_last=False, notes=ReadingNotes())
                is_first = False
            full = filling
            filling = []
    yield file.chunk(_stacked(full + filling), is_first=is_first)


def parse_skipping_bad_lines(chunk: Chunk, parse: Callable[[Chunk], Value]) -> tuple[Chunk, Value]:
    """Return the chunk that `parse` accepted, and its result.

    A cut last line is skipped. So are unreadable lines of a tool's log, while at least half are left.
    """
    rows = len(chunk.cells)
    error_kinds = 0
    while True:
        trial = replace(chunk, notes=ReadingNotes())
        trial.notes.merge(chunk.notes)
        try:
            return trial, parse(trial)
        except CellError as error:
            kept = chunk.cells.filter(~pl.col("line").is_in(error.lines.implode()))
            if error.lines[0] == chunk.unterminated_line and len(kept):
                chunk.skip_cut_line(error.lines[0])
            elif chunk.layout.is_tool_log and 2 * len(kept) >= rows and error_kinds < _MOST_ERROR_KINDS:
                error_kinds += 1
                chunk.notes.skip_unreadable(error.lines.unique().sort(), chunk.noun)
            else:
                raise
            chunk.cells = kept


def _stacked(frames: list[pl.DataFrame]) -> pl.DataFrame:
    if all(frame.schema == frames[0].schema for frame in frames):
        return reduce(pl.DataFrame.vstack, frames) if frames else pl.DataFrame()
    return pl.concat(frames, how="diagonal_relaxed")


def without_columns(frame: pl.DataFrame, *names: str) -> pl.DataFrame:
    """Return the frame without any of these columns. Unlike `drop`, this copies nothing."""
    return pl.DataFrame([column for column in frame if column.name not in names])


def trimmed(text: pl.Expr) -> pl.Expr:
    """Return the text without white space around it, and null where nothing is left."""
    text = text.str.strip_chars()
    return pl.when(text != "").then(text)
