"""Starts to read a large Parquet trace while the process still loads its kernels, which takes as long."""

import threading
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from analyzer.importers import is_trace_file, open_trace
from analyzer.importers.options import ReadOptions
from analyzer.support.errors import InputError
from analyzer.support.files import read_head
from analyzer.trace import parquet
from analyzer.trace.rows import Event, Rows, make_rows
from analyzer.trace.trace import Trace

_LARGE_BYTES = 8 * 2**20
_MOST_ROWS = 6_000_000


class HeadStart:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._wanted = threading.Event()
        self._opening = ThreadPoolExecutor(1).submit(self._open, path, options)

    def trace(self) -> Trace:
        """It first loads numba, by joining one row, since the reading stops once the trace is wanted."""
        from analyzer.trace.attempts import AttemptReader

        list(AttemptReader([make_rows(np.zeros(1), np.array([Event.TX]), seq=np.zeros(1))]))
        self._wanted.set()
        return self._opening.result()

    def _open(self, path: Path, options: ReadOptions) -> Trace:
        trace = open_trace(path, options)
        rest, ahead, count = trace.read(), deque[Rows](), 0
        while count < _MOST_ROWS and not self._wanted.is_set() and (rows := next(rest, None)):
            ahead.append(rows)
            count += len(rows.time)

        def resumed() -> Iterator[Rows]:
            while ahead:
                yield ahead.popleft()
            yield from rest

        first = [resumed()]
        return replace(trace, read=lambda: first.pop() if first else trace.read())


def head_start(path: Path, options: ReadOptions) -> HeadStart | None:
    with suppress(InputError, OSError):  # The ordinary reading will report it.
        if (
            read_head(path, 4) == parquet.MAGIC
            and path.stat().st_size > _LARGE_BYTES
            and is_trace_file(path, options)
        ):
            return HeadStart(path, options)
    return None
