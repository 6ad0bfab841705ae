"""Picks the stretches of a long log that are fitted and replayed, and weights them to stand for all of it."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.incidents import IncidentBins
from analyzer.requests.calls.log import Log
from analyzer.requests.calls.timeline import Timeline

WHOLE_ATTEMPTS = 60_000
"""A log of no more attempts, counting those that sampling hid, is one part."""
# For a longer log, the most attempts in the parts of all incidents and of one, and the fewest in calm parts.
_INCIDENT_ATTEMPTS = 90_000
_ONE_INCIDENT = 60_000
_CALM_ATTEMPTS = 30_000
_OVERSHOOT = 1.01
"""Windows end at whole bins, so they may exceed a limit by this factor."""
_LEAD_IN = 60.0
"""Seconds of calm that an incident's part has before it."""
_WARM_UP = 30.0
"""Seconds that are replayed before any part's requests count."""
# The calm after an incident lasts so many seconds, or so many times as long as the incident if that is more.
_TAIL = 300.0
_TAIL_TIMES = 4.0
# How an incident's part shares out the attempts that it may have beyond the incident's own.
_WARM_UP_SHARE = 1 / 12
_LEAD_IN_SHARE = 1 / 4
_TAIL_SHARE = 2 / 3
# An incident is minor if it cost under this share of the costliest, or if so many others cost more.
_MINOR_SHARE = 0.05
_MOST_MAJOR = 64
_MOST_INCIDENT_GROUPS = 32
_CALM_PARTS = 8
_ROUGH_PARTS = 3
"""These stand for the calm stretches that hold a brief spell of trouble."""
_CALM_WARM_UP_SHARE = 0.2


class Part(NamedTuple):
    log: Log
    """Whole requests. Its times count from `start`, as do the two below."""
    start: float
    """In the trace's time."""
    counted_from: float
    counted_until: float
    """Only requests opened from `counted_from` until before this count. The others warm the server up."""
    weight: float
    """How many times they count."""

    @property
    def counted(self) -> np.ndarray:
        """Which attempts count."""
        return np.asarray((self.log.opened >= self.counted_from) & (self.log.opened < self.counted_until))


class Window(NamedTuple):
    """A part, as bins of the timeline."""

    first: int
    """The warm-up starts here."""
    low: int
    high: int
    """The bins from `low` to before `high` count."""
    weight: float = 1.0


class _RunningTotals:
    """The attempts, requests and unanswered requests before each bin of a timeline."""

    def __init__(self, timeline: Timeline) -> None:
        self.width = timeline.width
        self.bins = len(timeline.requests)
        self.attempts = np.r_[0, timeline.attempts.cumsum()]
        self.requests = np.r_[0, timeline.all_requests.cumsum()]
        self.unanswered = np.r_[0, timeline.unanswered.cumsum()]

    def earlier(self, start: int, seconds: float, most_attempts: float) -> int:
        """Return the bin so many seconds before `start`, or a later one if those hold too many attempts."""
        by_size = int(self.attempts.searchsorted(self.attempts[start] - most_attempts))
        return min(max(start - round(seconds / self.width), by_size, 0), start)

    def later(self, start: int, seconds: float, most_attempts: float) -> int:
        """Return the bin so many seconds after `start`, or an earlier one if those hold too many attempts."""
        by_size = int(self.attempts.searchsorted(self.attempts[start] + most_attempts, "right")) - 1
        return max(min(start + round(min(seconds / self.width, self.bins)), by_size, self.bins), start)

    def size(self, *windows: Window) -> float:
        """Return the attempts in these windows, with their warm-ups."""
        return sum(float(self.attempts[window.high] - self.attempts[window.first]) for window in windows)


def _counted(running_total: np.ndarray, windows: Sequence[Window]) -> np.ndarray:
    return np.array([running_total[window.high] - running_total[window.low] for window in windows])


def _weighted(running_total: np.ndarray, windows: Sequence[Window]) -> np.ndarray:
    return _counted(running_total, windows) * [window.weight for window in windows]


