"""Finds the stretches with far more unanswered requests than the rest of a log. It needs no model.

It counts in requests and never in seconds, so the pace and the length of a log change no incident.
"""

from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.timeline import Timeline
from analyzer.requests.regimes import find_regimes

OUTAGE_SHARE = 0.5
"""The share of requests unanswered that makes an outage."""
FEWEST_LOST = 10
"""An incident has at least so many unanswered rows."""
_SWITCH_COST = 8.0
"""The log-likelihood that the start of an incident must gain, and its end again. Losses that are independent
then make an incident about once in ten million requests."""
# A stretch is troubled if it loses so many times the usual share of its requests, and at least this share.
_TIMES_USUAL = 3.0
_LEAST_LOSS = 0.01
_GREATEST_LOSS = 0.98
_LOSS_LEVELS = 6
"""The search tries so many shares between those two."""
_MOST_USUAL_LOSS = 0.45
"""A log that is mostly outage must not make that its usual state."""
_MOST_USUAL_CLIENT_ERRORS = 0.99
_ROUNDS = 3
"""The usual share and the troubled stretches are each found from the other, so many times."""
# A log that is cut off ends in a few quick answers. They are no recovery if they are under both of these
# shares: of the incident's requests, and of the log's.
_TAIL_OF_INCIDENT = 0.1
_TAIL_OF_LOG = 0.03


class IncidentBins(NamedTuple):
    """An incident, as bins of the timeline from `low` to before `high`."""

    low: int
    high: int
    outage: bool

    @property
    def bins(self) -> slice:
        return slice(self.low, self.high)


def find_incident_bins(timeline: Timeline) -> list[IncidentBins]:
    """Return the incidents, in order. Client errors make one only in a burst, and never an outage."""
    denied = timeline.denied
    losses = _troubled_stretches(
        timeline, timeline.requests - denied, timeline.unanswered - denied, _MOST_USUAL_LOSS
    )
    client_errors = _troubled_stretches(timeline, timeline.requests, denied, _MOST_USUAL_CLIENT_ERRORS)
    spans = losses + [span._replace(outage=False) for span in client_errors]
    return _merge_neighbours(spans, np.r_[0, timeline.requests.cumsum()])


def reaches_end(timeline: Timeline, span: IncidentBins) -> bool:
    """Return whether the log shows no recovery after the incident."""
    few = min(_TAIL_OF_INCIDENT * timeline.requests[span.bins].sum(), _TAIL_OF_LOG * timeline.requests.sum())
    return bool(timeline.requests[span.high :].sum() < max(FEWEST_LOST, few))


def _troubled_stretches(
    timeline: Timeline, requests: np.ndarray, lost: np.ndarray, most_usual: float
) -> list[IncidentBins]:
    """Return the likeliest stretches with a raised chance of loss. The usual chance is that outside them."""
    if not lost.any():
        return []
    # A run of bins that lose nothing is one step. A sample says only as much as it has rows.
    step_starts = np.flatnonzero((lost > 0) | np.r_[True, lost[:-1] > 0])
    weight = timeline.unanswered.sum() / timeline.unanswered_rows.sum()
    step_requests = np.add.reduceat(requests, step_starts) / weight
    step_losses = np.add.reduceat(lost, step_starts) / weight
    is_calm = np.ones(len(step_starts), bool)
    for _ in range(_ROUNDS):
        if step_requests[is_calm].sum() > 0:
            usual = float(
                np.clip(
                    step_losses[is_calm].sum() / step_requests[is_calm].sum(), _LEAST_LOSS / 10, most_usual
                )
            )
        least = max(min(_TIMES_USUAL * usual, (1 + usual) / 2), _LEAST_LOSS)
        levels = np.r_[usual, np.geomspace(least, max(least, _GREATEST_LOSS), _LOSS_LEVELS)]
        costs = -np.outer(step_losses, np.log(levels)) - np.outer(
            step_requests - step_losses, np.log1p(-levels)
        )
        regimes = find_regimes(costs, _SWITCH_COST)
        is_calm = np.repeat(regimes.usual, np.diff(regimes.first, append=len(step_starts)))
    regime_losses = np.add.reduceat(step_losses, regimes.first)
    is_outage = regime_losses >= OUTAGE_SHARE * np.add.reduceat(step_requests, regimes.first)
    bounds = np.r_[step_starts[regimes.first], len(lost)]
    spans = []
    for regime in np.flatnonzero(~regimes.usual & (regime_losses >= FEWEST_LOST)):
        lossy = bounds[regime] + np.flatnonzero(lost[bounds[regime] : bounds[regime + 1]] > 0)
        spans.append(IncidentBins(int(lossy[0]), int(lossy[-1]) + 1, bool(is_outage[regime])))
    return spans


def _merge_neighbours(spans: list[IncidentBins], requests_before: np.ndarray) -> list[IncidentBins]:
    """Make one incident of two, if the calm between them holds under half as many requests as the larger."""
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
