"""Linked attempts as trace rows in time order."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from analyzer.importers.attempts.retries import FIRST
from analyzer.importers.attempts.spool import joined, take
from analyzer.importers.attempts.timers import Split
from analyzer.support.spool import Columns, Spool
from analyzer.trace.rows import ABSENT, NO_SEQ, Event, Rows, make_rows
from analyzer.trace.trace import in_batches


def for_storing(window: pl.DataFrame, late: bool, whole_nanoseconds: bool) -> Columns:
    """What `Stored` needs of a linked window. What few attempts have is kept with their places, as `*_at`."""

    def moment(starts: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        return (
            (np.rint(starts * 1e9) + np.rint(seconds * 1e9)) / 1e9 if whole_nanoseconds else starts + seconds
        )

    kept = {
        name: window[name].to_numpy()
        for name in ("start", "client", "failed", "size", "server", "endpoint", "weight", "cancelled")
        if name in window
    }
    ended = moment(kept["start"], window["latency"].to_numpy())
    ended = np.where(kept["failed"] & np.isnan(ended), kept["start"], ended)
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
    windows: Spool
    nodes: np.ndarray
    """By client."""
    splits: Mapping[int, tuple[Split, np.ndarray]]
    """For a client with several timers, how to choose, and the node of each choice."""
    servers: np.ndarray
    usual_size: float | None

    def read(self) -> Iterator[Rows]:
        waiting: list[Columns] = []
        seq = 0
        for number in range(len(self.windows)):
            sent, *ends = self._events(self.windows[number], seq)
            seq += len(sent["time"])
            # A later window starts later, so the ends up to this one's last start are all here.
            horizon = sent["time"][-1] if number + 1 < len(self.windows) else np.inf
            rows = joined([sent, *waiting, *ends], ABSENT)
            rows = take(rows, np.argsort(rows["time"], kind="stable"))
            ready = int(rows["time"].searchsorted(horizon, "right"))
            waiting = [take(rows, slice(ready, None))]
            yield from in_batches(make_rows(**take(rows, slice(ready))))

    def _events(self, window: Columns, first: int) -> Iterator[Columns]:
        """The `tx` rows, the `timeout` rows, and the rows of replies and failures."""
        count, node = len(window["start"]), self._nodes(window)
        seq = np.arange(first, first + count)
        sent = {"time": window["start"], "event": np.full(count, Event.TX, np.int8), "node": node, "seq": seq}
        if len(window["retry_at"]):
            sent["retry_of"] = np.full(count, NO_SEQ)
            sent["retry_of"][window["retry_at"]] = window["retry_of"]
        if self.usual_size is not None:
            sent["size"] = np.nan_to_num(window.get("size", np.full(count, np.nan)), nan=self.usual_size)
        if "server" in window:
            sent["server"] = self.servers.take(window["server"])
        if "endpoint" in window:
            sent["endpoint"] = window["endpoint"]
        if "weight" in window:
            sent["weight"] = window["weight"]
        yield sent
        at = window["fired_at"]
        event = np.full(len(at), Event.TIMEOUT, np.int8)
        yield {
            "time": window["fired"],
            "event": event,
            "node": node[at],
            "seq": seq[at],
            "value": window["value"],
        }
        event = np.where(window["failed"], np.int8(Event.FAIL), np.int8(Event.ACK))
        if "cancelled" in window:
            event[window["cancelled"]] = Event.CANCEL
        ends = {"time": window["ended"], "event": event, "node": node, "seq": seq}
        yield take(ends, np.flatnonzero(~np.isnan(window["ended"])))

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
