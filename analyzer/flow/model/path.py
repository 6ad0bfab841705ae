"""A sample path of the flow model, and the sending rates along it."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from analyzer.flow.model.system import FlowSystem, Jumps, RatePolicies
from analyzer.support.jit import kernel

_PACKET_RESOLUTION = 0.02
"""Packets cannot resolve α(u) − B more finely than this share of the larger."""
_SMOOTHING_PACKETS = 6
"""The capacity of a packet log is averaged over so many packet times on either side."""


class ChangeKind(IntEnum):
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
    """Whether this is one of the brief transitions that late and timely packets cause around a crossing."""

    @classmethod
    def of_crossings(cls, time: np.ndarray, node: np.ndarray, kind: np.ndarray) -> "Changes":
        return cls(
            time, node, kind, np.full(len(time), np.nan), np.ones(len(time), bool), np.zeros(len(time), bool)
        )

    def take(self, which: np.ndarray | slice) -> "Changes":
        return Changes(*(column[which] for column in self))

    def jumps(self) -> Jumps:
        jumps = self.take(self.kind == ChangeKind.RATE_JUMP)
        return Jumps(jumps.time, jumps.node, jumps.rate)


class Rates(NamedTuple):
    """The sending rates at each change. Totals are weighted by cost, and ignore `max_rate`.

    In a system with demand or resends, these are the rates φ that the policies allow.
    """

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
    system: FlowSystem
    changes: Changes
    busy_start: np.ndarray
    busy_end: np.ndarray
    """One shorter than `busy_start` if the queue is not empty at the end."""
    packet_time: float = 0.0
    """The typical service time of a packet, which limits the path's resolution. 0 for a fluid log."""

    @property
    def least_gap(self) -> float:
        """The smallest relative gap between α(u) and B that the path can resolve."""
        return _PACKET_RESOLUTION if self.packet_time else 0.0

    @cached_property
    def rates(self) -> Rates:
        system = self.system
        return rates_at_changes(
            system.policies, system.max_rate, system.start_rate, system.start, self.changes
        )

    def total_rate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return α just before each time, and its growth."""
        index = self.changes.time.searchsorted(times)
        since = np.r_[self.system.start, self.changes.time][index]
        ramp = self.rates.total_ramp[index]
        return self.rates.total[index] + ramp * (times - since), ramp

    def node_rate(self, nodes: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return α_n just before each time, and A_n, the bytes that the node had sent by then."""
        system = self.system
        rates = self.rates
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
        """Return the index of each node's last change before each time, or -1."""
        answers = np.empty(len(times), np.int64)
        latest = np.full(len(self.system.start_rate), -1)
        order = np.argsort(times, kind="stable")
        _find_latest(
            self.changes, np.array(nodes, np.int64), np.array(times, np.float64), order, latest, answers
        )
        return answers

    @cached_property
    def periods(self) -> Periods:
        """The timeout periods with their chatter merged, in order of their start."""
        most = len(self.changes.time)
        periods = Periods(np.empty(most, np.int64), np.empty(most), np.full(most, float(self.system.end)))
        count = _pair_transitions(self.changes, np.full(len(self.system.start_rate), -1), periods)
        return Periods(*(column[:count].copy() for column in periods))

    def cycles(self, start: float, end: float) -> int:
        """Count the cycles of the sawtooth: the most timeout periods that any node began between two
        times."""
        inside = (self.periods.start >= start) & (self.periods.start <= end)
        return int(np.bincount(self.periods.node[inside], minlength=1).max())

    def capacity_near(self, times: np.ndarray) -> np.ndarray:
        """Return B at each time. For a packet log, it is the mean over a few packets on either side."""
        capacity = self.system.capacity
        radius = _SMOOTHING_PACKETS * self.packet_time
        if not radius:
            return capacity.at(times)
        return (capacity.served_by(times + radius) - capacity.served_by(times - radius)) / (2 * radius)

    def sent_and_late(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        """Return each node's bytes sent, and its bytes that timed out, between two times."""
        nodes = np.arange(len(self.system.start_rate))
        first, last = (self.node_rate(nodes, np.full(len(nodes), time))[1] for time in (start, end))
        node = self.periods.node
        timeout = self.system.policies.timeout[self.periods.node]
        opened, closed = (
            self.node_rate(node, np.clip(time, start, end) - timeout)[1] for time in self.periods[1:]
        )
        return last - first, np.bincount(node, closed - opened, len(nodes)).astype(np.float64)


def order_by_node(node: np.ndarray) -> np.ndarray:
    """Return the indices that sort by node, stably. NumPy sorts narrow integers by radix, in linear time."""
    return np.argsort(node.astype(np.min_scalar_type(node.max(initial=0))), kind="stable")


def rates_at_changes(
    policies: RatePolicies, max_rate: np.ndarray, start_rate: np.ndarray, start: float, changes: Changes
) -> Rates:
    """Return the rates that these policies give at each change."""
    count = len(changes.time)
    rates = Rates(*np.empty((4, count)), *np.empty((2, count + 1)))
    _fill_rates(policies, max_rate, start_rate.copy(), float(start), changes, rates)
    return rates


@kernel
def _fill_rates(
    policies: RatePolicies, max_rate: np.ndarray, rate: np.ndarray, start: float, changes: Changes, out: Rates
) -> None:
    since = rate.copy()
    sent = rate.copy()
    ramp = policies.ramp.copy()
    total = 0.0
    total_ramp = 0.0
    now = start
    for node in range(len(rate)):
        since[node] = start
        sent[node] = 0.0
        total += policies.cost[node] * rate[node]
        total_ramp += policies.cost[node] * ramp[node]
    out.total[0] = total
    out.total_ramp[0] = total_ramp
    for index in range(len(changes.time)):
        time = changes.time[index]
        node = changes.node[index]
        kind = changes.kind[index]
        span = time - since[node]
        before = rate[node] + ramp[node] * span
        sent[node] += (rate[node] + before) / 2 * span
        if before > max_rate[node]:
            sent[node] -= (before - max_rate[node]) ** 2 / (2 * ramp[node]) if ramp[node] > 0 else 0.0
            before = max_rate[node]
        after = changes.rate[index]
        new_ramp = ramp[node]
        if kind == ChangeKind.TIMEOUT_START:
            after = policies.floor[node] + policies.backoff[node] * before
            new_ramp = 0.0
        elif kind == ChangeKind.TIMEOUT_END:
            after = before
            new_ramp = policies.ramp[node]
        after = min(after, max_rate[node])
        total = max(total + total_ramp * (time - now) + policies.cost[node] * (after - before), 0.0)
        total_ramp = max(total_ramp + policies.cost[node] * (new_ramp - ramp[node]), 0.0)
        rate[node] = after
        ramp[node] = new_ramp
        since[node] = time
        now = time
        out.before[index] = before
        out.after[index] = after
        out.ramp[index] = new_ramp
        out.sent[index] = sent[node]
        out.total[index + 1] = total
        out.total_ramp[index + 1] = total_ramp


@kernel
def _find_latest(
    changes: Changes,
    nodes: np.ndarray,
    times: np.ndarray,
    order: np.ndarray,
    latest: np.ndarray,
    answers: np.ndarray,
) -> None:
    """Write each query's result to `answers`. `order` sorts the queries by time; `latest` starts at -1."""
    passed = 0
    for query in order:
        while passed < len(changes.time) and changes.time[passed] < times[query]:
            latest[changes.node[passed]] = passed
            passed += 1
        answers[query] = latest[nodes[query]]


@kernel
def _pair_transitions(changes: Changes, latest: np.ndarray, periods: Periods) -> int:
    """Fill `periods`, and return their number. `latest` is each node's last period, and starts at -1.

    A node's first period may have begun before the trace, and then has no crossing.
    """
    count = 0
    for index in range(len(changes.time)):
        node = changes.node[index]
        kind = changes.kind[index]
        if kind == ChangeKind.TIMEOUT_START and (changes.crossing[index] or latest[node] < 0):
            periods.node[count] = node
            periods.start[count] = changes.time[index]
            latest[node] = count
            count += 1
        elif kind == ChangeKind.TIMEOUT_END and changes.crossing[index] and latest[node] >= 0:
            periods.end[latest[node]] = changes.time[index]
    return count
