"""One path of the flow model, and the sending rates along it."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from analyzer.flow.model.system import Capacity, Jumps, Policies, System
from analyzer.support.jit import kernel


class Kind(IntEnum):
    TIMEOUT_START = 0
    TIMEOUT_END = 1
    RATE_JUMP = 2


class Changes(NamedTuple):
    """Each moment at which a node changes how it sends, in time order."""

    time: np.ndarray
    node: np.ndarray
    kind: np.ndarray
    rate: np.ndarray
    """The new rate of a `RATE_JUMP`."""
    crossing: np.ndarray
    """Whether the round trip crosses the timeout here. It does not at a rate jump, in chatter, or where a
    timeout period was open before the trace began."""
    chatter: np.ndarray
    """Whether this is one of the brief turns that late and timely packets cause around a crossing."""

    @classmethod
    def of_crossings(cls, time: np.ndarray, node: np.ndarray, kind: np.ndarray) -> "Changes":
        return cls(
            time, node, kind, np.full(len(time), np.nan), np.ones(len(time), bool), np.zeros(len(time), bool)
        )

    def take(self, which: np.ndarray | slice) -> "Changes":
        return Changes(*(column[which] for column in self))

    def jumps(self) -> Jumps:
        jumps = self.take(self.kind == Kind.RATE_JUMP)
        return Jumps(jumps.time, jumps.node, jumps.rate)


class Rates(NamedTuple):
    """Sending rates around each change. Totals are weighted by cost, and know of no `max_rate`.

    In a system with demand or resends, these are the rates φ that the policies allow."""

    before: np.ndarray
    after: np.ndarray
    ramp: np.ndarray
    """The node's ramp after the change: 0 in a timeout period."""
    sent: np.ndarray
    """A_n at the change."""
    total: np.ndarray
    """α after the change. This column and the next have one more entry in front, for the start."""
    total_ramp: np.ndarray


class Periods(NamedTuple):
    """Timeout periods. One still open when the path ends is cut there."""

    node: np.ndarray
    start: np.ndarray
    end: np.ndarray


