"""Counts over the attempts of a packet log, and the timeouts that they show."""

from typing import NamedTuple

import numpy as np

from analyzer.common.arrays import quantiles
from analyzer.common.timeline import FirstAttempts, RoundTripTimeline
from analyzer.results.analysis import Counts, Goodput, RoundTrip
from analyzer.results.audit import TimerAudit
from analyzer.results.base import number, shares
from analyzer.support.jit import borrowing_kernel
from analyzer.support.plain import numbers
from analyzer.trace.attempts import Attempts
from analyzer.trace.causes import Cause
from analyzer.trace.rows import NO_SEQ

NEAR_TIMEOUT = 0.9
"""A round trip of this share of its timeout is close: a timeout 10% shorter would have fired."""
_TIMERS_PER_BATCH = 2048
"""The size of the sample of timers that is kept of each batch."""
_FEW_TIMEOUTS = 16
"""Until a node has had this many, all its timers are kept."""
_NODE = np.dtype(
    [
        (name, "i8")
        for name in ("transmissions", "retransmissions", "timeouts", "unanswered", "periods", "in_period")
    ]
    + [(name, "f8") for name in ("sent", "late", "longest_round_trip", "waiting", "overtaken_waiting")]
)


class NodeTotals(NamedTuple):
    """Each node's totals. A fluid log has no packets, so its packet counts are None."""

    sent: np.ndarray
    late: np.ndarray
    """Bytes that timed out."""
    periods: np.ndarray
    """Timeout periods."""
    longest_round_trip: np.ndarray
    """NaN if nothing was answered."""
    transmissions: np.ndarray | None = None
    retransmissions: np.ndarray | None = None
    timeouts: np.ndarray | None = None

    def counts(self, audit: TimerAudit | None) -> Counts:
        def whole(counts: np.ndarray | None) -> tuple[int, ...] | None:
            return None if counts is None else tuple(counts.tolist())

        def sizes(amounts: np.ndarray) -> tuple[float, ...]:
            return tuple(int(amount) if amount.is_integer() else amount for amount in amounts.tolist())

        return Counts(
            transmissions=whole(self.transmissions),
            bytes=sizes(self.sent),
            retransmissions=whole(self.retransmissions),
            timeouts=whole(self.timeouts),
            spurious_timeouts=None if audit is None else audit.spurious.count,
            timeout_periods=tuple(self.periods.tolist()),
            timed_out_bytes=sizes(self.late),
        )

    def goodput(self, duration: float) -> np.ndarray:
        """Return each node's goodput as the paper defines it: a late byte is wasted, and is sent again."""
        return (self.sent - 2 * self.late) / duration


class Tally:
    """Adds up batches of attempts, by node and over time."""

    def __init__(self, nodes: int, start: float) -> None:
        self.nodes = np.zeros(nodes, _NODE)
        self.nodes["longest_round_trip"] = np.nan
        self.timeline = RoundTripTimeline(start)
        self.opening: FirstAttempts | None = None
        self._timers = [(np.empty(0, np.int32), np.empty(0))]

    def add(self, attempts: Attempts) -> None:
        self._sample_timers(attempts, np.flatnonzero(~np.isnan(attempts.fired)))
        _count(attempts, self.nodes)
        round_trip = attempts.acked - attempts.sent
        self.timeline.add(attempts.sent, round_trip, attempts.size)
        self.opening = self.opening or FirstAttempts(
            self.timeline.start, attempts.sent, round_trip, attempts.size
        )

    def timer_quantiles(self, *levels: float) -> list[np.ndarray]:
        """Return for each level that quantile of each node's timers, or NaN if it never timed out."""
        node, timer = (np.concatenate(column) for column in zip(*self._timers, strict=True))
        return quantiles(node, timer, len(self.nodes), *levels)

    def totals(self) -> NodeTotals:
        return NodeTotals(*(self.nodes[name].copy() for name in NodeTotals._fields))

    def _sample_timers(self, attempts: Attempts, late: np.ndarray) -> None:
        """Keep an even sample of the `late` attempts' timers, and all those of nodes that have had few."""
        chosen = self.nodes["timeouts"][attempts.node[late]] < _FEW_TIMEOUTS
        chosen[:: len(late) // _TIMERS_PER_BATCH + 1] = True
        self._timers.append((attempts.node[late[chosen]], attempts.timer[late[chosen]]))


@borrowing_kernel
def _count(attempts: Attempts, nodes: np.ndarray) -> None:
    for index in range(len(attempts.sent)):
        node = nodes[attempts.node[index]]
        acked = attempts.acked[index]
        next_ack = attempts.next_ack[index]
        node["transmissions"] += 1
        node["sent"] += attempts.size[index]
        is_resend = attempts.retry_of[index] != NO_SEQ or attempts.cause[index] != Cause.NONE
        node["retransmissions"] += is_resend and attempts.cause[index] != Cause.KEEP_ALIVE
        if not np.isnan(attempts.fired[index]):
            node["timeouts"] += 1
            node["periods"] += 1 - node["in_period"]
            node["in_period"] = 1
            node["late"] += attempts.size[index]
        elif not np.isnan(acked):
            node["in_period"] = 0
        elif next_ack < np.inf:
            node["unanswered"] += 1
        if not np.isnan(acked):
            round_trip = acked - attempts.sent[index]
            node["waiting"] += round_trip
            node["overtaken_waiting"] += max(acked - next_ack, 0.0)
            if not round_trip <= node["longest_round_trip"]:  # That starts as NaN.
                node["longest_round_trip"] = round_trip


def goodput_of(per_node: np.ndarray) -> Goodput:
    return Goodput(float(per_node.sum()), tuple(per_node.tolist()), shares(per_node))


def round_trip_of(longest: np.ndarray, timeouts: np.ndarray) -> RoundTrip:
    """Return each node's `longest` round trip, and how close any came to its node's timeout."""
    known = np.isfinite(timeouts) & (timeouts > 0)
    closest = np.fmax.reduce(longest[known] / timeouts[known], initial=np.nan)
    return RoundTrip(numbers(longest), number(closest))
