"""The timer audit of a log with one timer for each message. That is any packet log but TCP's."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from analyzer.common.arrays import counts, ratio
from analyzer.common.audit import MOSTLY, NEEDED, SPURIOUS, UNKNOWN, summary
from analyzer.common.round_trips import RoundTrips
from analyzer.results.audit import Cost, TimerAudit
from analyzer.support.jit import borrowing_kernel, record_type
from analyzer.support.plain import numbers
from analyzer.support.units import plural, show_duration
from analyzer.trace.attempts import Attempts
from analyzer.trace.rows import NO_SEQ
from analyzer.trace.trace import Trace

_NODE = record_type(
    **dict.fromkeys(("attempts", "sent_bytes", "delivered"), "f8"),
    **dict.fromkeys(("first_timeouts", "first_timers"), "f8"),  # Count and summed timers of first attempts.
    **dict.fromkeys(("earlier_timers", "later_timers"), "f8"),  # Summed over pairs of timeouts in a row.
)
_COST = record_type(timeouts="f8", bytes="f8", wait="f8")
_FIRED = record_type(seq="i8", node="i8", timer="f8")
_RECENT_TIMEOUTS = 2**16
"""Slots of a hash table that finds the previous timeout of a message, to measure the back-off."""
_NODE_STRIDE = 40_503
"""Spreads the nodes over that table. It is its size divided by the golden ratio."""


@dataclass(frozen=True, kw_only=True)
class MessageAudit(TimerAudit):
    trips: RoundTrips = field(repr=False, compare=False)
    size: np.ndarray = field(repr=False, compare=False)
    """The mean size of each node's messages."""


class MessageTally:
    """Adds up batches of attempts, and then gives their audit."""

    def __init__(self, trace: Trace) -> None:
        self._trace = trace
        self._trips = RoundTrips(len(trace.nodes))
        self._nodes = np.zeros(len(trace.nodes), _NODE)
        self._costs = np.zeros((3, len(trace.nodes)), _COST)
        self._recent = np.zeros(_RECENT_TIMEOUTS, _FIRED)
        self._last_batches: deque[Attempts] = deque(maxlen=2)

    def add(self, attempts: Attempts) -> None:
        self._trips.add(attempts.node, attempts.acked - attempts.sent)
        _tally(attempts, self._nodes, self._costs, self._recent)
        self._last_batches.append(attempts)

    def finish(self, start: float, end: float) -> MessageAudit:
        nodes = self._nodes
        trips = self._trips
        costs = self._settled_costs(end)
        timeouts = costs["timeouts"].sum(axis=0)
        measured = ratio(nodes["first_timers"], nodes["first_timeouts"])
        measured = np.where(np.isnan(measured), ratio(costs["wait"].sum(axis=0), timeouts), measured)
        metadata = self._trace.metadata.get("nodes", {})
        stated = np.array([metadata.get(name, {}).get("timeout") for name in self._trace.nodes], np.float64)
        timer = np.where(np.isnan(stated), measured, stated)
        p99 = trips.quantile(0.99)
        spurious, needed, unknown = (
            Cost(
                count=counts(cost["timeouts"]),
                bytes=tuple(cost["bytes"].tolist()),
                wait=tuple(cost["wait"].tolist()),
            )
            for cost in costs
        )
        audit = MessageAudit(
            nodes=self._trace.nodes,
            tcp=False,
            duration=end - start,
            timer=numbers(timer),
            timer_source=tuple(
                "stated" if is_stated else "measured" if fired else None
                for is_stated, fired in zip((stated > 0).tolist(), timeouts.tolist(), strict=True)
            ),
            backoff=numbers(ratio(nodes["later_timers"], nodes["earlier_timers"])),
            round_trip_mean=numbers(trips.mean()),
            round_trip_p99=numbers(p99),
            round_trip_max=numbers(trips.longest()),
            tail_ratio=numbers(ratio(p99, timer)),
            timeouts=counts(timeouts),
            spurious=spurious,
            needed=needed,
            unknown=unknown,
            delivered_bytes=numbers(nodes["delivered"]),
            resends={},
            caveats=() if "messages" in self._trace.metadata else tuple(_caveats(costs)),
            trips=trips,
            size=np.nan_to_num(ratio(nodes["sent_bytes"], nodes["attempts"])),
        )
        return replace(audit, advice=tuple(_advice(audit)))

    def _settled_costs(self, end: float) -> np.ndarray:
        """Return the costs by kind. A missing ACK is a loss only if the log would show a late one."""
        costs = self._costs.copy()
        longest = self._trips.longest()
        needed, unknown = costs[NEEDED], costs[UNKNOWN]
        captured = "messages" in self._trace.metadata  # A capture holds every answer.
        no_late_acks = (costs[SPURIOUS]["timeouts"] == 0) & (not captured)
        for batch in self._last_batches:  # The log may have ended before their ACKs came.
            cut_off = np.isnan(batch.acked) & ~np.isnan(batch.fired) & (batch.next_ack < np.inf)
            cut_off &= batch.sent + longest[batch.node] > end
            for name, amount in (
                ("timeouts", 1),
                ("bytes", batch.size[cut_off]),
                ("wait", batch.timer[cut_off]),
            ):
                np.subtract.at(needed[name], batch.node[cut_off], amount)
                np.add.at(unknown[name], batch.node[cut_off], amount)
        undecidable = no_late_acks | (needed["timeouts"] == 0)
        for name in ("timeouts", "bytes", "wait"):
            unknown[name][undecidable] += needed[name][undecidable]
            needed[name][undecidable] = 0
        return costs


