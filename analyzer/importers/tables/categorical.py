"""Columns of names and keywords. Each distinct value is parsed once."""

import re
import unicodedata
from collections.abc import Mapping
from typing import cast

import numpy as np
import polars as pl

from analyzer.importers.tables.chunk import Chunk
from analyzer.importers.tables.numbers import MISSING
from analyzer.support import limits
from analyzer.support.secrets import without_passwords

INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\u200b\u2060\ufeff]")
"""A terminal's colour codes, and characters of no width."""
_SAMPLE_CELLS = 2000
"""Most columns show all their values in so many rows, which saves a pass over the rest."""


def read_names(chunk: Chunk, role: str, needs_name: pl.Series | None = None) -> pl.Series:
    """Return the names as an Enum in sorted order. They are null where empty, or where no name is needed."""
    text = as_text(chunk, role)
    text = text if needs_name is None else text.set(~needs_name, None)
    distinct, indices = _dictionary_encode(chunk, role, text)
    if all(re.fullmatch(r"-?\d+\.0", cell) for cell in distinct):  # As pandas writes integers with gaps.
        distinct = [cell.removesuffix(".0") for cell in distinct]
    visible = [unicodedata.normalize("NFC", INVISIBLE.sub("", cell)).strip() for cell in distinct]
    blanks = ("-", "") if role == "server" else ("",)
    names = [None if name in blanks else without_passwords(name) for name in visible]
    categories = sorted(set(filter(None, names)))
    first_spellings: dict[str, str] = {}
    other_cases = [name for name in categories if first_spellings.setdefault(name.casefold(), name) != name]
    if other_cases and role != "server":
        warning = "differs from another name only in letter case; they are two nodes"
        chunk.warn(text.is_in(other_cases), role, warning)
    return pl.Series(names, dtype=pl.Enum(categories)).gather(indices)


def read_keywords(chunk: Chunk, role: str, meanings: Mapping[str, str], cause: str) -> pl.Series:
    """Return the meaning of each cell's `keyword`, as an Enum. A cell with none is refused for `cause`."""
    words, indices = read_distinct_keywords(chunk, role)
    found = [meanings.get(word) for word in words]
    categories = sorted({meaning for meaning in found if meaning is not None})
    column = pl.Series(found, dtype=pl.Enum(categories)).gather(indices)
    chunk.refuse(column.is_null(), role, cause)
    return column


def read_distinct_keywords(chunk: Chunk, role: str) -> tuple[list[str], np.ndarray]:
    """Return the `keyword` of each distinct cell, and each row's index among them."""
    text = as_text(chunk, role)
    distinct, indices = _dictionary_encode(chunk, role, text.fill_null("") if text.has_nulls() else text)
    return list(map(keyword, distinct)), indices.to_numpy()


def categories_of(column: pl.Series) -> list[str]:
    return cast(pl.Enum, column.dtype).categories.to_list()


def is_any_of(column: pl.Series, *values: str) -> pl.Series:
    """Return which cells of an Enum have one of the values, which need not be among its categories."""
    return column.is_in([value for value in values if value in categories_of(column)])


def keyword(cell: str) -> str:
    """Return the cell in lower case with underscores between its words, or "" for a missing value."""
    text = unicodedata.normalize("NFKC", INVISIBLE.sub("", cell)).casefold().strip()
    return "" if text in MISSING else re.sub(r"(?<=\w)[\s-]+", "_", re.sub(r"[.,]0+$|[.!]$", "", text))


def as_text(chunk: Chunk, role: str) -> pl.Series:
    cells = chunk.cells[role]
    if cells.dtype.is_temporal():
        chunk.refuse(cells.is_not_null(), role, "is a time, where a name or a keyword belongs")
        cells = cells.cast(pl.Int64)
    return (cells.fill_nan(None) if cells.dtype.is_float() else cells).cast(pl.String)


def _dictionary_encode(chunk: Chunk, role: str, text: pl.Series) -> tuple[list[str], pl.Series]:
    """Return the distinct cells, and each row's index among them."""
    distinct = text.head(min(_SAMPLE_CELLS, limits.NODES)).drop_nulls().unique()
    if len(distinct) == 2 and ((is_second := text == distinct[1]) | (text == distinct[0])).all():
        indices = is_second.cast(pl.UInt8)  # This takes a third of the time that hashing does.
    else:
        indices = text.cast(pl.Enum(distinct), strict=False)
    if indices.null_count() > text.null_count():
        distinct = pl.concat([distinct, text.filter(indices.is_null()).drop_nulls().unique()])
        if len(distinct) > limits.NODES:
            cause = f"is past the limit of {limits.NODES:,} different values in this column"
            chunk.refuse(text.is_first_distinct().cum_sum() > limits.NODES, role, cause)
        indices = text.cast(pl.Enum(distinct))
    if (distinct.str.len_chars() > limits.NAME_LENGTH).any():
        cause = f"is longer than the limit of {limits.NAME_LENGTH:,} characters"
        chunk.refuse(text.str.len_chars() > limits.NAME_LENGTH, role, cause)
    return distinct.to_list(), indices.to_physical()
