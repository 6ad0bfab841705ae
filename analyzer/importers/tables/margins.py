"""What surrounds the rows of a saved table: units, rules, repeated headers, totals and a cut last line."""

import re
from dataclasses import replace

import polars as pl

from analyzer.importers.tables import units
from analyzer.importers.tables.chunk import Chunk, without_columns
from analyzer.importers.tables.notes import Occurrences

_HORIZONTAL_RULE = r"^[-=:+]{3,}$"
_SUMMARY_LABEL = re.compile(
    r"(?i)((grand |sub-?)?totals?|sum|summe|gesamt|average|avg|mean|median|min|max|count)\b\D*"
    r"|\(\d+ rows?\)"
)
_MOST_SUMMARY_ROWS = 10


def trim_margins(chunk: Chunk) -> None:
    """Leave only the rows of data in the chunk, and drop the splitter's columns `label` and `short`."""
    if chunk.cells.is_empty():
        return
    time_role = next(role for role in ("time", "start", "end") if chunk.has(role))
    times = chunk.cells[time_role]
    if times.dtype == pl.String and not _all_start_with_digits(times):
        chunk.cells = chunk.cells.filter(~pl.col(time_role).str.contains(_HORIZONTAL_RULE).fill_null(False))
        is_header = chunk.cells[time_role] == chunk.layout.columns[time_role].header
        chunk.drop(is_header.fill_null(False), time_role, "repeated headers")
    if chunk.is_first:
        _apply_row_of_units(chunk)
    if chunk.is_last:
        _drop_summary_rows(chunk, time_role)
        _drop_cut_row(chunk)
    if len(short := chunk.cells["line"].filter(chunk.cells["short"])):
        text = "has fewer fields than the header; the last are read as empty"
        chunk.notes.warn(text, Occurrences(f"line {short[0]:,}", len(short)))
    chunk.cells = without_columns(chunk.cells, "label", "short")


def _all_start_with_digits(text: pl.Series) -> bool:
    first = (text[0] or "")[:1]
    if first.isdigit() and text.str.starts_with(first).all():  # The usual case, and the quicker test.
        return True
    return "0" <= str(text.min())[:1] <= str(text.max())[:1] <= "9"


def warn_of_cut_field(chunk: Chunk, fields: int) -> None:
    """Warn if the file's last field looks cut. That leaves a whole row, so only its length can show it."""
    role = next(
        (role for role, column in chunk.layout.columns.items() if column.position == fields - 1), None
    )
    if role and len(chunk.cells) > 1 and chunk.cells["line"][-1] == chunk.unterminated_line:
        lengths = chunk.cells[role].str.len_bytes().fill_null(0)
        if (lengths.head(-1) > lengths[-1]).all():
            text = "is shorter than every value above it, and the file ends there: it may be cut short"
            chunk.warn(chunk.cells["line"] == chunk.unterminated_line, role, text)


def _drop_cut_row(chunk: Chunk) -> None:
    """Drop the last line if it has no line end and is the only short row. An `end` event may be short."""
    line = chunk.unterminated_line
    if line is None or chunk.cells.filter("short")["line"].to_list() != [line]:
        return
    if not (chunk.layout.has_events and str(chunk.cells["event"][-1]).lower() == "end"):
        chunk.cells = chunk.cells.head(-1)
        chunk.skip_cut_line(line)


def _apply_row_of_units(chunk: Chunk) -> None:
    """If the first row has units and no digits, give its columns those units and drop it."""
    row = next(chunk.cells.head(1).iter_rows(named=True), {})
    cells = {role: row[role].strip("()[] ").lower() for role in units.BY_ROLE if row.get(role)}
    stated = {role: cell for role, cell in cells.items() if cell in units.BY_ROLE[role]}
    if not stated or re.search(r"\d", "".join(cells.values())):
        return
    columns = dict(chunk.layout.columns)
    for role, unit in stated.items():
        in_header = columns[role].unit
        values = units.BY_ROLE[role]
        if in_header and values[in_header] != values[unit] and role not in chunk.options.columns:
            flag = chunk.column_flag(role, unit=unit)
            cause = f"is not the unit in the column's name; choose one, as in {flag}"
            chunk.refuse(chunk.cells["line"] == row["line"], role, cause)
        columns[role] = columns[role]._replace(unit=in_header or unit)
    chunk.layout = replace(chunk.layout, columns=columns)
    chunk.cells = chunk.cells.slice(1)


def _drop_summary_rows(chunk: Chunk, time_role: str) -> None:
    """Drop last rows that start with a word such as Total, unless rows above them start with it too."""
    labels = chunk.cells["label"]
    if labels.dtype != pl.String:
        return
    count = 0
    for label in labels.slice(1).tail(_MOST_SUMMARY_ROWS).reverse():
        if not label or not _SUMMARY_LABEL.fullmatch(label) or (labels == label).sum() > 1:
            break
        count += 1
    if count:
        chunk.drop(chunk.cells["line"] >= chunk.cells["line"][-count], time_role, "rows of totals")
