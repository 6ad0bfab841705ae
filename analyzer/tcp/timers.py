"""What a sender's timers become under another minimum, and how often they fire."""

from dataclasses import dataclass

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.tcp.runs import Firings

_LONGEST_TIMER = 120.0
"""Linux's ceiling."""
_SHORTEST_TIMER = 1e-3
_PROBE_SLACK = 0.002
"""What Linux adds to two round trips before it probes a flight of several packets."""
_LINEAR_TIMEOUTS = 7
"""With tcp_thin_linear_timeouts, so many timers in a row have the same length."""
AT_MINIMUM = 1.5
"""A timer whose margin over the round trip is within this factor of the minimum was set by the minimum."""


@dataclass(frozen=True)
class Change:
    """The arrays that its methods take have an entry for each of its own."""

    current_min_timeout: np.ndarray
    min_timeout: np.ndarray
    additive: bool

    def take(self, which: np.ndarray) -> "Change":
        return Change(self.current_min_timeout[which], self.min_timeout[which], self.additive)

    @property
    def moved(self) -> np.ndarray:
        return np.asarray(self.min_timeout != self.current_min_timeout)

    def of_firings(self, fired: Firings) -> np.ndarray:
        """What their timers become before back-off. The change has an entry for each flow."""
        each = self.take(fired.flow)
        as_probe = each.probe(fired.base, fired.trip, fired.margin, fired.probe)
        return np.where(fired.probe, as_probe, each.timer(fired.base, fired.trip, fired.margin))

    def _minimums(self, trip: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least that a timer adds to the round trip, before and after."""
        included = trip * (not self.additive)
        return (self.current_min_timeout - included).clip(0), (self.min_timeout - included).clip(0)

    def _bounded(self, moved: np.ndarray, timer: np.ndarray) -> np.ndarray:
        return np.clip(moved, np.minimum(timer, _SHORTEST_TIMER), np.maximum(timer, _LONGEST_TIMER))

    def expected(self, trip: np.ndarray, margin: np.ndarray) -> np.ndarray:
        """Today's timer, by tcp_set_rto: the smoothed round trip, plus the margin or the minimum."""
        return np.asarray(trip + np.maximum(margin, self._minimums(trip)[0]))

    def expected_probe(self, trip: np.ndarray, margin: np.ndarray, lone: np.ndarray) -> np.ndarray:
        """Today's, by tcp_schedule_loss_probe. A lone packet's allows for a delayed ACK."""
        allowance = np.where(lone, self.current_min_timeout, _PROBE_SLACK)
        return np.asarray(np.minimum(2 * trip + allowance, self.expected(trip, margin)))

    def timer(self, timer: np.ndarray, trip: np.ndarray, margin: np.ndarray) -> np.ndarray:
        """What a retransmission timer becomes."""
        current, new = self._minimums(trip)
        # Timers fire a little late. That part stays, so a timer set by the minimum moves as that does.
        at_minimum = timer - trip <= AT_MINIMUM * current
        added = np.where(at_minimum, np.clip(np.minimum(margin, timer - trip), current, None), timer - trip)
        rise = np.maximum(new - added, 0)
        fall = np.clip(current - np.maximum(new, margin), 0, np.maximum(timer - trip, 0))
        return self._bounded(timer + np.where(new >= current, rise, -fall * at_minimum), timer)

    def probe(self, timer: np.ndarray, trip: np.ndarray, margin: np.ndarray, lone: np.ndarray) -> np.ndarray:
        """What the timer of a loss probe becomes."""
        after = Change(self.min_timeout, self.min_timeout, self.additive).expected_probe(trip, margin, lone)
        moved = timer + after - self.expected_probe(trip, margin, lone)
        return self._bounded(np.maximum(moved, np.minimum(timer, after)), timer)


def firings(silence: np.ndarray, timer: np.ndarray, linear: bool) -> np.ndarray:
    """How often a timer that backs off fires within a silence."""
    spans, alike = np.nan_to_num(ratio(silence, timer)).clip(0), _LINEAR_TIMEOUTS - 1 if linear else 0
    return np.floor(np.where(spans < alike, spans, alike + np.log2((spans - alike).clip(0) + 1)))


def timers_spanned(count: np.ndarray, linear: bool) -> np.ndarray:
    """How long that many timers in a row take, as a multiple of the first."""
    alike = _LINEAR_TIMEOUTS - 1 if linear else 0
    return np.asarray(np.minimum(count, alike) + np.exp2((count - alike).clip(0, 64)) - 1)
