"""Keeps one view of each connection that a capture saw at several places.

Views differ in their addresses across NAT, in their clocks between hosts, and in what was lost between them.
The one that is kept is the nearest to the end that sends more, with the ACKs as that same place saw them.
Copies that have the same addresses and follow at once are left to the tracker.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from statistics import median
from typing import NamedTuple

import numpy as np

from analyzer.importers.capture.fields import taken
from analyzer.importers.capture.records import DIRECTED, NEAR, OUTGOING, PASSING
from analyzer.importers.capture.tracks import Pair, Survey, Track
from analyzer.support.units import plural, show_duration

_ENOUGH_SHARED = 16
"""Two tracks are twins if they share so many packets, or a quarter of those of the shorter."""
_FEWEST_DOUBLED = 3
_MOST_PARTNERS = 32
_RANDOM = 2**24
"""Sequence numbers that start above it were drawn at random, so no other connection has them."""
_LONGEST_QUEUE = 1.0
_LATEST = 2.0**62
_HARMLESS = 0.01
"""Views that are mixed do not hide what a timer did, if they lie no further apart."""


class _Echo(NamedTuple):
    """What a pair of tracks says of the pair in the other direction."""

    hops: int
    shared: int


class Views:
    def __init__(self, batches: Iterable[np.ndarray]) -> None:
        survey = Survey(batches)
        self._tracks = survey.tracks
        self._by_ends: dict[int, list[int]] = defaultdict(list)
        for number, track in enumerate(self._tracks):
            self._by_ends[track.ends].append(number)
        self._twins: dict[int, dict[int, float]] = defaultdict(dict)
        """The lag from each track to each of its twins."""
        self._find_twins(survey.pairs)
        self._kept: dict[int, int] = {}
        """By its ends, a track that was preferred to its twins."""
        self._replaced = np.zeros(len(self._tracks), bool)
        self._translated: set[frozenset[int]] = set()
        self._skews: list[float] = []
        self._choose()
        again = np.bincount(survey.track[survey.again], minlength=len(self._tracks))
        doubled = self._doubled(again, survey.delays)
        self._blind = (survey.delays[doubled] / again[doubled]).tolist()
        replaced = self._replaced[survey.track]
        self._dropped = replaced | (survey.again & doubled[survey.track])
        self._elsewhere = self._count_elsewhere(survey, replaced)
        self.copies = 0
        """The segments with payload that `one_of` has left out."""

    def __bool__(self) -> bool:
        return bool(self._dropped.any())

    @property
    def mixed(self) -> bool:
        """Whether what is kept still has two clocks, too far apart to time anything."""
        return bool(self._blind) and median(self._blind) > _HARMLESS

    def one_of(self, batches: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """The same batches again, without the other views."""
        done = 0
        for segments in batches:
            dropped = np.zeros(len(segments), bool)
            known = self._dropped[done : done + len(segments)]  # The file may have grown.
            dropped[: len(known)], done = known, done + len(segments)
            self.copies += int(np.count_nonzero(segments["payload"][dropped]))
            yield taken(segments, ~dropped)

    def _find_twins(self, pairs: list[Pair]) -> None:
        tracks = self._tracks
        pairs = [
            pair
            for pair in pairs
            if pair.shared
            >= min(_ENOUGH_SHARED, tracks[pair.one].segments / 4, tracks[pair.other].segments / 4)
        ]
        echoes: dict[tuple[int, int], list[_Echo]] = defaultdict(list)
        for pair in pairs:
            one, other = tracks[pair.one], tracks[pair.other]
            echoes[one.ends, other.ends].append(_Echo(one.ttl - other.ttl, pair.shared))
            if one.ends != other.ends:
                echoes[other.ends, one.ends].append(_Echo(other.ttl - one.ttl, pair.shared))
        for pair in pairs:
            one, other = tracks[pair.one], tracks[pair.other]
            one_way = one.back not in self._by_ends or other.back not in self._by_ends
            if _are_twins(one, other, pair, echoes.get((one.back, other.back), [])[:_MOST_PARTNERS], one_way):
                self._twins[pair.one][pair.other], self._twins[pair.other][pair.one] = pair.lag, -pair.lag

    def _choose(self) -> None:
        tracks, settled = self._tracks, set[int]()
        for number in sorted(self._twins, key=lambda number: -tracks[number].volume):
            if number in settled:
                continue
            lags = {number: 0.0} | {
                twin: lag for twin, lag in self._twins[number].items() if twin not in settled
            }
            answering = [each for each in lags if tracks[each].back in self._kept]
            best = self._follow(answering, lags) if answering else self._lead(number, lags)
            self._kept.setdefault(tracks[best].ends, best)
            settled.add(best)
            for twin, lag in self._twins[best].items():
                translated = tracks[twin].ends != tracks[best].ends
                if twin not in settled and (translated or abs(lag) > NEAR):
                    self._replaced[twin] = True
                    if translated:
                        self._translated.add(frozenset((tracks[best].ends, tracks[best].back)))
                settled.add(twin)

    def _lead(self, fullest: int, lags: dict[int, float]) -> int:
        """Of the views that saw enough, the nearest to the sender."""
        tracks, home = self._tracks, self._partner(fullest)
        back = self._twins.get(home, {})

        def merit(number: int) -> tuple[bool, int, float]:
            # A place that is nearer the sender sees a longer round trip, whatever its clock says.
            longer = back.get(self._partner(number), 0.0) - lags[number]
            return tracks[number].back in self._by_ends, tracks[number].ttl, longer

        best = max((each for each in lags if 2 * tracks[each].volume >= tracks[fullest].volume), key=merit)
        for number, forth in lags.items():
            # On one clock, the two directions pass two places in opposite orders.
            lag = back.get(self._partner(number), 0.0)
            if forth * lag > 0 and min(abs(forth), abs(lag)) > NEAR:
                self._skews.append(abs(forth + lag) / 2)
        return best

    def _follow(self, answering: list[int], lags: dict[int, float]) -> int:
        """The view from the place that was chosen for the other direction."""
        tracks = self._tracks
        lowest, fullest = min(tracks[each].ttl for each in lags), max(tracks[each].volume for each in lags)

        def merit(number: int) -> tuple[bool, tuple[bool, int, bool], float]:
            likeness = self._likeness(self._kept[tracks[number].back], number, lowest)
            return 4 * tracks[number].volume >= fullest, likeness, lags[number]

        return max(answering, key=merit)

    def _partner(self, number: int) -> int:
        """The likeliest track of the other direction at the same place, or -1."""
        track, tracks = self._tracks[number], self._tracks
        back = self._by_ends.get(track.back, [])[:_MOST_PARTNERS]
        lowest = min((tracks[each].ttl for each in back), default=0)
        return max(back, key=lambda each: self._likeness(number, each, lowest), default=-1)

    def _likeness(self, forth: int, back: int, lowest: int) -> tuple[bool, int, bool]:
        """Of their places. A hop from one sender is a hop nearer the other, whose `lowest` TTL is given."""
        one, other = self._tracks[forth], self._tracks[back]
        hops = max(self._tracks[each].ttl for each in (forth, *self._twins.get(forth, ()))) - one.ttl
        return one.interface == other.interface, -abs(other.ttl - lowest - hops), _same_place(one, other)

    def _doubled(self, again: np.ndarray, delays: np.ndarray) -> np.ndarray:
        """The tracks that hold two views which nothing tells apart, as hosts on one link give when merged."""
        tracks = self._tracks
        often = [
            number
            for number in np.flatnonzero((again > 0) & ~self._replaced).tolist()
            if 5 * again[number] >= tracks[number].segments
            and _is_copied(tracks[number], delays[number] / again[number])
        ]
        repeats = Counter[int]()
        for number in often:
            repeats[tracks[number].ends] += again[number]
        doubled = np.zeros(len(tracks), bool)
        for number in often:
            ends, back = tracks[number].ends, tracks[number].back
            both_ways = repeats[back] or back not in self._by_ends
            doubled[number] = both_ways and repeats[ends] + repeats[back] >= _FEWEST_DOUBLED
        return doubled

    def _count_elsewhere(self, survey: Survey, replaced: np.ndarray) -> int:
        """The segments of other views from times at which the kept one was not being recorded."""
        spans = np.zeros((2, len(self._tracks)), np.int64)
        for number in np.flatnonzero(self._replaced).tolist():
            watched = [
                time - lag * 1e9
                for twin, lag in self._twins[number].items()
                if not self._replaced[twin]
                for time in (self._tracks[twin].first, self._tracks[twin].last)
            ]
            span = min(watched) - _LONGEST_QUEUE * 1e9, max(watched) + _LONGEST_QUEUE * 1e9
            spans[:, number] = np.clip(span, -_LATEST, _LATEST)
        outside = survey.times < spans[0][survey.track]
        outside |= survey.times > spans[1][survey.track]
        return int(np.count_nonzero(outside & replaced))

    def warnings(self) -> Iterator[str]:
        if self._translated:
            yield (
                f"The capture saw {plural(len(self._translated), 'connection')} both before and after NAT. "
                "Each is counted once, with the addresses nearest the end that sends more."
            )
        if self._skews:
            yield (
                f"The capture holds two views whose clocks are about {show_duration(median(self._skews))} "
                "apart. Each connection is timed by one clock, but the duration and the rates of several may "
                "be off by that much."
            )
        if self._blind:
            yield (
                f"The capture holds two views about {show_duration(median(self._blind))} apart, and nothing "
                "shows which packet is of which. The later sighting is left out, so round trips and timers "
                "may be off by that much. Analyse the sender's capture alone, or use mergecap -I none."
            )
        if self._elsewhere:
            yield (
                f"Another view of the same connections has {plural(self._elsewhere, 'frame')} from before or "
                "after the view that was kept. They are left out."
            )


def _are_twins(one: Track, other: Track, pair: Pair, back: list[_Echo], one_way: bool) -> bool:
    if one.ends == other.ends:
        if (one.stamped or one.numbered) and (other.stamped or other.numbered):
            return True
        # What they share may be resends that took another path. Those repeat in one direction alone.
        if one_way:
            return pair.shared >= _ENOUGH_SHARED and 2 * pair.shared > max(one.segments, other.segments)
        return pair.shared > 1 and any(each.shared > 1 for each in back)
    # Simulators and load generators give many connections the same numbers. NAT has to show as well.
    if one.vantage == other.vantage or min(one.seq, other.seq) <= 1:
        return False
    hops = one.ttl - other.ttl
    if hops and (one_way or any(hops * each.hops < 0 for each in back)):
        return True
    return max(one.seq, one.ack) >= _RANDOM and abs(pair.lag) <= _LONGEST_QUEUE


def _is_copied(track: Track, lag: float) -> bool:
    """Whether packets that come again are copies. A small device may repeat a whole connection."""
    overlaps = 2e9 * lag < track.last - track.first
    return track.stamped or (track.numbered and (overlaps or max(track.seq, track.ack) >= _RANDOM))


def _same_place(forth: Track, back: Track) -> bool:
    """Where one direction goes out, the other comes in."""
    difference = (forth.vantage ^ back.vantage ^ (forth.ttl ^ back.ttl) << 24) & ~PASSING
    return difference == (OUTGOING if forth.vantage & DIRECTED else 0) and forth.network == back.network
