"""The one finder of timers. A timer shows as a *pile*: many attempts that ended after the same time."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

TIGHT = 0.02
"""The ends of one timer lie within this share of its length on either side, on a host that is not busy."""
JITTER = 0.002
"""Seconds that come on top of that share, whatever the length."""
_LATE = 0.06
"""Stragglers come up to this share later still."""
_BY_CHANCE, _SHARE_BY_CHANCE = 2.5, 0.15
"""By default a pile holds so many, plus this share of the lengths that are in no larger pile."""


class Pile(NamedTuple):
    length: float
    """The median of its lengths."""
    size: int
    """How many they are, with the stragglers."""
    early: float
    """Their tenth percentile. A timer fires late and never early, so its setting is nearer to this."""


def find_piles(
    lengths: np.ndarray,
    width: float = TIGHT,
    *,
    fewest: float = _BY_CHANCE,
    share: float = _SHARE_BY_CHANCE,
) -> list[Pile]:
    """The piles among the lengths, the largest first. Each holds `fewest` of them, and `share` of those that
    are in no larger pile on top."""
    piles, lengths = [], np.sort(lengths)
    while len(lengths):
        reach = width * lengths + JITTER
        low, high = lengths.searchsorted(lengths - reach), lengths.searchsorted(lengths + reach, "right")
        densest = int((high - low).argmax())
        core = lengths[low[densest] : high[densest]]
        if len(core) < fewest + share * len(lengths):
            break
        middle = float(np.median(core))
        inside = in_piles(lengths, [middle], width, reach=2)
        piles.append(Pile(middle, int(inside.sum()), float(core[len(core) // 10])))
        lengths = lengths[~inside]
    return piles


def in_piles(
    lengths: np.ndarray, piles: Iterable[float], width: float = TIGHT, reach: float = 1
) -> np.ndarray:
    """Which lengths are those of a timer at one of the `piles`. `reach` is a factor on their width."""
    inside = np.zeros(len(lengths), bool)
    for pile in piles:
        margin = reach * (width * pile + JITTER)
        inside |= (lengths >= pile - margin) & (lengths <= pile * (1 + _LATE) + margin)
    return inside


def only_timer(lengths: np.ndarray, fewest: int, share: float = 0.7) -> float:
    """The setting of the timer that ended that share of them, and at least the `fewest`. Else infinity."""
    piles = find_piles(lengths, fewest=0, share=share) if len(lengths) >= fewest else []
    return as_set(piles[0].length) if piles else np.inf


def as_set(length: float) -> float:
    """The round number that was most likely set, if a timer fired after that time. Else the time itself."""
    lateness = 0.01 * length + min(2 * JITTER, 0.05 * length)
    rounded = (float(f"{length:.{digits}g}") for digits in (1, 2))
    return next((setting for setting in rounded if -0.005 * length <= length - setting <= lateness), length)
