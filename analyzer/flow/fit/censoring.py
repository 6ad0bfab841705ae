"""Fills the gaps in which an empty queue hid the capacity. There it is censored: only a lower bound is
known."""

from typing import NamedTuple

import numpy as np

from analyzer.flow.model.system import Capacity

_PROBES = np.array([3, 9, 15, 21, 27])
"""The capacity beside a gap is read so many packet times into the measured stretch. The median of these
passes over the burst with which a link may catch up after a pause."""


class Censoring(NamedTuple):
    """What is known of each span of the path's capacity."""

    mask: np.ndarray
    """Whether the span's capacity is censored, and not measured."""
    least: np.ndarray
    """What the link passed, which its capacity cannot have been below."""
    before: np.ndarray
    """The capacity last measured before the span."""
    after: np.ndarray

    def extent(self, length: np.ndarray) -> tuple[float, float]:
        """Return the censored share of the time, and the relative change of capacity across a gap, from each
        span's length."""
        gaps = length * self.mask
        change = gaps @ np.abs(self.after - self.before)
        level = gaps @ (self.after + self.before) / 2
        return float(gaps.sum() / (length.sum() or 1.0)), float(change / (level or 1.0))


def fill_gaps(
    edges: np.ndarray, rate: np.ndarray, censored: np.ndarray, packet_time: float
) -> tuple[Capacity, Censoring]:
    """Return the capacity with its gaps filled, and the censoring. `rate` is a lower bound where `censored`.

    Within a gap, the capacity changes once, from the value before to the value after. It does so halfway
    through the time that the lower bounds leave open.
    """
    time = edges[:-1]
    length = np.diff(edges)
    if censored.all():
        best = np.full(len(rate), rate.max())
        return Capacity(time, best), Censoring(censored, rate, best, best)
    clock = np.cumsum(length * ~censored)  # It runs only through measured spans.
    ends = clock[~censored]
    rates = rate[~censored]
    before = rate.copy()
    after = rate.copy()
    for side, sign in ((before, -1), (after, 1)):
        probed = ends.searchsorted(clock[censored, None] + sign * packet_time * _PROBES)
        side[censored] = np.median(rates[np.minimum(probed, len(rates) - 1)], axis=1)

    first = np.flatnonzero(np.r_[True, censored[1:] != censored[:-1]])
    gap = np.repeat(np.arange(len(first)), np.diff(first, append=len(rate)))
    earliest = np.maximum.reduceat(np.where(rate > after, edges[1:], time[first][gap]), first)
    latest = np.minimum.reduceat(np.where(rate > before, time, np.r_[time[first[1:]], edges[-1]][gap]), first)
    guess = np.where(time + length / 2 < ((earliest + latest) / 2)[gap], before, after)
    return Capacity(time, np.maximum(guess, rate)), Censoring(censored, rate, before, after)