def choose_windows(timeline: Timeline, spans: Sequence[IncidentBins]) -> list[Window]:
    """Return windows in time order that do not overlap. Their weighted requests equal the timeline's."""
    totals = _RunningTotals(timeline)
    if totals.attempts[-1] <= WHOLE_ATTEMPTS:
        return [Window(0, 0, totals.bins)]
    spans = _major_incidents(timeline, spans)
    around_incidents = _windows_around(totals, spans)
    troubled = _representative_incidents(
        totals, [_cut_to_size(totals, window, spans) for window in around_incidents]
    )
    calm_attempts = max(WHOLE_ATTEMPTS - totals.size(*troubled), _CALM_ATTEMPTS)
    rough, calm = _representative_calm(totals, around_incidents, calm_attempts)
    # The calmest kind of window that there is gets reweighted, so that the requests add up.
    *others, adjusted = filter(None, (troubled, rough, calm))
    fixed = [window for windows in others for window in windows]
    remaining = totals.requests[-1] - _weighted(totals.requests, fixed).sum()
    if remaining <= _weighted(totals.requests, adjusted).sum() / 4:  # Too little is left for them.
        adjusted = fixed + adjusted
        fixed = []
        remaining = totals.requests[-1]
    factor = float(remaining / _weighted(totals.requests, adjusted).sum())
    chosen = fixed + [window._replace(weight=window.weight * factor) for window in adjusted]
    chosen.sort(key=lambda window: window.low)
    ends = [0, *(window.high for window in chosen)]
    return [window._replace(first=max(window.first, end)) for window, end in zip(chosen, ends, strict=False)]


def _major_incidents(timeline: Timeline, spans: Sequence[IncidentBins]) -> list[IncidentBins]:
    """Return the incidents that get a window of their own. The others are part of the calm stretches."""
    costs = np.array([timeline.unanswered[span.bins].sum() for span in spans])
    least = max(_MINOR_SHARE * costs.max(initial=0), np.sort(costs)[-_MOST_MAJOR:].min(initial=np.inf))
    return [span for span, cost in zip(spans, costs, strict=True) if cost >= least]


def _windows_around(totals: _RunningTotals, spans: Sequence[IncidentBins]) -> list[Window]:
    """Return each incident with its lead-in and tail. Neighbours share a window while that stays small."""
    budget = max(min(_ONE_INCIDENT, _INCIDENT_ATTEMPTS / max(len(spans), 1)), _ONE_INCIDENT / 4)
    windows: list[Window] = []
    for start, end, _ in spans:
        inside = totals.attempts[end] - totals.attempts[start]
        spare = max(budget - inside, min(inside, _ONE_INCIDENT - inside), _ONE_INCIDENT / 10)
        low = totals.earlier(start, _LEAD_IN, _LEAD_IN_SHARE * spare)
        first = totals.earlier(low, _WARM_UP, _WARM_UP_SHARE * spare)
        high = totals.later(end, max(_TAIL, _TAIL_TIMES * (end - start) * totals.width), _TAIL_SHARE * spare)
        if windows and low < (last := windows[-1]).high:
            if totals.size(joined := last._replace(high=max(high, last.high))) <= _ONE_INCIDENT / 2:
                windows[-1] = joined
                continue
            low = min(last.high, start)
            windows[-1] = last._replace(high=low)
        windows.append(Window(first, low, high))
    return windows


def _cut_to_size(totals: _RunningTotals, window: Window, spans: Sequence[IncidentBins]) -> Window:
    """Return the window, or if it is too large its beginning, weighted to stand for the whole."""
    if totals.size(window) <= _OVERSHOOT * _ONE_INCIDENT:
        return window
    low = next(span.low for span in spans if span.low >= window.low)
    beginning = Window(window.first, low, max(totals.later(window.first, np.inf, _ONE_INCIDENT), low + 1))
    whole, kept = _counted(totals.unanswered, [window, beginning])
    return beginning._replace(weight=float(whole / kept))


