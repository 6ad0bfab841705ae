"""Links the resends that have a new id, as those of Go and Unbound do.

Such a resend looks just like another lookup of the same name. It is told by its timing: it follows unanswered
queries, and does not follow answered ones.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from analyzer.importers.capture.udp.attempts import UdpAttempt

LONGEST_TIMER = 31.0
"""glibc waits for at most 30 s, and other resolvers for less."""
_SHORTEST_TIMER = 0.04
"""Unbound's is 50 ms."""
_AFTER_AN_ERROR = 0.02
"""A resolver that gets an error tries its next server within this time."""
_SLACK_SHARE = 0.005
_LEAST_SLACK = 0.004
"""A timer fires within that share of its length, or within these seconds."""
_BY_CHANCE = 0.2
"""One gap alone shows a resend if at most this share of the name's answered queries is followed as soon."""
_CLEAR_EXCESS = 0.5
_FEWEST_RESENDS = 3
"""A timer's length follows that much more of the unanswered queries than of the answered, and so many."""
_MOST_TIMERS = 4
"""Lengths of timer that one client may have, as it backs off."""
# These bound the work, whatever the capture holds.
_MOST_SAMPLED = 100
_MOST_PROPOSERS = 10
_MOST_GAPS = 2000
_MOST_NEIGHBOURS = 100


class _Question(NamedTuple):
    """The queries of one client for one name and type that no id links to any other."""

    attempts: list[UdpAttempt]
    sent: np.ndarray


_Query = tuple[_Question, UdpAttempt]


def link_new_ids(attempts: Sequence[UdpAttempt]) -> int:
    """Link each resend to the attempt before it, and return how many were linked."""
    by_client: dict[bytes, dict[int, list[UdpAttempt]]] = defaultdict(lambda: defaultdict(list))
    for attempt in attempts:
        if not attempt.previous and not attempt.next:
            by_client[attempt.ends.source][attempt.message.content].append(attempt)
    linked = 0
    for by_content in by_client.values():
        questions = [
            _Question(queries, np.array([query.sent for query in queries]))
            for queries in by_content.values()
            if len(queries) > 1
        ]
        linked += sum(_link_after_errors(question) for question in questions)
        for _ in range(_MOST_TIMERS):
            if (timer := _find_timer(questions)) is None:
                break
            linked += sum(_link_after_timer(question, timer) for question in questions)
        linked += sum(_link_rare(question) for question in questions)
    return linked


def _duration(query: UdpAttempt) -> float:
    return query.ended - query.sent


def _unlinked(question: _Question, timer: float = _SHORTEST_TIMER) -> list[UdpAttempt]:
    """Return the queries that outlasted this timer, and have no resend yet."""
    timer = max(timer, _SHORTEST_TIMER)
    return [query for query in question.attempts if not query.next and _duration(query) > timer]


def _link_nearest(question: _Question, earlier: UdpAttempt, time: float, slack: float) -> bool:
    """Make the query nearest that time a resend of the earlier one. Return whether there was any."""
    low, high = question.sent.searchsorted((time - slack, time + slack))
    near = question.attempts[low : min(high, low + _MOST_NEIGHBOURS)]
    candidates = [query for query in near if not query.previous and query.sent > earlier.sent]
    if candidates:
        min(candidates, key=lambda query: abs(query.sent - time)).follow(earlier)
    return bool(candidates)


def _link_after_errors(question: _Question) -> int:
    half = _AFTER_AN_ERROR / 2
    failed = (query for query in question.attempts if query.failed)
    return sum(_link_nearest(question, query, query.ended + half, half) for query in failed)


def _link_after_timer(question: _Question, timer: float) -> int:
    slack = 2 * float(_slack(timer))
    return sum(
        _link_nearest(question, query, query.sent + timer, slack) for query in _unlinked(question, timer)
    )


def _slack(timer: np.ndarray | float) -> np.ndarray:
    return np.asarray(np.maximum(_SLACK_SHARE * timer, _LEAST_SLACK))


def _is_followed(question: _Question, query: UdpAttempt, gaps: np.ndarray) -> np.ndarray:
    """Return, for each gap, whether the question was asked again that long after the query."""
    times = query.sent + gaps
    slack = _slack(gaps)
    return np.asarray(question.sent.searchsorted(times + slack) > question.sent.searchsorted(times - slack))


def _sample(queries: list[_Query]) -> list[_Query]:
    return queries[:: len(queries) // _MOST_SAMPLED + 1]


def _candidate_timers(slowest: list[_Query]) -> np.ndarray:
    """Return the sorted gaps after which the slowest queries were asked again, while they had no answer."""
    gaps = [np.empty(0)]
    for question, query in slowest[:_MOST_PROPOSERS]:
        window = query.sent + _SHORTEST_TIMER, min(query.ended, query.sent + LONGEST_TIMER)
        low, high = question.sent.searchsorted(window)
        gaps.append(question.sent[low : min(high, low + _MOST_GAPS)] - query.sent)
    return np.sort(np.concatenate(gaps))


def _find_timer(questions: list[_Question]) -> float | None:
    """Return the gap that clearly follows unanswered queries more often than answered ones, if any does."""
    unlinked = [(question, query) for question in questions for query in _unlinked(question)]
    unlinked.sort(key=lambda pair: -_duration(pair[1]))
    slowest = _sample(unlinked[: _MOST_PROPOSERS * _MOST_SAMPLED])
    if not len(gaps := _candidate_timers(slowest)):
        return None
    unanswered = np.array([_duration(query) > gaps for _, query in slowest])
    resends = (unanswered & np.array([_is_followed(*pair, gaps) for pair in slowest])).sum(axis=0)
    answered = [
        (question, query)
        for question in questions
        for query in question.attempts
        if query.answered_by(query.sent + gaps[0])
    ]
    by_chance = (
        np.mean([_is_followed(*pair, gaps) for pair in _sample(answered)], axis=0) if answered else 0.0
    )
    excess = np.where(
        resends >= _FEWEST_RESENDS, resends / np.maximum(unanswered.sum(axis=0), 1) - by_chance, 0
    )
    if excess.max() < _CLEAR_EXCESS:
        return None
    rough = float(gaps[excess.argmax()])  # Any gap within the slack of the timer scores as well.
    return float(np.median(np.concatenate([_gaps_near(*pair, rough) for pair in slowest])))


def _gaps_near(question: _Question, query: UdpAttempt, gap: float) -> np.ndarray:
    low, high = question.sent.searchsorted(query.sent + gap + np.array((-1, 1)) * _slack(gap))
    return question.sent[low:high] - query.sent


def _link_rare(question: _Question) -> int:
    """Link a name that is seldom asked for, and was asked again while it had no answer."""
    queries = question.attempts
    gaps = np.diff(question.sent)
    was_answered = [
        query.answered_by(query.sent + LONGEST_TIMER) and not query.next for query in queries[:-1]
    ]
    usual_gaps = np.sort(gaps[was_answered])
    linked = 0
    for earlier, later, gap in zip(queries, queries[1:], gaps.tolist(), strict=False):
        may_be_resend = not earlier.next and not later.previous and earlier.ended > later.sent
        if may_be_resend and _SHORTEST_TIMER <= gap <= LONGEST_TIMER:
            counts_itself = earlier.ended < np.inf
            as_soon = usual_gaps.searchsorted(gap + float(_slack(gap))) - counts_itself
            if as_soon <= _BY_CHANCE * len(usual_gaps):
                later.follow(earlier)
                linked += 1
    return linked
