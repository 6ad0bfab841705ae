"""The timers of SYNs and bare FINs. They carry no data, so their timeouts are counted apart."""

import numpy as np

from analyzer.importers.capture.records import ACK, FIN, PROMPT, RST, RTT_SLACK, SYN
from analyzer.importers.capture.resends import wait_rows
from analyzer.trace.causes import Cause
from analyzer.trace.rows import Rows, concatenate

_KEPT_FIELDS = np.dtype(
    [
        ("time", "f8"),
        ("timer", "f4"),
        ("reaction", "f4"),
        ("flow", "i4"),
        ("tcp_flags", "u1"),
        ("data_in_flight", "?"),
    ]
)
_SHORTEST_SYN_TIMER = 0.1
"""A SYN that comes again sooner is a second sighting."""


class ControlSegments:
    def __init__(self) -> None:
        self._batches = [np.empty(0, _KEPT_FIELDS)]

    def add(self, segments: np.ndarray, which: np.ndarray) -> None:
        """`which` has the indices of the SYNs and FINs among the segments."""
        batch = np.empty(len(which), _KEPT_FIELDS)
        for name in _KEPT_FIELDS.names or ():
            batch[name] = segments[name][which]
        has_payload = segments["payload"][which] > 0  # Then its timer is that of its data.
        batch["data_in_flight"][has_payload] = False
        batch["timer"][has_payload] = 0
        self._batches.append(batch[batch["tcp_flags"] & RST == 0])

    def _with_flag(self, flag: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the segments with the flag, flow by flow, and how many of the same flow came before each."""
        segments = np.concatenate(self._batches)
        segments = segments[segments["tcp_flags"] & flag != 0]
        segments = segments[np.argsort(segments["flow"], kind="stable")]
        return segments, np.arange(len(segments)) - segments["flow"].searchsorted(segments["flow"])

    def fin_probes(self) -> np.ndarray:
        """Return the flow of each bare FIN that was sent again, unprompted, while data was in flight."""
        fins, rank = self._with_flag(FIN)
        return np.asarray(fins["flow"][(rank == 1) & fins["data_in_flight"] & (fins["timer"] > PROMPT)])

    def syn_timeouts(self, with_first: bool) -> Rows:
        """Return a `wait` row for each timeout of a SYN.

        `with_first` adds a wait of no length for each first SYN, so that a trace of SYNs alone starts there.
        """
        syns, rank = self._with_flag(SYN)
        timer = np.diff(syns["time"], prepend=0.0)
        # A SYN-ACK that follows the peer's SYN at once answers it, and is no timeout.
        order = np.lexsort((syns["time"], syns["flow"] >> 1))
        by_connection = syns[order]
        follows_peer = by_connection["flow"][1:] == by_connection["flow"][:-1] ^ 1
        at_once = np.diff(by_connection["time"]) <= PROMPT + by_connection["reaction"][1:]
        prompted = np.zeros(len(syns), bool)
        prompted[order[1:]] = follows_peer & at_once
        prompted &= syns["tcp_flags"] & ACK != 0
        fired = (rank > 0) & (timer >= _SHORTEST_SYN_TIMER) & ~prompted
        kept = fired | (with_first & (rank == 0))
        return wait_rows(syns["time"][kept], syns["flow"][kept], (timer * fired)[kept], Cause.SYN)

    def fin_timers(self, sends_probes: np.ndarray) -> Rows:
        """Return `wait` rows for FINs that were loss probes, and for their timeouts with no data in flight.

        In a flow that `sends_probes`, the first resend is a probe.
        """
        fins, rank = self._with_flag(FIN)
        unprompted = (rank > 0) & (fins["timer"] > PROMPT + RTT_SLACK * fins["reaction"])
        is_probe = (rank == 1) & sends_probes[fins["flow"]]
        by_cause = {
            Cause.FIN: fins[unprompted & ~is_probe & ~fins["data_in_flight"]],
            Cause.PROBE: fins[unprompted & is_probe],
        }
        return concatenate(
            [
                wait_rows(fired["time"], fired["flow"], fired["timer"], cause)
                for cause, fired in by_cause.items()
            ]
        )
