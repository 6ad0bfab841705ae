"""Numbers as people write them: decimal commas, grouped thousands, exponents, and a unit beside them."""

import re
from typing import NamedTuple

import polars as pl

from analyzer.importers.tables import units
from analyzer.importers.tables.chunk import Chunk
from analyzer.support import limits

MISSING = ("na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "nil", "\\n", "-", "--", "–", "—")
"""What programs and people write for no value, in lower case."""

_NUMBER_AND_UNIT = r"^(?<number>[+-]?(?:[\d.,' ]*\d[.,]?(?:e[+-]?\d+)?|inf(?:inity)?)) ?(?<unit>[\p{L}/]*)$"
_SAMPLE_CELLS = 1000
"""A test is tried on so many cells first, which usually saves a pass over the column."""
_LARGEST_EXACT_FLOAT = 2**53


class Quantity(NamedTuple):
    numbers: pl.Series
    """Int64 if all are written as integers, or else Float64. Null where a value is missing."""
    cell_units: pl.Series | None = None
    """The value of the unit that each cell names, in seconds or bytes. None if no cell names one."""


def null_if_missing(text: pl.Series) -> pl.Series:
    """Return the text with null in place of each way to say that there is no value."""
    short = text.filter(text.str.len_bytes() <= max(map(len, MISSING))).unique()
    missing = short.filter(short.str.to_lowercase().is_in(MISSING))
    return text.set(text.is_in(missing.to_list()).fill_null(False), None) if len(missing) else text


def read_quantity(chunk: Chunk, role: str) -> Quantity:
    cells = chunk.cells[role]
    if cells.dtype != pl.String:
        if not cells.dtype.is_numeric():
            chunk.refuse(cells.is_not_null(), role, "is not a number")
        integers = cells.cast(pl.Int64, strict=False)
        fits_int64 = cells.dtype.is_integer() and integers.null_count() == cells.null_count()
        return Quantity(integers if fits_int64 else cells.cast(pl.Float64).fill_nan(None))
    text = cells
    numbers = _parse_plain(text)
    if numbers is None and (text := null_if_missing(cells)) is not cells:
        numbers = _parse_plain(text)
    if numbers is not None and numbers.dtype == pl.Int64:
        return Quantity(numbers)
    if numbers is not None and _decimal_mark(chunk, role, text) == ".":
        return Quantity(numbers.fill_nan(None))
    return _parse_formatted(chunk, role, text)


def read_amount(chunk: Chunk, role: str) -> pl.Series:
    """Return Float64 seconds or bytes. A number with no unit is taken to be in those already."""
    unit = chunk.layout.columns[role].unit
    return scaled(read_quantity(chunk, role), units.BY_ROLE[role][unit] if unit else 1.0)


def read_integers(chunk: Chunk, role: str) -> pl.Series:
    numbers = read_quantity(chunk, role).numbers
    if numbers.dtype == pl.Float64:
        inexact = (numbers != numbers.round()) | (numbers.abs() > _LARGEST_EXACT_FLOAT)
        chunk.refuse(inexact, role, "is not an integer that fits")
    return numbers.cast(pl.Int64)


def scaled(quantity: Quantity, default_unit: float) -> pl.Series:
    """Return the numbers in seconds or bytes. `default_unit` is for the cells that name no unit."""
    numbers = quantity.numbers.cast(pl.Float64)
    # Division keeps 60 ms equal to 0.06 s, where multiplication would be off by a bit.
    if quantity.cell_units is not None:
        factors = quantity.cell_units.fill_null(default_unit)
        return (numbers / (1 / factors).round()).zip_with(factors < 1, numbers * factors)
    if default_unit == 1:
        return numbers
    values = numbers.to_numpy()  # NumPy truly divides by a scalar, where polars multiplies by its inverse.
    values = values / round(1 / default_unit) if default_unit < 1 else values * default_unit
    return pl.Series(values, nan_to_null=True)


def refuse_too_large(chunk: Chunk, role: str, numbers: pl.Series) -> None:
    cause = f"is not a finite number of at most {limits.MAGNITUDE:g}"
    chunk.refuse(numbers.abs() > limits.MAGNITUDE, role, cause)


def plain_type(text: pl.Series) -> pl.DataType | None:
    """Return the type of these numbers, if they are written as a program does and can mean only one thing."""
    numbers = _parse_plain(text)
    if numbers is None or numbers.has_nulls():
        return None
    return numbers.dtype if numbers.dtype == pl.Int64 or _proven_marks(text) == ["."] else None


def _parse_plain(text: pl.Series) -> pl.Series | None:
    numbers = _cast_all(text, pl.Int64())
    return _cast_all(text, pl.Float64()) if numbers is None else numbers


def _cast_all(text: pl.Series, dtype: pl.DataType) -> pl.Series | None:
    """Return the text as numbers of this type, or None if any cell is not one."""
    for cells in (text.head(_SAMPLE_CELLS), text):
        numbers = cells.cast(dtype, strict=False)
        if numbers.null_count() > cells.null_count():
            return None
    return numbers


def _parse_formatted(chunk: Chunk, role: str, cells: pl.Series) -> Quantity:
    text = cells
    if text.str.contains(r"[^ -~]").any():  # Full-width digits, no-break spaces, typographic signs.
        text = text.str.normalize("NFKC").str.replace_many({"−": "-", "’": "'"})
    text = text.str.to_lowercase()
    cell_units = None
    if text.str.contains(r"[^\d.,' +-]").any():
        text, unit = text.str.extract_groups(_NUMBER_AND_UNIT).struct.unnest()
        chunk.refuse(text.is_null() & cells.is_not_null(), role, "is not a number")
        if (has_unit := unit.fill_null("") != "").any():
            known = units.BY_ROLE.get(role, {})
            chunk.refuse(
                has_unit & ~unit.is_in(list(known)), role, "is not a number in a unit that fits here"
            )
            cell_units = unit.replace_strict(known, default=None, return_dtype=pl.Float64)
    mark = _decimal_mark(chunk, role, text)
    other_mark = "," if mark == "." else "."
    gap = rf"[{other_mark}' ]"
    if (is_grouped := text.str.contains(gap)).any():
        # Groups have three digits, or in India two before the last.
        is_proper = text.str.contains(rf"^[+-]?[1-9]\d{{0,2}}({gap}\d{{2,3}})*{gap}\d{{3}}([{mark}]\d*)?$")
        cause = (
            f"is not a number with the decimal mark '{mark}'; for '{other_mark}', pass --decimal {other_mark}"
        )
        chunk.refuse(is_grouped & ~is_proper, role, cause)
        text = text.str.replace_all(gap, "")
    text = text.str.replace(mark, ".", literal=True)
    numbers = _cast_all(text, pl.Int64())
    numbers = text.cast(pl.Float64, strict=False) if numbers is None else numbers
    chunk.refuse(numbers.is_null() & cells.is_not_null(), role, "is not a number")
    return Quantity(numbers, cell_units)


def _proves_mark(text: pl.Series, mark: str) -> pl.Series:
    """Return which numbers can only have `mark` as their decimal mark."""
    this = re.escape(mark)
    other = re.escape("," if mark == "." else ".")
    forms = (
        rf"\d*{this}(\d{{1,2}}|\d{{4,}})",  # 1.5 and 1.2345
        rf"(0\d*|\d{{4,}})?{this}\d+",  # 0.123 and 1234.567
        rf"\d+{this}\d+[eE][+-]?\d+",  # 1.234e5
        rf"\d+([{other}'\s]\d+)+{this}\d+",  # 1,234.567
        rf"\d{{1,3}}({other}\d{{2,3}}){{2,}}",  # 1,234,567
    )
    return text.str.contains(rf"^[+-]?({'|'.join(forms)})\s?[\p{{L}}/]*$")


def _proven_marks(text: pl.Series) -> list[str]:
    for cells in (text.head(_SAMPLE_CELLS), text):
        if marks := [mark for mark in ".," if _proves_mark(cells, mark).any()]:
            break
    return marks


def _decimal_mark(chunk: Chunk, role: str, text: pl.Series) -> str:
    """Return the column's decimal mark: from the flag, the column itself, or the table's other numbers."""
    if chunk.options.decimal:
        return chunk.options.decimal
    sample = text.head(_SAMPLE_CELLS)
    if (
        chunk.layout.is_tool_log
        and chunk.expects_decimal_point
        and not sample.str.contains(r",|\..*\.").any()
    ):
        return "."
    question = f"decimal mark of {role}"
    if proven := _proven_marks(text):
        return chunk.decide(question, max(proven, key=lambda mark: _proves_mark(sample, mark).sum()))
    if question in chunk.facts.decisions:
        return chunk.facts.decisions[question]
    has_point = text.str.contains(".", literal=True)
    has_comma = text.str.contains(",", literal=True)
    if not (has_point | has_comma).any():
        return "."
    others = [chunk.cells[other] for other in units.BY_ROLE if chunk.has(other) and other != role]
    marks = {mark for cells in others if cells.dtype == pl.String for mark in _proven_marks(cells)}
    if len(marks) == 1:
        return chunk.decide(question, marks.pop())
    cause = "may have a decimal mark or a thousands separator; pass --decimal . or --decimal ,"
    chunk.refuse_ambiguous(has_comma, role, cause)
    if not chunk.expects_decimal_point:
        if units.BY_ROLE.get(role) is not units.TIME or not has_point.all():
            chunk.refuse_ambiguous(has_point, role, cause)
        warning = "is read with a decimal point; if that separates thousands, pass --decimal ,"
        chunk.warn(has_point, role, warning, counted=False)
    return chunk.decide(question, ".")
