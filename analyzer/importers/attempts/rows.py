"""Spools linked attempts, and reads them back as they are or as the rows of a trace in time order."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from analyzer.importers.attempts.retries import NO_PREVIOUS
from analyzer.importers.attempts.sorter import concatenated, take
from analyzer.importers.attempts.timers import TimerNodes
from analyzer.support.spool import Columns, Spool
from analyzer.trace.joined import DENIED, Attempts
from analyzer.trace.rows import ABSENT, NO_SEQ, Event, Rows, absent, make_rows
from analyzer.trace.trace import in_batches

_KEPT_AS_THEY_ARE = (
    "start",
    "client",
    "failed",
    "size",
    "server",
    "endpoint",
    "weight",
    "cancelled",
    "denied",
)


class AttemptSpool:
    """Keeps what `SpooledAttempts` needs. A value that few attempts have is kept with their `*_rows`."""

    def __init__(self, source: str, ends_are_replies: bool, whole_nanoseconds: bool) -> None:
        self.windows = Spool(source)
        self.attempts = 0
        self.trace_rows = 0
        self._ends_are_replies = ends_are_replies
        self._whole_nanoseconds = whole_nanoseconds

    def append(self, window: pl.DataFrame) -> None:
        columns = {name: window[name].to_numpy() for name in _KEPT_AS_THEY_ARE if name in window}
        starts = columns["start"]
        ends = self._sum(starts, window["latency"].to_numpy())
        ends = np.where((columns["failed"] | columns["cancelled"]) & np.isnan(ends), starts, ends)
        timeouts = window["timed_out"].arg_true().to_numpy()
        fired_after = window["fired"].gather(timeouts).to_numpy()
        fired = self._sum(starts[timeouts], fired_after)
        if self._ends_are_replies:  # Rounding alone must not put a reply before its timeout.
            fired = np.fmin(fired, ends[timeouts])
        else:
            ends[timeouts] = np.nan
        retry_of = window["retry_of"].to_numpy()
        retries = np.flatnonzero(retry_of != NO_PREVIOUS)
        timers = window["request_timer"].to_numpy()
        timed = np.flatnonzero(~np.isnan(timers))
        columns |= {"end": ends, "timeout_rows": timeouts, "fired": fired, "fired_after": fired_after}
        columns |= {"retry_rows": retries, "retry_of": retry_of[retries]}
        columns |= {"timer_rows": timed.astype(np.int32), "request_timer": timers[timed]}
        self.windows.append(columns)
        self.attempts += len(window)
        self.trace_rows += len(window) + len(timeouts) + int(np.count_nonzero(~np.isnan(ends)))

    def _sum(self, starts: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        if self._whole_nanoseconds:
            return (np.rint(starts * 1e9) + np.rint(seconds * 1e9)) / 1e9
        return starts + seconds


@dataclass(kw_only=True)
class SpooledAttempts:
    """A trace's `read`, which can also give whole `attempts`."""

    windows: Spool
    node_of_client: np.ndarray
    splits: Mapping[int, tuple[TimerNodes, np.ndarray]]
    """For a client with several timers: those timers, and the node of each."""
    server_numbers: np.ndarray
    usual_size: float | None

    def __call__(self) -> Iterator[Rows]:
        later_rows: list[Columns] = []
        for count, attempts in enumerate(self.attempts(), 1):
            sent, *ends = _event_rows(attempts)
            rows = concatenated([sent, *later_rows, *ends], ABSENT)
            rows = take(rows, np.argsort(rows["time"], kind="stable"))
            # A later window starts later, so all the rows up to this one's last start are here.
            horizon = attempts.sent[-1] if count < len(self.windows) else np.inf
            ready = int(rows["time"].searchsorted(horizon, "right"))
            later_rows = [take(rows, slice(ready, None))]
            yield from in_batches(make_rows(**take(rows, slice(ready))))

    def attempts(self) -> Iterator[Attempts]:
        first_seq = 0
        for number in range(len(self.windows)):
            window = self.windows[number]
            count = len(window["start"])
            timer = _scattered(count, window["timeout_rows"], window["fired_after"], np.nan)
            if "denied" in window:
                timer[window["denied"] & window["failed"]] = DENIED
            stopped = window["failed"] | window["cancelled"]
            sizes = absent("size", count)
            if self.usual_size is not None:
                sizes = np.nan_to_num(window.get("size", absent("value", count)), nan=self.usual_size)
            yield Attempts(
                sent=window["start"],
                node=self._nodes(window),
                seq=np.arange(first_seq, first_seq + count),
                size=sizes,
                retry_of=_scattered(count, window["retry_rows"], window["retry_of"], NO_SEQ),
                cause=absent("cause", count),
                acked=np.where(stopped, np.nan, window["end"]) if stopped.any() else window["end"],
                fired=_scattered(count, window["timeout_rows"], window["fired"], np.nan),
                timer=timer,
                next_ack=absent("value", count),
                server=self.server_numbers.take(window["server"])
                if "server" in window
                else absent("server", count),
                endpoint=window["endpoint"],
                weight=window.get("weight", absent("weight", count)),
                stopped=np.where(stopped, window["end"], np.nan) if stopped.any() else absent("value", count),
                cancelled=window["cancelled"],
            )
            first_seq += count

    def _nodes(self, window: Columns) -> np.ndarray:
        nodes = self.node_of_client.take(window["client"])
        if self.splits:
            rows = window["timer_rows"]
            timed = pl.DataFrame(
                {"row": rows, "timer": window["request_timer"], "client": window["client"][rows]}
            )
            for (client,), of_client in timed.partition_by("client", as_dict=True).items():
                if client in self.splits:
                    split, node_of_timer = self.splits[client]
                    nodes[of_client["row"].to_numpy()] = node_of_timer[
                        split.nearest(of_client["timer"].to_numpy())
                    ]
        return nodes


def _scattered(count: int, rows: np.ndarray, values: np.ndarray, default: float) -> np.ndarray:
    column = np.full(count, default)
    column[rows] = values
    return column


def _event_rows(attempts: Attempts) -> Iterator[Columns]:
    """Yield the `tx` rows, then the `timeout` rows, and then the rows of replies and failures."""
    count = len(attempts.sent)
    identity = {"node": attempts.node, "seq": attempts.seq}
    details = {name: getattr(attempts, name) for name in ("size", "retry_of", "server", "endpoint", "weight")}
    yield {"time": attempts.sent, "event": np.full(count, Event.TX, np.int8), **identity, **details}
    timeouts = {
        "time": attempts.fired,
        "event": np.full(count, Event.TIMEOUT, np.int8),
        "value": attempts.timer,
    }
    is_stopped = ~np.isnan(attempts.stopped)
    stop = np.where(attempts.cancelled, np.int8(Event.CANCEL), np.int8(Event.FAIL))
    ends = {
        "time": np.fmin(attempts.acked, attempts.stopped),
        "event": np.where(is_stopped, stop, np.int8(Event.ACK)),
        "value": np.where(is_stopped, attempts.timer, np.nan),
    }
    for rows in (timeouts, ends):
        yield take(rows | identity, np.flatnonzero(~np.isnan(rows["time"])))
