"""Finds what holds a client's attempts back: a deadline, a proxy's timer, a circuit breaker, a cap on
retries.

Each function takes the `rows` of the log that belong to one client or one edge.
"""

from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log, in_flight
from analyzer.trace.spans import Ending
from analyzer.trace.timers import only_timer

TIMER_TOLERANCE = 0.03
"""Timers that were set alike fire within this share of each other."""
_FEWEST = 5
"""Fewer attempts show no proxy's timer, and no cap on retries."""
_FEWEST_AT_DEADLINE = 2
_MOST_PAST_DEADLINE = 0.001
"""It is no deadline if this share of the attempts outlasted it."""
_NEAR_LONGEST = 0.9
"""A proxy's timer is at least this share of the longest answer."""
_OVER_MEDIAN = 3
"""It is also at least this many times the median answer."""
_INSTANT = 0.001
"""A breaker's refusal takes at most this many seconds, since it never leaves its process."""
_SHORTEST_OPEN_RUN = 10
"""An open breaker refuses at least this many attempts in a row."""
_LEAST_IN_RUNS = 0.7
"""With a breaker, at least this share of the instant failures lies in such runs."""
_SHORTEST_STREAK = 3
_LEAST_AFTER_STREAK = 0.75
"""And at least this share of its openings follows `_SHORTEST_STREAK` unanswered attempts in a row."""
_LEAST_ACCURACY = 0.8
"""A cap on retries must predict this share of both the retries that were made and those that were not."""


class Breaker(NamedTuple):
    trips_after: int
    """The unanswered attempts in a row that open it."""
    rest: float
    """The seconds for which it stays open before it lets a probe through."""
    refused: np.ndarray
    """The rows of the attempts that it refused."""


def find_deadline(log: Log, rows: np.ndarray, timeout: float) -> float:
    """Return the deadline of a request over all its attempts, or infinity if none shows.

    It shows as retries that were given up early, all at the same time after their request's start.
    """
    elapsed = log.end[rows] - log.opened[rows]
    latency = log.end[rows] - log.start[rows]
    retry_timed_out = (log.ending[rows] == Ending.TIMED_OUT) & (log.number[rows] > 0)
    cut_short = retry_timed_out & (latency < (1 - 2 * TIMER_TOLERANCE) * timeout)
    deadline = only_timer(elapsed[cut_short], _FEWEST_AT_DEADLINE)
    outlasted = np.mean(elapsed > (1 + TIMER_TOLERANCE) * deadline)
    return deadline if outlasted < _MOST_PAST_DEADLINE else np.inf


def find_cutoff(log: Log, rows: np.ndarray) -> float:
    """Return the timer of a proxy on the way, or infinity. It shows as failures of one length, which no
    answer outlasted."""
    latency = log.end[rows] - log.start[rows]
    ending = log.ending[rows]
    answers = latency[ending == Ending.ANSWERED]
    if not len(answers):
        return np.inf
    shortest = max(_NEAR_LONGEST * answers.max(), _OVER_MEDIAN * np.median(answers))
    return only_timer(latency[(ending == Ending.FAILED) & (latency > shortest)], _FEWEST)


def find_breaker(log: Log, rows: np.ndarray) -> Breaker | None:
    """Return the client's circuit breaker, if it has one.

    It shows as runs of instant failures, each of which follows several unanswered attempts or a failed probe.
    A server that is down refuses without that warning, and a full queue lets some attempts in all the time.
    """
    ending = log.ending[rows]
    start = log.start[rows]
    end = log.end[rows]
    answers = (end - start)[ending == Ending.ANSWERED]
    if not len(answers):
        return None
    instant = (ending == Ending.FAILED) & (end - start <= min(_INSTANT, np.median(answers) / 4))
    run_first, run_stop = np.flatnonzero(np.diff(instant, prepend=False, append=False)).reshape(-1, 2).T
    run_length = run_stop - run_first
    is_long = run_length >= _SHORTEST_OPEN_RUN
    if not is_long.any() or run_length[is_long].sum() < _LEAST_IN_RUNS * instant.sum():
        return None
    run_first = run_first[is_long]
    run_stop = run_stop[is_long]
    is_opening = np.r_[
        True, run_first[1:] - run_stop[:-1] > _SHORTEST_STREAK
    ]  # Others follow a failed probe.

    # After each attempt that was let through, in the order of their ends: the unanswered ones in a row.
    by_end = np.flatnonzero(~instant)[np.argsort(end[~instant], kind="stable")]
    ended = np.arange(len(by_end) + 1)
    last_answer = np.maximum.accumulate(np.where(np.r_[True, ending[by_end] == Ending.ANSWERED], ended, 0))
    streak = ended - last_answer
    # It opened after the last attempt that it let through had started, and before the first that it refused.
    streak_while_closed = streak[end[by_end].searchsorted(start[run_first[is_opening] - 1], "right")]
    streak_when_open = streak[end[by_end].searchsorted(start[run_first[is_opening]], "right")]
    if np.mean(streak_when_open >= _SHORTEST_STREAK) < _LEAST_AFTER_STREAK:
        return None
    if streak_when_open.min() > streak_while_closed.max():
        trips_after = int(streak_when_open.min())
    else:
        trips_after = max(int(np.ceil(np.median(streak_when_open))), 1)
    # A rest ends with a probe, which is the next attempt that is let through.
    rests = start[np.minimum(run_stop, len(start) - 1)] - start[run_first]
    return Breaker(trips_after, rest=float(np.median(rests[is_opening])), refused=rows[instant])


def find_retry_cap(log: Log, rows: np.ndarray, *, could_retry: np.ndarray, retried: np.ndarray) -> int | None:
    """Return the cap on the requests that may be in a retry at once, or None if none shows."""
    eligible = rows[could_retry[rows]]
    was_retried = retried[eligible]
    if min(was_retried.sum(), (~was_retried).sum()) < _FEWEST:
        return None
    retries = rows[log.previous[rows] >= 0]
    retrying_since = np.minimum(log.end[log.previous[retries]], log.start[retries])
    retrying = in_flight(np.sort(retrying_since), log.end[retries], log.end[eligible])
    others_retrying = retrying - (log.number[eligible] > 0)
    cap = round(float(np.median(others_retrying[~was_retried])))
    had_room = others_retrying < cap
    accuracy = min(np.mean(had_room[was_retried]), np.mean(~had_room[~was_retried]))
    return cap if cap > 0 and accuracy > _LEAST_ACCURACY else None
