"""Numbers as people write them: decimal commas, grouped thousands, exponents, and a unit beside them."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import polars as pl

from analyzer.importers.tables import scales
from analyzer.importers.tables.sheet import Sheet
from analyzer.support import limits

MISSING = ("na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "nil", "\\n", "-", "--", "–", "—")
"""What programs and people write for no value, in lower case."""

_NUMBER_AND_UNIT = r"^(?<number>[+-]?(?:[\d.,' ]*\d[.,]?(?:e[+-]?\d+)?|inf(?:inity)?)) ?(?<unit>[\p{L}/]*)$"
_SAMPLE = 1000


class Quantity(NamedTuple):
    numbers: pl.Series
    """Int64 if all are written as integers, or else Float64; null where missing."""
    factors: pl.Series | None = None
    """The worth of the unit in each cell, if any cell has one."""


def present(text: pl.Series) -> pl.Series:
    """The text, with null for each way to say that there is no value."""
    short = text.filter(text.str.len_bytes() <= max(map(len, MISSING))).unique()
    absent = short.filter(short.str.to_lowercase().is_in(MISSING))
    return text.set(text.is_in(absent.to_list()).fill_null(False), None) if len(absent) else text


def read_quantity(sheet: Sheet, role: str) -> Quantity:
    cells = sheet.cells[role]
    if cells.dtype != pl.String:
        if not cells.dtype.is_numeric():
            sheet.refuse(cells.is_not_null(), role, "is not a number")
        integers = cells.cast(pl.Int64, strict=False)
        whole = cells.dtype.is_integer() and integers.null_count() == cells.null_count()
        return Quantity(integers if whole else cells.cast(pl.Float64).fill_nan(None))
    numbers, text = _plain_numbers(cells), cells
    if numbers is None and (text := present(cells)) is not cells:
        numbers = _plain_numbers(text)
    if numbers is not None and (numbers.dtype == pl.Int64 or _decimal_mark(sheet, role, text) == "."):
        return Quantity(numbers if numbers.dtype == pl.Int64 else numbers.fill_nan(None))
    return _read_written(sheet, role, text)


def read_amount(sheet: Sheet, role: str) -> pl.Series:
    """Float64 in seconds or bytes, where a number without a unit is in those already."""
    quantity, unit = read_quantity(sheet, role), sheet.layout.columns[role].unit
    return scaled(quantity, scales.OF_ROLE[role][unit] if unit else 1.0)


def read_integers(sheet: Sheet, role: str) -> pl.Series:
    numbers = read_quantity(sheet, role).numbers
    if numbers.dtype == pl.Float64:
        unfit = (numbers != numbers.round()) | (numbers.abs() > 2**53)
        sheet.refuse(unfit, role, "is not an integer that fits")
    return numbers.cast(pl.Int64)


def scaled(quantity: Quantity, factor: float) -> pl.Series:
    """The numbers in the base unit, with `factor` for those that have no unit of their own."""
    numbers = quantity.numbers.cast(pl.Float64)
    if quantity.factors is None and factor == 1:
        return numbers
    # Division keeps 60 ms equal to 0.06 s, where multiplication would be off by a bit.
    if quantity.factors is None:  # NumPy divides truly, where polars multiplies by the inverse.
        plain = numbers.to_numpy()
        return pl.Series(plain / round(1 / factor) if factor < 1 else plain * factor, nan_to_null=True)
    factors = quantity.factors.fill_null(factor)
    return (numbers / (1 / factors).round()).zip_with(factors < 1, numbers * factors)


def refuse_wild(sheet: Sheet, role: str, numbers: pl.Series) -> None:
    cause = f"is not a finite number of at most {limits.MAGNITUDE:g}"
    sheet.refuse(numbers.abs() > limits.MAGNITUDE, role, cause)


def plain_type(text: pl.Series) -> pl.DataType | None:
    """The type of numbers that are written as a program writes them, and can mean only one thing."""
    numbers = _plain_numbers(text)
    if numbers is None or numbers.has_nulls():
        return None
    return numbers.dtype if numbers.dtype == pl.Int64 or _proven_marks(text) == ["."] else None


def _plain_numbers(text: pl.Series) -> pl.Series | None:
    numbers = _cast(text, pl.Int64())
    return _cast(text, pl.Float64()) if numbers is None else numbers


def _cast(text: pl.Series, kind: pl.DataType) -> pl.Series | None:
    for part in (text.head(_SAMPLE), text):
        numbers = part.cast(kind, strict=False)
        if numbers.null_count() > part.null_count():
            return None
    return numbers


def _tidy(text: pl.Series) -> pl.Series:
    if text.str.contains(r"[^ -~]").any():  # Full-width digits, no-break spaces, typographic signs.
        text = text.str.normalize("NFKC").str.replace_many({"−": "-", "’": "'"})
    return text.str.to_lowercase()


def _read_written(sheet: Sheet, role: str, cells: pl.Series) -> Quantity:
    text, factors = _tidy(cells), None
    if text.str.contains(r"[^\d.,' +-]").any():
        parts = text.str.extract_groups(_NUMBER_AND_UNIT).struct.unnest()
        units: Mapping[str, float] = scales.OF_ROLE.get(role, {})
        text, named = parts["number"], parts["unit"].fill_null("") != ""
        sheet.refuse(text.is_null() & cells.is_not_null(), role, "is not a number")
        if named.any():
            unknown = named & ~parts["unit"].is_in(list(units))
            sheet.refuse(unknown, role, "is not a number in a unit that fits here")
            factors = parts["unit"].replace_strict(units, default=None, return_dtype=pl.Float64)
    mark = _decimal_mark(sheet, role, text)
    group = "," if mark == "." else "."
    grouped = text.str.contains(rf"[{group}' ]")
    if grouped.any():
        groups = rf"([{group}' ]\d{{2,3}})*[{group}' ]\d{{3}}"
        proper = text.str.contains(rf"^[+-]?[1-9]\d{{0,2}}{groups}([{mark}]\d*)?$")
        cause = f"is not a number with the decimal mark '{mark}'; for '{group}', pass --decimal {group}"
        sheet.refuse(grouped & ~proper, role, cause)
        text = text.str.replace_all(rf"[{group}' ]", "")
    text = text.str.replace(mark, ".", literal=True)
    numbers = _cast(text, pl.Int64())
    numbers = text.cast(pl.Float64, strict=False) if numbers is None else numbers
    sheet.refuse(numbers.is_null() & cells.is_not_null(), role, "is not a number")
    return Quantity(numbers, factors)


def _proof(mark: str) -> str:
    """Matches the numbers in which `mark`, and not the other one, must be the decimal mark."""
    this, other = re.escape(mark), re.escape("," if mark == "." else ".")
    forms = (
        rf"\d*{this}(\d{{1,2}}|\d{{4,}})",
        rf"(0\d*|\d{{4,}})?{this}\d+",
        rf"\d+{this}\d+[eE][+-]?\d+",
        rf"\d+([{other}'\s]\d+)+{this}\d+",
        rf"\d{{1,3}}({other}\d{{2,3}}){{2,}}",
    )
    return rf"^[+-]?({'|'.join(forms)})\s?[\p{{L}}/]*$"


def _proven_marks(text: pl.Series) -> list[str]:
    for part in (text.head(_SAMPLE), text):
        if marks := [mark for mark in ".," if part.str.contains(_proof(mark)).any()]:
            break
    return marks


def _decimal_mark(sheet: Sheet, role: str, text: pl.Series) -> str:
    """From the flag, the column, or the table's other numbers, in that order."""
    if sheet.options.decimal:
        return sheet.options.decimal
    if sheet.layout.tool and sheet.point_is_usual and not text.head(_SAMPLE).str.contains(r",|\..*\.").any():
        return "."
    if own := _proven_marks(text):
        mark = max(own, key=lambda mark: text.head(_SAMPLE).str.contains(_proof(mark)).sum())
        return sheet.settle(f"mark of {role}", mark)
    if f"mark of {role}" in sheet.settled:
        return sheet.settled[f"mark of {role}"]
    points, commas = text.str.contains(".", literal=True), text.str.contains(",", literal=True)
    if not (points | commas).any():
        return "."
    others = [sheet.cells[name] for name in scales.OF_ROLE if sheet.has(name) and name != role]
    marks = {mark for other in others if other.dtype == pl.String for mark in _proven_marks(other)}
    if len(marks) == 1:
        return sheet.settle(f"mark of {role}", marks.pop())
    doubt = "may have a decimal mark or a thousands separator; pass --decimal . or --decimal ,"
    sheet.ask(commas, role, doubt)
    if not sheet.point_is_usual:
        if scales.OF_ROLE.get(role) is not scales.TIME or not points.all():
            sheet.ask(points, role, doubt)
        doubt = "is read with a decimal point; if that separates thousands, pass --decimal ,"
        sheet.warn(points, role, doubt, counted=False)
    return sheet.settle(f"mark of {role}", ".")
