"""The results of a simulated run: its totals, and its packets."""

from typing import NamedTuple

import numpy as np

SENT = np.dtype(
    [(name, "f8") for name in ("time", "size", "acked", "fired")]
    + [(name, "i8") for name in ("node", "seq", "retry_of")]
)
"""A simulated packet. A time that never came is infinite, and `retry_of` is negative for a first copy."""


class RunTotals(NamedTuple):
    """Bytes by block of sending time (rows) and node (columns). The blocks divide the run equally."""

    sent: np.ndarray
    late: np.ndarray
    """Bytes whose timer fired before the run ended."""
    periods: np.ndarray
    """Timeout periods begun."""
    delivered: np.ndarray
    """Bytes of the messages that were answered, each counted once."""

    @property
    def good(self) -> np.ndarray:
        """Goodput in bytes: those sent, less twice those that timed out."""
        return self.sent - 2 * self.late


def empty_totals(blocks: int, nodes: int) -> RunTotals:
    return RunTotals(*np.zeros((4, blocks, nodes)))
