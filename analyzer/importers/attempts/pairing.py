"""Which attempt of a request, or of a call among spans, each later one repeats."""

import numpy as np

from analyzer.support.jit import kernel

_LOOKBACK = 64
"""A retry looks for the attempt that it repeats among so many before it."""
_SLACK = 0.002
"""Seconds by which rounding may put a retry before the end of the attempt that it repeats."""


@kernel
def repeated_attempts(
    family: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    won: np.ndarray,
    cancelled: np.ndarray,
    notice: float,
) -> np.ndarray:
    """For attempts in order of `family` and `start`, the index of the one that each repeats, or -1.

    A retry follows an attempt that got no answer. A hedge overlaps one, and the loser is cancelled within
    `notice` seconds of the other's end. With no limit on that, the other need not have won.
    """
    previous, taken = np.full(len(start), -1), np.zeros(len(start), np.bool_)
    for later in range(len(start)):
        for other in range(later - 1, max(later - _LOOKBACK, 0) - 1, -1):
            if family[other] != family[later]:
                break
            fits = not won[other]
            if end[other] > start[later] + _SLACK:
                decided = (won[other] or won[later]) and abs(end[other] - end[later]) < notice
                fits = (cancelled[other] or cancelled[later]) and (decided or notice == np.inf)
            if fits and not taken[other]:
                previous[later], taken[other] = other, True
                break
    return previous
