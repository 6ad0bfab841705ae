"""Finds the stretches with far more unanswered requests than the rest of a log. It needs no model.

All is counted in requests, and nothing in seconds, so the pace and the length of a log change no incident.
"""

from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.timeline import Timeline
from analyzer.requests.regimes import find_regimes

MOST = 0.5
"""The share of requests unanswered that makes an outage."""
FEWEST_LOST = 10
"""An incident has at least so many unanswered rows."""
_SWITCH = 8.0
"""The log-likelihood that the start of an incident must gain, and its end again. Losses that are independent
then make an incident about once in ten million requests."""
_TIMES_USUAL, _LEAST_SHARE = 3.0, 0.01
"""A stretch is troubled if it loses so many times the usual share, and at least this share."""
_MOST_USUAL = 0.45
"""A log that is mostly outage must not make that its usual state."""
_LEVELS, _ROUNDS = 6, 3


class IncidentBins(NamedTuple):
    """An incident, as bins of the timeline from `low` to before `high`."""

    low: int
    high: int
    outage: bool

    @property
    def bins(self) -> slice:
        return slice(self.low, self.high)


def find_incident_bins(timeline: Timeline) -> list[IncidentBins]:
    """The incidents, in order. Client errors make one only if they come in a burst, and never an outage."""
    denied = timeline.denied
    spans = _troubled(timeline, timeline.requests - denied, timeline.unanswered - denied, _MOST_USUAL)
    spans += [span._replace(outage=False) for span in _troubled(timeline, timeline.requests, denied, 0.99)]
    return _merged(spans, np.r_[0, timeline.requests.cumsum()])


def reaches_end(timeline: Timeline, span: IncidentBins) -> bool:
    """Whether the log shows no recovery after it. One that is cut off ends in a few quick answers."""
    after = timeline.requests[span.high :].sum()
    few = min(0.1 * timeline.requests[span.bins].sum(), 0.03 * timeline.requests.sum())
    return bool(after < max(FEWEST_LOST, few))


def _troubled(
    timeline: Timeline, requests: np.ndarray, lost: np.ndarray, most_usual: float
) -> list[IncidentBins]:
    """The likeliest stretches with a raised chance of loss. The usual chance is that outside them."""
    if not lost.any():
        return []
    # A run of bins that lose nothing is one step. A sample says only as much as it has rows.
    firsts = np.flatnonzero((lost > 0) | np.r_[True, lost[:-1] > 0])
    weight = timeline.unanswered.sum() / timeline.unanswered_rows.sum()
    asked, missed = (np.add.reduceat(column, firsts) / weight for column in (requests, lost))
    calm = np.ones(len(firsts), bool)
    for _ in range(_ROUNDS):
        if asked[calm].sum() > 0:
            usual = float(np.clip(missed[calm].sum() / asked[calm].sum(), _LEAST_SHARE / 10, most_usual))
        least = max(min(_TIMES_USUAL * usual, (1 + usual) / 2), _LEAST_SHARE)
        levels = np.r_[usual, np.geomspace(least, max(least, 0.98), _LEVELS)]
        costs = -np.outer(missed, np.log(levels)) - np.outer(asked - missed, np.log1p(-levels))
        regimes = find_regimes(costs, _SWITCH)
        calm = np.repeat(regimes.usual, np.diff(regimes.first, append=len(firsts)))
    totals, losses = (np.add.reduceat(column, regimes.first) for column in (asked, missed))
    bounds = np.r_[firsts[regimes.first], len(lost)]
    spans = []
    for regime in np.flatnonzero(~regimes.usual & (losses >= FEWEST_LOST)):
        lossy = bounds[regime] + np.flatnonzero(lost[bounds[regime] : bounds[regime + 1]] > 0)
        spans.append(
            IncidentBins(int(lossy[0]), int(lossy[-1]) + 1, bool(losses[regime] >= MOST * totals[regime]))
        )
    return spans


def _merged(spans: list[IncidentBins], requests_before: np.ndarray) -> list[IncidentBins]:
    """Two are one incident if the calm between them holds under half as many requests as the larger."""
    merged: list[IncidentBins] = []
    for span in sorted(spans):
        if merged:
            last = merged[-1]
            first, calm, second = np.diff(requests_before[[last.low, last.high, span.low, span.high]])
            if calm < max(first, second) / 2:
                merged[-1] = IncidentBins(last.low, max(last.high, span.high), last.outage or span.outage)
                continue
        merged.append(span)
    return merged
