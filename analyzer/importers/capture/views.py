"""Keeps one view of each connection that a capture saw at several places.

Views differ in their addresses across NAT, in their clocks between hosts, and in what was lost between them.
The one that is kept is the nearest to the end that sends more, with the ACKs as that same place saw them.
Copies that have the same addresses and follow at once are left to the tracker. Views of one flow are *twins*.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from statistics import median
from typing import NamedTuple

import numpy as np

from analyzer.importers.capture.fields import taken
from analyzer.importers.capture.records import DIRECTED, NEAR, NONE, OUTGOING, PASSING
from analyzer.importers.capture.sightings import FlowView, Sightings, ViewOverlap
from analyzer.support.units import plural, show_duration

_ENOUGH_SHARED = 16
_ENOUGH_SHARE = 1 / 4
"""Two views may be twins if they share so many packets, or this share of those of the shorter."""
_DOUBLED_SHARE = 1 / 5
_FEWEST_DOUBLED = 3
"""A view holds two if it repeats that share of its segments, and its connection repeats so many."""
_FULL_ENOUGH = 1 / 2
_FULL_ENOUGH_OF_ACKS = 1 / 4
"""A view is kept only if it has this share of the bytes of its fullest twin."""
_MOST_PARTNERS = 32
"""Views of the other direction that are compared. It keeps the work linear, whatever the file holds."""
_RANDOM_SEQ = 2**24
"""Sequence numbers that start above it were drawn at random, so no other connection has them."""
_LONGEST_QUEUE = 1.0
"""Seconds that a packet may take between two places of capture."""
_LATEST_NANOSECOND = 2.0**62
_HARMLESS_LAG = 0.01
"""Views that are mixed do not hide what a timer did, if they lie no further apart."""


class _ReverseOverlap(NamedTuple):
    """What the two views of the other direction show."""

    hops: int
    shared: int


class Views:
    """It is true if any segment is to be left out."""

    def __init__(self, batches: Iterable[np.ndarray]) -> None:
        sightings = Sightings(batches)
        self._views = sightings.views
        self._by_ends: dict[int, list[int]] = defaultdict(list)
        for number, view in enumerate(self._views):
            self._by_ends[view.ends].append(number)
        self._twins = self._find_twins(sightings.overlaps)
        self._kept: dict[int, int] = {}
        """By its ends, a view that was preferred to its twins."""
        self._replaced = np.zeros(len(self._views), bool)
        self._translated: set[frozenset[int]] = set()
        """The connections that were seen on both sides of NAT."""
        self._clock_skews: list[float] = []
        self._choose()

        repeats = np.bincount(sightings.view[sightings.is_repeat], minlength=len(self._views))
        doubled = self._doubled(repeats, sightings.repeat_delays)
        self._doubled_lags = (sightings.repeat_delays[doubled] / repeats[doubled]).tolist()
        replaced = self._replaced[sightings.view]
        self._dropped = replaced | (sightings.is_repeat & doubled[sightings.view])
        self._outside_kept = self._count_outside_kept(sightings, replaced)
        self.copies = 0
        """The segments with payload that `without_copies` has left out."""

    def __bool__(self) -> bool:
        return bool(self._dropped.any())

    @property
    def mixed(self) -> bool:
        """Whether what is kept still has two clocks, too far apart to time anything."""
        return bool(self._doubled_lags) and median(self._doubled_lags) > _HARMLESS_LAG

    def without_copies(self, batches: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield the same batches again, without the other views."""
        done = 0
        for segments in batches:
            dropped = np.zeros(len(segments), bool)
            known = self._dropped[done : done + len(segments)]  # The file may have grown.
            dropped[: len(known)] = known
            done += len(segments)
            self.copies += int(np.count_nonzero(segments["payload"][dropped]))
            yield taken(segments, ~dropped)

    def _find_twins(self, overlaps: list[ViewOverlap]) -> dict[int, dict[int, float]]:
        """Return the lag from each view to each of its twins."""
        candidates = []
        by_ends: dict[tuple[int, int], list[_ReverseOverlap]] = defaultdict(list)
        for overlap in overlaps:
            first, second = self._views[overlap.first], self._views[overlap.second]
            if overlap.shared >= min(_ENOUGH_SHARED, _ENOUGH_SHARE * min(first.segments, second.segments)):
                candidates.append((first, second, overlap))
                by_ends[first.ends, second.ends].append(
                    _ReverseOverlap(first.ttl - second.ttl, overlap.shared)
                )
                if first.ends != second.ends:
                    by_ends[second.ends, first.ends].append(
                        _ReverseOverlap(second.ttl - first.ttl, overlap.shared)
                    )
        twins: dict[int, dict[int, float]] = defaultdict(dict)
        for first, second, overlap in candidates:
            one_way = first.reverse_ends not in self._by_ends or second.reverse_ends not in self._by_ends
            reverse = by_ends.get((first.reverse_ends, second.reverse_ends), [])[:_MOST_PARTNERS]
            if _are_twins(first, second, overlap, reverse, one_way):
                twins[overlap.first][overlap.second] = overlap.lag
                twins[overlap.second][overlap.first] = -overlap.lag
        return twins

    def _choose(self) -> None:
        """Keep one of each set of twins, starting with those of most bytes."""
        views = self._views
        settled: set[int] = set()
        for number in sorted(self._twins, key=lambda number: -views[number].volume):
            if number in settled:
                continue
            lags = {number: 0.0} | {
                twin: lag for twin, lag in self._twins[number].items() if twin not in settled
            }
            facing_kept = [twin for twin in lags if views[twin].reverse_ends in self._kept]
            best = (
                self._at_kept_place(facing_kept, lags) if facing_kept else self._nearest_sender(number, lags)
            )
            self._kept.setdefault(views[best].ends, best)
            settled.add(best)
            for twin, lag in self._twins[best].items():
                translated = views[twin].ends != views[best].ends
                if twin not in settled and (translated or abs(lag) > NEAR):
                    self._replaced[twin] = True
                    if translated:
                        self._translated.add(frozenset((views[best].ends, views[best].reverse_ends)))
                settled.add(twin)

    def _nearest_sender(self, fullest: int, lags: dict[int, float]) -> int:
        """Return the view nearest the sender, of those that saw enough. `lags` count from the fullest."""
        views = self._views
        reverse_lags = self._twins.get(self._partner(fullest), {})

        def merit(number: int) -> tuple[bool, int, float]:
            # A place that is nearer the sender sees a longer round trip, whatever its clock says.
            extra_rtt = reverse_lags.get(self._partner(number), 0.0) - lags[number]
            return views[number].reverse_ends in self._by_ends, views[number].ttl, extra_rtt

        for number, lag in lags.items():
            # On one clock, the two directions pass two places in opposite orders.
            reverse_lag = reverse_lags.get(self._partner(number), 0.0)
            if lag * reverse_lag > 0 and min(abs(lag), abs(reverse_lag)) > NEAR:
                self._clock_skews.append(abs(lag + reverse_lag) / 2)
        least_volume = _FULL_ENOUGH * views[fullest].volume
        return max((number for number in lags if views[number].volume >= least_volume), key=merit)

    def _at_kept_place(self, candidates: list[int], lags: dict[int, float]) -> int:
        """Return the view from the place that was chosen for the other direction."""
        views = self._views
        lowest_ttl = min(views[number].ttl for number in lags)
        least_volume = _FULL_ENOUGH_OF_ACKS * max(views[number].volume for number in lags)

        def merit(number: int) -> tuple[bool, tuple[bool, int, bool], float]:
            likeness = self._likeness(self._kept[views[number].reverse_ends], number, lowest_ttl)
            return views[number].volume >= least_volume, likeness, lags[number]

        return max(candidates, key=merit)

    def _partner(self, number: int) -> int:
        """Return the likeliest view of the other direction at the same place, or `NONE`."""
        candidates = self._by_ends.get(self._views[number].reverse_ends, [])[:_MOST_PARTNERS]
        lowest_ttl = min((self._views[candidate].ttl for candidate in candidates), default=0)
        return max(
            candidates, key=lambda candidate: self._likeness(number, candidate, lowest_ttl), default=NONE
        )

    def _likeness(self, number: int, reverse_number: int, lowest_reverse_ttl: int) -> tuple[bool, int, bool]:
        """Return a key that is greater the more alike the places of two opposite views are.

        A hop further from one sender is a hop nearer the other.
        """
        view, reverse = self._views[number], self._views[reverse_number]
        hops = max(self._views[twin].ttl for twin in (number, *self._twins.get(number, ()))) - view.ttl
        hops_amiss = abs(reverse.ttl - lowest_reverse_ttl - hops)
        return view.interface == reverse.interface, -hops_amiss, _same_place(view, reverse)

    def _doubled(self, repeats: np.ndarray, delays: np.ndarray) -> np.ndarray:
        """Return which views hold two that nothing tells apart, as hosts on one link give when merged."""
        views = self._views
        suspects = [
            number
            for number in np.flatnonzero((repeats > 0) & ~self._replaced).tolist()
            if repeats[number] / views[number].segments >= _DOUBLED_SHARE
            and _repeats_are_copies(views[number], delays[number] / repeats[number])
        ]
        by_ends = Counter[int]()
        for number in suspects:
            by_ends[views[number].ends] += repeats[number]
        doubled = np.zeros(len(views), bool)
        for number in suspects:
            view = views[number]
            both_ways = by_ends[view.reverse_ends] or view.reverse_ends not in self._by_ends
            doubled[number] = both_ways and by_ends[view.ends] + by_ends[view.reverse_ends] >= _FEWEST_DOUBLED
        return doubled

    def _count_outside_kept(self, sightings: Sightings, replaced: np.ndarray) -> int:
        """Return how many segments of other views are from times at which the kept one was not recorded."""
        spans = np.zeros((2, len(self._views)), np.int64)
        for number in np.flatnonzero(self._replaced).tolist():
            recorded = [
                time - lag * 1e9
                for twin, lag in self._twins[number].items()
                if not self._replaced[twin]
                for time in (self._views[twin].first, self._views[twin].last)
            ]
            span = min(recorded) - _LONGEST_QUEUE * 1e9, max(recorded) + _LONGEST_QUEUE * 1e9
            spans[:, number] = np.clip(span, -_LATEST_NANOSECOND, _LATEST_NANOSECOND)
        outside = sightings.times < spans[0][sightings.view]
        outside |= sightings.times > spans[1][sightings.view]
        return int(np.count_nonzero(outside & replaced))

    def warnings(self) -> Iterator[str]:
        if self._translated:
            yield (
                f"The capture saw {plural(len(self._translated), 'connection')} both before and after NAT. "
                "Each is counted once, with the addresses nearest the end that sends more."
            )
        if self._clock_skews:
            skew = show_duration(median(self._clock_skews))
            yield (
                f"The capture holds two views whose clocks are about {skew} apart. Each connection is timed "
                "by one clock, but the duration and the rates of several may be off by that much."
            )
        if self._doubled_lags:
            lag = show_duration(median(self._doubled_lags))
            yield (
                f"The capture holds two views about {lag} apart, and nothing shows which packet is of which. "
                "The later sighting is left out, so round trips and timers may be off by that much. Analyse "
                "the sender's capture alone, or use mergecap -I none."
            )
        if self._outside_kept:
            yield (
                f"Another view of the same connections has {plural(self._outside_kept, 'frame')} from before "
                "or after the view that was kept. They are left out."
            )


