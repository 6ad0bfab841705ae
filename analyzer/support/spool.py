"""Holds columns until they are needed: in memory while they are few, then in a temporary file."""

import io
import threading
import weakref
from typing import IO, NamedTuple, cast

import numpy as np

from analyzer.support.files import unnamed_scratch, write_scratch

MEMORY_BYTES = 48 * 2**20

Columns = dict[str, np.ndarray]
_SPARSE = 8
"""A column is stored sparsely if fewer than one value in this many differs from its first."""
_SAMPLES = 64
"""Values of a column that are looked at to decide that."""


class _Extent(NamedTuple):
    """Where an array lies in the file."""

    offset: int
    length: int
    dtype: np.dtype


class _SparseColumn(NamedTuple):
    """A column that is `default` everywhere but at `indices`."""

    length: int
    default: np.generic
    indices: _Extent
    values: _Extent


class Spool:
    """A list of batches of columns, which spills to disk past `MEMORY_BYTES`."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._in_memory: list[Columns] = []
        self._on_file: list[dict[str, _Extent | _SparseColumn]] = []
        self._bytes = 0
        self._written = 0
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._in_memory) + len(self._on_file)

    @property
    def on_disk(self) -> bool:
        """Whether later columns are written out, and not kept."""
        return self._bytes > MEMORY_BYTES

    def append(self, columns: Columns) -> None:
        self._bytes += sum(column.nbytes for column in columns.values())
        if self.on_disk:
            self._on_file.append({name: self._store(column) for name, column in columns.items()})
        else:
            self._in_memory.append(columns)

    def __getitem__(self, index: int) -> Columns:
        if index < len(self._in_memory):
            return self._in_memory[index]
        with self._lock:
            return {
                name: self._load(extent)
                for name, extent in self._on_file[index - len(self._in_memory)].items()
            }

    def _store(self, column: np.ndarray) -> _Extent | _SparseColumn:
        """Writing is the slowest part of reading a long log, and most of its columns seldom change."""
        sample = column[:: len(column) // _SAMPLES + 1]
        if len(column) and _SPARSE * np.count_nonzero(sample != column[0]) < len(sample):
            exceptions = np.flatnonzero(column != column[0])
            return _SparseColumn(
                len(column), column[:1].copy()[0], self._write(exceptions), self._write(column[exceptions])
            )
        return self._write(column)

    def _write(self, column: np.ndarray) -> _Extent:
        if self._file is None:
            self._file = unnamed_scratch(self._source)
            weakref.finalize(self, self._file.close)
        write_scratch(self._file, np.ascontiguousarray(column).view(np.uint8).data, self._source)
        self._written += column.nbytes
        return _Extent(self._written - column.nbytes, len(column), column.dtype)

    def _load(self, extent: _Extent | _SparseColumn) -> np.ndarray:
        if isinstance(extent, _SparseColumn):
            column = np.full(extent.length, extent.default)
            column[self._load(extent.indices)] = self._load(extent.values)
            return column
        column = np.empty(extent.length, extent.dtype)
        file = cast(io.RawIOBase, self._file)
        file.seek(extent.offset)
        file.readinto(column.view(np.uint8).data)
        return column
