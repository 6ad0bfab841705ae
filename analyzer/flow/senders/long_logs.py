"""Chooses the stretch to analyse, of a log of real senders that is too long to hold whole."""

import numpy as np

from analyzer.common.verdict import Finding, grade
from analyzer.flow.fit.result import CHUNK_PACKETS, FlowFit
from analyzer.support.units import show_duration, show_percent, show_rate

MOST_PACKETS = 750_000
"""The fit of real senders holds all packets at once, and this many take under 1 GiB."""
_UNLIKE = 0.25
"""One stretch does not stand for the log if another's timeouts differ from the mean by this share."""


class LongLog:
    """Compares all the stretches that could be held, by the share of their packets that timed out."""

    def __init__(self, whole: FlowFit) -> None:
        assert whole.chunks is not None  # Every packet log has them.
        self._whole = whole
        starts, timeouts = whole.chunks
        length = MOST_PACKETS // CHUNK_PACKETS
        so_far = np.r_[0, np.cumsum(timeouts)]
        self._shares = (so_far[length:] - so_far[:-length]) / (length * CHUNK_PACKETS)
        self._mean = so_far[-1] / whole.packet_count
        # A stretch with no timeout shows nothing of the timers, however rare those are in the whole log.
        typical = int(np.where(self._shares > 0, np.abs(self._shares - self._mean), np.inf).argmin())
        edges = np.r_[starts, whole.end] - whole.origin
        self.since = float(edges[typical])
        """The start of the stretch that is most like the whole log, in seconds after its first row."""
        self.until = float(edges[typical + length])

    def warning(self) -> str:
        whole = self._whole
        stretch = f"{show_duration(self.since)} to {show_duration(self.until)}"
        return (
            f"The log is too long to hold, so only {stretch} was analysed: the stretch most like the whole "
            f"in its timeouts. Over the whole log, goodput was {show_rate(whole.goodput.sum())}, and "
            f"{show_percent(self._mean)} of the packets timed out."
        )

    def finding(self) -> Finding:
        low, high = self._shares.min(), self._shares.max()
        return Finding(
            grade(max(high - self._mean, self._mean - low), _UNLIKE * self._mean),
            f"Only one stretch of this long log was analysed, and others differ: from {show_percent(low)} to "
            f"{show_percent(high)} of their packets timed out. Pick another with --from and --to.",
        )
