"""Holds frames until they are needed: in memory while they are few, then in a temporary file."""

import io
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import IO

import polars as pl

from analyzer.support.files import unnamed_scratch, write_scratch

MEMORY_BYTES = 48 * 2**20
BLOCK_ROWS = 2**16
WINDOW_ROWS = 2**18


class Spool:
    def __init__(self, source: str) -> None:
        self._source = source
        self._frames: list[pl.DataFrame | tuple[int, int]] = []
        self._held = self._written = 0
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._frames)

    def append(self, frame: pl.DataFrame) -> None:
        self._held += int(frame.estimated_size())
        if self._held <= MEMORY_BYTES:
            self._frames.append(frame)
            return
        if self._file is None:
            self._file = unnamed_scratch(self._source)
            weakref.finalize(self, self._file.close)
        frame.write_ipc_stream(packed := io.BytesIO())
        write_scratch(self._file, packed.getbuffer(), self._source)
        self._frames.append((self._written, packed.tell()))
        self._written += packed.tell()

    def __getitem__(self, index: int) -> pl.DataFrame:
        entry = self._frames[index]
        if isinstance(entry, pl.DataFrame):
            return entry
        assert self._file
        with self._lock:
            self._file.seek(entry[0])
            data = self._file.read(entry[1])
        return pl.read_ipc_stream(data)


class Sorter:
    """Gives back rows in the order of their `start`. It holds only the blocks that overlap in time."""

    def __init__(self, source: str) -> None:
        self._blocks = Spool(source)
        self._earliest: list[float] = []

    @property
    def earliest(self) -> float:
        return min(self._earliest)

    def add(self, frame: pl.DataFrame) -> None:
        starts = frame["start"].to_numpy()
        head = starts[:BLOCK_ROWS]
        if len(starts) > 2 * BLOCK_ROWS and head.max() - head.min() > 0.9 * (starts.max() - starts.min()):
            frame, rows = frame.sort("start"), BLOCK_ROWS // 16  # Shuffled, so it overlaps all the others.
        else:
            rows = BLOCK_ROWS
        for block in frame.iter_slices(rows):
            self._blocks.append(block)
            self._earliest.append(block["start"].to_numpy().min().item())

    def windows(self, in_order: Callable[[pl.DataFrame], pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """Rows of equal start are never parted, so `in_order` decides among them."""
        order = sorted(range(len(self._earliest)), key=self._earliest.__getitem__)
        held, rows, wanted = [], 0, WINDOW_ROWS
        for index, following in zip(order, [*order[1:], None], strict=True):
            held.append(self._blocks[index])
            rows += len(held[-1])
            if rows < wanted and following is not None:
                continue
            frame = in_order(pl.concat(held, how="diagonal", rechunk=True))
            ready = rows
            if following is not None:
                ready = int(frame["start"].to_numpy().searchsorted(self._earliest[following]))
            if ready:
                yield frame.head(ready)
            held, rows = [frame.slice(ready)], rows - ready
            wanted = max(WINDOW_ROWS, 2 * rows)