def _representative_incidents(totals: _RunningTotals, windows: list[Window]) -> list[Window]:
    """Return all the windows if they fit, or else the costliest and one for each group of like cost."""
    if totals.size(*windows) <= _OVERSHOOT * _INCIDENT_ATTEMPTS:
        return windows
    costs = _weighted(totals.unanswered, windows)
    costliest, *others = np.argsort(-costs, kind="stable")
    for count in range(min(len(others), _MOST_INCIDENT_GROUPS), 0, -1):
        chosen = [windows[costliest]]
        for group in np.array_split(np.array(others), count):
            typical = group[np.abs(costs[group] - costs[group].mean()).argmin()]
            weight = windows[typical].weight * costs[group].sum() / costs[typical]
            chosen.append(windows[typical]._replace(weight=float(weight)))
        if totals.size(*chosen) <= _OVERSHOOT * _INCIDENT_ATTEMPTS:
            break
    return chosen


def _calm_blocks(totals: _RunningTotals, taken: Sequence[Window], block_attempts: float) -> list[Window]:
    """Return all that lies outside the `taken` windows, in blocks of about so many attempts."""
    blocks = []
    lows = [0, *(window.high for window in taken)]
    highs = [*(window.low for window in taken), totals.bins]
    for low, high in zip(lows, highs, strict=True):
        if (attempts := totals.attempts[high] - totals.attempts[low]) > 0:
            marks = np.linspace(0, attempts, int(np.ceil(attempts / block_attempts)) + 1)[1:-1]
            cuts = np.unique(np.r_[low, totals.attempts.searchsorted(totals.attempts[low] + marks), high])
            for start, end in pairwise(cuts.tolist()):
                if totals.requests[end] > totals.requests[start]:
                    first = max(totals.earlier(start, _WARM_UP, _CALM_WARM_UP_SHARE * block_attempts), low)
                    blocks.append(Window(first, start, end))
    return blocks


def _representative_calm(
    totals: _RunningTotals, taken: Sequence[Window], attempts: float
) -> tuple[list[Window], list[Window]]:
    """Return a stratified sample of the calm blocks: those with some trouble, and the rest by load."""
    block_attempts = attempts / (_CALM_PARTS + _ROUGH_PARTS) / (1 + _CALM_WARM_UP_SHARE)
    blocks = _calm_blocks(totals, taken, block_attempts)
    if len(blocks) <= _CALM_PARTS + _ROUGH_PARTS:
        return [], blocks
    requests = _counted(totals.requests, blocks)
    lost = _counted(totals.unanswered, blocks)
    load = requests / [block.high - block.low for block in blocks]
    lost_share = lost / requests
    expected_loss = np.median(lost_share) * requests
    is_rough = lost > 2 * expected_loss + 3 * np.sqrt(expected_loss) + 2  # Twice the usual, beyond chance.
    # A short block's load is mostly chance, so two standard errors are taken off before blocks are ranked.
    least_load = load * (1 - 2 / np.sqrt(np.maximum(requests, 4)))
    is_rough[least_load.argmax()] = False

    def representative(stratum: np.ndarray, amount: np.ndarray) -> Window:
        """Return the block that is most like its stratum, weighted to have all the stratum's `amount`."""
        mean_share = lost[stratum].sum() / requests[stratum].sum()
        distance = np.abs(lost_share[stratum] - mean_share) / (mean_share + 1 / block_attempts)
        distance += sum(np.abs(values[stratum] / values[stratum].mean() - 1) for values in (load, requests))
        nearest = stratum[distance.argmin()]
        return blocks[nearest]._replace(weight=float(amount[stratum].sum() / amount[nearest]))

    return (
        [representative(stratum, lost) for stratum in _strata(np.flatnonzero(is_rough), lost, _ROUGH_PARTS)],
        [
            representative(stratum, requests)
            for stratum in _strata(np.flatnonzero(~is_rough), least_load, _CALM_PARTS)
        ],
    )


def _strata(members: np.ndarray, key: np.ndarray, count: int) -> list[np.ndarray]:
    """Return the members in up to `count` groups by their key. The greatest is a group of its own."""
    order = members[np.argsort(key[members], kind="stable")]
    return [group for group in (*np.array_split(order[:-1], count - 1), order[-1:]) if len(group)]
