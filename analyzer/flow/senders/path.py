"""The sample path of real senders: their packets, with what the fit found of each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from analyzer.flow.model.senders import Control, first_timer
from analyzer.flow.model.system import FlowSystem
from analyzer.flow.senders.messages import NONE, MessageLog

STEP = 0.1
"""Slopes are central differences across each timeout ± this share."""
WIDE_STEP = 0.35
"""Another stretch of the link may take senders into a collapse, or out of one, as such a change of timeout
does on this stretch."""
_COLLAPSED = 0.7
_COLLAPSE_TIMERS = 8
"""In a collapse, the share `_COLLAPSED` of new messages gets no timely answer, for at least so many timers on
end."""


@dataclass(frozen=True)
class SenderPath:
    """The arrays have an entry for each packet."""

    log: MessageLog
    system: FlowSystem
    served: np.ndarray
    """Whether the packet passed the queue."""
    left: np.ndarray
    """When it left the queue, or would have. Between answered packets, that is interpolated."""
    estimates: np.ndarray
    """Two rows: the smoothed round trip as its message was first sent, and the deviation of that."""

    @cached_property
    def control(self) -> np.ndarray:
        return self.system.senders["control"][self.log.attempts.node]

    @cached_property
    def round_trip(self) -> np.ndarray:
        """Each packet's round trip, or what that would have been if its answer had come."""
        attempts = self.log.attempts
        answer = np.where(
            np.isnan(attempts.acked), self.left + self.system.delays[attempts.node], attempts.acked
        )
        return answer - attempts.sent

    def timers(self, factor: float = 1.0) -> np.ndarray:
        """Return each packet's timer before its random factor and the clock's tick, with a factor on all
        timeouts."""
        node = self.log.attempts.node
        senders = self.system.senders
        first = first_timer(
            senders["timer"][node], factor * self.system.policies.timeout[node], *self.estimates
        )
        first *= senders["timer_scale"][node]
        with np.errstate(over="ignore"):
            grown = first * senders["timer_backoff"][node] ** self.log.round
        return np.minimum(grown, np.maximum(senders["max_timer"][node], first))

    @cached_property
    def timer_elasticity(self) -> np.ndarray:
        """The elasticity of each packet's timer by the timeout. It is 0 for a timer well above its floor."""
        with np.errstate(invalid="ignore"):
            return np.nan_to_num((self.timers(1 + STEP) - self.timers(1 - STEP)) / (2 * STEP * self.timers()))

    @cached_property
    def first_of_group(self) -> np.ndarray:
        """Whether each packet is the first of a group of its node's that were late or lost together. The
        others were already in flight when the node found out."""
        log = self.log
        attempts = self.log.attempts
        noticed = attempts.fired.copy()
        copies = np.flatnonzero(log.previous != NONE)
        noticed[log.previous[copies]] = np.fmin(noticed[log.previous[copies]], attempts.sent[copies])
        first_of_group = np.zeros(len(noticed), bool)
        last = np.full(len(self.system.start_rate), -np.inf)
        for index in np.flatnonzero(~np.isnan(noticed) & log.opens).tolist():
            if attempts.sent[index] >= last[attempts.node[index]]:
                first_of_group[index] = True
                last[attempts.node[index]] = noticed[index]
        return first_of_group

    def collapse(self) -> tuple[float, float] | None:
        """Return the start and end of the longest congestion collapse, or None if there was none.

        In a collapse, resends keep the link so full that nearly every message times out. Windows that are cut
        do not collapse.
        """
        log = self.log
        attempts = self.log.attempts
        chosen = log.opens & (self.control != Control.GROWING)
        if not (chosen & log.fired).any() or not log.resends_at_once:
            return None
        width = 2 * float(np.median(attempts.timer[chosen & log.fired]))
        width = max(width, self.system.duration / len(chosen))
        slot = ((attempts.sent[chosen] - self.system.start) / width).astype(np.int64)
        overdue = log.fired | ~(attempts.acked - attempts.sent <= self.timers())
        collapsed = np.bincount(slot, overdue[chosen]) > _COLLAPSED * np.bincount(slot)
        # A slot is two timers long.
        starts, stops = np.flatnonzero(np.diff(collapsed, prepend=False, append=False)).reshape(-1, 2).T
        if not len(starts) or 2 * (stops - starts).max() < _COLLAPSE_TIMERS:
            return None
        longest = (stops - starts).argmax()
        start, end = self.system.start + width * np.array([starts[longest], stops[longest]])
        # In an outage nothing is answered. In a collapse the link is busy, and its answers come too late.
        within = (attempts.acked > start) & (attempts.acked < end)
        if len(np.unique((attempts.acked[within] - start) // width)) < _COLLAPSED * (stops - starts).max():
            return None
        return float(start), self.system.end if stops[longest] == len(collapsed) else float(end)
