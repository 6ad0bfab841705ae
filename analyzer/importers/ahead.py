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


def _open_and_read_ahead(path: Path, options: ReadOptions) -> Trace:
    """Return the trace, with a thread already at work on the batches of its first reading."""
    trace = open_trace(path, options)
    batches = trace.read()
    if (first := next(batches, None)) is None:
        return trace
    row_bytes = sum(
        column.itemsize for name, column in first._asdict().items() if not is_absent(name, column)
    )
    # No batch is over `BATCH_ROWS` long, so a short first one can at worst double what is held.
    batches = prefetch(batches, 1 + _HELD_BYTES // (row_bytes * max(len(first.time), BATCH_ROWS // 2)))
    first_reading = [chain([first, *islice(batches, 1)], batches)]  # Taking one batch starts the thread.
    return replace(trace, read=lambda: first_reading.pop() if first_reading else trace.read())


def head_start(path: Path, options: ReadOptions) -> HeadStart | None:
    """Start to open the file in a thread, if it is a large trace. Return None for any other."""
    with suppress(InputError, OSError):  # The ordinary reading will report it.
        is_large_parquet = (
            read_head(path, len(parquet.MAGIC)) == parquet.MAGIC and path.stat().st_size > _LARGE_BYTES
        )
        if is_large_parquet and is_trace_file(path, options):
            return ThreadPoolExecutor(1).submit(_open_and_read_ahead, path, options)
    return None
