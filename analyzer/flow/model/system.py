"""The description of a system: its nodes' policies, its link, and any extensions of the paper's model."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from analyzer.flow.model.senders import MESSAGE_KIND, MessageArrivals, default_senders


class TooManyEventsError(Exception):
    """A run would pass the limit on simulated events."""


class RatePolicies(NamedTuple):
    """How each node sends, as float arrays that follow the nodes."""

    timeout: np.ndarray
    """θ, in seconds. Infinite for a node that never times out."""
    ramp: np.ndarray
    """r: growth of the sending rate outside timeout periods, in bytes/s²."""
    floor: np.ndarray
    backoff: np.ndarray
    """c: when a timeout period starts, the rate α becomes floor + c α. The paper has c = 0."""
    cost: np.ndarray
    """k: the capacity that one byte uses. This is the paper's Theorem 1 with B_n = B / k_n."""


class Capacity(NamedTuple):
    """B(t): `rate[i]` bytes/s from `time[i]` on. Times do not decrease."""

    time: np.ndarray
    rate: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        return self.rate[self._index(times)]

    def served_by(self, times: np.ndarray) -> np.ndarray:
        """Return the bytes that the link would have served by each time, had it never been idle."""
        index = self._index(times)
        return self._served()[index] + self.rate[index] * (times - self.time[index])

    def time_to_serve(self, amounts: np.ndarray) -> np.ndarray:
        """Return when `served_by` reaches each amount; infinity if the link stops for good first."""
        served = self._served()
        index = np.maximum(served.searchsorted(amounts, "right") - 1, 0)
        rate = self.rate[index]
        wait = np.divide(amounts - served[index], rate, out=np.full(len(index), np.inf), where=rate > 0)
        return self.time[index] + wait

    def mean(self, start: float, end: float) -> float:
        return float(np.diff(self.served_by(np.array([start, end])))[0] / (end - start))

    def lengths(self, end: float) -> np.ndarray:
        """Return how long each rate holds. The last one holds until `end`."""
        return np.maximum(np.diff(self.time, append=end), 0.0)

    def _served(self) -> np.ndarray:
        return np.r_[0.0, np.cumsum(self.rate[:-1] * np.diff(self.time))]

    def _index(self, times: np.ndarray) -> np.ndarray:
        return np.maximum(self.time.searchsorted(times, "right") - 1, 0)


class Jumps(NamedTuple):
    """Sending rates set from outside, in time order. For a node with a window, they are its limits."""

    time: np.ndarray = np.empty(0)
    node: np.ndarray = np.empty(0, np.int64)
    rate: np.ndarray = np.empty(0)


class PacketSettings(NamedTuple):
    """How the flow is cut into packets, and what happens to them besides queueing."""

    size: np.ndarray
    """Bytes, for each node."""
    poisson: np.ndarray
    """For each node, whether its pacing is Poisson and not even."""
    burst: float = 0.0
    """Bytes that an idle link passes at once, as a token bucket does."""
    jitter: float = 0.0
    """Each ACK is delayed by up to this many seconds more."""
    loss: float = 0.0
    """The chance that a packet is dropped before the queue."""


@dataclass(frozen=True)
class Extras:
    """The extensions that lift the paper's assumptions. The defaults give the paper's model, and arrays have
    an entry for each node."""

    delay: np.ndarray | None = None
    """What each node's round trip has on top of the system's base delay, on the way back."""
    max_rate: np.ndarray | None = None
    """The rate at which a ramp stops; infinite for a node that has none."""
    resends: np.ndarray | None = None
    """How often what timed out is sent again at once, on top of the rate. With 0 it joins the backlog."""
    demand: Jumps = field(default_factory=Jumps)
    """λ_n(t). Until its first jump, a node has endless data."""
    node_capacity: Jumps = field(default_factory=Jumps)
    """B_n(t). Until its first jump, a node has B(t) / k_n."""
    buffer: float = np.inf
    """K: the most bytes, weighted by cost, that the queue holds."""
    proportional: bool = False
    """Whether the link is shared as in the paper's Remark 1, and not first come first served."""
    drops_expired: bool = False
    """Packets only: whether the queue skips those whose timer has fired."""
    slowdown: float = 0.0
    """Packets only: the share by which service takes longer for each packet that waits."""
    senders: np.ndarray | None = None
    """Packets only: each node's `SENDER` record, unless all are the paper's."""
    arrivals: MessageArrivals = field(default_factory=MessageArrivals)
    """The demand of nodes that keep no rate. One with a window and no arrivals has endless data."""
    message_kinds: np.ndarray = field(default_factory=lambda: np.empty(0, MESSAGE_KIND))

    @property
    def needs_extended_model(self) -> bool:
        """Whether the rates or the queue need the extended fluid model. Base delays alone do not."""
        return bool(
            self.max_rate is not None
            or self.resends is not None
            or len(self.demand.time)
            or len(self.node_capacity.time)
            or self.buffer < np.inf
            or self.proportional
        )

    def fluid_conflict(self) -> str | None:
        """Return why the fluid model has no exact solution for these extensions together, or None if it has
        one."""
        if self.needs_packets:
            return "a fluid has no packets to skip or to count, so drops_expired and slowdown do not apply"
        if self.buffer < np.inf and (len(self.demand.time) or self.resends is not None):
            return (
                "a fluid cannot have both a buffer and demand or resends, as its rates would not stay linear"
            )
        if self.buffer < np.inf and (len(self.node_capacity.time) or self.proportional):
            return "a fluid with a buffer needs one capacity for all nodes, shared first come first served"
        return None

    @property
    def plain(self) -> bool:
        """Whether this is just the paper's model."""
        return self.delay is None and not self.needs_extended_model and not self.needs_packets

    @property
    def needs_packets(self) -> bool:
        """Whether the queue or a node does something for which there is no fluid model."""
        return self.drops_expired or self.slowdown != 0 or self.senders is not None


@dataclass(frozen=True)
class FlowSystem:
    """Nodes and a link from `start`, when the queue is empty, to `end`."""

    start: float
    end: float
    policies: RatePolicies
    base_delay: float
    capacity: Capacity
    start_rate: np.ndarray
    jumps: Jumps = field(default_factory=Jumps)
    extras: Extras = field(default_factory=Extras)

    @property
    def node_count(self) -> int:
        return len(self.start_rate)

    @property
    def delays(self) -> np.ndarray:
        """Each node's base delay."""
        extra = self.extras.delay
        return self.base_delay + (np.zeros(self.node_count) if extra is None else extra)

    @property
    def max_rate(self) -> np.ndarray:
        limits = self.extras.max_rate
        return np.full(self.node_count, np.inf) if limits is None else limits

    @property
    def resends(self) -> np.ndarray:
        count = self.extras.resends
        return np.zeros(self.node_count, np.int64) if count is None else count

    @property
    def senders(self) -> np.ndarray:
        given = self.extras.senders
        return default_senders(self.node_count) if given is None else given

    def with_extras(self, **changes: Any) -> "FlowSystem":
        return replace(self, extras=replace(self.extras, **changes))

    @property
    def duration(self) -> float:
        return self.end - self.start

    def with_timeouts(self, timeouts: np.ndarray) -> "FlowSystem":
        return replace(self, policies=self.policies._replace(timeout=np.array(timeouts, np.float64)))
