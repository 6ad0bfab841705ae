"""The cells that matter in a table, and the means to say what is wrong with one."""

from collections import Counter
from dataclasses import dataclass, field

import polars as pl

from analyzer.importers.options import ReadOptions
from analyzer.importers.tables.layout import Layout
from analyzer.support.errors import InputError, quoted
from analyzer.trace.metadata import Metadata


class CellError(InputError):
    """A cell cannot be read. On a last line that has no line end, that shows a cut."""

    line = 0


@dataclass
class Sheet:
    name: str
    options: ReadOptions
    layout: Layout
    cells: pl.DataFrame
    """A column for each role of the layout, with text trimmed and null where empty; and `line`."""
    noun: str = "line"
    """What `line` counts, from 1."""
    point_is_usual: bool = True
    """False for the separators that go with decimal commas, where 1.234 may be a thousand and more."""
    open_line: int | None = None
    """The last line, if it has no line end."""
    metadata: Metadata = field(default_factory=dict)
    skipped: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)

    def has(self, role: str) -> bool:
        return role in self.layout.columns

    def flag(self, role: str, of: str | None = None, unit: str | None = None) -> str:
        """The `--column` flag that gives `role` to the column that now has the role `of`."""
        setting = f"{role}={self.layout.columns[of or role].header}" + (f":{unit}" if unit else "")
        return f"--column {setting if setting.isprintable() and ' ' not in setting else quoted(setting, 120)}"

    def refuse(self, bad: pl.Series, role: str, cause: str) -> None:
        """Refuse the table at the first `bad` cell, if any. `cause` follows the cell's value."""
        if bad.any():
            line, place, value = self._first(bad, role)
            error = CellError(self.name, f"{value} {cause}", place)
            error.line = line
            raise error

    def warn(self, doubtful: pl.Series, role: str, text: str, counted: bool = True) -> None:
        """Warn once, at the first `doubtful` cell. `text` follows the cell's value."""
        if count := int(doubtful.sum()):
            _, place, value = self._first(doubtful, role)
            more = f" (and {count - 1:,} more)" if counted and count > 1 else ""
            self.warnings.append(f"{place}: {value}{more} {text}")

    def skip(self, unusable: pl.Series, role: str, reason: str) -> None:
        """Count the rows that the caller leaves out."""
        if count := int(unusable.sum()):
            if count == len(self.cells):
                self.refuse(unusable, role, f"is like all the others: the table has only {reason}")
            self.skipped[reason] += count
            self.warn(unusable, role, f"is among the {reason}, which are left out")

    def note_cut(self, line: int) -> None:
        self.skipped["cut last line"] += 1
        self.warnings.append(f"line {line:,}: the file ends in the middle of this line, which is left out")
        self.open_line = None

    def _first(self, chosen: pl.Series, role: str) -> tuple[int, str, str]:
        row = chosen.arg_true()[0]
        line, cell = self.cells["line"][row], self.cells[role].slice(row, 1)
        value = (cell.dt.to_string() if cell.dtype.is_temporal() else cell)[0]
        place = f"{self.noun} {line:,}, column {quoted(self.layout.columns[role].header)}"
        return line, place, "the empty cell" if value is None else quoted(value)


def trimmed(text: pl.Expr) -> pl.Expr:
    text = text.str.strip_chars()
    return pl.when(text != "").then(text)