def _advice(audit: TimerAudit) -> Iterator[str]:
    yield from summary(audit)
    count = sum(audit.timeouts)
    if not count:
        return
    if sum(audit.unknown.count) > MOSTLY * count:
        yield (
            "Log the ACKs that come after their timeout too. Without them, a slow reply looks like a lost "
            "one."
        )
    elif sum(audit.spurious.count) > sum(audit.needed.count):
        worst = int(np.argmax(audit.spurious.count))
        yield (
            "Most timeouts gave up on a message that was still on its way. The node with the most has a "
            f"timer of {show_duration(audit.timer[worst])}, and 99% of its round trips are within "
            f"{show_duration(audit.round_trip_p99[worst])}. A longer timer helps only if the delay comes "
            "from elsewhere: if these senders fill the queue themselves, it lets the queue grow further."
        )
    else:
        yield (
            "Most timeouts were real losses, which a longer timer would only wait longer for. Work on the "
            "loss, and keep each timer just above the tail of its round trips."
        )


def _caveats(costs: np.ndarray) -> Iterator[str]:
    no_late_acks = (costs[SPURIOUS]["timeouts"] == 0) & (costs[UNKNOWN]["timeouts"] > 0)
    if no_late_acks.any():
        yield (
            f"The log has no ACK after a timeout for {plural(int(no_late_acks.sum()), 'node')}. Many clients "
            "do not record those, so late cannot be told from lost, and the round trips seen stop at the "
            "timer."
        )


@borrowing_kernel
def _tally(attempts: Attempts, nodes: np.ndarray, costs: np.ndarray, recent: np.ndarray) -> None:
    for number in range(len(attempts.sent)):
        index = attempts.node[number]
        size = attempts.size[number]
        acked = attempts.acked[number]
        node = nodes[index]
        node.attempts += 1
        node.sent_bytes += size
        if np.isnan(attempts.fired[number]):
            node.delivered += 0.0 if np.isnan(acked) else size
            continue
        timer = attempts.timer[number]
        retry_of = attempts.retry_of[number]
        kind = SPURIOUS
        if np.isnan(acked):
            kind = NEEDED if attempts.next_ack[number] < np.inf else UNKNOWN
        cost = costs[kind, index]
        cost.timeouts += 1
        cost.bytes += size
        cost.wait += timer
        offset = np.int64(index) * _NODE_STRIDE
        if retry_of == NO_SEQ:
            node.first_timeouts += 1
            node.first_timers += timer
        else:
            earlier = recent[(retry_of ^ offset) & (len(recent) - 1)]
            if earlier.seq == retry_of and earlier.node == index and earlier.timer > 0:
                node.earlier_timers += earlier.timer
                node.later_timers += timer
        entry = recent[(attempts.seq[number] ^ offset) & (len(recent) - 1)]
        entry.seq = attempts.seq[number]
        entry.node = index
        entry.timer = timer
