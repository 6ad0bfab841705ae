"""Columns of names and keywords. Each distinct value is read once."""

import re
import unicodedata
from collections.abc import Callable
from typing import cast

import polars as pl

from analyzer.importers.tables.numbers import MISSING
from analyzer.importers.tables.sheet import Sheet
from analyzer.support import limits

_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\u200b\u2060\ufeff]")


def read_names(sheet: Sheet, role: str, named: pl.Series | None = None) -> pl.Series:
    """Nodes' names as an Enum in sorted order; null where empty, and outside the `named` rows."""
    text = _text(sheet, role)
    text = text if named is None else text.set(~named, None)
    distinct = _distinct(sheet, role, text)
    names = {
        cell: unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).strip() or None for cell in distinct
    }
    if all(
        re.fullmatch(r"-?\d+\.0", cell) for cell in distinct
    ):  # pandas writes integers so if any is missing.
        names = {cell: cell.removesuffix(".0") for cell in distinct}
    choices = sorted({name for name in names.values() if name})
    folded: dict[str, str] = {}
    if twins := [name for name in choices if folded.setdefault(name.casefold(), name) != name]:
        sheet.warn(
            text.is_in(twins), role, "differs from another name only in letter case; they are two nodes"
        )
    return _mapped(text, names, choices)


def read_keywords(sheet: Sheet, role: str, meaning: Callable[[str], str | None], wanted: str) -> pl.Series:
    """The `meaning` of each cell, as an Enum. A cell that has none is refused: it `wanted`.

    `meaning` sees lower case with underscores between words, and the empty word for a missing value.
    """
    text = _text(sheet, role).fill_null("")
    meanings = {cell: meaning(_keyword(cell)) for cell in _distinct(sheet, role, text)}
    sheet.refuse(text.is_in([cell for cell, found in meanings.items() if found is None]), role, wanted)
    return _mapped(text, meanings, sorted({found for found in meanings.values() if found is not None}))


def choices_of(words: pl.Series) -> list[str]:
    return cast(pl.Enum, words.dtype).categories.to_list()


def means(keywords: pl.Series, *meanings: str) -> pl.Series:
    known = [meaning for meaning in meanings if meaning in choices_of(keywords)]
    return keywords.is_in(known)


def _keyword(cell: str) -> str:
    text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", cell)).casefold().strip()
    return "" if text in MISSING else re.sub(r"(?<=\w)[\s-]+", "_", re.sub(r"[.,]0+$|[.!]$", "", text))


def _text(sheet: Sheet, role: str) -> pl.Series:
    cells = sheet.cells[role]
    if cells.dtype.is_temporal():
        sheet.refuse(cells.is_not_null(), role, "is a time, where a name or a keyword belongs")
        cells = cells.cast(pl.Int64)
    return (cells.fill_nan(None) if cells.dtype.is_float() else cells).cast(pl.String)


def _distinct(sheet: Sheet, role: str, text: pl.Series) -> list[str]:
    distinct = text.drop_nulls().unique()
    if len(distinct) > limits.NODES:
        beyond = text.is_first_distinct().cum_sum() > limits.NODES
        sheet.refuse(beyond, role, f"is past the limit of {limits.NODES:,} different values in this column")
    if role != "error" and (distinct.str.len_chars() > limits.NAME_LENGTH).any():
        cause = f"is longer than the limit of {limits.NAME_LENGTH:,} characters"
        sheet.refuse(text.str.len_chars() > limits.NAME_LENGTH, role, cause)
    return distinct.to_list()


def _mapped(text: pl.Series, mapping: dict[str, str | None], choices: list[str]) -> pl.Series:
    codes = text.cast(pl.Enum(list(mapping))).to_physical()
    return pl.Series(list(mapping.values()), dtype=pl.Enum(choices)).gather(codes)
