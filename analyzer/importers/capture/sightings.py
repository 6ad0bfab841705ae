"""Finds which packets of a capture were seen at two places, from a fingerprint of each.

A *view* is what one place saw of one direction: the segments with the same addresses, ports, network and
vantage. Two views that share fingerprints *overlap*. They may be views of one flow.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from analyzer.importers.capture.fields import hashed
from analyzer.importers.capture.records import NEAR, RST, SYN
from analyzer.support.jit import with_room

_MOST_PLACES = 8
"""Sightings of one packet that are all compared with each other."""
_AT_A_TIME = 2**20
"""Fingerprints are sorted about so many at a time, which bounds the memory."""
_SMALLEST_HEADERS = 40


class FlowView(NamedTuple):
    ends: int
    """A hash of its addresses and ports."""
    reverse_ends: int
    """That of the other direction."""
    network: int
    vantage: int
    interface: int
    ttl: int
    # These three are of its first segment.
    ip_id: int
    seq: int
    ack: int
    segments: int
    volume: int
    """Bytes, with the smallest headers."""
    first: int
    """Nanoseconds, as is the next."""
    last: int
    has_timestamps: bool
    has_ip_ids: bool

    @property
    def marks_resends(self) -> bool:
        """Whether a resend has another fingerprint than its first copy."""
        return self.has_timestamps or self.has_ip_ids


_VIEW = np.dtype([(name, "?" if name.startswith("has_") else "i8") for name in FlowView._fields])


class ViewOverlap(NamedTuple):
    first: int
    second: int
    shared: int
    """How many packets both views saw."""
    lag: float
    """Mean seconds from a packet's sighting in the first view to that in the second."""


class Sightings:
    def __init__(self, batches: Iterable[np.ndarray]) -> None:
        self._view_numbers: dict[int, int] = {}
        self._table = np.zeros(0, _VIEW)
        fingerprints, times, views = [], [], []
        for segments in filter(len, batches):
            fingerprints.append(segments["fingerprint"] * (segments["tcp_flags"] & RST == 0))
            times.append(segments["nanoseconds"].copy())
            views.append(self._add(segments))
        # These four have an entry for each segment, in the order of the file.
        self._fingerprints = _drained(fingerprints)
        self.times = _drained(times)
        self.view = _drained(views)
        self.is_repeat = np.zeros(len(self.view), bool)
        """Whether its own view had seen the segment before, and not just now."""
        self.views = [FlowView(*row) for row in self._table[: len(self._view_numbers)].tolist()]
        self.repeat_delays = np.zeros(len(self.views))
        """For each view, the sum of the seconds by which its repeats came later."""
        self.overlaps = self._overlaps()

    def _add(self, segments: np.ndarray) -> np.ndarray:
        """Count the segments into their views, and return the view of each."""
        source, target = (
            hashed(*(segments[f"{end}_{part}"] for part in ("high", "low", "port")))
            for end in ("source", "target")
        )
        ends = hashed(source, target)
        keys = hashed(ends, segments["network"], segments["vantage"])
        keys, first_segments, key_index = np.unique(keys, return_index=True, return_inverse=True)
        known = self._view_numbers
        old_count = len(known)
        numbers = np.array([known.setdefault(key, len(known)) for key in keys.tolist()], np.int32)
        table = self._table = with_room(self._table, len(known))

        new = numbers[numbers >= old_count]
        first = first_segments[numbers >= old_count]
        table["ends"][new] = ends[first]
        table["reverse_ends"][new] = hashed(target[first], source[first])
        for name in ("network", "vantage", "interface", "ttl", "ip_id", "seq", "ack"):
            table[name][new] = segments[name][first]
        table["first"][new] = table["last"][new] = segments["nanoseconds"][first]

        view = numbers[key_index]
        table["segments"][numbers] += np.bincount(key_index)
        table["volume"][numbers] += np.bincount(key_index, segments["payload"] + _SMALLEST_HEADERS).astype(
            np.int64
        )
        numbered_syn = (segments["ip_id"] != 0) & (segments["tcp_flags"] & SYN != 0) & (segments["ack"] == 0)
        table["has_ip_ids"][view[numbered_syn | (segments["ip_id"] != table["ip_id"][view])]] = True
        table["has_timestamps"][view[segments["has_timestamps"]]] = True
        np.minimum.at(table["first"], view, segments["nanoseconds"])
        np.maximum.at(table["last"], view, segments["nanoseconds"])
        return np.asarray(view)

    def _overlaps(self) -> list[ViewOverlap]:
        pairs = np.empty(0, np.int64)
        shared: np.ndarray = np.empty(0)
        lag_sums: np.ndarray = np.empty(0)
        for more_pairs, lags in self._matches():
            pairs, index = np.unique(np.r_[pairs, more_pairs], return_inverse=True)
            shared = np.bincount(index, np.r_[shared, np.ones(len(lags))])
            lag_sums = np.bincount(index, np.r_[lag_sums, lags])
        return [
            ViewOverlap(pair >> 32, pair & 0xFFFFFFFF, int(count), lag_sum / count)
            for pair, count, lag_sum in zip(pairs.tolist(), shared.tolist(), lag_sums.tolist(), strict=True)
        ]

    def _matches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, for packets that two views saw, both views' numbers in one integer, and the lag."""
        parts = 1 << min((len(self._fingerprints) // _AT_A_TIME).bit_length(), 8)
        part = self._fingerprints.astype(np.uint8) & np.uint8(parts - 1)
        for number in range(parts):
            order = np.flatnonzero(part == number)
            order = order[np.argsort(self._fingerprints[order])]
            prints = self._fingerprints[order]
            same = (prints[1:] == prints[:-1]) & (prints[1:] != 0)
            order = order[(np.r_[same, False] | np.r_[False, same])[: len(order)]]
            order = order[np.lexsort((self.times[order], self.view[order], self._fingerprints[order]))]
            order = self._without_repeats(order)
            prints = self._fingerprints[order]
            view = self.view[order].astype(np.int64)
            times = self.times[order]
            for step in range(1, _MOST_PLACES):
                if len(first := np.flatnonzero(prints[step:] == prints[:-step])):
                    yield view[first] << 32 | view[first + step], (times[first + step] - times[first]) / 1e9

    def _without_repeats(self, order: np.ndarray) -> np.ndarray:
        """Return the sorted segments without those that their own view had seen before, which are noted."""
        prints = self._fingerprints[order]
        view = self.view[order]
        delay = np.diff(self.times[order]) / 1e9
        repeated = np.flatnonzero((prints[1:] == prints[:-1]) & (view[1:] == view[:-1]))
        late = repeated[delay[repeated] > NEAR]
        self.is_repeat[order[late + 1]] = True
        np.add.at(self.repeat_delays, view[late], delay[late])
        return np.delete(order, repeated + 1)


def _drained(parts: list[np.ndarray]) -> np.ndarray:
    """Return the parts as one array, and empty the list to free their memory."""
    whole = np.concatenate(parts) if parts else np.empty(0, np.int32)
    parts.clear()
    return whole
