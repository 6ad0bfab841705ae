"""The cells that matter in a stretch of a table, and the means to say what is wrong with one."""

import shlex
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import polars as pl

from analyzer.importers.options import ReadOptions
from analyzer.importers.tables.layout import Layout
from analyzer.support.errors import InputError, quoted
from analyzer.trace.metadata import Metadata

SHEET_ROWS = 2**18
_MOST_FAULTS = 12
"""Kinds of unreadable cell in one sheet of a tool's log."""

Choice = TypeVar("Choice")


class CellError(InputError):
    """Cells cannot be read. On a last line that has no line end, that shows a cut."""

    lines: pl.Series


class UnsettledError(Exception):
    """A later sheet overturns how an earlier one was read, so the table must be read as a single sheet."""


class Spot(NamedTuple):
    """Some cells, by the first of them."""

    first: str
    cells: int


class Notes:
    """Counts of what was left out, and warnings. Each warning is given once, at its first cell."""

    def __init__(self) -> None:
        self.skipped: Counter[str] = Counter()
        self._said: dict[tuple[str, str], Spot] = {}

    def add(self, text: str, spot: Spot | None = None, about: str = "") -> None:
        spot = spot or Spot("", 0)
        known = self._said.get((about, text), spot._replace(cells=0))
        self._said[about, text] = known._replace(cells=known.cells + spot.cells)

    def absorb(self, other: "Notes", prefix: str = "") -> None:
        self.skipped += other.skipped
        for (about, text), spot in other._said.items():
            self.add(text, spot._replace(first=prefix + spot.first) if spot.first else spot, about)

    def unreadable(self, lines: pl.Series | list[int], noun: str = "line") -> None:
        if len(lines):
            self.skipped[f"{noun}s that cannot be read"] += len(lines)
            spot = Spot(f"{noun} {lines[0]:,}", len(lines))
            self.add("cannot be read as a request or an event, and is left out", spot)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(
            f"{first}{f' (and {cells - 1:,} more)' if cells > 1 else ''} {text}".lstrip()
            for (_, text), (first, cells) in self._said.items()
        )


@dataclass
class Sheet:
    name: str
    options: ReadOptions
    layout: Layout
    cells: pl.DataFrame = field(default_factory=pl.DataFrame)
    """A column for each role of the layout, with text trimmed and null where empty; and `line`."""
    noun: str = "line"
    """What `line` counts, from 1."""
    point_is_usual: bool = True
    """False for the separators that go with decimal commas, where 1.234 may be a thousand and more."""
    open_line: int | None = None
    """The last line, if it has no line end."""
    broke_off: str | None = None
    """Why a compressed file ended early."""
    first: bool = True
    last: bool = True
    metadata: Metadata = field(default_factory=dict)
    notes: Notes = field(default_factory=Notes)
    settled: dict[str, Any] = field(default_factory=dict)
    """What the file's sheets so far have shown. They share it."""

    @property
    def whole(self) -> bool:
        return self.first and self.last

    def has(self, role: str) -> bool:
        return role in self.layout.columns

    def settle(self, question: str, answer: Choice) -> Choice:
        """All the sheets of a file must give one answer."""
        if self.settled.setdefault(question, answer) != answer and not self.whole:
            raise UnsettledError
        return answer

    def flag(self, role: str, of: str | None = None, unit: str | None = None) -> str:
        """The `--column` flag that gives `role` to the column that now has the role `of`."""
        setting = f"{role}={self.layout.columns[of or role].header}" + (f":{unit}" if unit else "")
        shown = setting.isprintable() and len(setting) < 120
        return f"--column {shlex.quote(setting)}" if shown else f"--column {role}=NAME"

    def refuse(self, bad: pl.Series, role: str, cause: str) -> None:
        """Refuse the table at the first `bad` cell, if any. `cause` follows the cell's value."""
        if bad.any():
            place, value = self._first(bad, role)
            error = CellError(self.name, f"{value} {cause}", place)
            error.lines = self.cells["line"].filter(bad)
            raise error

    def ask(self, ambiguous: pl.Series, role: str, cause: str) -> None:
        """Refuse cells that only a flag can settle. Unlike unreadable ones, they are never just left out."""
        if ambiguous.any():
            place, value = self._first(ambiguous, role)
            raise InputError(self.name, f"{value} {cause}", place)

    def spot(self, chosen: pl.Series, role: str) -> Spot | None:
        count = int(chosen.sum())
        return Spot(": ".join(self._first(chosen, role)), count) if count else None

    def warn(self, doubtful: pl.Series, role: str, text: str, counted: bool = True) -> None:
        """Warn once, at the first `doubtful` cell. `text` follows the cell's value."""
        if spot := self.spot(doubtful, role):
            self.notes.add(text, spot if counted else spot._replace(cells=0), role)

    def skip(self, unusable: pl.Series, role: str, reason: str) -> None:
        """Count the rows that the caller leaves out."""
        if count := int(unusable.sum()):
            if count == len(self.cells) and self.whole:
                self.refuse(unusable, role, f"is like all the others: the table has only {reason}")
            self.notes.skipped[reason] += count
            self.warn(unusable, role, f"is among the {reason}, which are left out")

    def without(self, rows: pl.DataFrame, unusable: pl.Series, reason: str) -> pl.DataFrame:
        """The other rows. These are counted, with no warning."""
        if count := int(unusable.sum()):
            self.notes.skipped[reason] += count
        return rows.filter(~unusable.fill_null(False)) if count else rows

    def note_cut(self, line: int) -> None:
        self.notes.skipped["cut last line"] += 1
        spot = Spot(f"line {line:,}:", 0)
        self.notes.add("the file ends in the middle of this line, which is left out", spot)
        self.open_line = None

    def note_unreadable(self, lines: pl.Series | list[int]) -> None:
        """Count these lines, of which the last may be one that the end of the file cut."""
        if len(lines) and lines[-1] == self.open_line:
            self.note_cut(lines[-1])
            lines = lines[:-1]
        self.notes.unreadable(lines, self.noun)

    def _first(self, chosen: pl.Series, role: str) -> tuple[str, str]:
        row = chosen.arg_max() or 0
        line, cell = self.cells["line"][row], self.cells[role].slice(row, 1)
        value = (cell.dt.to_string() if cell.dtype.is_temporal() else cell)[0]
        place = f"{self.noun} {line:,}, column {quoted(self.layout.columns[role].header)}"
        if value is not None and role == "error" and not str(value).isdigit():
            return place, "the message"  # It may quote a URL or a body.
        if role == "status" and self.layout.tool and value:
            value = value.removeprefix("failed ")  # What `reply` put before the tool's own status.
        return place, "the empty cell" if value is None else quoted(value)


