"""The one pass over a TCP trace's attempts. Its memory grows with timeouts, and not with packets."""

import numpy as np

from analyzer.common.round_trips import RoundTrips
from analyzer.tcp.estimator import FLOW_STATE, follow, new_flows
from analyzer.tcp.firings import SENT_BY_TIMER, TIMED_ATTEMPT, AckWaits
from analyzer.tcp.flows import FlowNumbers
from analyzer.trace.attempts import Attempts
from analyzer.trace.causes import Cause
from analyzer.trace.rows import Rows

TICK = 0.002
"""The resolution in time of the bytes that arrive, in seconds."""
_MOST_ACK_WAITS = 2**17
"""Only the longest are kept, since those are the first in which a shorter timer would fire."""


class TcpTally:
    def __init__(self, nodes: int) -> None:
        self.round_trips = RoundTrips(nodes)
        self.flow_numbers = FlowNumbers(nodes)
        self.flows = new_flows(nodes)
        """The `FLOW_STATE` of each."""
        self.ack_waits = AckWaits(np.empty(0, np.int32), *np.empty((5, 0)), *np.empty((2, 0), bool))
        self._timed_attempts = [np.empty(0, TIMED_ATTEMPT)]
        self._ticks = [np.empty(0)]
        self._arrived = [np.empty(0)]

    def flow_of(self, rows: Attempts | Rows) -> np.ndarray:
        """Return the flow of each row, having made room for flows that are new."""
        flow = self.flow_numbers.of(rows)
        if more := len(self.flow_numbers) - len(self.flows):
            self.flows = np.concatenate([self.flows, new_flows(more)], dtype=FLOW_STATE)
        return flow

    def add(self, attempts: Attempts) -> None:
        flow = self.flow_of(attempts)
        states = follow(attempts, flow, self.flows)
        self.round_trips.add(attempts.node, states["rtt"].copy())
        self._keep_timed_attempts(attempts, flow, states)
        self._keep_long_waits(attempts, flow, states)

        tick_starts = np.flatnonzero(np.diff(np.floor(attempts.sent / TICK), prepend=-np.inf))
        self._ticks.append(attempts.sent[tick_starts])
        # A timer's resend ends a wait, and would pass for another flow's use of it.
        counted = ~np.isnan(attempts.acked) & ~np.isin(attempts.cause, SENT_BY_TIMER)
        self._arrived.append(np.add.reduceat(attempts.size * counted, tick_starts))

    def timed_attempts(self) -> np.ndarray:
        """Return the `TIMED_ATTEMPT`s."""
        return np.concatenate(self._timed_attempts)

    def arrivals(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the ticks in which anything was sent, and how many of each one's bytes arrived."""
        return np.concatenate(self._ticks), np.concatenate(self._arrived)

    def _keep_timed_attempts(self, attempts: Attempts, flow: np.ndarray, states: np.ndarray) -> None:
        follows_timer = np.isin(attempts.cause, (*SENT_BY_TIMER, Cause.RECOVERY, Cause.PROBE))
        which = np.flatnonzero(~np.isnan(attempts.fired) | follows_timer)
        columns = {**attempts._asdict(), "flow": flow, "srtt": states["srtt"], "rttvar": states["rttvar"]}
        timed = np.empty(len(which), TIMED_ATTEMPT)
        for name in TIMED_ATTEMPT.names or ():
            timed[name] = columns[name][which]
        self._timed_attempts.append(timed)

    def _keep_long_waits(self, attempts: Attempts, flow: np.ndarray, states: np.ndarray) -> None:
        waits = AckWaits(
            flow=flow,
            end=attempts.acked,
            length=states["ack_wait"],
            srtt=states["srtt"],
            rttvar=states["rttvar"],
            size=attempts.size,
            lone=states["lone"],
            may_probe=states["may_probe"],
        )
        shortest_timer = waits.srtt + np.minimum(waits.rttvar, waits.srtt)  # A timeout's, or a loss probe's.
        waits = waits.take(np.flatnonzero(waits.length > shortest_timer))
        waits = AckWaits(*map(np.concatenate, zip(self.ack_waits, waits, strict=True)))
        self.ack_waits = waits.take(np.argsort(waits.srtt - waits.length, kind="stable")[:_MOST_ACK_WAITS])
