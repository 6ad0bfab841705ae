"""What a sender's timers become under another minimum, and how often they fire."""

from dataclasses import dataclass

import numpy as np

from analyzer.tcp.firings import Firings

SHORTEST_TIMER = 1e-3
"""No clock keeps a shorter timer."""
AT_MINIMUM = 1.5
"""A timer that adds at most this multiple of the minimum to the round trip was set by the minimum."""
_LONGEST_TIMER = 120.0
"""Linux's ceiling."""
_PROBE_ALLOWANCE = 0.002
"""What Linux adds to two round trips before it probes a flight of several packets."""
_LINEAR_REPEATS = 6
"""With tcp_thin_linear_timeouts, the first timer is repeated so often before it doubles."""
_MOST_DOUBLINGS = 64
"""It keeps a power of two finite."""


@dataclass(frozen=True)
class MinimumChange:
    """Minimum timeouts before and after. The arrays that the methods take have an entry for each."""

    old: np.ndarray
    new: np.ndarray
    additive: bool

    def take(self, which: np.ndarray) -> "MinimumChange":
        return MinimumChange(self.old[which], self.new[which], self.additive)

    @property
    def moved(self) -> np.ndarray:
        return np.asarray(self.new != self.old)

    @property
    def shorter(self) -> np.ndarray:
        return np.asarray(self.new < self.old)

    def new_base_timers(self, firings: Firings) -> np.ndarray:
        """Return what each firing's timer becomes, before back-off. The change has an entry for each flow."""
        change = self.take(firings.flow)
        as_probe = change.new_probe_timer(firings.base_timer, firings.srtt, firings.rttvar, firings.is_probe)
        as_timeout = change.new_timer(firings.base_timer, firings.srtt, firings.rttvar)
        return np.where(firings.is_probe, as_probe, as_timeout)

    def expected_timer(self, srtt: np.ndarray, rttvar: np.ndarray) -> np.ndarray:
        """Return today's timer by tcp_set_rto: the smoothed round trip, plus rttvar or the minimum."""
        return np.asarray(srtt + np.maximum(rttvar, self._least_added(self.old, srtt)))

    def expected_probe_timer(self, srtt: np.ndarray, rttvar: np.ndarray, lone: np.ndarray) -> np.ndarray:
        """Return today's timer by tcp_schedule_loss_probe. A lone packet's allows for a delayed ACK."""
        allowance = np.where(lone, self.old, _PROBE_ALLOWANCE)
        return np.asarray(np.minimum(2 * srtt + allowance, self.expected_timer(srtt, rttvar)))

    def new_timer(self, timer: np.ndarray, srtt: np.ndarray, rttvar: np.ndarray) -> np.ndarray:
        """Return what a retransmission timer becomes."""
        old = self._least_added(self.old, srtt)
        new = self._least_added(self.new, srtt)
        added = timer - srtt
        # Timers fire a little late. That part stays, so a timer set by the minimum moves as that does.
        set_by_minimum = added <= AT_MINIMUM * old
        added_if_punctual = np.where(set_by_minimum, np.clip(np.minimum(rttvar, added), old, None), added)
        rise = np.maximum(new - added_if_punctual, 0)
        fall = np.clip(old - np.maximum(new, rttvar), 0, np.maximum(added, 0)) * set_by_minimum
        return _within_limits(timer + np.where(new >= old, rise, -fall), timer)

    def new_probe_timer(
        self, timer: np.ndarray, srtt: np.ndarray, rttvar: np.ndarray, lone: np.ndarray
    ) -> np.ndarray:
        """Return what the timer of a loss probe becomes."""
        before = self.expected_probe_timer(srtt, rttvar, lone)
        after = MinimumChange(self.new, self.new, self.additive).expected_probe_timer(srtt, rttvar, lone)
        return _within_limits(np.maximum(timer + after - before, np.minimum(timer, after)), timer)

    def _least_added(self, minimum: np.ndarray, srtt: np.ndarray) -> np.ndarray:
        """Return the least that a timer adds to the round trip under this minimum."""
        return np.asarray(minimum if self.additive else minimum - srtt).clip(0)


def _within_limits(new_timer: np.ndarray, old_timer: np.ndarray) -> np.ndarray:
    return np.clip(new_timer, np.minimum(old_timer, SHORTEST_TIMER), np.maximum(old_timer, _LONGEST_TIMER))


def timeouts_within(wait: np.ndarray, timer: np.ndarray, linear_backoff: bool) -> np.ndarray:
    """Return how often a timer that backs off fires within a wait."""
    timers = np.divide(wait, timer, out=np.zeros(wait.shape), where=(wait > 0) & (timer > 0))
    repeats = _LINEAR_REPEATS if linear_backoff else 0
    return np.floor(np.where(timers < repeats, timers, repeats + np.log2((timers - repeats).clip(0) + 1)))


def length_of_run(count: np.ndarray, linear_backoff: bool) -> np.ndarray:
    """Return how long so many timers in a row take, as a multiple of the first."""
    repeats = _LINEAR_REPEATS if linear_backoff else 0
    return np.asarray(np.minimum(count, repeats) + np.exp2((count - repeats).clip(0, _MOST_DOUBLINGS)) - 1)
