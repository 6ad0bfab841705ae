"""What surrounds the rows of a saved table: units, rules, repeated headers, totals and a cut last line."""

import re
from dataclasses import replace

import polars as pl

from analyzer.importers.tables import scales
from analyzer.importers.tables.sheet import Sheet, Spot

_RULE = r"^[-=:+]{3,}$"
_SUMMARY = re.compile(
    r"(?i)((grand |sub-?)?totals?|sum|summe|gesamt|average|avg|mean|median|min|max|count)\b\D*"
    r"|\(\d+ rows?\)"
)
_MOST_SUMMARIES = 10


def trim_margins(sheet: Sheet) -> None:
    """Leave only the rows, and drop the splitter's `label` and `short` columns."""
    columns = sheet.layout.columns
    when = next(role for role in ("time", "start", "end") if role in columns)
    if sheet.cells.is_empty():
        return
    times = sheet.cells[when]
    if times.dtype == pl.String and not _all_start_with_digits(times):
        sheet.cells = sheet.cells.filter(~pl.col(when).str.contains(_RULE).fill_null(False))
        repeated = sheet.cells[when] == columns[when].header
        _leave_out(sheet, repeated.fill_null(False), when, "repeated headers")
    if sheet.first:
        _take_units(sheet)
    if sheet.last:
        _drop_summaries(sheet, when)
        _drop_cut_row(sheet)
    if sheet.cells["short"].any():
        short = sheet.cells["line"].filter(sheet.cells["short"])
        text = "has fewer fields than the header; the last are read as empty"
        sheet.notes.add(text, Spot(f"line {short[0]:,}", len(short)))
    sheet.cells = pl.DataFrame([column for column in sheet.cells if column.name not in ("label", "short")])


def _all_start_with_digits(text: pl.Series) -> bool:
    first = (text[0] or "")[:1]
    same_digit = first.isdigit() and text.str.starts_with(first).all()
    return same_digit or "0" <= str(text.min()) <= str(text.max()) < ":"


def check_last_line(sheet: Sheet, width: int) -> None:
    """A cut inside the last field leaves a whole row. It can only be suspected, from the field's length."""
    role = next((role for role, column in sheet.layout.columns.items() if column.position == width - 1), None)
    if role and len(sheet.cells) > 1 and sheet.cells["line"][-1] == sheet.open_line:
        lengths = sheet.cells[role].str.len_bytes().fill_null(0)
        if (lengths.head(-1) > lengths[-1]).all():
            text = "is shorter than every value above it, and the file ends there: it may be cut short"
            sheet.warn(sheet.cells["line"] == sheet.open_line, role, text)


def _drop_cut_row(sheet: Sheet) -> None:
    """The last line is cut if it has no line end and is the only short row. An `end` row needs no more."""
    if sheet.open_line is None or sheet.cells.filter("short")["line"].to_list() != [sheet.open_line]:
        return
    if not (sheet.layout.events and str(sheet.cells["event"][-1]).lower() == "end"):
        sheet.cells = sheet.cells.head(-1)
        sheet.note_cut(sheet.open_line)


def _leave_out(sheet: Sheet, rows: pl.Series, role: str, reason: str) -> None:
    if rows.any():
        sheet.skip(rows, role, reason)
        sheet.cells = sheet.cells.filter(~rows)


def _take_units(sheet: Sheet) -> None:
    """A first row with units and no digits gives its columns those units."""
    columns = dict(sheet.layout.columns)
    row = next(sheet.cells.head(1).iter_rows(named=True), {})
    cells = {role: row[role].strip("()[] ").lower() for role in scales.OF_ROLE if row.get(role)}
    units = {role: cell for role, cell in cells.items() if cell in scales.OF_ROLE[role]}
    if not units or re.search(r"\d", "".join(cells.values())):
        return
    for role, unit in units.items():
        named, known = columns[role].unit, scales.OF_ROLE[role]
        if named and known[named] != known[unit] and role not in sheet.options.columns:
            cause = f"is not the unit in the column's name; choose one, as in {sheet.flag(role, unit=unit)}"
            sheet.refuse(sheet.cells["line"] == row["line"], role, cause)
        columns[role] = columns[role]._replace(unit=named or unit)
    sheet.layout, sheet.cells = replace(sheet.layout, columns=columns), sheet.cells.slice(1)


def _drop_summaries(sheet: Sheet, when: str) -> None:
    """Last rows that start with a word such as Total, unless rows above start with it too."""
    labels, count = sheet.cells["label"], 0
    if labels.dtype != pl.String:
        return
    for label in labels.tail(min(_MOST_SUMMARIES, max(len(labels) - 1, 0))).reverse():
        if not label or not _SUMMARY.fullmatch(label) or (labels == label).sum() > 1:
            break
        count += 1
    if count:
        _leave_out(sheet, sheet.cells["line"] >= sheet.cells["line"][-count], when, "rows of totals")
