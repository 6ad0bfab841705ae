"""Linked attempts, as they are or as trace rows in time order."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from analyzer.importers.attempts.retries import FIRST
from analyzer.importers.attempts.spool import joined, take
from analyzer.importers.attempts.timers import Split
from analyzer.support.spool import Columns, Spool
from analyzer.trace.joined import DENIED, Attempts
from analyzer.trace.rows import ABSENT, NO_SEQ, Event, Rows, absent, make_rows
from analyzer.trace.trace import in_batches


def for_storing(window: pl.DataFrame, late: bool, whole_nanoseconds: bool) -> Columns:
    """What `Stored` needs of a linked window. What few attempts have is kept with their places, as `*_at`."""

    def moment(starts: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        return (
            (np.rint(starts * 1e9) + np.rint(seconds * 1e9)) / 1e9 if whole_nanoseconds else starts + seconds
        )

    kept = {
        name: window[name].to_numpy()
        for name in (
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
        if name in window
    }
    ended = moment(kept["start"], window["latency"].to_numpy())
    ended = np.where((kept["failed"] | kept["cancelled"]) & np.isnan(ended), kept["start"], ended)
    at = window["timed_out"].arg_true().to_numpy()
    lengths = window["fired"].gather(at).to_numpy()
    fired = moment(kept["start"][at], lengths)
    if late:  # Rounding alone must not put a reply before its timeout.
        fired = np.fmin(fired, ended[at])
    else:
        ended[at] = np.nan
    before, timers = window["retry_of"].to_numpy(), window["own_timer"].to_numpy()
    retries, timed = np.flatnonzero(before != FIRST), np.flatnonzero(timers == timers)
    return kept | {
        "ended": ended,
        "fired_at": at,
        "fired": fired,
        "value": lengths,
        "retry_at": retries,
        "retry_of": before[retries],
        "timer_at": timed.astype(np.int32),
        "timer": timers[timed],
    }


def row_count(stored: Columns) -> int:
    return 2 * len(stored["start"]) + len(stored["fired"]) - int(np.count_nonzero(np.isnan(stored["ended"])))


@dataclass
class Stored:
    """A trace's `read`, which is also `Joined`."""

    windows: Spool
    nodes: np.ndarray
    """By client."""
    splits: Mapping[int, tuple[Split, np.ndarray]]
    """For a client with several timers, how to choose, and the node of each choice."""
    servers: np.ndarray
    usual_size: float | None

    def __call__(self) -> Iterator[Rows]:
        waiting: list[Columns] = []
        for number, attempts in enumerate(self.attempts()):
            # A later window starts later, so the ends up to this one's last start are all here.
            horizon = attempts.sent[-1] if number + 1 < len(self.windows) else np.inf
            sent, *ends = _events(attempts)
            rows = joined([sent, *waiting, *ends], ABSENT)
            rows = take(rows, np.argsort(rows["time"], kind="stable"))
            ready = int(rows["time"].searchsorted(horizon, "right"))
            waiting = [take(rows, slice(ready, None))]
            yield from in_batches(make_rows(**take(rows, slice(ready))))

    def attempts(self) -> Iterator[Attempts]:
        first = 0
        for number in range(len(self.windows)):
            window = self.windows[number]
            count, ended = len(window["start"]), window["ended"]
            retry_of, fired, timer = np.full(count, NO_SEQ), np.full(count, np.nan), np.full(count, np.nan)
            retry_of[window["retry_at"]] = window["retry_of"]
            fired[window["fired_at"]], timer[window["fired_at"]] = window["fired"], window["value"]
            if "denied" in window:
                timer[window["denied"] & window["failed"]] = DENIED
            stopped, sizes = (
                window["failed"] | window["cancelled"],
                window.get("size", absent("value", count)),
            )
            yield Attempts(
                sent=window["start"],
                node=self._nodes(window),
                seq=np.arange(first, first := first + count),
                size=absent("size", count)
                if self.usual_size is None
                else np.nan_to_num(sizes, nan=self.usual_size),
                retry_of=retry_of,
                cause=absent("cause", count),
                acked=np.where(stopped, np.nan, ended) if stopped.any() else ended,
                fired=fired,
                timer=timer,
                next_ack=absent("value", count),
                server=self.servers.take(window["server"]) if "server" in window else absent("server", count),
                endpoint=window["endpoint"],
                weight=window.get("weight", absent("weight", count)),
                stopped=np.where(stopped, ended, np.nan) if stopped.any() else absent("value", count),
                cancelled=window["cancelled"],
            )

    def _nodes(self, window: Columns) -> np.ndarray:
        nodes = self.nodes.take(window["client"])
        if self.splits:
            shown = pl.DataFrame(
                {
                    "at": window["timer_at"],
                    "timer": window["timer"],
                    "client": window["client"][window["timer_at"]],
                }
            )
            for (client,), rows in shown.partition_by("client", as_dict=True).items():
                if client in self.splits:
                    split, choices = self.splits[client]
                    nodes[rows["at"].to_numpy()] = choices[split.choose(rows["timer"].to_numpy())]
        return nodes


def _events(attempts: Attempts) -> Iterator[Columns]:
    """The `tx` rows, the `timeout` rows, and the rows of replies and failures."""
    count, whose = len(attempts.sent), {"node": attempts.node, "seq": attempts.seq}
    own = {name: getattr(attempts, name) for name in ("size", "retry_of", "server", "endpoint", "weight")}
    yield {"time": attempts.sent, "event": np.full(count, Event.TX, np.int8), **whose, **own}
    stop = np.where(attempts.cancelled, np.int8(Event.CANCEL), np.int8(Event.FAIL))
    for ends in (
        {"time": attempts.fired, "event": np.full(count, Event.TIMEOUT, np.int8), "value": attempts.timer},
        {
            "time": np.fmin(attempts.acked, attempts.stopped),
            "event": np.where(np.isnan(attempts.stopped), np.int8(Event.ACK), stop),
            "value": np.where(np.isnan(attempts.stopped), np.nan, attempts.timer),
        },
    ):
        yield take(ends | whose, np.flatnonzero(~np.isnan(ends["time"])))
