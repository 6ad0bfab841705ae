"""Starts to read a large Parquet trace while the process still loads its kernels, which takes as long."""

from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

from analyzer.importers import is_trace_file, open_trace
from analyzer.importers.options import ReadOptions
from analyzer.support.errors import InputError
from analyzer.support.files import read_head
from analyzer.support.threads import prefetch
from analyzer.trace import parquet
from analyzer.trace.rows import is_absent
from analyzer.trace.trace import BATCH_ROWS, Trace

_LARGE_BYTES = 8 * 2**20
_HELD_BYTES = 256 * 2**20
"""About how far the first reading may run ahead of the analysis."""

HeadStart = Future[Trace]


def _open(path: Path, options: ReadOptions) -> Trace:
    trace = open_trace(path, options)
    rest = trace.read()
    if (first := next(rest, None)) is None:
        return trace
    row = sum(one.itemsize for name, one in first._asdict().items() if not is_absent(name, one))
    # No batch is over `BATCH_ROWS` long, so a short first one can at worst double what is held.
    rest = prefetch(rest, 1 + _HELD_BYTES // (row * max(len(first.time), BATCH_ROWS // 2)))
    begun = [chain([first, *islice(rest, 1)], rest)]  # To take one sets the thread going.
    return replace(trace, read=lambda: begun.pop() if begun else trace.read())


def head_start(path: Path, options: ReadOptions) -> HeadStart | None:
    with suppress(InputError, OSError):  # The ordinary reading will report it.
        if (
            read_head(path, 4) == parquet.MAGIC
            and path.stat().st_size > _LARGE_BYTES
            and is_trace_file(path, options)
        ):
            return ThreadPoolExecutor(1).submit(_open, path, options)
    return None
