"""Counts over the attempts of a packet log, and the timeouts that they show."""

import numpy as np

from analyzer.common.timeline import Opening, Timeline
from analyzer.support.jit import borrowing_kernel
from analyzer.trace.attempts import Attempts
from analyzer.trace.rows import NO_SEQ, Cause

_TIMERS_PER_BATCH = 2048
_NODE = np.dtype(
    [(name, "i8") for name in ("transmissions", "retransmissions", "timeouts", "unanswered")]
    + [(name, "f8") for name in ("sent", "late", "longest_round_trip", "waiting", "overtaken_waiting")]
)


class Tally:
    def __init__(self, nodes: int, start: float) -> None:
        self.nodes = np.zeros(nodes, _NODE)
        self.nodes["longest_round_trip"] = np.nan
        self.timeline = Timeline(start)
        self.opening: Opening | None = None
        self._timers = [(np.empty(0, np.int32), np.empty(0))]

    def add(self, attempts: Attempts) -> None:
        self._sample_timers(attempts, np.flatnonzero(~np.isnan(attempts.fired)))
        _count(attempts, self.nodes)
        round_trip = attempts.acked - attempts.sent
        self.timeline.add(attempts.sent, round_trip, attempts.size)
        self.opening = self.opening or Opening(self.timeline.start, attempts.sent, round_trip, attempts.size)

    def timer_quantiles(self, *levels: float) -> list[np.ndarray]:
        """Of each node's timers; NaN for a node that never timed out."""
        node, timer = (np.concatenate(column) for column in zip(*self._timers, strict=True))
        timer = np.r_[timer[np.lexsort((timer, node))], np.nan]
        count = np.bincount(node, minlength=len(self.nodes))
        first = np.cumsum(count) - count
        return [
            timer[np.where(count, first + np.rint(level * (count - 1)).astype(int), -1)] for level in levels
        ]

    def _sample_timers(self, attempts: Attempts, late: np.ndarray) -> None:
        """An even sample, and every timer of the nodes that have had few."""
        chosen = self.nodes["timeouts"][attempts.node[late]] < 16
        chosen[:: len(late) // _TIMERS_PER_BATCH + 1] = True
        self._timers.append((attempts.node[late[chosen]], attempts.timer[late[chosen]]))


@borrowing_kernel
def _count(attempts: Attempts, nodes: np.ndarray) -> None:
    for index in range(len(attempts.sent)):
        node, acked, next_ack = nodes[attempts.node[index]], attempts.acked[index], attempts.next_ack[index]
        node["transmissions"] += 1
        node["sent"] += attempts.size[index]
        repeats = attempts.retry_of[index] != NO_SEQ or attempts.cause[index] != Cause.NONE
        node["retransmissions"] += repeats and attempts.cause[index] != Cause.KEEP_ALIVE
        if not np.isnan(attempts.fired[index]):
            node["timeouts"] += 1
            node["late"] += attempts.size[index]
        elif np.isnan(acked) and next_ack < np.inf:
            node["unanswered"] += 1
        if not np.isnan(acked):
            round_trip = acked - attempts.sent[index]
            node["waiting"] += round_trip
            node["overtaken_waiting"] += max(acked - next_ack, 0.0)
            if not round_trip <= node["longest_round_trip"]:
                node["longest_round_trip"] = round_trip
