"""Sorts attempts that may not fit in memory."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from analyzer.support.spool import Columns, Spool

BLOCK_ROWS = 2**16
WINDOW_ROWS = 2**18
_SHUFFLED_SHARE = 0.9
"""A frame is shuffled if its first block spans this share of its time."""
_PIECES_OF_SHUFFLED = 16
"""A shuffled frame overlaps all the others, so it is sorted and cut into blocks this many times smaller."""
_TIE_BREAKS = "start client attempt latency timed_out timer size endpoint server failed request_id line"
"""These make an attempt's place in the order, and so its seq, independent of the table's own order."""
_DEFAULTS: dict[str, np.generic] = {
    "timer": np.float64("nan"),
    "size": np.float64("nan"),
    "server": np.int32(-1),
    "weight": np.float64(1),
    "cancelled": np.False_,
    "denied": np.False_,
    "ambiguity": np.int8(0),
    "attempt": np.int16(-1),
    "request_id": np.uint64(0),
}
"""What stands for a null, and for a column that only some frames have."""


class ExternalSorter:
    """Gives back rows in the order of their `start`. It holds only the blocks that overlap in time."""

    def __init__(self, source: str) -> None:
        self._blocks = Spool(source)
        self._block_starts: list[float] = []

    @property
    def earliest(self) -> float:
        return min(self._block_starts)

    def add(self, attempts: pl.DataFrame) -> None:
        columns = {column.name: _to_numpy(column) for column in attempts}
        starts = columns["start"]
        block_rows = BLOCK_ROWS
        if len(starts) > 2 * block_rows and np.ptp(starts[:block_rows]) > _SHUFFLED_SHARE * np.ptp(starts):
            columns = take(columns, np.argsort(starts, kind="stable"))
            block_rows = max(block_rows // _PIECES_OF_SHUFFLED, 1)
        for first in range(0, len(starts), block_rows):
            block = take(columns, slice(first, first + block_rows))
            self._blocks.append(block)
            self._block_starts.append(block["start"].min().item())

    def windows(self, client_names: Sequence[str]) -> Iterator[Columns]:
        """Yield the rows in order. Rows with the same start are always in one window."""
        client_ranks = pl.Series(client_names).rank("ordinal")
        order = sorted(range(len(self._block_starts)), key=self._block_starts.__getitem__)
        held = []
        held_rows = 0
        wanted_rows = WINDOW_ROWS
        for block, next_block in zip(order, [*order[1:], None], strict=True):
            held.append(self._blocks[block])
            held_rows += len(held[-1]["start"])
            if held_rows < wanted_rows and next_block is not None:
                continue
            columns = _sorted(concatenated(held, _DEFAULTS), client_ranks)
            ready = (
                held_rows
                if next_block is None
                else int(columns["start"].searchsorted(self._block_starts[next_block]))
            )
            if ready:
                yield take(columns, slice(ready))
            held = [take(columns, slice(ready, None))]
            held_rows -= ready
            wanted_rows = max(WINDOW_ROWS, 2 * held_rows)


def take(columns: Columns, rows: np.ndarray | slice) -> Columns:
    if isinstance(rows, slice):
        return {name: column[rows] for name, column in columns.items()}
    return {name: column.take(rows) for name, column in columns.items()}


def concatenated(parts: Sequence[Columns], defaults: Mapping[str, np.generic]) -> Columns:
    """Return the parts end to end. A part that lacks a column gets its default."""

    def column(part: Columns, name: str) -> np.ndarray:
        return part[name] if name in part else np.broadcast_to(defaults[name], len(next(iter(part.values()))))

    names = dict.fromkeys(name for part in parts for name in part)
    return {name: np.concatenate([column(part, name) for part in parts]) for name in names}


def with_defaults(frame: pl.DataFrame, **defaults: pl.Expr) -> pl.DataFrame:
    """Return the frame with each of these columns that it lacks."""
    return frame.with_columns(**{name: default for name, default in defaults.items() if name not in frame})


def _to_numpy(column: pl.Series) -> np.ndarray:
    needs_default = column.has_nulls() and not column.dtype.is_float()
    return (column.fill_null(int(_DEFAULTS[column.name])) if needs_default else column).to_numpy()


def _sorted(columns: Columns, client_ranks: pl.Series) -> Columns:
    order = np.argsort(columns["start"], kind="stable")
    starts = columns["start"].take(order)
    if (equals_next := starts[1:] == starts[:-1]).any():
        tied = np.flatnonzero(np.r_[equals_next, False] | np.r_[False, equals_next])
        keys = [key for key in _TIE_BREAKS.split() if key in columns]
        ties = pl.DataFrame({key: columns[key].take(order[tied]) for key in keys}, nan_to_null=True)
        ties = ties.with_columns(client=client_ranks.gather(ties["client"]))
        order[tied] = order[tied][
            ties.select(pl.arg_sort_by(keys, maintain_order=True)).to_series().to_numpy()
        ]
    return take(columns, order)
