"""Linked attempts as trace rows in time order."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from analyzer.importers.attempts.retries import FIRST
from analyzer.importers.attempts.spool import Spool
from analyzer.importers.attempts.timers import Split
from analyzer.support.threads import prefetch
from analyzer.trace.rows import ABSENT, NO_NODE, NO_SEQ, Event, Rows, make_rows
from analyzer.trace.trace import in_batches

_Columns = dict[str, np.ndarray]


@dataclass
class Stored:
    """Windows with `start`, `client`, `retry_of`, `failed`, and the moments `fired_at` and `ended_at`."""

    windows: Spool
    nodes: np.ndarray
    """By client."""
    splits: Mapping[int, tuple[Split, np.ndarray]]
    """For a client with several timers, how to choose, and the node of each choice."""
    servers: np.ndarray
    usual_size: float | None

    def read(self) -> Iterator[Rows]:
        waiting: list[_Columns] = []
        seq = 0
        for number, window in enumerate(prefetch(self.windows[at] for at in range(len(self.windows)))):
            sent, *ends = self._events(window, seq)
            seq += len(window)
            # A later window starts later, so the ends up to this one's last start are all here.
            horizon = sent["time"][-1] if number + 1 < len(self.windows) else np.inf
            rows = _merged([sent, *waiting, *ends])
            ready = int(rows["time"].searchsorted(horizon, "right"))
            waiting = [{name: column[ready:] for name, column in rows.items()}]
            yield from in_batches(make_rows(**{name: column[:ready] for name, column in rows.items()}))

    def _events(self, window: pl.DataFrame, first: int) -> Iterator[_Columns]:
        """The `tx` rows, the `timeout` rows, and the rows of replies and failures."""
        count, node = len(window), self._nodes(window)
        sent = {
            "time": window["start"].to_numpy(),
            "event": np.full(count, Event.TX, np.int8),
            "node": node,
            "seq": np.arange(first, first + count),
        }
        if ((before := window["retry_of"].to_numpy()) != FIRST).any():
            sent["retry_of"] = np.where(before == FIRST, NO_SEQ, before)
        if self.usual_size is not None:
            sizes = window["size"] if "size" in window.columns else pl.repeat(None, count, eager=True)
            sent["size"] = sizes.cast(pl.Float64).fill_null(self.usual_size).to_numpy()
        if "server" in window.columns:
            sent["server"] = self.servers.take(window["server"].fill_null(NO_NODE).to_numpy())
        yield sent
        for name in ("fired_at", "ended_at"):
            times = window[name].to_numpy()
            at = np.flatnonzero(times == times)
            ends = {"time": times.take(at), "node": node.take(at), "seq": at + first}
            if name == "fired_at":
                ends["value"] = window["fired"].gather(at).to_numpy()
                ends["event"] = np.full(len(at), Event.TIMEOUT, np.int8)
            else:
                failed = window["failed"].to_numpy().take(at)
                ends["event"] = np.where(failed, np.int8(Event.FAIL), np.int8(Event.ACK))
            yield ends

    def _nodes(self, window: pl.DataFrame) -> np.ndarray:
        clients = window["client"].to_numpy()
        nodes = self.nodes.take(clients)
        if self.splits:
            timers = window["own_timer"].to_numpy()
            shown = window.select("client").with_row_index().filter(~np.isnan(timers))
            for (client,), rows in shown.partition_by("client", as_dict=True).items():
                if client in self.splits:
                    (split, choices), at = self.splits[client], rows["index"].to_numpy()
                    nodes[at] = choices[split.choose(timers[at])]
        return nodes


def _merged(parts: list[_Columns]) -> _Columns:
    """In time order. Rows of equal time keep the order of the parts."""
    order = np.argsort(np.concatenate([part["time"] for part in parts]), kind="stable")
    return {
        name: np.concatenate(
            [
                part[name] if name in part else np.broadcast_to(ABSENT[name], len(part["time"]))
                for part in parts
            ]
        ).take(order)
        for name in {name for part in parts for name in part}
    }
