"""Round trips and traffic over time, thinned to a bounded number of bins that keep the peaks."""

from typing import NamedTuple

import numpy as np

from analyzer.results.pictures import Series

BINS = 2048
_FINEST_WIDTH = 2.0**-30
"""About a nanosecond."""
_ATTEMPTS_PER_BIN = 12
"""In a close-up. With fewer, its sending rate would be mostly noise."""


class RoundTripTimeline:
    """Bins of equal width from `start`. The width doubles whenever the trace outgrows them."""

    def __init__(self, start: float, width: float = _FINEST_WIDTH) -> None:
        self.start = start
        self.width = width
        self.shortest = np.full(BINS, np.nan)
        self.longest = np.full(BINS, np.nan)
        self.sent = np.zeros(BINS)

    def add(self, time: np.ndarray, round_trip: np.ndarray, sent: np.ndarray) -> None:
        """Add attempts that are sorted by `time`. An unknown round trip is NaN."""
        while time[-1] - self.start >= BINS * self.width:
            self._widen()
        first = np.r_[0, time.searchsorted(self.start + self.width * np.arange(1, BINS))]
        bins = np.flatnonzero(np.diff(first, append=len(time)))
        starts = first[bins]
        self.shortest[bins] = np.fmin(self.shortest[bins], np.fmin.reduceat(round_trip, starts))
        self.longest[bins] = np.fmax(self.longest[bins], np.fmax.reduceat(round_trip, starts))
        self.sent[bins] += np.add.reduceat(sent, starts)

    def used(self, end: float) -> int:
        """Return the number of bins up to `end`."""
        return min(max(int(np.ceil((end - self.start) / self.width)), 1), BINS)

    def edges(self, end: float, last: float) -> np.ndarray:
        """Return the edges of the bins up to `end`, in a trace that lasts until `last`."""
        return np.minimum(self.start + self.width * np.arange(self.used(end) + 1), last)

    def series(self, origin: float, edges: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> Series:
        """Return what a chart draws. Timeout periods run from `starts`, which are sorted, to `ends`."""
        bins = len(edges) - 1
        widths = np.maximum(np.diff(edges), self.width / 1e6)  # The last bin may be empty.
        sending_rate = self.sent[:bins] / widths
        if bins > 1 and widths[-1] < self.width / 2:
            sending_rate[-1] = sending_rate[-2]  # A sliver of a bin gives no reliable rate.
        return Series(
            start=self.start - origin,
            width=self.width,
            shortest=self.shortest[:bins],
            longest=self.longest[:bins],
            sending_rate=sending_rate,
            capacity=None,
            timed_out=_time_covered(edges, starts, ends) / widths,
            node_rates={},
        )

    def _widen(self) -> None:
        self.width *= 2
        half = BINS // 2
        self.shortest[:half] = np.fmin(self.shortest[::2], self.shortest[1::2])
        self.longest[:half] = np.fmax(self.longest[::2], self.longest[1::2])
        self.sent[:half] = self.sent[::2] + self.sent[1::2]
        self.shortest[half:] = self.longest[half:] = np.nan
        self.sent[half:] = 0


def _time_covered(edges: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the seconds of each bin that lie in any of the periods, which may overlap."""
    ends = np.maximum.accumulate(ends)
    starts = np.maximum(starts, np.r_[-np.inf, ends[:-1]][: len(ends)])  # Now they do not overlap.
    lengths = ends - starts
    total = np.cumsum(lengths)
    knots = np.r_[starts.min(initial=edges[0]), np.c_[starts, ends].ravel()]
    covered_at_knots = np.r_[0.0, np.c_[total - lengths, total].ravel()]
    return np.diff(np.interp(edges, knots, covered_at_knots))


class FirstAttempts(NamedTuple):
    """The first attempts of a packet log, kept whole for a close-up."""

    start: float
    sent: np.ndarray
    round_trip: np.ndarray
    size: np.ndarray

    @property
    def end(self) -> float:
        return float(self.sent[-1])

    def timeline(self, end: float) -> RoundTripTimeline:
        """Return the timeline of the attempts before `end`."""
        count = max(int(self.sent.searchsorted(end)), 1)
        bins = min(count / _ATTEMPTS_PER_BIN + 1, BINS / 4)
        timeline = RoundTripTimeline(self.start, max((end - self.start) / bins, _FINEST_WIDTH))
        timeline.add(self.sent[:count], self.round_trip[:count], self.size[:count])
        return timeline
