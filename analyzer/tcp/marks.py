"""Sets aside the rows that attempts do not carry: `wait` rows, and the causes of `timeout` rows."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from analyzer.results.audit import ControlTimeouts
from analyzer.trace.causes import Cause
from analyzer.trace.rows import Event, Rows, concatenate

_LISTED_TIMERS = 8


class Marks:
    """Passes the other rows on. `of` holds once it has been iterated to the end."""

    def __init__(self, batches: Iterable[Rows], unopened: Mapping[str, float]) -> None:
        """`unopened` has the count and the wait of SYN timeouts that have no rows, as no data followed."""
        self._batches, self._unopened = batches, unopened
        self._kept: list[Rows] = []

    def __iter__(self) -> Iterator[Rows]:
        for rows in self._batches:
            waits = rows.event == int(Event.WAIT)
            self._kept.append(rows.take(waits | ((rows.event == int(Event.TIMEOUT)) & (rows.cause != 0))))
            if not waits.all():
                yield rows.take(~waits) if waits.any() else rows

    def of(self, event: Event, *causes: Cause) -> Rows:
        """With no causes, of any cause. A wait of no length says nothing."""
        self._kept = [rows := concatenate(self._kept)]
        wanted = (rows.event == int(event)) & ((rows.value > 0) | (event != Event.WAIT))
        return rows.take(wanted & np.isin(rows.cause, causes) if causes else wanted)

    def control_timeouts(self, cause: Cause) -> ControlTimeouts:
        timers = self.of(Event.WAIT, cause).value
        more = self._unopened if cause == Cause.SYN else {}
        count, wait = len(timers) + int(more.get("count", 0)), float(timers.sum() + more.get("wait", 0))
        return ControlTimeouts(count, wait, tuple(timers[:_LISTED_TIMERS].tolist()))