def _are_twins(
    first: FlowView, second: FlowView, overlap: ViewOverlap, reverse: list[_ReverseOverlap], one_way: bool
) -> bool:
    """`reverse` has the overlaps of the other direction, which the capture lacks if it is `one_way`."""
    if first.ends == second.ends:
        if first.marks_resends and second.marks_resends:
            return True
        # What they share may be resends that took another path. Those repeat in one direction alone.
        if one_way:
            return overlap.shared >= _ENOUGH_SHARED and 2 * overlap.shared > max(
                first.segments, second.segments
            )
        return overlap.shared > 1 and any(other.shared > 1 for other in reverse)
    # Simulators and load generators give many connections the same numbers. NAT has to show as well.
    if first.vantage == second.vantage or min(first.seq, second.seq) <= 1:
        return False
    hops = first.ttl - second.ttl
    if hops and (one_way or any(hops * other.hops < 0 for other in reverse)):
        return True
    return max(first.seq, first.ack) >= _RANDOM_SEQ and abs(overlap.lag) <= _LONGEST_QUEUE


def _repeats_are_copies(view: FlowView, lag: float) -> bool:
    """Return whether packets that come again are copies. A small device may repeat a whole connection."""
    interleaved = 2 * lag * 1e9 < view.last - view.first
    return view.has_timestamps or (
        view.has_ip_ids and (interleaved or max(view.seq, view.ack) >= _RANDOM_SEQ)
    )


def _same_place(view: FlowView, reverse: FlowView) -> bool:
    """Return whether the vantages differ only in direction: where one goes out, the other comes in."""
    difference = (view.vantage ^ reverse.vantage ^ (view.ttl ^ reverse.ttl) << 24) & ~PASSING
    return difference == (OUTGOING if view.vantage & DIRECTED else 0) and view.network == reverse.network
