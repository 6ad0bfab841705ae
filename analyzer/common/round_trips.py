"""Each node's distribution of round trips, in memory that does not grow with their number."""

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.support.jit import borrowing_kernel, frozen, record_type

_LOWEST_OCTAVE, _OCTAVES = -20, 32
"""The bins run from a microsecond to an hour. The end bins take what lies beyond."""
_MOST_BINS = 2**22
"""Over all nodes."""
_MOST_BITS = 5
"""2**5 bins an octave are 2% wide. They widen when there are over 4,096 nodes."""
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_TOTALS = record_type(count="i8", total="f8", shortest="f8", longest="f8")


class RoundTrips:
    """A histogram for each node, with logarithmic bins."""

    def __init__(self, nodes: int) -> None:
        bins_per_octave = _MOST_BINS // (_OCTAVES * max(nodes, 1))
        bits = min(_MOST_BITS, max(0, bins_per_octave.bit_length() - 1))
        # A positive float's leading bits are a piecewise linear logarithm of it, and so give its bin.
        self._shift = _MANTISSA_BITS - bits
        self._first = (_EXPONENT_BIAS + _LOWEST_OCTAVE) << bits
        self._bins = np.zeros((nodes, _OCTAVES << bits), np.uint32)
        self._edges = ((self._first + np.arange((_OCTAVES << bits) + 1)) << self._shift).view(np.float64)
        self._edges[[0, -1]] = 0, np.inf
        self._totals = np.zeros(nodes, _TOTALS)
        self._totals["shortest"] = np.inf
        self.count: np.ndarray = self._totals["count"]

    def add(self, node: np.ndarray, trip: np.ndarray) -> None:
        """Add the round trips that are not NaN."""
        _add(frozen(node), trip, trip.view(np.int64), self._shift, self._first, self._bins, self._totals)

    def mean(self) -> np.ndarray:
        return ratio(self._totals["total"], self.count)

    def longest(self) -> np.ndarray:
        """Return each node's longest round trip, or NaN if it has none."""
        return np.where(self.count > 0, self._totals["longest"], np.nan)

    def quantile(self, share: float) -> np.ndarray:
        """Return each node's round trip of rank ⌈share · count⌉, interpolated unless it is the longest."""
        result = self.longest()
        ranks = np.ceil(share * self.count)
        nodes = np.flatnonzero(ranks < self.count)
        cumulative = self._bins[nodes].cumsum(axis=1)
        column = (cumulative < ranks[nodes, None]).sum(axis=1)
        in_bin = self._bins[nodes, column]
        fraction = (ranks[nodes] - cumulative[np.arange(len(nodes)), column] + in_bin - 0.5) / in_bin
        low, high = self._span(nodes, column)
        result[nodes] = low + fraction * (high - low)
        return result

    def above(self, limit: np.ndarray) -> np.ndarray:
        """Return about how many of each node's round trips exceed its limit, or 0 where that is NaN."""
        result = np.zeros(len(limit))
        nodes = np.flatnonzero(limit < self.longest())
        column = np.minimum(self._edges.searchsorted(limit[nodes], "right"), self._bins.shape[1]) - 1
        low, high = self._span(nodes, column)
        fraction = np.nan_to_num(ratio(high - limit[nodes], high - low), nan=1.0).clip(0, 1)
        later = np.arange(self._bins.shape[1]) > column[:, None]
        result[nodes] = self._bins[nodes].sum(axis=1, where=later) + fraction * self._bins[nodes, column]
        return result

    def _span(self, nodes: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the edges of one bin of each node, narrowed to the round trips that the node has had."""
        totals = self._totals[nodes]
        low = np.maximum(self._edges[column], totals["shortest"])
        high = np.minimum(self._edges[column + 1], totals["longest"])
        return low, high


@borrowing_kernel
def _add(
    node: np.ndarray,
    trip: np.ndarray,
    bits: np.ndarray,
    shift: int,
    first: int,
    bins: np.ndarray,
    totals: np.ndarray,
) -> None:
    for number in range(len(node)):
        if trip[number] >= 0:
            column = min(max((bits[number] >> shift) - first, 0), bins.shape[1] - 1)
            bins[node[number], column] += 1
            total = totals[node[number]]
            total["count"] += 1
            total["total"] += trip[number]
            total["shortest"] = min(total["shortest"], trip[number])
            total["longest"] = max(total["longest"], trip[number])
