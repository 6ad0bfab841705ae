"""Sorts columns that may not fit in memory."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from analyzer.support.spool import Columns, Spool

BLOCK_ROWS = 2**16
WINDOW_ROWS = 2**18
_ABSENT: dict[str, np.generic] = {
    "timer": np.float64("nan"),
    "size": np.float64("nan"),
    "server": np.int32(-1),
    "endpoint": np.int32(-1),
    "weight": np.float64(1),
    "cancelled": np.False_,
    "denied": np.False_,
    "doubt": np.int8(0),
    "attempt": np.int16(-1),
    "request_id": np.uint64(0),
}


class Sorter:
    """Gives back rows in the order of their `start`. It holds only the blocks that overlap in time."""

    def __init__(self, source: str) -> None:
        self._blocks = Spool(source)
        self._earliest: list[float] = []

    @property
    def earliest(self) -> float:
        return min(self._earliest)

    def add(self, columns: Columns) -> None:
        starts, rows = columns["start"], BLOCK_ROWS
        if len(starts) > 2 * rows and np.ptp(starts[:rows]) > 0.9 * np.ptp(starts):
            # Shuffled, so it may overlap all the others.
            columns, rows = take(columns, np.argsort(starts, kind="stable")), max(rows // 16, 1)
        for first in range(0, len(starts), rows):
            block = take(columns, slice(first, first + rows))
            self._blocks.append(block)
            self._earliest.append(block["start"].min().item())

    def windows(self, order_of: Callable[[Columns], np.ndarray]) -> Iterator[Columns]:
        """Rows of equal start are never parted, so `order_of` decides among them."""
        order = sorted(range(len(self._earliest)), key=self._earliest.__getitem__)
        held, rows, wanted = [], 0, WINDOW_ROWS
        for index, following in zip(order, [*order[1:], None], strict=True):
            held.append(self._blocks[index])
            rows += len(held[-1]["start"])
            if rows < wanted and following is not None:
                continue
            columns = joined(held, _ABSENT)
            columns = take(columns, order_of(columns))
            ready = (
                rows if following is None else int(columns["start"].searchsorted(self._earliest[following]))
            )
            if ready:
                yield take(columns, slice(ready))
            held, rows = [take(columns, slice(ready, None))], rows - ready
            wanted = max(WINDOW_ROWS, 2 * rows)


def take(columns: Columns, which: np.ndarray | slice) -> Columns:
    if isinstance(which, slice):
        return {name: column[which] for name, column in columns.items()}
    return {name: column.take(which) for name, column in columns.items()}


def joined(parts: Sequence[Columns], absent: Mapping[str, np.generic]) -> Columns:
    """End to end. A part that lacks a column is given its `absent` value."""
    lengths = [len(next(iter(part.values()))) for part in parts]
    return {
        name: np.concatenate(
            [
                part[name] if name in part else np.broadcast_to(absent[name], length)
                for part, length in zip(parts, lengths, strict=True)
            ]
        )
        for name in dict.fromkeys(name for part in parts for name in part)
    }


def as_columns(frame: pl.DataFrame) -> Columns:
    """With NaN, or the column's mark of absence, for null."""
    return {
        column.name: (
            column
            if column.dtype.is_float() or not column.has_nulls()
            else column.fill_null(int(_ABSENT[column.name]))
        ).to_numpy()
        for column in frame
    }
