"""What a run of the model starts from. Node policy and queue are kept apart."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np


class Policies(NamedTuple):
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
        """What a link that never idles has served."""
        index = self._index(times)
        return self._served()[index] + self.rate[index] * (times - self.time[index])

    def time_to_serve(self, amounts: np.ndarray) -> np.ndarray:
        """The inverse of `served_by`; infinite if the link stops for good first."""
        served = self._served()
        index = np.maximum(served.searchsorted(amounts, "right") - 1, 0)
        rate = self.rate[index]
        wait = np.divide(amounts - served[index], rate, out=np.full(len(index), np.inf), where=rate > 0)
        return self.time[index] + wait

    def mean(self, start: float, end: float) -> float:
        return float(np.diff(self.served_by(np.array([start, end])))[0] / (end - start))

    def lengths(self, end: float) -> np.ndarray:
        """How long each rate holds. The last does until `end`."""
        return np.maximum(np.diff(self.time, append=end), 0.0)

    def _served(self) -> np.ndarray:
        return np.r_[0.0, np.cumsum(self.rate[:-1] * np.diff(self.time))]

    def _index(self, times: np.ndarray) -> np.ndarray:
        return np.maximum(self.time.searchsorted(times, "right") - 1, 0)


class Jumps(NamedTuple):
    """Sending rates set from outside, in time order."""

    time: np.ndarray = np.empty(0)
    node: np.ndarray = np.empty(0, np.int64)
    rate: np.ndarray = np.empty(0)


class Packets(NamedTuple):
    """How the flow is cut into packets, and what befalls them besides queueing."""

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
class System:
    """Nodes and a link from `start`, when the queue is empty, to `end`."""

    start: float
    end: float
    policies: Policies
    base_delay: float
    capacity: Capacity
    start_rate: np.ndarray
    jumps: Jumps = field(default_factory=Jumps)

    @property
    def duration(self) -> float:
        return self.end - self.start

    def with_timeouts(self, timeouts: np.ndarray) -> "System":
        return replace(self, policies=self.policies._replace(timeout=np.array(timeouts, np.float64)))
