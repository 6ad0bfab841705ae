"""Round trips and traffic over time, thinned to a bounded number of bins that keep the peaks."""

from typing import NamedTuple

import numpy as np

from analyzer.results.pictures import Series

BINS = 2048


class Timeline:
    """Bins of equal width from `start`. The width doubles whenever the trace outgrows them."""

    def __init__(self, start: float, width: float = 2.0**-30) -> None:
        self.start, self.width = start, width
        self.shortest, self.longest = np.full((2, BINS), np.nan)
        self.sent = np.zeros(BINS)

    def add(self, time: np.ndarray, round_trip: np.ndarray, sent: np.ndarray) -> None:
        """`time` is sorted, and an unknown round trip is NaN."""
        while time[-1] - self.start >= BINS * self.width:
            self._widen()
        first = np.r_[0, time.searchsorted(self.start + self.width * np.arange(1, BINS))]
        bins = np.flatnonzero(np.diff(first, append=len(time)))
        for column, merge, values in self._columns(round_trip, round_trip, sent):
            column[bins] = merge(column[bins], merge.reduceat(values, first[bins]))

    def used(self, end: float) -> int:
        """The number of bins up to `end`."""
        return min(max(int(np.ceil((end - self.start) / self.width)), 1), BINS)

    def edges(self, end: float, last: float) -> np.ndarray:
        """Of the bins up to `end`, in a trace that lasts until `last`."""
        return np.minimum(self.start + self.width * np.arange(self.used(end) + 1), last)

    def series(self, origin: float, edges: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> Series:
        """What a chart draws. Between `starts`, which are sorted, and `ends`, some timer had fired."""
        bins, width = len(edges) - 1, np.maximum(np.diff(edges), self.width / 1e6)
        sending_rate = self.sent[:bins] / width
        if bins > 1 and width[-1] < self.width / 2:
            sending_rate[-1] = sending_rate[-2]  # A sliver of a bin has no rate worth the name.
        reached = np.maximum.accumulate(ends)
        starts = np.maximum(starts, np.r_[-np.inf, reached[:-1]][: len(reached)])
        total = np.cumsum(reached - starts)
        knots = np.r_[starts.min(initial=edges[0]), np.c_[starts, reached].ravel()]
        covered = np.interp(edges, knots, np.r_[0.0, np.c_[total - (reached - starts), total].ravel()])
        trips = self.shortest[:bins], self.longest[:bins]
        return Series(
            self.start - origin, self.width, *trips, sending_rate, None, np.diff(covered) / width, {}
        )

    def _widen(self) -> None:
        self.width *= 2
        for column, merge, blank in self._columns(*np.array([np.nan, np.nan, 0])):
            column[:] = np.r_[merge(column[::2], column[1::2]), np.full(BINS // 2, blank)]

    def _columns(self, *companions: np.ndarray) -> list[tuple[np.ndarray, np.ufunc, np.ndarray]]:
        merges: list[np.ufunc] = [np.fmin, np.fmax, np.add]
        return list(zip((self.shortest, self.longest, self.sent), merges, companions, strict=True))


class Opening(NamedTuple):
    """The first attempts of a packet log, kept whole for a close-up."""

    start: float
    sent: np.ndarray
    round_trip: np.ndarray
    size: np.ndarray

    @property
    def end(self) -> float:
        return float(self.sent[-1])

    def timeline(self, end: float) -> Timeline:
        count = max(int(self.sent.searchsorted(end)), 1)
        timeline = Timeline(self.start, max((end - self.start) / min(count / 12 + 1, BINS / 4), 2.0**-30))
        timeline.add(self.sent[:count], self.round_trip[:count], self.size[:count])
        return timeline