@dataclass(frozen=True)
class FlowPath:
    system: System
    changes: Changes
    busy_start: np.ndarray
    busy_end: np.ndarray
    """One shorter than `busy_start` if the queue is not empty at the end."""
    packet_time: float = 0.0
    """The typical service time of a packet, which limits the path's resolution. 0 for a fluid log."""

    @property
    def least_gap(self) -> float:
        """Packets cannot resolve α(u) − B more finely than this share of the larger."""
        return 0.02 if self.packet_time else 0.0

    @cached_property
    def rates(self) -> Rates:
        system = self.system
        return follow_rates(system.policies, system.max_rate, system.start_rate, system.start, self.changes)

    def total_rate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """α just before each time, and its growth."""
        index = self.changes.time.searchsorted(times)
        since = np.r_[self.system.start, self.changes.time][index]
        ramp = self.rates.total_ramp[index]
        return self.rates.total[index] + ramp * (times - since), ramp

    def node_rate(self, nodes: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """α_n just before each time, and A_n."""
        system, rates = self.system, self.rates
        index = self.latest_change(nodes, times)

        def at_change(column: np.ndarray, at_start: np.ndarray | float) -> np.ndarray:
            return np.where(index >= 0, column[index] if len(column) else 0.0, at_start)

        span = times - at_change(self.changes.time, system.start)
        rate = at_change(rates.after, system.start_rate[nodes])
        ramp = at_change(rates.ramp, system.policies.ramp[nodes])
        sent = at_change(rates.sent, 0.0) + (rate + ramp * span / 2) * span
        if system.extras.max_rate is None:
            return rate + ramp * span, sent
        excess = np.maximum(rate + ramp * span - system.max_rate[nodes], 0.0)
        return rate + ramp * span - excess, sent - excess**2 / (2 * np.where(ramp > 0, ramp, np.inf))

    def latest_change(self, nodes: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The index of each node's last change before each time, or -1."""
        found, latest = np.empty(len(times), np.int64), np.full(len(self.system.start_rate), -1)
        order = np.argsort(times, kind="stable")
        _find_latest(
            self.changes, np.array(nodes, np.int64), np.array(times, np.float64), order, latest, found
        )
        return found

    @cached_property
    def periods(self) -> Periods:
        """Timeout periods with their chatter merged, in order of their start."""
        most = len(self.changes.time)
        periods = Periods(np.empty(most, np.int64), np.empty(most), np.full(most, float(self.system.end)))
        count = _pair_turns(self.changes, np.full(len(self.system.start_rate), -1), periods)
        return Periods(*(column[:count].copy() for column in periods))

    def cycles(self, start: float, end: float) -> int:
        """Sawtooth cycles: the most timeout periods that any one node began between two times."""
        inside = (self.periods.start >= start) & (self.periods.start <= end)
        return int(np.bincount(self.periods.node[inside], minlength=1).max())

    def capacity_near(self, times: np.ndarray, packets: int = 6) -> np.ndarray:
        """B at each time. From packets, it is the mean over a few of them on either side."""
        capacity: Capacity = self.system.capacity
        reach = packets * self.packet_time
        if not reach:
            return capacity.at(times)
        return (capacity.served_by(times + reach) - capacity.served_by(times - reach)) / (2 * reach)

    def sent_and_late(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        """Each node's bytes sent, and bytes that timed out, between two times."""
        nodes = np.arange(len(self.system.start_rate))
        first, last = (self.node_rate(nodes, np.full(len(nodes), time))[1] for time in (start, end))
        node, timeout = self.periods.node, self.system.policies.timeout[self.periods.node]
        opened, closed = (
            self.node_rate(node, np.clip(time, start, end) - timeout)[1] for time in self.periods[1:]
        )
        return last - first, np.bincount(node, closed - opened, len(nodes)).astype(np.float64)


def order_by_node(node: np.ndarray) -> np.ndarray:
    """A stable order. numpy sorts narrow integers by radix, in linear time."""
    return np.argsort(node.astype(np.min_scalar_type(node.max(initial=0))), kind="stable")


def follow_rates(
    policies: Policies, max_rate: np.ndarray, start_rate: np.ndarray, start: float, changes: Changes
) -> Rates:
    count = len(changes.time)
    rates = Rates(*np.empty((4, count)), *np.empty((2, count + 1)))
    _follow_rates(policies, max_rate, start_rate.copy(), float(start), changes, rates)
    return rates


@kernel
def _follow_rates(
    policies: Policies, max_rate: np.ndarray, rate: np.ndarray, start: float, changes: Changes, out: Rates
) -> None:
    since, sent, ramp = rate.copy(), rate.copy(), policies.ramp.copy()
    total, total_ramp, now = 0.0, 0.0, start
    for node in range(len(rate)):
        since[node], sent[node] = start, 0.0
        total += policies.cost[node] * rate[node]
        total_ramp += policies.cost[node] * ramp[node]
    out.total[0], out.total_ramp[0] = total, total_ramp
    for index in range(len(changes.time)):
        time, node, kind = changes.time[index], changes.node[index], changes.kind[index]
        span = time - since[node]
        before = rate[node] + ramp[node] * span
        sent[node] += (rate[node] + before) / 2 * span
        if before > max_rate[node]:
            sent[node] -= (before - max_rate[node]) ** 2 / (2 * ramp[node]) if ramp[node] > 0 else 0.0
            before = max_rate[node]
        after, new_ramp = changes.rate[index], ramp[node]
        if kind == Kind.TIMEOUT_START:
            after, new_ramp = policies.floor[node] + policies.backoff[node] * before, 0.0
        elif kind == Kind.TIMEOUT_END:
            after, new_ramp = before, policies.ramp[node]
        after = min(after, max_rate[node])
        total = max(total + total_ramp * (time - now) + policies.cost[node] * (after - before), 0.0)
        total_ramp = max(total_ramp + policies.cost[node] * (new_ramp - ramp[node]), 0.0)
        rate[node], ramp[node], since[node], now = after, new_ramp, time, time
        out.before[index], out.after[index], out.ramp[index], out.sent[index] = (
            before,
            after,
            new_ramp,
            sent[node],
        )
        out.total[index + 1], out.total_ramp[index + 1] = total, total_ramp


@kernel
def _find_latest(
    changes: Changes,
    nodes: np.ndarray,
    times: np.ndarray,
    order: np.ndarray,
    latest: np.ndarray,
    found: np.ndarray,
) -> None:
    passed = 0
    for query in order:
        while passed < len(changes.time) and changes.time[passed] < times[query]:
            latest[changes.node[passed]] = passed
            passed += 1
        found[query] = latest[nodes[query]]


@kernel
def _pair_turns(changes: Changes, latest: np.ndarray, periods: Periods) -> int:
    """`latest` is each node's last period. Its first may have begun before the trace, with no crossing."""
    count = 0
    for index in range(len(changes.time)):
        node, kind = changes.node[index], changes.kind[index]
        if kind == Kind.TIMEOUT_START and (changes.crossing[index] or latest[node] < 0):
            periods.node[count], periods.start[count], latest[node] = node, changes.time[index], count
            count += 1
        elif kind == Kind.TIMEOUT_END and changes.crossing[index] and latest[node] >= 0:
            periods.end[latest[node]] = changes.time[index]
    return count
