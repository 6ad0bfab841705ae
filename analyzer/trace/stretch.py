"""The stretch of a trace that is analysed: up to its `end` row, and between `--from` and `--to`."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from analyzer.support import progress
from analyzer.support.errors import InputError
from analyzer.support.threads import prefetch
from analyzer.support.units import show_duration
from analyzer.trace.joined import Attempts, Joined
from analyzer.trace.rows import Event, Rows
from analyzer.trace.trace import Trace

_WILD_ROWS = 3
_WILD_GAP = 10
"""A wild timestamp leaves up to so many rows at one end, beyond a gap so many times as long as the rest."""
_ROWS_TO_JUDGE = 30
"""With fewer rows, such a gap may be chance."""


def left_out(counts: Mapping[str, int], warnings: tuple[str, ...]) -> dict[str, Any]:
    """Return a result's `skipped` and `warnings`. Odd rows that were kept all the same are a warning."""
    kept = [f"it has {reason}: {count:,}" for reason, count in counts.items() if count and "(kept" in reason]
    skipped = {reason: count for reason, count in counts.items() if "(kept" not in reason}
    return {"skipped": skipped, "warnings": (*warnings, *kept)}


class Stretch:
    """One reading of a trace. `start`, `end` and `skipped` hold once it has been iterated to the end."""

    def __init__(
        self, trace: Trace, since: float | None = None, until: float | None = None, judge_gaps: bool = True
    ) -> None:
        """`since` and `until` are seconds after the first row."""
        if until is not None and until <= (since or 0.0):
            raise InputError(trace.name, "--to must come after --from")
        self.trace = trace
        self._judge_gaps = judge_gaps
        self.since = since or 0.0
        self.until = np.inf if until is None else until
        self.origin = self.start = self.end = np.nan
        self.skipped: Counter[str] = Counter()
        self._head = self._tail = np.empty(0)
        self.rows = 0

    def __iter__(self) -> Iterator[Rows]:
        with progress.task("Reading", self.trace.rows) as advance:
            for rows in self._up_to_end_row(prefetch(self.trace.batches())):
                advance(len(rows.time))
                if np.isnan(self.origin):
                    self.origin = float(rows.time[0])
                    self.start = self.origin + self.since
                stop = self.origin + self.until
                self.end = min(float(rows.time[-1]), stop)
                inside = rows.take(
                    slice(rows.time.searchsorted(self.start), rows.time.searchsorted(stop, "right"))
                )
                if len(inside.time):
                    self.rows += len(inside.time)
                    self._head = np.r_[self._head, inside.time[: _WILD_ROWS + 1]][: _WILD_ROWS + 1]
                    self._tail = np.r_[self._tail, inside.time[-_WILD_ROWS - 1 :]][-_WILD_ROWS - 1 :]
                    yield inside
        self._check()

    def joined(self) -> Iterator[Attempts] | None:
        """Return its attempts, if it is a whole trace that has them at hand. Else its rows must be joined."""
        whole = not self.since and self.until == np.inf
        return self._attempts(self.trace.read) if whole and isinstance(self.trace.read, Joined) else None

    def _attempts(self, source: Joined) -> Iterator[Attempts]:
        few = _WILD_ROWS + 1
        with progress.task("Reading", self.trace.rows) as advance:
            for attempts in source.attempts():
                ends = [
                    times[~np.isnan(times)] for times in (attempts.acked, attempts.fired, attempts.stopped)
                ]
                first = attempts.sent[:few]
                last = attempts.sent[-few:]
                early = late = ends
                if len(first) == few:  # Only ends beyond these sends can be among the first or last rows.
                    early = [times[times <= first[-1]] for times in ends]
                    late = [times[times >= last[0]] for times in ends]
                self._head = np.sort(np.concatenate([self._head, first, *early]))[:few]
                self._tail = np.sort(np.concatenate([self._tail, last, *late]))[-few:]
                self.origin = self.start = float(self._head[0])
                self.end = float(self._tail[-1])
                self.rows += (rows := len(attempts.sent) + sum(map(len, ends)))
                advance(rows)
                yield attempts
        self._check()

    def about(self, skipped: Mapping[str, int]) -> dict[str, Any]:
        """Return what every result says of its input, with what a later step `skipped`."""
        trace = self.trace
        skipped = {**self.trace.skipped, **self.skipped, **skipped}
        return {"file": trace.name, "nodes": trace.nodes, **left_out(skipped, trace.warnings)}

    def _up_to_end_row(self, batches: Iterator[Rows]) -> Iterator[Rows]:
        end = np.inf
        for rows in batches:
            ends = rows.time[rows.event == int(Event.END)]
            end = min(end, ends[0]) if len(ends) else end
            kept = int(rows.time.searchsorted(end, "right"))
            if kept < len(rows.time):
                self.skipped["rows after the end row"] += len(rows.time) - kept
            if kept:
                yield rows.take(slice(kept))

    def _check(self) -> None:
        """Refuse a stretch that is empty, has no length, or has a wild timestamp."""
        name = self.trace.name
        if not self.rows or (self.since and self.end <= self.start):
            raise InputError(name, "no rows lie between --from and --to, which count from the first row")
        if self.end <= self.start:
            raise InputError(name, "the trace has no length: all its rows have the same time")
        if self.rows < _ROWS_TO_JUDGE or not self._judge_gaps:
            return
        before = self._head[-1] - self._head[0]
        after = self._tail[-1] - self._tail[0]
        rest = self._tail[0] - self._head[-1]
        if max(before, after) > _WILD_GAP * rest > 0:
            wild, side = (self._head[0], "before") if before > after else (self._tail[-1], "after")
            raise InputError(
                name,
                f"a wild timestamp: it lies {show_duration(max(before, after))} {side} the other rows, which "
                f"span {show_duration(rest)}. Mend that row, or leave it out with --from or --to",
                f"the row at time {wild:.12g}",
            )
