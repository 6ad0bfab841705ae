"""Draws another hypothesis for the capacity that idle time hid.

The fitted path carries the nearest measurement across each idle gap. That is right if capacity seldom
changes. Here it changes as often as it did while it was measured, to values that were measured, and never to
less than what passed. The difference between replays on the two hypotheses widens every interval.
"""

import numpy as np

from analyzer.flow.fit.censoring import Censoring
from analyzer.flow.model.system import Capacity

_PROBES = 20_000
"""The capacity is looked up at so many even times, to find how long it holds."""
_SAME = 0.02
"""Capacities within this share of each other count as equal."""
_BURST_SHARE = 0.005
"""The fastest part of the measured time is the link catching up after a pause, and is never drawn."""


class CapacityResampler:
    def __init__(self, capacity: Capacity, censoring: Censoring, end: float) -> None:
        self._capacity = capacity
        self._censoring = censoring
        length = capacity.lengths(end)
        self._middle = capacity.time + length / 2
        measured = ~censoring.mask
        order = np.argsort(capacity.rate[measured])
        weights = np.cumsum(length[measured][order])
        kept = weights.searchsorted((1 - _BURST_SHARE) * length[measured].sum()) + 1
        self._values = capacity.rate[measured][order][:kept]
        self._weights = weights[:kept]
        self._hold = self._holding_time(end)

    def draw(self, rng: np.random.Generator) -> Capacity:
        """Return the capacity with its censored spans drawn anew."""
        time = self._capacity.time
        censoring = self._censoring
        if not len(self._values):
            return self._capacity
        # The capacity changes between neighbouring spans as in a Poisson process. A spell lies between two.
        changes = rng.random(len(time)) < -np.expm1(-np.diff(self._middle, prepend=time[0]) / self._hold)
        opens_gap = np.r_[True, ~censoring.mask[:-1]]
        closes_gap = np.r_[~censoring.mask[1:], True]
        first = np.flatnonzero(changes | opens_gap | ~censoring.mask)
        last = np.r_[first[1:], len(time)] - 1
        least = np.maximum.reduceat(censoring.least, first)
        ruled_out = np.r_[0.0, self._weights][self._values.searchsorted(least)]
        drawn = self._weights.searchsorted(rng.uniform(ruled_out, self._weights[-1]))
        fresh = self._values[np.minimum(drawn, len(self._values) - 1)]
        keeps_before = opens_gap[first] & (censoring.before[first] >= least)
        keeps_after = closes_gap[last] & (censoring.after[last] >= least)
        spell = np.where(
            keeps_after, censoring.after[last], np.where(keeps_before, censoring.before[first], fresh)
        )
        spans = last - first + 1
        # A gap with the same capacity on both sides had no change, and one with a single spell had only one.
        steady = np.isclose(censoring.before, censoring.after, rtol=_SAME) & (
            censoring.after >= censoring.least
        )
        redrawn = censoring.mask & ~steady & ~np.repeat(opens_gap[first] & closes_gap[last], spans)
        return Capacity(
            time, np.where(redrawn, np.maximum(np.repeat(spell, spans), censoring.least), self._capacity.rate)
        )

    def _holding_time(self, end: float) -> float:
        """Return the lag at which measured capacities differ by 1 − 1/e of what unrelated ones do."""
        start = self._capacity.time[0]
        times = np.linspace(start, end, _PROBES)
        rate, seen = self._lookup(times)
        if seen.sum() < 2:
            return np.inf
        unrelated = np.abs(rate[seen] - np.random.default_rng(0).permutation(rate[seen])).mean()
        for lag in (end - start) * 2.0 ** np.arange(-20, -1, 0.5):
            later, also_seen = self._lookup(times + lag)
            both = seen & also_seen
            if both.any() and np.abs(later - rate)[both].mean() > (1 - 1 / np.e) * unrelated:
                return float(lag)
        return np.inf

    def _lookup(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the capacity at each time, and whether it was measured."""
        index = self._capacity.time.searchsorted(times, "right") - 1
        return self._capacity.rate[index], ~self._censoring.mask[index]
