"""Finds the stretches with far more unanswered requests than the rest of a log. It needs no model."""

from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.timeline import Timeline

LASTS = 10.0
"""Seconds. A shorter burst is an incident only if the log has few like it, or ends in it."""
_BRIEFEST, _RARE, _STANDS_OUT = 3.0, 0.02, 5.0
"""A brief burst counts if it lasts so many seconds, and either bursts are rare or it cost so many times
what the others usually do."""
_FEW, _MANY = 2, 10
"""Bursts are rare if they are few, or if they are not many and fill under `_RARE` of the log's time."""
_FEWEST, _FEWEST_IF_BRIEF = 10, 30
"""Unanswered rows."""
_SILENCE = 60.0
"""Seconds without a request that part two bursts."""
MOST = 0.5
"""The share of requests unanswered that makes an outage, and a storm."""


class _Scale(NamedTuple):
    """A step is troubled if `share` of its requests went unanswered, and `times` the usual step's share."""

    seconds: float
    requests: int
    share: float
    times: float
    steps: int
    """The fewest troubled steps of an incident."""


_BURSTS = (_Scale(1.0, 4, MOST, 0.0, 1), _Scale(1.0, 10, 0.25, 3.0, 1))
_SMOULDERING = (_Scale(5.0, 60, 0.05, 5.0, 6), _Scale(20.0, 400, 0.01, 10.0, 6))
"""The fewer requests it loses, the longer it must last, with no calm between."""

Span = tuple[int, int]
"""Bins of the timeline, from the first to before the second."""


def find_spans(timeline: Timeline) -> list[Span]:
    rows, bins = np.r_[0, timeline.unanswered_rows.cumsum()], len(timeline.requests)
    if rows[-1] < _FEWEST:
        return []
    bursts = _merged([span for scale in _BURSTS for span in _troubled(timeline, scale)], 0)
    bursts = [(low, high) for low, high in bursts if rows[high] - rows[low] >= _FEWEST]
    lengths = np.array([high - low for low, high in bursts]) * timeline.width
    costs = np.array([timeline.unanswered[low:high].sum() for low, high in bursts])
    duration, spans = bins * timeline.width, []
    usual = float(np.quantile(costs, 0.5, method="lower")) if len(costs) > 1 else np.inf
    for (low, high), length, cost in zip(bursts, lengths, costs, strict=True):
        scattered = len(bursts) > _MANY or (len(bursts) > _FEW and lengths.sum() > _RARE * duration)
        unusual = length >= _BRIEFEST and rows[high] - rows[low] >= _FEWEST_IF_BRIEF
        unusual &= not scattered or cost >= _STANDS_OUT * usual
        final = reaches_end(timeline, high) and length >= duration / 8
        if length >= LASTS or unusual or final:
            spans.append((low, high))
    for scale in _SMOULDERING:
        calm = timeline._replace(unanswered=timeline.unanswered.copy())
        for low, high in bursts:
            calm.unanswered[low:high] = 0
        spans += [
            (low, high) for low, high in _troubled(calm, scale) if rows[high] - rows[low] >= _FEWEST_IF_BRIEF
        ]
    return _merged(spans, round(LASTS / timeline.width))


def reaches_end(timeline: Timeline, place: int) -> bool:
    """Whether the log shows no recovery after it. One that is cut off ends in a few quick answers."""
    after = timeline.requests[place:].sum()
    last_seconds = (len(timeline.requests) - place) * timeline.width <= 2.0
    return bool(after < _FEWEST or (last_seconds and after < 0.03 * timeline.requests.sum()))


def _troubled(timeline: Timeline, scale: _Scale) -> list[Span]:
    """Runs in which troubled steps outnumber calm ones throughout. A step with no request is neither."""
    bins, requests = len(timeline.requests), timeline.requests
    seconds = min(scale.seconds, bins * timeline.width / 32) if scale.steps == 1 else scale.seconds
    size = max(round(max(seconds / timeline.width, scale.requests * bins / max(requests.sum(), 1))), 1)
    if scale.steps == 1:  # A busy hour in a quiet day must not be blurred.
        size = min(size, max(round(LASTS / 2 / timeline.width), 1))
    firsts = np.arange(0, bins, size)
    asked, lost = (np.add.reduceat(column, firsts) for column in (requests, timeline.unanswered))
    steps = np.flatnonzero(asked > 0)
    share = lost[steps] / asked[steps]
    hot = np.flatnonzero(share >= max(scale.share, scale.times * float(np.median(share))))
    runs: list[list[int]] = []
    for place in hot.tolist():
        if runs:
            _, last, count = runs[-1]
            calm, apart = place - last - 1, (steps[place] - steps[last] - 1) * size * timeline.width
            if calm <= min(count // 3, 2) and apart <= _SILENCE:
                runs[-1][1:] = place, count + 1
                continue
        runs.append([place, place, 1])
    spans = []
    for first, last, count in runs:
        if count >= scale.steps:
            low = int(steps[first]) * size
            marked = low + np.flatnonzero(timeline.unanswered[low : (steps[last] + 1) * size])
            spans.append((int(marked[0]), int(marked[-1]) + 1))
    return spans


def _merged(spans: list[Span], gap: int) -> list[Span]:
    merged: list[Span] = []
    for low, high in sorted(spans):
        if merged and low <= merged[-1][1] + gap:
            merged[-1] = merged[-1][0], max(high, merged[-1][1])
        else:
            merged.append((low, high))
    return merged
