"""Columns of names and keywords. Each distinct value is read once."""

import re
import unicodedata
from collections.abc import Callable
from typing import cast

import numpy as np
import polars as pl

from analyzer.importers.tables.numbers import MISSING
from analyzer.importers.tables.sheet import Sheet
from analyzer.support import limits
from analyzer.support.secrets import without_passwords

_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\u200b\u2060\ufeff]")
_SAMPLE = 2000


def read_names(sheet: Sheet, role: str, named: pl.Series | None = None) -> pl.Series:
    """Nodes' names as an Enum in sorted order; null where empty, and outside the `named` rows."""
    text = as_text(sheet, role)
    text = text if named is None else text.set(~named, None)
    distinct, codes = _encoded(sheet, role, text)
    names = {cell: unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).strip() for cell in distinct}
    if all(re.fullmatch(r"-?\d+\.0", cell) for cell in distinct):  # As pandas writes integers with gaps.
        names = {cell: cell.removesuffix(".0") for cell in distinct}
    absent = ("-", "") if role == "server" else ("",)
    cleaned = [None if name in absent else without_passwords(name) for name in names.values()]
    choices = sorted({name for name in cleaned if name})
    folded: dict[str, str] = {}
    twins = [name for name in choices if folded.setdefault(name.casefold(), name) != name]
    if twins and role != "server":
        warning = "differs from another name only in letter case; they are two nodes"
        sheet.warn(text.is_in(twins), role, warning)
    return pl.Series(cleaned, dtype=pl.Enum(choices)).gather(codes)


def read_keywords(sheet: Sheet, role: str, meaning: Callable[[str], str | None], wanted: str) -> pl.Series:
    """The `meaning` of each cell, as an Enum. A cell that has none is refused: it `wanted`.

    `meaning` sees lower case with underscores between words, and the empty word for a missing value.
    """
    cells, codes = read_codes(sheet, role)
    meanings = [meaning(keyword(cell)) for cell in cells]
    choices = sorted({found for found in meanings if found is not None})
    words = pl.Series(meanings, dtype=pl.Enum(choices)).gather(codes)
    sheet.refuse(words.is_null(), role, wanted)
    return words


def read_codes(sheet: Sheet, role: str) -> tuple[list[str], np.ndarray]:
    """The distinct cells, with the empty one for a missing value, and each row's index into them."""
    text = as_text(sheet, role)
    cells, codes = _encoded(sheet, role, text.fill_null("") if text.has_nulls() else text)
    return cells, codes.to_numpy()


def choices_of(words: pl.Series) -> list[str]:
    return cast(pl.Enum, words.dtype).categories.to_list()


def means(keywords: pl.Series, *meanings: str) -> pl.Series:
    known = [meaning for meaning in meanings if meaning in choices_of(keywords)]
    return keywords.is_in(known)


def keyword(cell: str) -> str:
    text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", cell)).casefold().strip()
    return "" if text in MISSING else re.sub(r"(?<=\w)[\s-]+", "_", re.sub(r"[.,]0+$|[.!]$", "", text))


def as_text(sheet: Sheet, role: str) -> pl.Series:
    cells = sheet.cells[role]
    if cells.dtype.is_temporal():
        sheet.refuse(cells.is_not_null(), role, "is a time, where a name or a keyword belongs")
        cells = cells.cast(pl.Int64)
    return (cells.fill_nan(None) if cells.dtype.is_float() else cells).cast(pl.String)


def _encoded(sheet: Sheet, role: str, text: pl.Series) -> tuple[list[str], pl.Series]:
    """Most columns show all their words in their first rows, which saves a pass over the rest."""
    distinct = text.head(min(_SAMPLE, limits.NODES)).drop_nulls().unique()
    if len(distinct) == 2 and ((second := text == distinct[1]) | (text == distinct[0])).all():
        codes = second.cast(pl.UInt8)  # A third of the time that hashing takes.
    else:
        codes = text.cast(pl.Enum(distinct), strict=False)
    if codes.null_count() > text.null_count():
        distinct = pl.concat([distinct, text.filter(codes.is_null()).drop_nulls().unique()])
        if len(distinct) > limits.NODES:
            beyond = text.is_first_distinct().cum_sum() > limits.NODES
            cause = f"is past the limit of {limits.NODES:,} different values in this column"
            sheet.refuse(beyond, role, cause)
        codes = text.cast(pl.Enum(distinct))
    if (distinct.str.len_chars() > limits.NAME_LENGTH).any():
        cause = f"is longer than the limit of {limits.NAME_LENGTH:,} characters"
        sheet.refuse(text.str.len_chars() > limits.NAME_LENGTH, role, cause)
    return distinct.to_list(), codes.to_physical()
