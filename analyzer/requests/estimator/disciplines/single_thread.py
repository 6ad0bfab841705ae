"""A single thread that pauses, as in Redis or Node.js: a little work for each attempt in turn, and then a
wait that holds up nobody.

When calm it cannot be told from a server without a queue. It shows after a pause: the answers that waited
come in the order of their arrivals at a steady pace, or all at once, without their usual scatter.
"""

from typing import NamedTuple

import numpy as np

from analyzer.requests.estimator.disciplines.discipline import Visits
from analyzer.requests.estimator.pace import find_pauses
from analyzer.requests.system.steps import Steps

_FEWEST_PAUSES, _FEWEST_WAITED = 2, 20
_SURE = 3.0
"""Standard errors."""


class SingleThread(NamedTuple):
    least: float
    """Seconds of the thread's time for an attempt, at least and at most. The pace of the answers is only a
    rough guide, since a thread may do a part of the work for all before it answers any."""
    most: float
    pauses: np.ndarray
    """A row for each: its start, the mean time of the answers that waited for it, and their mean place."""
    usual: float
    """The mean latency."""
    calm: np.ndarray
    """Which visits were clear of the pauses and their backlogs."""

    def speed(self, turn: float) -> Steps:
        speed = Steps.constant(1.0)
        for start, answered, place in self.pauses:
            if (end := answered - self.usual - place * turn) > start:
                speed = speed.with_value(start, end, 0.0)
        return speed


def find_single_thread(visits: Visits, limited: bool) -> SingleThread | None:
    """If a `limited` discipline fits the visits, a steady pace is its own."""
    latency = visits.end - visits.start
    steps = find_pauses(visits, latency / visits.size)
    paused = np.flatnonzero(steps.value[:-1] < 1)
    calm, rows, places, ends = np.ones(len(latency), bool), [], [], []
    for start, end in zip(steps.time[paused], steps.time[paused + 1], strict=True):
        calm &= (visits.end <= start) | (visits.start > 2 * end - start)
        first, last = visits.start.searchsorted([start, end])
        if len(waited := np.flatnonzero(~visits.censored[first:last])):
            answers = visits.end[first + waited]
            rows.append((start, answers.mean(), waited.mean()))
            places.append(waited - waited.mean())
            ends.append(answers - answers.mean())
    usual = latency[calm & ~visits.censored]
    if len(rows) < _FEWEST_PAUSES or min(sum(map(len, places)) - len(rows), len(usual)) < _FEWEST_WAITED:
        return None
    longest_pause = np.diff(steps.time)[paused].max()
    if limited and 2 * longest_pause < np.quantile(latency, 0.99) - np.median(usual):
        return None  # The pauses are too short to explain the slow answers, and the queue does.
    place, late = np.concatenate(places), np.concatenate(ends)
    pace = float(place @ late / (place @ place))
    error = float((late - pace * place).std() / np.sqrt(place @ place))
    at_once = np.median(abs(late)) < np.median(abs(usual - np.median(usual)))
    at_once &= np.median(abs(late)) < np.median(usual) / 4 > pace
    if not (
        at_once if limited else pace > _SURE * error or (at_once and np.median(abs(late)) < usual.std() / 4)
    ):
        return None
    shortest = float(np.quantile(usual, 0.01))
    least, most = (float(np.clip(one, shortest / 100, shortest)) for one in (pace / 2, 1.5 * pace + error))
    return SingleThread(least, most, np.array(rows), float(usual.mean()), calm)
