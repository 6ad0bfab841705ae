"""Holds a capture's rows between reading it and using it: in memory while they are few, then on disk."""

import tempfile
import threading
import weakref
from collections.abc import Iterator

import numpy as np

from analyzer.importers.capture.records import ROW
from analyzer.support.errors import InputError
from analyzer.support.files import reason
from analyzer.support.jit import borrowing_kernel
from analyzer.trace.causes import Cause
from analyzer.trace.rows import NO_NODE, NO_SEQ, Event, Rows, absent, make_rows
from analyzer.trace.trace import BATCH_ROWS, in_batches

MEMORY_BYTES = 32 * 2**20


class Spill:
    def __init__(self, source: str) -> None:
        self._source = source
        self._file = tempfile.SpooledTemporaryFile(MEMORY_BYTES, buffering=0)  # noqa: SIM115
        self._lock = threading.Lock()
        self._length = 0
        weakref.finalize(self, self._file.close)

    def append(self, rows: np.ndarray) -> None:
        rest = memoryview(rows.view(np.uint8).data)
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            cause = f"cannot keep its rows in the temporary folder: {reason(error)}; set TMPDIR to another"
            raise InputError(self._source, cause) from None
        self._length += len(rows)

    def read(self, nodes: np.ndarray, first_seq: np.ndarray, others: Rows) -> Iterator[Rows]:
        """The rows of the flows that have a node, merged with `others`, which follow rows of equal time."""
        taken, empty = 0, make_rows(np.empty(0), np.empty(0))
        for start in range(0, self._length, BATCH_ROWS):
            spilled = np.empty(min(BATCH_ROWS, self._length - start), ROW)
            with self._lock:
                self._file.seek(start * ROW.itemsize)
                self._file.readinto(spilled.view(np.uint8).data)
            stop = int(others.time.searchsorted(spilled["time"][-1]))
            rows = Rows(*(np.empty(len(spilled) + stop - taken, column.dtype) for column in empty))
            count = _merge(spilled, nodes, first_seq, others.take(slice(taken, stop)), rows)
            blank = {name: absent(name, len(rows.time)) for name in ("server", "endpoint", "weight")}
            yield rows._replace(**blank).take(slice(count))
            taken = stop
        yield from in_batches(others.take(slice(taken, None)))


@borrowing_kernel
def _merge(spilled: np.ndarray, nodes: np.ndarray, first_seq: np.ndarray, others: Rows, rows: Rows) -> int:
    at = other = 0
    for row in spilled:
        while other < len(others.time) and others.time[other] < row.time:
            rows.time[at], rows.event[at] = others.time[other], others.event[other]
            rows.node[at], rows.seq[at] = others.node[other], others.seq[other]
            rows.size[at], rows.value[at] = others.size[other], others.value[other]
            rows.retry_of[at], rows.cause[at] = others.retry_of[other], others.cause[other]
            at, other = at + 1, other + 1
        if nodes[row.flow] != NO_NODE:
            rows.time[at], rows.event[at] = row.time, Event.TX.value if row.payload else Event.ACK.value
            rows.node[at], rows.seq[at] = nodes[row.flow], first_seq[row.flow] + row.attempt
            rows.size[at], rows.value[at] = max(row.payload, 1), np.nan
            rows.retry_of[at], rows.cause[at] = NO_SEQ, Cause.NONE.value
            at += 1
    return at
