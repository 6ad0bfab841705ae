"""What holds a client's attempts back: a deadline, a circuit breaker, a cap on retries, a proxy's timer."""

from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log, in_flight
from analyzer.trace.spans import Ending
from analyzer.trace.timers import only_timer

_FEWEST = 5
_ALIKE = 0.03
"""Timers that were set alike fire within this share of each other."""
_INSTANT = 0.001
"""Seconds. A breaker's refusal never leaves its process."""
_SHORTEST_STREAK = 3


def find_deadline(log: Log, own: np.ndarray, timeout: float) -> float:
    """Retries that were given up early, all at one time after their request's start, which none outlasted."""
    elapsed, latency = log.end[own] - log.opened[own], log.end[own] - log.start[own]
    unanswered, retry = log.ending[own] == Ending.TIMED_OUT, log.number[own] > 0
    deadline = only_timer(elapsed[unanswered & retry & (latency < (1 - 2 * _ALIKE) * timeout)], 2)
    return deadline if np.mean(elapsed > (1 + _ALIKE) * deadline) < 0.001 else np.inf


def find_cutoff(log: Log, own: np.ndarray) -> float:
    """Failures at one length that no answer outlasted are the timer of a proxy on the way."""
    latency, ending = log.end[own] - log.start[own], log.ending[own]
    answers = latency[ending == Ending.ANSWERED]
    if not len(answers):
        return np.inf
    late = (ending == Ending.FAILED) & (latency > max(0.9 * answers.max(), 3 * np.median(answers)))
    return only_timer(latency[late], _FEWEST)


class Breaker(NamedTuple):
    trips: int
    rests: float
    refused: np.ndarray
    """The places of the attempts that it refused."""


def find_breaker(log: Log, own: np.ndarray) -> Breaker | None:
    """Runs of instant failures, each of which follows several unanswered attempts in a row, or a probe. A
    server that is down refuses without that warning, and a full queue lets some through all the time."""
    ending, start, end = log.ending[own], log.start[own], log.end[own]
    answers = (end - start)[ending == Ending.ANSWERED]
    if not len(answers):
        return None
    instant = (ending == Ending.FAILED) & (end - start <= min(_INSTANT, np.median(answers) / 4))
    firsts, lasts = np.flatnonzero(np.diff(instant, prepend=False, append=False)).reshape(-1, 2).T
    if (long := lasts - firsts >= 2 * _FEWEST).sum() == 0 or (lasts - firsts)[
        long
    ].sum() < 0.7 * instant.sum():
        return None
    firsts, lasts = firsts[long], lasts[long]
    order = np.flatnonzero(~instant)[np.argsort(end[~instant], kind="stable")]
    places = np.arange(len(order) + 1)
    streak = places - np.maximum.accumulate(
        np.where(np.r_[True, ending[order] == Ending.ANSWERED], places, 0)
    )
    opens = np.r_[True, firsts[1:] - lasts[:-1] > _SHORTEST_STREAK]  # The others follow a probe that failed.
    # It opened after the last attempt that it let through had started, and before the first that it refused.
    fewest, most = (streak[end[order].searchsorted(start[at[opens]], "right")] for at in (firsts - 1, firsts))
    if np.mean(most >= _SHORTEST_STREAK) < 0.75:
        return None
    trips = max(round(float(np.median(most)) + 0.1), 1)
    if (lowest := int(most.min())) > fewest.max():
        trips = lowest
    # A rest ends with a probe, whose attempt is the next that is let through.
    rests = start[np.minimum(lasts, len(start) - 1)] - start[firsts]
    return Breaker(trips, float(np.median(rests[opens])), own[instant])


def find_most_retrying(log: Log, own: np.ndarray, could: np.ndarray, retried: np.ndarray) -> int | None:
    """A cap on the requests that are in a retry at once. `could` says which attempts might have had one."""
    asked = own[could[own]]
    if (~retried[asked]).sum() < _FEWEST or retried[asked].sum() < _FEWEST:
        return None
    retries = own[log.previous[own] >= 0]
    since = np.minimum(log.end[log.previous[retries]], log.start[retries])
    others = in_flight(np.sort(since), log.end[retries], log.end[asked]) - (log.number[asked] > 0)
    cap = round(float(np.median(others[~retried[asked]])))
    right = [np.mean((others < cap)[retried[asked] == side] == side) for side in (False, True)]
    return cap if cap > 0 and min(right) > 0.8 else None
