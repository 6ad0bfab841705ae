"""The timers of SYNs and bare FINs. They carry no data, so their timeouts are counted apart."""

import numpy as np

from analyzer.importers.capture.records import ACK, FIN, PROMPT, RST, SYN
from analyzer.trace.causes import Cause
from analyzer.trace.rows import Event, Rows, concatenate, make_rows

_CONTROL = np.dtype(
    [
        ("time", "f8"),
        ("waited", "f4"),
        ("reaction", "f4"),
        ("flow", "i4"),
        ("control", "u1"),
        ("pending", "?"),
    ]
)
_SHORTEST_SYN_TIMER = 0.1
"""A SYN that comes again sooner is a second sighting."""


class Controls:
    def __init__(self) -> None:
        self._parts = [np.empty(0, _CONTROL)]

    def add(self, segments: np.ndarray, which: np.ndarray) -> None:
        """`which` are the SYNs and FINs among the segments."""
        part = np.empty(len(which), _CONTROL)
        for name in _CONTROL.names or ():
            part[name] = segments[name][which]
        part["pending"] &= segments["payload"][which] == 0
        part["waited"][segments["payload"][which] > 0] = 0  # With data, it is the tracker's.
        self._parts.append(part[part["control"] & RST == 0])

    def _of(self, flag: int) -> tuple[np.ndarray, np.ndarray]:
        """Those with the flag, flow by flow, and how many of the same flow came before each."""
        found = np.concatenate(self._parts)
        found = found[found["control"] & flag != 0]
        found = found[np.argsort(found["flow"], kind="stable")]
        return found, np.arange(len(found)) - found["flow"].searchsorted(found["flow"])

    def fin_probes(self) -> np.ndarray:
        """The flow of each bare FIN that was sent again, unprompted, while data was in flight."""
        fins, rank = self._of(FIN)
        return np.asarray(fins["flow"][(rank == 1) & fins["pending"] & (fins["waited"] > PROMPT)])

    def syn_timeouts(self, with_first: bool) -> Rows:
        """A SYN-ACK that follows the peer's SYN at once answers it, and restarts its own timer.

        `with_first` adds a wait of no length for each first SYN, so that a trace of SYNs alone starts there.
        """
        syns, rank = self._of(SYN)
        timer = np.diff(syns["time"], prepend=0.0)
        order = np.lexsort((syns["time"], syns["flow"] >> 1))
        flow, gap = syns["flow"][order], np.diff(syns["time"][order], prepend=0.0)
        prompted = np.zeros(len(syns), bool)
        prompted[order[1:]] = (flow[1:] == flow[:-1] ^ 1) & (gap[1:] <= PROMPT + syns["reaction"][order[1:]])
        prompted &= syns["control"] & ACK != 0
        fired = (rank > 0) & (timer >= _SHORTEST_SYN_TIMER) & ~prompted
        kept = fired | (with_first & (rank == 0))
        return _waits(syns[kept], (timer * fired)[kept], Cause.SYN)

    def fin_timers(self, probes: np.ndarray) -> Rows:
        """Probes, and timeouts with no data in flight. Where a flow `probes`, its first resend is a probe."""
        fins, rank = self._of(FIN)
        unprompted, probing = fins["waited"] > PROMPT + 1.25 * fins["reaction"], probes[fins["flow"]]
        fired = fins[(rank > probing) & ~fins["pending"] & unprompted]
        probed = fins[(rank == 1) & probing & unprompted]
        return concatenate(
            [_waits(fired, fired["waited"], Cause.FIN), _waits(probed, probed["waited"], Cause.PROBE)]
        )


def _waits(fired: np.ndarray, timer: np.ndarray, cause: Cause) -> Rows:
    count = len(fired)
    return make_rows(
        fired["time"],
        np.full(count, Event.WAIT),
        node=fired["flow"],
        value=timer,
        cause=np.full(count, cause),
    )
