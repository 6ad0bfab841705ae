"""A trace: named nodes, and rows that can be read batch by batch as often as needed."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from analyzer.support import limits
from analyzer.support.errors import InputError, quoted
from analyzer.trace.clocks import EARLIEST_DATE, WallClock
from analyzer.trace.metadata import Metadata
from analyzer.trace.rows import NO_NODE, Rows, concatenate
from analyzer.trace.spans import Spans

BATCH_ROWS = 2**18
LEFT_OUT = "attempts that --only or --exclude leaves out"
"""A key of `Trace.skipped`."""

Result = TypeVar("Result")


class OutOfOrderError(Exception):
    """Rows stepped back in time. `in_time_order` catches it."""


@dataclass(frozen=True)
class Trace:
    name: str
    """The file, as errors and reports name it."""
    nodes: tuple[str, ...]
    fluid: bool
    """A fluid log has no `tx` rows."""
    rows: int
    read: Callable[[], Iterator[Rows]]
    """Yields valid rows in the order they are stored, from the start at each call."""
    metadata: Metadata = field(default_factory=dict)
    skipped: Mapping[str, int] = field(default_factory=dict)
    """What the importer left out, by reason."""
    warnings: tuple[str, ...] = ()
    origin: float = 0.0
    """Seconds since 1970 that were taken off a column of timestamps."""
    servers: tuple[str, ...] = ()
    """Where attempts went, if the trace says so."""
    endpoints: tuple[str, ...] = ()
    """What they asked for, if it says so."""
    dated: bool = False
    """Whether its times are themselves seconds since 1970."""
    spans: Spans | None = None
    """The spans, if it was made of distributed traces. Its rows are then their attempts."""

    @property
    def clock(self) -> WallClock | None:
        """The trace's time of day, or None if it has no dates."""
        known = self.dated or self.origin >= EARLIEST_DATE
        return WallClock(self.origin, self.metadata.get("utc_offset", 0)) if known else None

    @property
    def sample_rate(self) -> float | None:
        """The share of requests that was kept, if the trace is a sample. Only then do rows have weights."""
        return self.metadata.get("sample_rate")

    @property
    def tcp(self) -> bool:
        return self.metadata.get("protocol") == "tcp"

    @property
    def of_requests(self) -> bool:
        """Whether it is known to be a log of requests, with an attempt for each `tx` row."""
        return self.metadata.get("traffic") == "requests"

    def batches(self) -> Iterator[Rows]:
        """Yield the batches in time order, none empty. Call it under `in_time_order`."""
        latest = -np.inf
        for rows in self.read():
            if len(rows.time):
                if rows.time[0] < latest or (rows.time[1:] < rows.time[:-1]).any():
                    raise OutOfOrderError
                latest = rows.time[-1]
                yield rows

    def sorted(self) -> "Trace":
        """Return the same trace, sorted in memory."""
        rows = concatenate(list(self.read())).in_time_order()
        return replace(self, read=lambda: in_batches(rows))


def in_time_order(trace: Trace, consume: Callable[[Trace], Result]) -> Result:
    """Stream the trace through `consume`. If it proves unsorted, sort it and start again."""
    try:
        return consume(trace)
    except OutOfOrderError:
        return consume(trace.sorted())


def in_batches(rows: Rows) -> Iterator[Rows]:
    for start in range(0, len(rows.time), BATCH_ROWS):
        yield rows.take(slice(start, start + BATCH_ROWS))


def renumbering(names: Sequence[str], among: Sequence[str]) -> np.ndarray:
    """Return each name's index in `among`, or `NO_NODE`. A last entry maps `NO_NODE` to itself."""
    index = {name: number for number, name in enumerate(among)}
    return np.array([*(index.get(name, NO_NODE) for name in names), NO_NODE], np.int32)


def order_nodes(names: Iterable[str], source: str) -> tuple[str, ...]:
    """Return the distinct names in natural order (n2 before n10). Refuse too many, or one too long."""
    distinct = set(names)
    if len(distinct) > limits.NODES:
        raise InputError(source, f"more nodes than the limit of {limits.NODES:,}")
    if len(longest := max(distinct, key=len, default="")) > limits.NAME_LENGTH:
        cause = f"the name {quoted(longest)} is longer than the limit of {limits.NAME_LENGTH:,} characters"
        raise InputError(source, cause, "column 'node'")
    digits = re.compile(r"[0-9]+")
    return tuple(sorted(distinct, key=lambda name: (digits.sub(lambda run: run[0].zfill(20), name), name)))
