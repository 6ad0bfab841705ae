"""Each node's distribution of round trips, in memory that does not grow with their number."""

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.support.jit import borrowing_kernel, frozen, record_type

_LOWEST_OCTAVE, _OCTAVES = -20, 32
"""From a microsecond to an hour. The end bins take what lies beyond."""
_CELLS = 2**22
_FINEST = 5
"""2**5 bins an octave are 2% wide. They widen when there are over 4,096 nodes."""
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_TOTALS = record_type(count="i8", total="f8", least="f8", most="f8")


class RoundTrips:
    def __init__(self, nodes: int) -> None:
        bits = min(_FINEST, max(0, (_CELLS // (_OCTAVES * max(nodes, 1))).bit_length() - 1))
        # A positive float's leading bits are its logarithm, piecewise linear.
        self._shift = _MANTISSA_BITS - bits
        self._first = (_EXPONENT_BIAS + _LOWEST_OCTAVE) << bits
        self._bins = np.zeros((nodes, _OCTAVES << bits), np.uint32)
        self._edges = ((self._first + np.arange((_OCTAVES << bits) + 1)) << self._shift).view(np.float64)
        self._edges[[0, -1]] = 0, np.inf
        self._totals = np.zeros(nodes, _TOTALS)
        self._totals["least"] = np.inf
        self.count: np.ndarray = self._totals["count"]

    def add(self, node: np.ndarray, trip: np.ndarray) -> None:
        """NaN is no sample."""
        _add(frozen(node), trip, trip.view(np.int64), self._shift, self._first, self._bins, self._totals)

    def mean(self) -> np.ndarray:
        return ratio(self._totals["total"], self.count)

    def most(self) -> np.ndarray:
        return np.where(self.count > 0, self._totals["most"], np.nan)

    def quantile(self, share: float) -> np.ndarray:
        """The sample of rank ⌈share · count⌉: exact if that is the longest, or else placed within its bin."""
        result, ranks = self.most(), np.ceil(share * self.count)
        nodes = np.flatnonzero(ranks < self.count)
        below = self._bins[nodes].cumsum(axis=1)
        column = (below < ranks[nodes, None]).sum(axis=1)
        inside = self._bins[nodes, column]
        place = (ranks[nodes] - below[np.arange(len(nodes)), column] + inside - 0.5) / inside
        low, high = self._span(nodes, column)
        result[nodes] = low + place * (high - low)
        return result

    def above(self, limit: np.ndarray) -> np.ndarray:
        """About how many of each node's round trips exceed its limit; none where that is NaN."""
        result = np.zeros(len(limit))
        nodes = np.flatnonzero(limit < self.most())
        column = np.minimum(self._edges.searchsorted(limit[nodes], "right"), self._bins.shape[1]) - 1
        low, high = self._span(nodes, column)
        part = np.nan_to_num(ratio(high - limit[nodes], high - low), nan=1.0).clip(0, 1)
        later = np.arange(self._bins.shape[1]) > column[:, None]
        result[nodes] = self._bins[nodes].sum(axis=1, where=later) + part * self._bins[nodes, column]
        return result

    def _span(self, nodes: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        totals = self._totals[nodes]
        return np.maximum(self._edges[column], totals["least"]), np.minimum(
            self._edges[column + 1], totals["most"]
        )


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
            bins[node[number], min(max((bits[number] >> shift) - first, 0), bins.shape[1] - 1)] += 1
            total = totals[node[number]]
            total["count"] += 1
            total["total"] += trip[number]
            total["least"], total["most"] = (
                min(total["least"], trip[number]),
                max(total["most"], trip[number]),
            )
