"""Links the resends that have a new id, as those of Go and Unbound do.

Such a resend looks just like another lookup of the same name. It is told by its timing: it follows unanswered
queries, and does not follow answered ones.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from analyzer.importers.capture.udp.attempts import Attempt

LONGEST_TIMER = 31.0
"""glibc waits for at most 30 s, and other resolvers for less."""
_SHORTEST_TIMER = 0.04
_AFTER_AN_ERROR = 0.02
"""A resolver that gets an error tries its next server within this time."""
_SLACK, _LEAST_SLACK = 0.005, 0.004
"""A timer fires within this share of its length, or within these seconds."""
_BY_CHANCE = 0.2
"""One gap alone shows a resend if at most this share of the name's answered queries is followed as soon."""
_CLEAR = 0.5
"""A timer's length follows this much more of the unanswered queries than of the answered."""
_MOST_TRIED, _MOST_SAMPLED = 2000, 100
_MOST_TIMERS = 4


class _Name(NamedTuple):
    """The queries of one client for one name and type that no id links to any other."""

    attempts: list[Attempt]
    sent: np.ndarray


def link_new_ids(attempts: Sequence[Attempt]) -> int:
    """How many were linked."""
    asked: dict[bytes, dict[int, list[Attempt]]] = defaultdict(lambda: defaultdict(list))
    for attempt in attempts:
        if not attempt.before and not attempt.after:
            asked[attempt.ends.source][attempt.message.content].append(attempt)
    linked = 0
    for questions in asked.values():
        names = [
            _Name(each, np.array([one.sent for one in each])) for each in questions.values() if len(each) > 1
        ]
        linked += sum(_link_errors(name) for name in names)
        for _ in range(_MOST_TIMERS):
            if (timer := _find_timer(names)) is None:
                break
            linked += sum(_link_at(name, timer) for name in names)
        linked += sum(_link_rare(name) for name in names)
    return linked


def _loose(name: _Name) -> list[Attempt]:
    """Those that may have been resent."""
    return [one for one in name.attempts if not one.after and one.ended - one.sent > _SHORTEST_TIMER]


def _link_nearest(name: _Name, earlier: Attempt, time: float, slack: float) -> bool:
    low, high = name.sent.searchsorted((time - slack, time + slack))
    free = [
        one for one in name.attempts[low : min(high, low + 100)] if not one.before and one.sent > earlier.sent
    ]
    if free:
        min(free, key=lambda one: abs(one.sent - time)).follow(earlier)
    return bool(free)


def _link_errors(name: _Name) -> int:
    half = _AFTER_AN_ERROR / 2
    return sum(_link_nearest(name, one, one.ended + half, half) for one in name.attempts if one.failed)


def _slack(timer: np.ndarray | float) -> np.ndarray:
    return np.asarray(np.maximum(_SLACK * timer, _LEAST_SLACK))


def _followed(name: _Name, attempt: Attempt, gaps: np.ndarray) -> np.ndarray:
    times, slack = attempt.sent + gaps, _slack(gaps)
    return np.asarray(name.sent.searchsorted(times + slack) > name.sent.searchsorted(times - slack))


def _sample(pairs: list[tuple[_Name, Attempt]]) -> list[tuple[_Name, Attempt]]:
    return pairs[:: len(pairs) // _MOST_SAMPLED + 1]


def _find_timer(names: list[_Name]) -> float | None:
    loose = [(name, one) for name in names for one in _loose(name)]
    slowest = _sample(sorted(loose, key=lambda pair: pair[1].sent - pair[1].ended)[: 10 * _MOST_SAMPLED])
    tried = [np.empty(0)]
    for name, one in slowest[:10]:
        low, high = name.sent.searchsorted(
            (one.sent + _SHORTEST_TIMER, min(one.ended, one.sent + LONGEST_TIMER))
        )
        tried.append(name.sent[low : min(high, low + _MOST_TRIED)] - one.sent)
    if not len(gaps := np.sort(np.concatenate(tried))):
        return None
    waiting = np.array([one.ended - one.sent > gaps for _, one in slowest])
    hits = (waiting & np.array([_followed(name, one, gaps) for name, one in slowest])).sum(axis=0)
    answered = _sample(
        [(name, one) for name in names for one in name.attempts if one.answered_by(one.sent + gaps[0])]
    )
    chance = np.mean([_followed(name, one, gaps) for name, one in answered], axis=0) if answered else 0.0
    lead = np.where(hits >= 3, hits / np.maximum(waiting.sum(axis=0), 1) - chance, 0)
    if lead.max() < _CLEAR:
        return None
    rough = float(gaps[lead.argmax()])  # Any gap within the slack of the timer scores as well.
    found = np.concatenate([_gaps_near(name, one, rough) for name, one in slowest])
    return float(np.median(found))


def _gaps_near(name: _Name, attempt: Attempt, gap: float) -> np.ndarray:
    low, high = name.sent.searchsorted(attempt.sent + gap + np.array((-1, 1)) * _slack(gap))
    return name.sent[low:high] - attempt.sent


def _link_at(name: _Name, timer: float) -> int:
    waiting = [one for one in _loose(name) if one.ended - one.sent > timer]
    return sum(_link_nearest(name, one, one.sent + timer, 2 * float(_slack(timer))) for one in waiting)


def _link_rare(name: _Name) -> int:
    """A name that is seldom asked for, asked again while it had no answer."""
    gaps = np.diff(name.sent)
    usual = np.sort(
        gaps[[one.answered_by(one.sent + LONGEST_TIMER) and not one.after for one in name.attempts[:-1]]]
    )
    linked = 0
    for earlier, later, gap in zip(name.attempts, name.attempts[1:], gaps.tolist(), strict=False):
        free = not earlier.after and not later.before and earlier.ended > later.sent
        if free and _SHORTEST_TIMER <= gap <= LONGEST_TIMER:
            sooner = usual.searchsorted(gap + float(_slack(gap))) - (earlier.ended < np.inf)
            if sooner <= _BY_CHANCE * len(usual):
                later.follow(earlier)
                linked += 1
    return linked