def in_sheets(frames: Iterable[pl.DataFrame], file: Sheet, whole: bool) -> Iterator[Sheet]:
    """The frames as sheets of at least `SHEET_ROWS` rows, or as one if `whole`. There is always one.

    What makes the frames keeps its notes in `file`, and the last sheet has them.
    """
    full: list[pl.DataFrame] = []
    filling: list[pl.DataFrame] = []
    first, rows = True, 0
    for frame in frames:
        filling.append(frame)
        rows += len(frame)
        if rows >= SHEET_ROWS and not whole and not file.layout.events:
            if full:
                yield replace(file, cells=_joined(full), first=first, last=False, notes=Notes())
                first = False
            full, filling, rows = filling, [], 0
    yield replace(file, cells=_joined(full + filling), first=first)


def forgiving(sheet: Sheet, read: Callable[[Sheet], Choice]) -> tuple[Sheet, Choice]:
    """Leave out a cut last line and, in a tool's log, the few lines that cannot be read."""
    rows, faults = len(sheet.cells), 0
    while True:
        trial = replace(sheet, notes=Notes())
        trial.notes.absorb(sheet.notes)
        try:
            return trial, read(trial)
        except CellError as error:
            kept = sheet.cells.filter(~pl.col("line").is_in(error.lines.implode()))
            if error.lines[0] == sheet.open_line and len(kept):
                sheet.note_cut(error.lines[0])
            elif sheet.layout.tool and 2 * len(kept) >= rows and (faults := faults + 1) <= _MOST_FAULTS:
                sheet.notes.unreadable(error.lines.unique().sort(), sheet.noun)
            else:
                raise
            sheet.cells = kept


def _joined(frames: list[pl.DataFrame]) -> pl.DataFrame:
    if all(frame.schema == frames[0].schema for frame in frames):
        return reduce(pl.DataFrame.vstack, frames) if frames else pl.DataFrame()
    return pl.concat(frames, how="diagonal_relaxed")


def trimmed(text: pl.Expr) -> pl.Expr:
    text = text.str.strip_chars()
    return pl.when(text != "").then(text)
