"""Picks the stretches of a long log that are fitted and replayed, and weights them to stand for all of it."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.incidents import IncidentBins
from analyzer.requests.calls.log import Log
from analyzer.requests.calls.timeline import Timeline

WHOLE_ATTEMPTS = 60_000
"""Of the whole traffic. A log of no more is one part."""
_INCIDENT_ATTEMPTS, _ONE_INCIDENT, _CALM_ATTEMPTS = 90_000, 60_000, 30_000
_LEAD_IN, _WARM_UP = 60.0, 30.0
"""Seconds: of calm before an incident, and that are replayed before any part's requests count."""
_TAIL, _TAIL_TIMES = 300.0, 4.0
"""The calm after an incident lasts so many seconds, or so many times as long as the incident."""
_MINOR, _MOST_MAJOR = 0.05, 64
"""An incident is minor if it cost under this share of the costliest, or if so many others cost more."""
_CALM_PARTS, _ROUGH_PARTS = 8, 3
"""The latter are for calm stretches that hold a brief spell of trouble."""


class Part(NamedTuple):
    log: Log
    """Whole requests. Its times count from `start`, as do the two below."""
    start: float
    """In the trace's time."""
    counted_from: float
    counted_until: float
    """Only requests opened from `counted_from`, and before this, count. The others warm the server up."""
    weight: float
    """How many times they count."""

    @property
    def counted(self) -> np.ndarray:
        """Which attempts count."""
        return np.asarray((self.log.opened >= self.counted_from) & (self.log.opened < self.counted_until))


class Window(NamedTuple):
    """A part, as bins of the timeline."""

    first: int
    low: int
    high: int
    """Those from `low` to before `high` count."""
    weight: float = 1.0


class _Sums:
    def __init__(self, timeline: Timeline) -> None:
        self.width, self.bins = timeline.width, len(timeline.requests)
        self.attempts, self.requests, self.unanswered = (
            np.r_[0, column.cumsum()]
            for column in (timeline.attempts, timeline.everything, timeline.unanswered)
        )

    def back(self, place: int, seconds: float, attempts: float) -> int:
        """So many seconds earlier, or fewer if they hold over so many attempts."""
        by_size = int(self.attempts.searchsorted(self.attempts[place] - attempts))
        return min(max(place - round(seconds / self.width), by_size, 0), place)

    def ahead(self, place: int, seconds: float, attempts: float) -> int:
        by_size = int(self.attempts.searchsorted(self.attempts[place] + attempts, "right")) - 1
        return max(min(place + round(min(seconds / self.width, self.bins)), by_size, self.bins), place)

    def size(self, window: Window) -> float:
        return float(self.attempts[window.high] - self.attempts[window.first])


def _within(sums: np.ndarray, windows: Sequence[Window]) -> np.ndarray:
    return np.array([sums[window.high] - sums[window.low] for window in windows])


def choose_windows(timeline: Timeline, spans: Sequence[IncidentBins]) -> list[Window]:
    """In the order of time, and none overlaps another. Their weighted requests equal the timeline's."""
    sums = _Sums(timeline)
    if sums.attempts[-1] <= WHOLE_ATTEMPTS:
        return [Window(0, 0, sums.bins)]
    spans = _major(timeline, spans)
    around = _around(sums, spans)
    troubled = _sampled(sums, [_fitting(sums, window, spans) for window in around])
    room = max(WHOLE_ATTEMPTS - sum(map(sums.size, troubled)), _CALM_ATTEMPTS)
    rough, calm = _calm(sums, around, room)
    fixed, free = ([*troubled, *rough], calm) if calm else (troubled, rough) if rough else ([], troubled)
    held, free_held = (_within(sums.requests, one) @ [w.weight for w in one] for one in (fixed, free))
    if held >= sums.requests[-1] - free_held / 4:  # Too little is left to take up the difference.
        fixed, free, held, free_held = [], [*fixed, *free], 0.0, held + free_held
    factor = float((sums.requests[-1] - held) / free_held)
    chosen = [*fixed, *(window._replace(weight=window.weight * factor) for window in free)]
    chosen.sort(key=lambda window: window.low)
    ends = [0, *(window.high for window in chosen)]
    return [window._replace(first=max(window.first, end)) for window, end in zip(chosen, ends, strict=False)]


def _major(timeline: Timeline, spans: Sequence[IncidentBins]) -> list[IncidentBins]:
    """The incidents that get a window of their own. The others are part of the calm stretches."""
    costs = np.array([timeline.unanswered[span.bins].sum() for span in spans])
    least = max(_MINOR * costs.max(initial=0), np.sort(costs)[-_MOST_MAJOR:].min(initial=np.inf))
    return [span for span, cost in zip(spans, costs, strict=True) if cost >= least]


