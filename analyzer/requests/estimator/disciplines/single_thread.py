"""A single thread that pauses, as in Redis or Node.js. It does a little work for each attempt in turn, and
the rest of the attempt's latency is a wait that holds up nobody.

When calm it cannot be told from a server without a queue. It shows after a pause: the answers that waited
come in the order of their arrivals at a steady pace, or all at once, without their usual scatter.
"""

from typing import NamedTuple

import numpy as np

from analyzer.requests.estimator.concurrent_speed import find_pauses
from analyzer.requests.estimator.disciplines.discipline import Visits
from analyzer.requests.system.steps import Steps

_FEWEST_PAUSES = 2
_FEWEST_WAITED = 20
_SIGMAS = 3.0
"""The answers have a steady pace if it lies this many standard errors above 0."""
_AT_ONCE = 1 / 4
"""Answers came at once if they lie within this share of the usual latency, or of its standard deviation."""
_LEAST_TURN = 100
"""The thread's time for an attempt is at least the shortest latency divided by this."""


class SingleThread(NamedTuple):
    least: float
    """The least seconds of the thread's time that an attempt may take. The pace of the answers is only a
    rough guide, since a thread may do part of the work for all attempts before it answers any."""
    most: float
    pauses: np.ndarray
    """A row for each pause: its start, the mean time of the answers that waited for it, and their mean
    position in the queue."""
    mean_latency: float
    calm: np.ndarray
    """Which visits were clear of the pauses and their backlogs."""

    def speed(self, turn: float) -> Steps:
        """Return the speed over time, if each attempt takes `turn` seconds of the thread."""
        speed = Steps.constant(1.0)
        for start, answered_at, position in self.pauses:
            end = answered_at - self.mean_latency - position * turn
            if end > start:
                speed = speed.with_value(start, end, 0.0)
        return speed


def find_single_thread(visits: Visits, queue_fits: bool) -> SingleThread | None:
    """Return the single thread that the visits show, if any.

    If a discipline with a queue fits them, it already explains a steady pace. Then only answers that come all
    at once count.
    """
    latency = visits.latency
    speed = find_pauses(visits, latency / visits.size)
    paused = np.flatnonzero(speed.value[:-1] < 1)
    calm = np.ones(len(latency), bool)
    pauses = []
    positions = []
    answer_times = []
    for start, end in zip(speed.time[paused], speed.time[paused + 1], strict=True):
        calm &= (visits.end <= start) | (visits.start > 2 * end - start)
        first, last = visits.start.searchsorted([start, end])
        waited = np.flatnonzero(~visits.censored[first:last])
        if len(waited):
            answers = visits.end[first + waited]
            pauses.append((start, answers.mean(), waited.mean()))
            positions.append(waited - waited.mean())
            answer_times.append(answers - answers.mean())
    usual = latency[calm & ~visits.censored]
    degrees_of_freedom = sum(map(len, positions)) - len(pauses)
    if len(pauses) < _FEWEST_PAUSES or min(degrees_of_freedom, len(usual)) < _FEWEST_WAITED:
        return None
    median_latency = np.median(usual)
    longest_pause = np.diff(speed.time)[paused].max()
    if queue_fits and 2 * longest_pause < np.quantile(latency, 0.99) - median_latency:
        return None  # The pauses are too short to explain the slow answers, and the queue does.

    # The pace is the least-squares slope of an answer's time on its position in the queue.
    position = np.concatenate(positions)
    answer_time = np.concatenate(answer_times)
    pace = float(position @ answer_time / (position @ position))
    error = float((answer_time - pace * position).std() / np.sqrt(position @ position))
    scatter = np.median(abs(answer_time))
    less_scatter_than_usual = scatter < np.median(abs(usual - median_latency))
    came_at_once = less_scatter_than_usual and max(scatter, pace) < _AT_ONCE * median_latency
    if queue_fits:
        is_shown = came_at_once
    else:
        is_shown = pace > _SIGMAS * error or (came_at_once and scatter < _AT_ONCE * usual.std())
    if not is_shown:
        return None
    shortest = float(np.quantile(usual, 0.01))
    least, most = np.clip([pace / 2, 1.5 * pace + error], shortest / _LEAST_TURN, shortest).tolist()
    return SingleThread(least, most, pauses=np.array(pauses), mean_latency=float(usual.mean()), calm=calm)
