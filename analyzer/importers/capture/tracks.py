"""Finds which packets of a capture were seen at two places, from a fingerprint of each.

A *track* is what one place saw of one direction: the segments with the same addresses, ports, network and
vantage. Two tracks that share fingerprints are a *pair*. They may be two views of one flow.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from analyzer.importers.capture.fields import mixed
from analyzer.importers.capture.records import NEAR, RST, SYN
from analyzer.support.jit import with_room

_MOST_PLACES = 8
"""Sightings of one packet that are all compared with each other."""
_AT_A_TIME = 2**20
_TRACK = np.dtype(
    [
        *(
            (name, "i8")
            for name in ("ends", "back", "network", "vantage", "interface", "ttl", "ip_id", "seq")
        ),
        *((name, "i8") for name in ("ack", "segments", "volume", "first", "last")),
        ("stamped", "?"),
        ("numbered", "?"),
    ]
)
_HEADERS = 40


class Track(NamedTuple):
    ends: int
    """A hash of its addresses and ports,"""
    back: int
    """and that of the other direction."""
    network: int
    vantage: int
    interface: int
    ttl: int
    ip_id: int
    """Of its first segment, as are the next two."""
    seq: int
    ack: int
    segments: int
    volume: int
    """Bytes, with the least headers."""
    first: int
    last: int
    stamped: bool
    numbered: bool
    """With timestamps or IP IDs, a resend has another fingerprint than its first copy."""


class Pair(NamedTuple):
    one: int
    other: int
    shared: int
    lag: float
    """Mean seconds from a packet's sighting on `one` to that on `other`."""


class Survey:
    def __init__(self, batches: Iterable[np.ndarray]) -> None:
        self._numbers: dict[int, int] = {}
        self._table = np.zeros(0, _TRACK)
        marks, times, tracks = [], [], []
        for segments in filter(len, batches):
            marks.append(segments["fingerprint"] * (segments["control"] & RST == 0))
            times.append(segments["nanoseconds"].copy())
            tracks.append(self._add(segments))
        self._marks, self.times, self.track = _gathered(marks), _gathered(times), _gathered(tracks)
        """For each segment, in the order of the file."""
        self.tracks = [Track(*row) for row in self._table[: len(self._numbers)].tolist()]
        self.again = np.zeros(len(self.track), bool)
        """Whether its own track had seen the segment before, and not just now."""
        self.delays = np.zeros(len(self.tracks))
        """For each track, the sum of the seconds by which those came later."""
        self.pairs = self._pairs()

    def _add(self, segments: np.ndarray) -> np.ndarray:
        source, target = (
            mixed(*(segments[f"{end}_{part}"] for part in ("high", "low", "port")))
            for end in ("source", "target")
        )
        ends = mixed(source, target)
        keys = mixed(ends, segments["network"], segments["vantage"])
        keys, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
        known = len(self._numbers)
        numbers = np.array([self._numbers.setdefault(key, len(self._numbers)) for key in keys.tolist()], "i4")
        table = self._table = with_room(self._table, len(self._numbers))
        new, firsts = numbers[numbers >= known], firsts[numbers >= known]
        table["ends"][new], table["back"][new] = ends[firsts], mixed(target[firsts], source[firsts])
        for name in ("network", "vantage", "interface", "ttl", "ip_id", "seq", "ack"):
            table[name][new] = segments[name][firsts]
        table["first"][new] = table["last"][new] = segments["nanoseconds"][firsts]
        track = numbers[which]
        table["segments"][numbers] += np.bincount(which)
        table["volume"][numbers] += np.bincount(which, segments["payload"] + _HEADERS).astype(np.int64)
        varies = segments["ip_id"] != table["ip_id"][track]
        varies |= (segments["ip_id"] != 0) & (segments["control"] & SYN != 0) & (segments["ack"] == 0)
        table["numbered"][track[varies]] = table["stamped"][track[segments["stamped"]]] = True
        np.minimum.at(table["first"], track, segments["nanoseconds"])
        np.maximum.at(table["last"], track, segments["nanoseconds"])
        return np.asarray(track)

    def _pairs(self) -> list[Pair]:
        totals: tuple[np.ndarray, ...] = np.empty(0, np.int64), np.empty(0), np.empty(0)
        for keys, lags in self._matches():
            keys, which = np.unique(np.r_[totals[0], keys], return_inverse=True)
            shared = np.bincount(which, np.r_[totals[1], np.ones(len(lags))])
            totals = keys, shared, np.bincount(which, np.r_[totals[2], lags])
        return [
            Pair(key >> 32, key & 0xFFFFFFFF, int(shared), lags / shared)
            for key, shared, lags in zip(*(each.tolist() for each in totals), strict=True)
        ]

    def _matches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The two tracks and the lag of each packet that both saw. A part at a time bounds the memory."""
        parts = 1 << min((len(self._marks) // _AT_A_TIME).bit_length(), 8)
        part = self._marks.astype(np.uint8) & np.uint8(parts - 1)
        for number in range(parts):
            order = np.flatnonzero(part == number)
            order = order[np.argsort(self._marks[order])]
            marks = self._marks[order]
            same = (marks[1:] == marks[:-1]) & (marks[1:] != 0)
            order = order[(np.r_[same, False] | np.r_[False, same])[: len(order)]]
            order = order[np.lexsort((self.times[order], self.track[order], self._marks[order]))]
            order = self._without_repeats(order)
            marks, track, times = self._marks[order], self.track[order].astype(np.int64), self.times[order]
            for step in range(1, _MOST_PLACES):
                if len(one := np.flatnonzero(marks[step:] == marks[:-step])):
                    yield track[one] << 32 | track[one + step], (times[one + step] - times[one]) / 1e9

    def _without_repeats(self, order: np.ndarray) -> np.ndarray:
        marks, track, delay = self._marks[order], self.track[order], np.diff(self.times[order]) / 1e9
        repeats = np.flatnonzero((marks[1:] == marks[:-1]) & (track[1:] == track[:-1]))
        late = repeats[delay[repeats] > NEAR]
        self.again[order[late + 1]] = True
        np.add.at(self.delays, track[late], delay[late])
        return np.delete(order, repeats + 1)


def _gathered(parts: list[np.ndarray]) -> np.ndarray:
    whole = np.concatenate(parts) if parts else np.empty(0, np.int32)
    parts.clear()
    return whole