def _around(sums: _Sums, spans: Sequence[IncidentBins]) -> list[Window]:
    """Each incident with its lead-in and tail. Neighbours share a window while it stays small enough."""
    room = max(min(_ONE_INCIDENT, _INCIDENT_ATTEMPTS / max(len(spans), 1)), _ONE_INCIDENT / 4)
    windows: list[Window] = []
    for start, end, _ in spans:
        own = sums.attempts[end] - sums.attempts[start]
        spare = max(room - own, min(own, _ONE_INCIDENT - own), _ONE_INCIDENT / 10)
        low = sums.back(start, _LEAD_IN, spare / 4)
        first = sums.back(low, _WARM_UP, spare / 12)
        high = sums.ahead(end, max(_TAIL, _TAIL_TIMES * (end - start) * sums.width), spare * 2 / 3)
        if windows and low < (last := windows[-1]).high:
            if sums.size(joined := last._replace(high=max(high, last.high))) <= _ONE_INCIDENT / 2:
                windows[-1] = joined
                continue
            low = min(last.high, start)
            windows[-1] = last._replace(high=low)
        windows.append(Window(first, low, high))
    return windows


def _fitting(sums: _Sums, window: Window, spans: Sequence[IncidentBins]) -> Window:
    """Of an incident that is too large, the beginning stands for the whole."""
    if sums.size(window) <= 1.01 * _ONE_INCIDENT:
        return window
    low = next(span.low for span in spans if span.low >= window.low)
    cut = Window(window.first, low, max(sums.ahead(window.first, np.inf, _ONE_INCIDENT), low + 1))
    whole, kept = _within(sums.unanswered, [window, cut])
    return cut._replace(weight=float(whole / kept))


def _sampled(sums: _Sums, windows: list[Window]) -> list[Window]:
    """All if they fit. Else the costliest, and one for each group of others of like cost."""
    if sum(map(sums.size, windows)) <= 1.01 * _INCIDENT_ATTEMPTS:
        return windows
    costs = _within(sums.unanswered, windows) * [window.weight for window in windows]
    worst, *rest = np.argsort(-costs, kind="stable")
    for count in range(min(len(rest), 32), 0, -1):
        chosen = [windows[worst]]
        for group in np.array_split(np.array(rest), count):
            own = group[np.abs(costs[group] - costs[group].mean()).argmin()]
            chosen.append(
                windows[own]._replace(weight=float(windows[own].weight * costs[group].sum() / costs[own]))
            )
        if sum(map(sums.size, chosen)) <= 1.01 * _INCIDENT_ATTEMPTS:
            break
    return chosen


def _calm(sums: _Sums, taken: Sequence[Window], room: float) -> tuple[list[Window], list[Window]]:
    """Stretches of like size: those for the ones with some trouble, and those for each level of load."""
    size, blocks = room / (_CALM_PARTS + _ROUGH_PARTS) / 1.2, []
    for low, high in zip([0, *(w.high for w in taken)], [*(w.low for w in taken), sums.bins], strict=True):
        if (attempts := sums.attempts[high] - sums.attempts[low]) > 0:
            marks = np.linspace(0, attempts, int(np.ceil(attempts / size)) + 1)[1:-1]
            cuts = np.unique(
                np.r_[low, sums.attempts.searchsorted(sums.attempts[low] + marks), high]
            ).tolist()
            blocks += [
                Window(max(sums.back(start, _WARM_UP, size / 5), low), start, end)
                for start, end in pairwise(cuts)
                if sums.requests[end] > sums.requests[start]
            ]
    if len(blocks) <= _CALM_PARTS + _ROUGH_PARTS:
        return [], blocks
    requests, lost = _within(sums.requests, blocks), _within(sums.unanswered, blocks)
    load, share = requests / [block.high - block.low for block in blocks], lost / requests
    expected = np.median(share) * requests
    is_rough = lost > 2 * expected + 3 * np.sqrt(expected) + 2

    def standing_for(group: np.ndarray, amount: np.ndarray) -> Window:
        """The one most like the group, in trouble and then in load and size."""
        mean = lost[group].sum() / requests[group].sum()
        unlike = np.abs(share[group] - mean) / (mean + 1 / size)
        unlike += sum(np.abs(one[group] / one[group].mean() - 1) for one in (load, requests))
        own = group[unlike.argmin()]
        return blocks[own]._replace(weight=float(amount[group].sum() / amount[own]))

    def strata(members: np.ndarray, key: np.ndarray, count: int) -> list[np.ndarray]:
        """The greatest stands alone."""
        order = members[np.argsort(key[members], kind="stable")]
        return [group for group in (*np.array_split(order[:-1], count - 1), order[-1:]) if len(group)]

    # A short block's load is mostly chance, so it cannot pass for the busiest.
    sure_load = load * (1 - 2 / np.sqrt(np.maximum(requests, 4)))
    busiest = int(sure_load.argmax())
    is_rough[busiest] = False
    return (
        [standing_for(group, lost) for group in strata(np.flatnonzero(is_rough), lost, _ROUGH_PARTS)],
        [
            standing_for(group, requests)
            for group in strata(np.flatnonzero(~is_rough), sure_load, _CALM_PARTS)
        ],
    )
