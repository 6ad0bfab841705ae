"""The trap of a floor under the timer that is shorter than a delayed ACK.

After a timeout the window is one packet. The receiver holds back the ACK of a lone packet, the timer fires
first, and the window is one packet again. The flow then sends a packet for each timer, perhaps for good.
Linux escapes: it adds its minimum to the round trip, and undoes a spurious timeout.
"""

from typing import NamedTuple

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.common.audit import SPURIOUS
from analyzer.tcp.firings import AckWaits, Firings

LINUX_ACK_DELAY = 0.044
"""Linux holds back the ACK of a lone packet for 40 ms, and a tick of its clock."""
LONGEST_ACK_DELAY = 0.2
"""Other receivers hold it back for up to this long."""
_SHORTEST_ACK_DELAY = 0.03
"""It is less than Linux's 40 ms, since a wait is measured against a round trip that includes a queue."""
_SHORTEST_TRAP = 3
"""So many spurious timeouts, each for the packet after the last, are no stall of the link."""


class DelayedAckTrap(NamedTuple):
    blocking: np.ndarray
    """For how long each firing held its flow in the trap, as a multiple of its timer. It is 0 for most."""
    delayed_acks: np.ndarray
    """How long lone packets waited for a delayed ACK, shortest first."""
    packet_size: float

    @property
    def caught(self) -> np.ndarray:
        """Which firings were in the trap."""
        return np.asarray(self.blocking > 0)

    def risk(self, timer: np.ndarray, min_rtt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, for flows with such timers, the share of delayed ACKs that come too late, and whether any
        may. If the capture shows no delayed ACK, the longest usual delay is as likely as not."""
        if not len(self.delayed_acks):
            return (timer < min_rtt + LONGEST_ACK_DELAY) / 2, timer < 2 * min_rtt + LONGEST_ACK_DELAY
        too_late = 1 - self.delayed_acks.searchsorted(timer) / len(self.delayed_acks)
        return too_late, too_late > 0


def find_trap(firings: Firings, waits: AckWaits, exposed: np.ndarray) -> DelayedAckTrap:
    """`exposed` marks the flows that can be caught: they send all they may, and their minimum is a floor."""
    first_spurious = (firings.kind == SPURIOUS) & firings.starts_run & ~firings.is_probe
    may_be_delayed_ack = firings.ack_wait <= firings.srtt + 2 * LONGEST_ACK_DELAY
    chain_length, cycle = _chains(firings, first_spurious & may_be_delayed_ack & exposed[firings.flow])
    caught = chain_length >= _SHORTEST_TRAP

    waits = waits.take(exposed[waits.flow])
    delay = waits.length - waits.srtt
    delayed = waits.lone & (delay >= _SHORTEST_ACK_DELAY) & (delay <= LONGEST_ACK_DELAY + waits.srtt)
    sizes = np.r_[waits.size, firings.resent_bytes[caught]]
    return DelayedAckTrap(
        blocking=caught * cycle,
        delayed_acks=np.sort(np.r_[waits.length[delayed], firings.ack_wait[caught]]),
        packet_size=float(np.median(sizes)) if len(sizes) else 0.0,
    )


def _chains(firings: Firings, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Chain the firings `among` that follow one another with no time to send much between.

    Return, for each firing, the length of its chain, and the time since the last in multiples of its timer.
    """
    which = np.flatnonzero(among)
    which = which[np.lexsort((firings.time[which], firings.flow[which]))]
    chained = firings.take(which)
    same_flow = np.diff(chained.flow, prepend=-1) == 0
    gap = np.diff(chained.time, prepend=-np.inf)
    follows = same_flow & (gap < chained.timer + np.minimum(chained.timer, 2 * chained.srtt))
    chain = np.cumsum(~follows)
    length, cycle = np.zeros((2, len(among)))
    length[which] = np.bincount(chain)[chain]
    cycle[which] = np.where(follows, ratio(gap, chained.timer), 1)
    return length, cycle
