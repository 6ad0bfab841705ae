"""Holds columns until they are needed: in memory while they are few, then in a temporary file."""

import io
import threading
import weakref
from typing import IO, cast

import numpy as np

from analyzer.support.files import unnamed_scratch, write_scratch

MEMORY_BYTES = 48 * 2**20

Columns = dict[str, np.ndarray]
_Places = dict[str, tuple[int, int, np.dtype]]
"""For each column: where it lies in the file, its length and its type."""


class Spool:
    def __init__(self, source: str) -> None:
        self._source = source
        self._held: list[Columns] = []
        self._stored: list[_Places] = []
        self._bytes = self._written = 0
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._held) + len(self._stored)

    def append(self, columns: Columns) -> None:
        self._bytes += sum(column.nbytes for column in columns.values())
        if self._bytes <= MEMORY_BYTES:
            self._held.append(columns)
            return
        if self._file is None:
            self._file = unnamed_scratch(self._source)
            weakref.finalize(self, self._file.close)
        self._stored.append({})
        for name, column in columns.items():
            write_scratch(self._file, np.ascontiguousarray(column).view(np.uint8).data, self._source)
            self._stored[-1][name] = self._written, len(column), column.dtype
            self._written += column.nbytes

    def __getitem__(self, index: int) -> Columns:
        if index < len(self._held):
            return self._held[index]
        columns = {}
        with self._lock:
            for name, (offset, length, kind) in self._stored[index - len(self._held)].items():
                columns[name] = np.empty(length, kind)
                file = cast(io.RawIOBase, self._file)
                file.seek(offset)
                file.readinto(columns[name].view(np.uint8).data)
        return columns
