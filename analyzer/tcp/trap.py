"""The trap of a floor under the timer that is shorter than a delayed ACK.

After a timeout the window is one packet. The receiver holds back the ACK of a lone packet, the timer fires
first, and the window is one packet again. The flow then sends a packet for each timer, perhaps for good.
Linux escapes: it adds its minimum to the round trip, and undoes a spurious timeout.
"""

from typing import NamedTuple

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.common.audit import SPURIOUS
from analyzer.tcp.runs import Firings, Silences

ACK_DELAYS = (0.044, 0.2)
"""For how long receivers hold back the ACK of a lone packet: Linux with a tick of its clock, and others."""
_SHORTEST_ACK_DELAY = 0.03
"""Less than Linux's 40 ms, since the silence is measured against a round trip that includes a queue."""
_SHORTEST_TRAP = 3
"""So many spurious timeouts, each for the packet after the last, are no stall of the link."""


class Trap(NamedTuple):
    held: np.ndarray
    """For each firing, for how many times its timer it held its flow in the trap. Mostly 0."""
    waits: np.ndarray
    """How long lone packets waited for a delayed ACK, shortest first."""
    packet: float
    """Bytes."""

    @property
    def caught(self) -> np.ndarray:
        return np.asarray(self.held > 0)

    def risk(self, timer: np.ndarray, trip: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For flows with such timers and least round trips: the share of delayed ACKs that come too late, and
        whether any may. If the capture shows none, the longest usual delay is as likely as not."""
        if not len(self.waits):
            return (timer < trip + ACK_DELAYS[1]) / 2, timer < 2 * trip + ACK_DELAYS[1]
        late = 1 - self.waits.searchsorted(timer) / len(self.waits)
        return late, late > 0


def find_trap(firings: Firings, silences: Silences, bulk: np.ndarray) -> Trap:
    """`bulk` is for each flow whether it can be caught: it sends all it may, and its minimum is a floor."""
    may_be_delay = firings.silence <= firings.trip + 2 * ACK_DELAYS[1]
    lone = (firings.kind == SPURIOUS) & firings.first & ~firings.probe & bulk[firings.flow] & may_be_delay
    length, cycle = _chains(firings, lone)
    caught = length >= _SHORTEST_TRAP
    delay = silences.length - silences.trip
    delayed = silences.lone & bulk[silences.flow] & (delay >= _SHORTEST_ACK_DELAY)
    delayed &= delay <= ACK_DELAYS[1] + silences.trip
    waits = np.sort(np.r_[silences.length[delayed], firings.silence[caught]])
    sizes = np.r_[silences.size[bulk[silences.flow]], firings.bytes[caught]]
    return Trap(caught * cycle, waits, float(np.median(sizes)) if len(sizes) else 0.0)


def _chains(firings: Firings, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each firing, how many of `among` follow each other with it, with no time to send much between. And
    how many of its timers have passed since the last, or 1 for the first."""
    which = np.flatnonzero(among)
    which = which[np.lexsort((firings.fired[which], firings.flow[which]))]
    same_flow = np.diff(firings.flow[which], prepend=-1) == 0
    gap, timer = np.diff(firings.fired[which], prepend=-np.inf), firings.timer[which]
    follows = same_flow & (gap < timer + np.minimum(timer, 2 * firings.trip[which]))
    chain = np.cumsum(~follows)
    length, cycle = np.zeros((2, len(among)))
    length[which], cycle[which] = np.bincount(chain)[chain], np.where(follows, ratio(gap, timer), 1)
    return length, cycle
