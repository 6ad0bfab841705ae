"""Sets aside the rows that attempts do not carry: `wait` rows, and `timeout` rows that state a cause."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from analyzer.results.audit import ControlTimeouts
from analyzer.trace.causes import Cause
from analyzer.trace.rows import Event, Rows, concatenate

_LISTED_TIMERS = 8
"""A report lists the first timers of a SYN, which show its back-off. Linux gives up after seven."""


class TimerRows:
    """Iterating it passes on all rows but the waits. The methods answer once that has reached the end."""

    def __init__(self, batches: Iterable[Rows], unopened: Mapping[str, float]) -> None:
        """`unopened` has the count and the wait of SYN timeouts that have no rows, as no data followed."""
        self._batches = batches
        self._unopened = unopened
        self._kept: list[Rows] = []

    def __iter__(self) -> Iterator[Rows]:
        for rows in self._batches:
            is_wait = rows.event == int(Event.WAIT)
            states_cause = (rows.event == int(Event.TIMEOUT)) & (rows.cause != int(Cause.NONE))
            self._kept.append(rows.take(is_wait | states_cause))
            if not is_wait.all():
                yield rows.take(~is_wait) if is_wait.any() else rows

    def _all(self) -> Rows:
        self._kept = [concatenate(self._kept)]
        return self._kept[0]

    def timeouts(self) -> Rows:
        """Return the `timeout` rows that state a cause."""
        rows = self._all()
        return rows.take(rows.event == int(Event.TIMEOUT))

    def waits(self, *causes: Cause) -> Rows:
        """Return the `wait` rows with these causes, but not those of no length, which only mark a start."""
        rows = self._all()
        return rows.take((rows.event == int(Event.WAIT)) & (rows.value > 0) & np.isin(rows.cause, causes))

    def control_timeouts(self, cause: Cause) -> ControlTimeouts:
        """Return the timeouts of SYNs, or of FINs."""
        timers = self.waits(cause).value
        unlisted = self._unopened if cause == Cause.SYN else {}
        return ControlTimeouts(
            count=len(timers) + int(unlisted.get("count", 0)),
            wait=float(timers.sum() + unlisted.get("wait", 0)),
            timers=tuple(timers[:_LISTED_TIMERS].tolist()),
        )
