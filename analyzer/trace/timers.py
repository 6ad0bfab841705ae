"""The one finder of timers. A timer shows as a *mode*: many attempts that ended after the same time."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

TIGHT = 0.02
"""The ends of one timer lie within this share of its length on either side, on a host that is not busy."""
JITTER = 0.002
"""Seconds that come on top of that share, whatever the length."""
_LATE = 0.06
"""Stragglers come up to this share later still."""
_BY_CHANCE = 2.5
_SHARE_BY_CHANCE = 0.15
"""By default a mode must hold so many lengths, plus this share of those that are in no larger mode."""
_LATE_SHARE = 0.01
_MOST_JITTER = 0.05
"""A timer fires late by up to the first share of its length, plus twice the jitter, up to the second."""
_EARLY_SHARE = 0.005
"""A log's rounding may make it look early by this share."""


class TimerMode(NamedTuple):
    length: float
    """The median of its lengths."""
    size: int
    """How many they are, with the stragglers."""
    early: float
    """Their tenth percentile. A timer fires late and never early, so its setting is nearer to this."""


def find_modes(
    lengths: np.ndarray,
    width: float = TIGHT,
    *,
    fewest: float = _BY_CHANCE,
    share: float = _SHARE_BY_CHANCE,
) -> list[TimerMode]:
    """Return the modes among the lengths, the largest first.

    Each holds `fewest` of the lengths, and on top of that `share` of those that are in no larger mode.
    """
    modes = []
    lengths = np.sort(lengths)
    while len(lengths):
        radius = width * lengths + JITTER
        low, high = lengths.searchsorted(lengths - radius), lengths.searchsorted(lengths + radius, "right")
        densest = int((high - low).argmax())
        core = lengths[low[densest] : high[densest]]
        if len(core) < fewest + share * len(lengths):
            break
        middle = float(np.median(core))
        inside = in_modes(lengths, [middle], width, reach=2)
        modes.append(TimerMode(middle, int(inside.sum()), float(core[len(core) // 10])))
        lengths = lengths[~inside]
    return modes


def in_modes(
    lengths: np.ndarray, modes: Iterable[float], width: float = TIGHT, reach: float = 1
) -> np.ndarray:
    """Return which lengths are those of a timer at one of the `modes`. `reach` is a factor on their width."""
    inside = np.zeros(len(lengths), bool)
    for mode in modes:
        margin = reach * (width * mode + JITTER)
        inside |= (lengths >= mode - margin) & (lengths <= mode * (1 + _LATE) + margin)
    return inside


def only_timer(lengths: np.ndarray, fewest: int, share: float = 0.7) -> float:
    """Return the setting of the timer that ended that share of the lengths, and at least the `fewest`. Return
    infinity if there is none."""
    modes = find_modes(lengths, fewest=0, share=share) if len(lengths) >= fewest else []
    return round_setting(modes[0].length) if modes else np.inf


def round_setting(length: float) -> float:
    """Return the round number that was most likely set, if a timer fired after that time. Else return the
    time."""
    lateness = _LATE_SHARE * length + min(2 * JITTER, _MOST_JITTER * length)
    rounded = (float(f"{length:.{digits}g}") for digits in (1, 2))
    fitting = (setting for setting in rounded if -_EARLY_SHARE * length <= length - setting <= lateness)
    return next(fitting, length)
