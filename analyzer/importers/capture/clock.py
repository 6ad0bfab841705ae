"""Puts segments in time order.

Time steps back for two reasons that need opposite cures. Frames that were written out of order are sorted.
A clock that was set back is undone, since sorting would shuffle the frames on either side of the step.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from analyzer.importers.capture.fields import copied, joined, taken
from analyzer.importers.capture.frames import MOST_INTERFACES
from analyzer.importers.capture.records import Record, record_type
from analyzer.support.jit import borrowing_kernel
from analyzer.support.units import plural, show_duration

WINDOW = 2**15
"""Segments are sorted across at least this many."""
_JITTER = 0.02
"""A smaller step back is always disorder."""
_STEP = 1.0
"""A larger one is the clock's, unless the flow's own order shows that it is disorder."""
_LOOK_BACK = 256
_LONG_GAP = 86_400.0

_STATE = record_type(shift="f8", latest="f8", steps="i8", strays="i8", disordered="i8")


class Clock:
    def __init__(self) -> None:
        self.origin: int | None = None
        """Nanoseconds since 1970 at time 0."""
        self.now = -np.inf
        """The time of the last segment handed out."""
        self._state = np.zeros(1, _STATE)
        self._state["latest"] = -np.inf
        self._previous = np.full(MOST_INTERFACES, -np.inf)
        self._late = 0
        self._longest_gap = 0.0

    def in_order(self, batches: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        held = None
        for segments in _at_least(batches, WINDOW):
            if self.origin is None:  # The middle of three, in case one is wild.
                first = np.sort(segments["nanoseconds"][:3])
                self.origin = int(first[(len(first) - 1) // 2])
            if not _set_times(segments, self.origin, self._previous, self._state):
                count = 0 if held is None else len(held)
                both = joined([segments] if held is None else [held, segments])
                both = taken(both, np.argsort(both["time"], kind="stable"))
                held, segments = (both[:count] if count else None), both[count:]
            if held is not None:
                yield self._release(held)
            held = segments
        if held is not None:
            yield self._release(held)

    def _release(self, segments: np.ndarray) -> np.ndarray:
        times = segments["time"]
        if times[0] < self.now:
            self._late += int(np.count_nonzero(times < self.now))
            np.maximum(times, self.now, out=times)
        before = self.now if np.isfinite(self.now) else times[0]
        if times[-1] - before > _LONG_GAP:
            self._longest_gap = max(self._longest_gap, float(np.diff(times, prepend=before).max()))
        self.now = float(times[-1])
        return segments

    def warnings(self) -> Iterator[str]:
        state = self._state[0]
        if state.steps:
            yield (
                f"The capture's clock steps back {plural(state.steps, 'time')}, by "
                f"{show_duration(state.shift)} in all. Later frames were moved forward to close the step. "
                "If the file is several captures joined end to end, sort it with reordercap."
            )
        if state.strays:
            yield f"{plural(state.strays, 'frame')} with a wild timestamp took the time of the frame before."
        if state.disordered:
            yield f"{plural(state.disordered, 'frame')} out of time order had to be sorted."
        if self._late:
            yield (
                f"{plural(self._late, 'frame')} lay too far out of order to sort, so round trips and timers "
                "near them are wrong. Sort the file with reordercap."
            )
        if self._longest_gap > _LONG_GAP:
            yield (
                f"The capture has a gap of {self._longest_gap / 86_400:,.1f} days, which counts in its "
                "duration and rates. Pick one side of it with --from or --to."
            )


def _at_least(batches: Iterable[np.ndarray], size: int) -> Iterator[np.ndarray]:
    waiting, count = [], 0
    for batch in batches:
        if len(batch):
            # A copy frees the rest of a buffer that held few segments.
            waiting.append(batch if len(batch) >= size else copied(batch))
            count += len(batch)
        if count >= size:
            yield joined(waiting)
            waiting, count = [], 0
    if waiting:
        yield joined(waiting)


@borrowing_kernel
def _is_behind(segment: Record, other: Record) -> bool:
    """Whether TCP's own numbers say that `segment` was sent before `other`."""
    if segment.stamp != other.stamp:
        return bool((np.int64(segment.stamp) - np.int64(other.stamp)) & 2**31)
    seq, ack = np.int64(segment.seq) - np.int64(other.seq), np.int64(segment.ack) - np.int64(other.ack)
    return bool((seq | ack) & 2**31)


@borrowing_kernel
def _clock_stepped(segments: np.ndarray, number: int, back: float) -> bool:
    segment = segments[number]
    for earlier in range(number - 1, max(number - _LOOK_BACK, -1), -1):
        other = segments[earlier]
        if (
            other.source_port == segment.source_port
            and other.target_port == segment.target_port
            and other.source_low == segment.source_low
            and other.vantage == segment.vantage
        ):
            if _is_behind(segment, other):
                return False
            return bool(other.time - segment.time > _JITTER) or back > _STEP
    return back > _STEP


@borrowing_kernel
def _set_times(segments: np.ndarray, origin: int, previous: np.ndarray, states: np.ndarray) -> bool:
    """Fill in `time`, and tell whether the segments are in order. `previous` is per interface."""
    state, ordered = states[0], True
    for number in range(len(segments)):
        segment = segments[number]
        before = previous[segment.interface]
        segment.time = (segment.nanoseconds - origin) / 1e9 + state.shift
        if abs(segment.time - before) > _STEP and number + 1 < len(segments):
            after = (segments[number + 1].nanoseconds - origin) / 1e9 + state.shift
            if (
                segments[number + 1].interface == segment.interface
                and -_JITTER <= after - before <= _STEP / 2
            ):
                segment.time = before
                state.strays += 1
        if before - segment.time > _JITTER and _clock_stepped(segments, number, before - segment.time):
            state.shift += before - segment.time
            state.steps += 1
            segment.time = before
        previous[segment.interface] = segment.time
        if segment.time < state.latest:
            state.disordered += 1
            ordered = False
        state.latest = max(state.latest, segment.time)
    return ordered
