"""What the steps of repair work on."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from analyzer.importers.tables.notes import ReadingNotes
from analyzer.support import limits
from analyzer.support.errors import InputError
from analyzer.trace.spans import NONE

CLOCK_SLACK = 0.002
"""Seconds by which two spans may disagree on the time of one event."""
LONGEST_NAME = limits.NAME_LENGTH // 4
"""The name of an edge or a node is made of several names."""


class SpanColumns:
    """Arrays of one length, as attributes. A step of repair may add more."""

    def __init__(self, **columns: np.ndarray) -> None:
        self.__dict__.update(columns)

    # These two only tell the type checker what the attributes are.
    def __getattr__(self, name: str) -> np.ndarray:
        raise AttributeError(name)

    def __setattr__(self, name: str, value: np.ndarray) -> None:
        self.__dict__[name] = value

    def __len__(self) -> int:
        return len(self.start)

    def take(self, rows: np.ndarray) -> "SpanColumns":
        return SpanColumns(**{name: column[rows] for name, column in vars(self).items()})

    def extend(self, more: "SpanColumns") -> None:
        for name, column in vars(self).items() if len(more) else ():
            self.__dict__[name] = np.concatenate([column, getattr(more, name)])


@dataclass
class SpanTable:
    spans: SpanColumns
    """`start` and `end` are seconds from `origin`. `parent` is an index, and `row` is one into `details`."""
    details: pl.DataFrame
    """The columns that only some steps need, most of which are text."""
    services: list[str]
    origin: int
    """Nanoseconds since 1970."""


@dataclass
class CallDraft:
    """The visits and the attempts, while they are repaired. Both have all the columns of a span."""

    visits: SpanColumns
    """They also have the `attempt` that each serves."""
    attempts: SpanColumns
    """They also have the `visit` that made each, and its `callee` if that is known."""
    table: SpanTable
    addresses: list[str] = field(default_factory=list)

    def serving_visits(self) -> np.ndarray:
        """Return the visit that served each attempt, or `NONE`."""
        return inverse_links(self.visits.attempt, len(self.attempts))

    def details_of(self, spans: SpanColumns, *names: str) -> pl.DataFrame:
        return self.table.details.select(names)[spans.row]


@dataclass
class RepairLog:
    source: str
    notes: ReadingNotes
    counts: Counter[str] = field(default_factory=Counter)

    def count(self, step: str, touched: int | np.ndarray) -> int:
        """Record and return how many spans a step touched, given as a number or as a mask."""
        if number := int(np.sum(touched)):
            self.counts[step] += number
        return number

    def check_service_count(self, count: int) -> None:
        if count > limits.SERVICES:
            raise InputError(self.source, f"it has more services than the limit of {limits.SERVICES:,}")


def factorize(names: pl.Series) -> tuple[np.ndarray, list[str]]:
    """Return each name's index among the sorted distinct names, or `NONE` for null, and those names."""
    distinct = names.unique().drop_nulls().sort()
    codes = names.cast(pl.Enum(distinct)).to_physical().cast(pl.Int32).fill_null(NONE)
    return codes.to_numpy(writable=True), distinct.to_list()


def count_links(links: np.ndarray, rows: int) -> np.ndarray:
    """Return how many of the links lead to each of so many rows."""
    return np.bincount(links + 1, minlength=rows + 1)[1:]


def inverse_links(links: np.ndarray, rows: int) -> np.ndarray:
    """Return for each of so many rows the last link that leads to it, or `NONE`."""
    inverse = np.full(rows + 1, NONE)
    inverse[links] = np.arange(len(links))
    return inverse[:-1]
