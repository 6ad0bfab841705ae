"""Finds the attempt that each later attempt of a request repeats, by their times and outcomes."""

import numpy as np

from analyzer.support.jit import kernel

_LOOKBACK = 64
"""A retry looks for the attempt that it repeats among so many before it."""
_ROUNDING = 0.002
"""Seconds by which rounding may put a retry before the end of the attempt that it repeats."""


@kernel
def previous_attempts(
    request: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    answered: np.ndarray,
    cancelled: np.ndarray,
    cancel_within: float,
) -> np.ndarray:
    """Return the index of the attempt that each repeats, or -1. They must be sorted by `request` and `start`.

    A retry follows an attempt that got no answer. A hedge overlaps one, and the loser is cancelled within
    `cancel_within` seconds of the winner's answer. If that is infinite, neither need have been answered.
    """
    previous = np.full(len(start), -1)
    is_repeated = np.zeros(len(start), np.bool_)
    for later in range(len(start)):
        for earlier in range(later - 1, max(later - _LOOKBACK, 0) - 1, -1):
            if request[earlier] != request[later]:
                break
            fits = not answered[earlier]
            if end[earlier] > start[later] + _ROUNDING:
                has_winner = (answered[earlier] or answered[later]) and abs(
                    end[earlier] - end[later]
                ) < cancel_within
                fits = (cancelled[earlier] or cancelled[later]) and (has_winner or cancel_within == np.inf)
            if fits and not is_repeated[earlier]:
                previous[later] = earlier
                is_repeated[earlier] = True
                break
    return previous
