"""Puts segments in time order.

Time steps back for two reasons that need opposite cures. Frames that were written out of order are sorted.
A clock that was set back is undone, since sorting would shuffle the frames on either side of the step.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from analyzer.importers.capture.fields import copied, joined, taken
from analyzer.importers.capture.frames import MOST_INTERFACES
from analyzer.importers.capture.records import Record
from analyzer.importers.capture.tracker.sequence import difference
from analyzer.support.jit import borrowing_kernel, record_type
from analyzer.support.units import plural, show_duration

WINDOW = 2**15
"""Segments are sorted across at least this many."""
_JITTER = 0.02
"""A smaller step back is always disorder."""
_CLOCK_STEP = 1.0
"""A larger one is the clock's, unless the flow's own order shows that it is disorder."""
_LOOK_BACK = 256
"""Segments that are searched for an earlier one of the same flow."""
_DAY = 86_400.0
"""A longer gap is likelier to be a wrong date than a pause, and is warned of."""

_STATE = record_type(
    shift="f8",  # Seconds added to all times, to close the steps so far.
    latest="f8",
    steps="i8",
    wild="i8",  # Single timestamps far from both their neighbours.
    disordered="i8",
)


class CaptureClock:
    def __init__(self) -> None:
        self.origin: int | None = None
        """Nanoseconds since 1970 at time 0."""
        self.now = -np.inf
        """The time of the last segment handed out."""
        self._state = np.zeros(1, _STATE)
        self._state["latest"] = -np.inf
        self._previous = np.full(MOST_INTERFACES, -np.inf)
        self._unsortable = 0
        self._longest_gap = 0.0

    def in_order(self, batches: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield the segments with `time` set. One batch is held back, to be sorted with the next."""
        held_back = None
        for segments in _in_batches_of(batches, WINDOW):
            if self.origin is None:  # The middle of three, in case one is wild.
                first = np.sort(segments["nanoseconds"][:3])
                self.origin = int(first[(len(first) - 1) // 2])
            if not _set_times(segments, self.origin, self._previous, self._state):
                count = 0 if held_back is None else len(held_back)
                both = joined([segments] if held_back is None else [held_back, segments])
                both = taken(both, np.argsort(both["time"], kind="stable"))
                held_back = both[:count] if count else None
                segments = both[count:]
            if held_back is not None:
                yield self._release(held_back)
            held_back = segments
        if held_back is not None:
            yield self._release(held_back)

    def _release(self, segments: np.ndarray) -> np.ndarray:
        times = segments["time"]
        if times[0] < self.now:
            self._unsortable += int(np.count_nonzero(times < self.now))
            np.maximum(times, self.now, out=times)
        before = self.now if np.isfinite(self.now) else times[0]
        if times[-1] - before > _DAY:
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
        if state.wild:
            yield f"{plural(state.wild, 'frame')} with a wild timestamp took the time of the frame before."
        if state.disordered:
            yield f"{plural(state.disordered, 'frame')} out of time order had to be sorted."
        if self._unsortable:
            yield (
                f"{plural(self._unsortable, 'frame')} lay too far out of order to sort, so round trips "
                "and timers near them are wrong. Sort the file with reordercap."
            )
        if self._longest_gap > _DAY:
            yield (
                f"The capture has a gap of {self._longest_gap / _DAY:,.1f} days, which counts in its "
                "duration and rates. Pick one side of it with --from or --to."
            )


def _in_batches_of(batches: Iterable[np.ndarray], size: int) -> Iterator[np.ndarray]:
    """Yield the segments in batches of at least this size, but for the last."""
    waiting = []
    count = 0
    for batch in batches:
        if len(batch):
            # A copy frees the rest of a buffer that held few segments.
            waiting.append(batch if len(batch) >= size else copied(batch))
            count += len(batch)
        if count >= size:
            yield joined(waiting)
            waiting = []
            count = 0
    if waiting:
        yield joined(waiting)


@borrowing_kernel
def _is_behind(segment: Record, other: Record) -> bool:
    """Return whether TCP's own numbers say that `segment` was sent before `other`."""
    if segment.tsval != other.tsval:
        return difference(segment.tsval, other.tsval) < 0
    return difference(segment.seq, other.seq) < 0 or difference(segment.ack, other.ack) < 0


@borrowing_kernel
def _clock_stepped(segments: np.ndarray, number: int, step_back: float) -> bool:
    """Return whether a step back in time at this segment is the clock's, and not disorder."""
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
            return bool(other.time - segment.time > _JITTER) or step_back > _CLOCK_STEP
    return step_back > _CLOCK_STEP


@borrowing_kernel
def _set_times(segments: np.ndarray, origin: int, previous: np.ndarray, states: np.ndarray) -> bool:
    """Fill in `time`, and return whether the segments are in order. `previous` is each interface's last."""
    state = states[0]
    ordered = True
    for number in range(len(segments)):
        segment = segments[number]
        before = previous[segment.interface]
        segment.time = (segment.nanoseconds - origin) / 1e9 + state.shift
        if abs(segment.time - before) > _CLOCK_STEP and number + 1 < len(segments):
            following = segments[number + 1]
            after = (following.nanoseconds - origin) / 1e9 + state.shift
            neighbours_agree = -_JITTER <= after - before <= _CLOCK_STEP / 2
            if following.interface == segment.interface and neighbours_agree:
                segment.time = before
                state.wild += 1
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
