"""Holds a capture's rows between reading it and using it: in memory while they are few, then on disk."""

from collections.abc import Iterator

import numpy as np

from analyzer.importers.capture.fields import copied
from analyzer.support.jit import borrowing_kernel
from analyzer.support.spool import Spool
from analyzer.trace.causes import Cause
from analyzer.trace.rows import NO_NODE, NO_SEQ, Event, Rows, absent, make_rows
from analyzer.trace.trace import BATCH_ROWS, in_batches


class Spill:
    def __init__(self, source: str) -> None:
        self._spool = Spool(source)

    def append(self, rows: np.ndarray) -> None:
        """The caller may use the array again."""
        for start in range(0, len(rows), BATCH_ROWS):
            batch = rows[start : start + BATCH_ROWS]
            self._spool.append({"rows": batch if self._spool.on_disk else copied(batch)})

    def read(self, nodes: np.ndarray, first_seq: np.ndarray, others: Rows) -> Iterator[Rows]:
        """The rows of the flows that have a node, merged with `others`, which follow rows of equal time."""
        taken, empty = 0, make_rows(np.empty(0), np.empty(0))
        for number in range(len(self._spool)):
            spilled = self._spool[number]["rows"]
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
