"""Keeps the drawn systems whose replays are like the log. This is approximate Bayesian computation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from analyzer.requests.estimator.chance import Doubt, Stance
from analyzer.requests.system.parts import Cancels, System
from analyzer.trace.spans import Ending

_ALIKE = 1.6
"""A replay at today's settings is like the log if each of its `summary_statistics` is within this factor."""
_FEWEST_DISTINCT = 1 / 4
"""If fewer than this share of the replays would have a draw of their own, more is allowed until they do."""
_LEEWAY = 1.5
"""A hypothesis with no draw like the log keeps its nearest, if that is within so many times the allowance."""
_MUCH_RARER = 4
"""A hypothesis loses weight once its draws pass so many times more seldom than the best one's."""
_HYPOTHESIS = (Doubt.LOCKS, Doubt.KIND, Doubt.POOL, Doubt.CACHE, Doubt.LOST, Doubt.LIMIT)
"""The choices that tell one hypothesis from another, besides what is done about dead work."""

Choices = dict[Doubt, object]


class DrawnSystem(NamedTuple):
    """One way to settle all that the trace leaves open."""

    number: int
    stance: Stance
    build: Callable[[np.ndarray, float], System]
    """Makes the system from `EDGE` records and a factor on the load."""
    choices: Choices
    cancels: Cancels
    """Of its first service."""
    limited: bool
    """Whether anything that callers do can hold up an attempt."""
    sliced: bool
    """Whether any of its services slices its time."""
    miss: float
    """How far its replay at today's settings is from the log, where 1 is as far as is allowed."""
    success: float
    """The share of requests that were answered in that replay."""
    speed_up: float = 1.0


def summary_statistics(requests: np.ndarray, attempts: int, unanswered: int) -> np.ndarray:
    """Return the unanswered attempts, the lost requests, the median answer, and the number of runs of
    troubled requests. The last tells a queue that drops expired attempts, which hovers at the timeout and so
    has many short runs. Each has an allowance added, so that a little more counts for little."""
    lost = requests["ending"] != Ending.ANSWERED
    median = np.median(np.r_[(requests["end"] - requests["opened"])[~lost], 0.0])
    runs = np.count_nonzero(np.diff(requests["timeouts"] + requests["failures"] > 0)) / 2
    allowance = 0.005 * attempts + 5
    return np.array([unanswered + allowance, lost.sum() + 2 * allowance, median + 0.001, runs + 10])


def distance(replayed: np.ndarray, observed: np.ndarray, sampled: bool) -> float:
    """Return the `miss` between two sets of summary statistics."""
    gaps = np.abs(np.log(replayed / observed))
    if sampled:  # The copies that fill in a sample do not keep the order in which trouble came.
        gaps = gaps[:-1]
    return float(gaps.max() / np.log(_ALIKE))


def like_the_log(tried: list[DrawnSystem], count: int) -> list[DrawnSystem]:
    """Return about `count` draws that are like the log, with repeats if few are.

    Each hypothesis keeps its share unless it passes much more seldom than another, since a looser one passes
    more easily without being truer. The hypotheses take turns, so that any first few draws stand for all.
    """
    misses = sorted(draw.miss for draw in tried)
    allowed = max(misses[int(_FEWEST_DISTINCT * count)], 1.0)
    by_hypothesis: dict[str, list[DrawnSystem]] = {}
    for draw in tried:
        key = str([draw.cancels, *map(draw.choices.get, _HYPOTHESIS)])
        by_hypothesis.setdefault(key, []).append(draw)
    passing = []
    drawn = []
    pass_rates = []
    for _, draws in sorted(by_hypothesis.items()):
        nearest = min(draws, key=lambda draw: draw.miss)
        if nearest.miss <= _LEEWAY * allowed:
            passed = [draw for draw in draws if draw.miss <= allowed]
            passing.append(passed or [nearest])
            drawn.append(len(draws))
            pass_rates.append((len(passed) + 0.1) / (len(draws) + 0.2))
    weights = np.array(drawn) * np.minimum(_MUCH_RARER * np.array(pass_rates) / max(pass_rates), 1)
    turns = []
    for draws, weight in zip(passing, weights / weights.sum(), strict=True):
        size = max(round(weight * count), 1)
        turns += [((turn + 0.5) / size, draws[turn % len(draws)]) for turn in range(size)]
    return [draw for _, draw in sorted(turns, key=lambda pair: pair[0])]
