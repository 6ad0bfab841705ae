"""Holds a capture's rows between reading it and using it: in memory while they are few, then on disk."""

from collections.abc import Iterator

import numpy as np

from analyzer.importers.capture.fields import copied
from analyzer.support.jit import borrowing_kernel
from analyzer.support.spool import Spool
from analyzer.trace.causes import Cause
from analyzer.trace.rows import NO_NODE, NO_SEQ, Event, Rows, absent
from analyzer.trace.trace import BATCH_ROWS, in_batches


class RowSpill:
    def __init__(self, source: str) -> None:
        self._spool = Spool(source)

    def append(self, rows: np.ndarray) -> None:
        """Keep these `ROW`s. The caller may use the array again."""
        for start in range(0, len(rows), BATCH_ROWS):
            batch = rows[start : start + BATCH_ROWS]
            self._spool.append({"rows": batch if self._spool.on_disk else copied(batch)})

    def read(self, node_of: np.ndarray, first_seq: np.ndarray, late: Rows) -> Iterator[Rows]:
        """Yield the rows of the flows that have a node, merged with the `late` rows. Those lose a tie."""
        done = 0
        for number in range(len(self._spool)):
            spilled = self._spool[number]["rows"]
            stop = int(late.time.searchsorted(spilled["time"][-1]))
            room = len(spilled) + stop - done
            rows = Rows(*(np.empty(room, column.dtype) for column in late))
            count = _merge(spilled, node_of, first_seq, late.take(slice(done, stop)), rows)
            blank = {name: absent(name, room) for name in ("server", "endpoint", "weight")}
            yield rows._replace(**blank).take(slice(count))
            done = stop
        yield from in_batches(late.take(slice(done, None)))


@borrowing_kernel
def _merge(spilled: np.ndarray, node_of: np.ndarray, first_seq: np.ndarray, late: Rows, rows: Rows) -> int:
    """Fill `rows` in time order, and return their count."""
    count = next_late = 0
    for row in spilled:
        while next_late < len(late.time) and late.time[next_late] < row.time:
            rows.time[count] = late.time[next_late]
            rows.event[count] = late.event[next_late]
            rows.node[count] = late.node[next_late]
            rows.seq[count] = late.seq[next_late]
            rows.size[count] = late.size[next_late]
            rows.value[count] = late.value[next_late]
            rows.retry_of[count] = late.retry_of[next_late]
            rows.cause[count] = late.cause[next_late]
            count += 1
            next_late += 1
        if node_of[row.flow] != NO_NODE:
            rows.time[count] = row.time
            rows.event[count] = Event.TX.value if row.payload else Event.ACK.value
            rows.node[count] = node_of[row.flow]
            rows.seq[count] = first_seq[row.flow] + row.attempt
            rows.size[count] = max(row.payload, 1)
            rows.value[count] = np.nan
            rows.retry_of[count] = NO_SEQ
            rows.cause[count] = Cause.NONE.value
            count += 1
    return count
