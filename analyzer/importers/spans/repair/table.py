"""What the steps of repair work on."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from analyzer.importers.tables.sheet import Notes
from analyzer.trace.spans import NONE

SLACK = 0.002
"""Seconds by which two spans may disagree on the time of one event."""


class Columns:
    """Arrays of one length, as attributes."""

    def __init__(self, **columns: np.ndarray) -> None:
        self.__dict__.update(columns)

    def __getattr__(self, name: str) -> np.ndarray:
        raise AttributeError(name)

    def __setattr__(self, name: str, value: np.ndarray) -> None:
        self.__dict__[name] = value

    def __len__(self) -> int:
        return len(self.start)

    def take(self, rows: np.ndarray) -> "Columns":
        return Columns(**{name: column[rows] for name, column in vars(self).items()})

    def extend(self, more: "Columns") -> None:
        for name, column in vars(self).items():
            self.__dict__[name] = np.concatenate([column, getattr(more, name)]) if len(more) else column


@dataclass
class Table:
    spans: Columns
    """With `start` and `end` in seconds, the index of the `parent`, and the `row` that each has in
    `words`."""
    words: pl.DataFrame
    services: list[str]
    origin: int


@dataclass
class Draft:
    visits: Columns
    """With the columns of a span, and the `attempt` that each serves."""
    attempts: Columns
    """With the columns of a span, the `visit` that made each, and its `callee` if that is known."""
    table: Table
    addresses: list[str] = field(default_factory=list)

    def served(self) -> np.ndarray:
        served = np.full(len(self.attempts) + 1, NONE)
        served[self.visits.attempt] = np.arange(len(self.visits))
        return served[:-1]

    def words(self, of: Columns, *names: str) -> pl.DataFrame:
        return self.table.words.select(names)[of.row]


@dataclass
class Repairs:
    source: str
    notes: Notes
    counts: Counter[str] = field(default_factory=Counter)

    def count(self, step: str, spans: Any) -> int:
        """`spans` is a number, or a mask."""
        number = int(np.sum(spans))
        self.counts.update({step: number} if number else {})
        return number

    def leave_out(self, reason: str, spans: Any) -> None:
        if number := int(np.sum(spans)):
            self.notes.skipped[reason] += number


def coded(words: pl.Series) -> tuple[np.ndarray, list[str]]:
    """Each word's place among the sorted words, or NONE."""
    distinct = words.unique().drop_nulls().sort()
    codes = words.cast(pl.Enum(distinct)).to_physical().cast(pl.Int32).fill_null(NONE)
    return codes.to_numpy(writable=True), distinct.to_list()


def tally(links: np.ndarray, count: int) -> np.ndarray:
    """How many links lead to each of `count` rows."""
    return np.bincount(links + 1, minlength=count + 1)[1:]
