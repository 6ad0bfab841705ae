"""Fills the gaps in which an empty queue hid the capacity."""

from typing import NamedTuple

import numpy as np

from analyzer.flow.model.system import Capacity

_PROBES = np.array([3, 9, 15, 21, 27])
"""Packet times into a measured stretch at which its capacity is read. Their median passes over the burst with
which a link may catch up after a pause."""


class Hidden(NamedTuple):
    """For each span of the path's capacity."""

    mask: np.ndarray
    """Whether the span was not measured."""
    least: np.ndarray
    """What the link passed, which its capacity cannot have been below."""
    before: np.ndarray
    """The capacity last measured before the span."""
    after: np.ndarray

    def extent(self, length: np.ndarray) -> tuple[float, float]:
        """Given each span's length: the hidden share of the time, and how far the capacity differs between
        the two sides of a gap, as a share of their mean."""
        gaps = length * self.mask
        change, level = gaps @ np.abs(self.after - self.before), gaps @ (self.after + self.before) / 2
        return float(gaps.sum() / (length.sum() or 1.0)), float(change / (level or 1.0))


def fill_gaps(
    edges: np.ndarray, rate: np.ndarray, hidden: np.ndarray, packet_time: float
) -> tuple[Capacity, Hidden]:
    """Within a gap, capacity changes once, from the value before to the value after. It does so halfway
    through the time that what passed leaves open. `rate` is a lower bound where `hidden`."""
    time, length = edges[:-1], np.diff(edges)
    if hidden.all():
        best = np.full(len(rate), rate.max())
        return Capacity(time, best), Hidden(hidden, rate, best, best)
    clock = np.cumsum(length * ~hidden)  # It runs only through measured spans.
    ends, rates = clock[~hidden], rate[~hidden]
    before, after = rate.copy(), rate.copy()
    for side, sign in ((before, -1), (after, 1)):
        probed = ends.searchsorted(clock[hidden, None] + sign * packet_time * _PROBES)
        side[hidden] = np.median(rates[np.minimum(probed, len(rates) - 1)], axis=1)

    first = np.flatnonzero(np.r_[True, hidden[1:] != hidden[:-1]])
    gap = np.repeat(np.arange(len(first)), np.diff(first, append=len(rate)))
    earliest = np.maximum.reduceat(np.where(rate > after, edges[1:], time[first][gap]), first)
    latest = np.minimum.reduceat(np.where(rate > before, time, np.r_[time[first[1:]], edges[-1]][gap]), first)
    guess = np.where(time + length / 2 < ((earliest + latest) / 2)[gap], before, after)
    return Capacity(time, np.maximum(guess, rate)), Hidden(hidden, rate, before, after)
