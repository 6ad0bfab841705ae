"""What a simulated run amounts to."""

from typing import NamedTuple

import numpy as np

SENT = np.dtype([("time", "f8"), ("node", "i8"), ("seq", "i8"), ("acked", "f8")])
"""A simulated packet. One that is never answered has an infinite `acked`."""


class Ledger(NamedTuple):
    """Bytes by block of sending time (rows) and node (columns). The blocks divide the run equally."""

    sent: np.ndarray
    late: np.ndarray
    """Bytes whose timer fired before the run ended."""
    periods: np.ndarray
    """Timeout periods begun."""

    @property
    def good(self) -> np.ndarray:
        return self.sent - 2 * self.late


def empty_ledger(blocks: int, nodes: int) -> Ledger:
    return Ledger(*np.zeros((3, blocks, nodes)))
