"""Holds columns until they are needed: in memory while they are few, then in a temporary file."""

import io
import threading
import weakref
from typing import IO, NamedTuple, cast

import numpy as np

from analyzer.support.files import unnamed_scratch, write_scratch

MEMORY_BYTES = 48 * 2**20

Columns = dict[str, np.ndarray]
_SPARSE, _SAMPLES = 8, 64
"""A column is written as its exceptions if under one in so many differs from its first value."""


class _Place(NamedTuple):
    offset: int
    length: int
    kind: np.dtype


class _Sparse(NamedTuple):
    length: int
    usual: np.generic
    places: _Place
    values: _Place


class Spool:
    def __init__(self, source: str) -> None:
        self._source = source
        self._held: list[Columns] = []
        self._stored: list[dict[str, _Place | _Sparse]] = []
        self._bytes = self._written = 0
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._held) + len(self._stored)

    @property
    def on_disk(self) -> bool:
        """Whether later columns are written out, and not kept."""
        return self._bytes > MEMORY_BYTES

    def append(self, columns: Columns) -> None:
        self._bytes += sum(column.nbytes for column in columns.values())
        if self.on_disk:
            self._stored.append({name: self._store(column) for name, column in columns.items()})
        else:
            self._held.append(columns)

    def __getitem__(self, index: int) -> Columns:
        if index < len(self._held):
            return self._held[index]
        with self._lock:
            return {name: self._load(place) for name, place in self._stored[index - len(self._held)].items()}

    def _store(self, column: np.ndarray) -> _Place | _Sparse:
        """Writing is the dearest part of reading a long log, and most of its columns seldom change."""
        sample = column[:: len(column) // _SAMPLES + 1]
        if len(column) and _SPARSE * np.count_nonzero(sample != column[0]) < len(sample):
            others = np.flatnonzero(column != column[0])
            return _Sparse(
                len(column), column[:1].copy()[0], self._write(others), self._write(column[others])
            )
        return self._write(column)

    def _write(self, column: np.ndarray) -> _Place:
        if self._file is None:
            self._file = unnamed_scratch(self._source)
            weakref.finalize(self, self._file.close)
        write_scratch(self._file, np.ascontiguousarray(column).view(np.uint8).data, self._source)
        self._written += column.nbytes
        return _Place(self._written - column.nbytes, len(column), column.dtype)

    def _load(self, place: _Place | _Sparse) -> np.ndarray:
        if isinstance(place, _Sparse):
            column = np.full(place.length, place.usual)
            column[self._load(place.places)] = self._load(place.values)
            return column
        column, file = np.empty(place.length, place.kind), cast(io.RawIOBase, self._file)
        file.seek(place.offset)
        file.readinto(column.view(np.uint8).data)
        return column
