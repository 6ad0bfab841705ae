"""What a log proves of a server's capacity, either way.

Attempts in flight follow latency whatever its cause, so they prove nothing. A limit shows only where latency
answered a change in arrivals, or the server was seen saturated. Without either, the limit lies anywhere above
the most that the server was seen to keep up.
"""

from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import rank_correlation
from analyzer.requests.estimator import priors
from analyzer.requests.estimator.chance import Chance, Doubt
from analyzer.requests.estimator.disciplines.discipline import Served, Visits

SPARE = 1.15
"""A limit that did not show is at least this factor above what the server kept up."""
_DEEP, _FEWEST_DEEP = 3.0, 10
"""A server was saturated if so many visits were held up for so many times the mean service time."""
_UNQUEUED, _GREW = 0.15, 6.0
"""At other times this share of the visits found a worker free, or else latency grew by this factor."""
_SHIFTS, _SIGMAS = 8, 3.5
_MOST_RANKED = 12_000
_KEPT_UP_VISITS, _KEPT_UP_ANSWERS = 100, 20
"""A rate is kept up if it holds for so many visits, and for so many times the median answer."""


def shows_limit(visits: Visits, served: Served, workers: int, delay: float) -> bool:
    """Whether the queue that a discipline reads into the visits has any evidence of its own."""
    answered = ~visits.censored
    mean = float(served.service[answered].clip(0).mean())
    # A worker is taken for as long as it is held, which may be longer than its own work.
    mean += float(np.nan_to_num(visits.released - visits.end).mean())
    held_up = visits.end - visits.start - delay - served.service.clip(0)
    # Any even demand can be read as a server that is always just able to keep up. A real queue also empties.
    quickest, slowest = np.quantile((visits.end - visits.start) / visits.size, (0.02, 0.98))
    came_and_went = np.mean(~served.waited) >= _UNQUEUED or slowest >= _GREW * quickest
    if came_and_went and np.count_nonzero(held_up > _DEEP * mean) >= _FEWEST_DEEP:
        return True
    firsts = visits.take(np.flatnonzero(visits.first)[:_MOST_RANKED])
    return len(firsts.start) > 2 * _SHIFTS and _answers_arrivals(firsts, workers / max(mean, 1e-9))


def _answers_arrivals(visits: Visits, capacity: float) -> bool:
    """Whether latency rose with the backlog that the arrivals alone would make. Latency wanders by itself, so
    chance is judged by setting it against the backlog of other times."""
    unbounded = visits.size.cumsum() - visits.size - capacity * visits.start
    backlog = unbounded - np.minimum.accumulate(unbounded)
    latency = (visits.end - visits.start) / visits.size
    shifts = np.linspace(0, len(latency), _SHIFTS + 2).astype(int)[1:-1]
    by_chance = np.array([rank_correlation(np.roll(backlog, shift), latency) for shift in shifts])
    noise = max(float(np.sqrt(np.mean(by_chance**2))), len(latency) ** -0.5)
    return rank_correlation(backlog, latency) > _SIGMAS * noise


def is_correlated(visits: Visits) -> bool:
    """Whether neighbours' latencies go together, as they do in a queue or a slow spell. If not, there is
    neither to find."""
    logs = np.log(np.maximum(visits.end - visits.start, 1e-9) / visits.size)
    logs -= logs.mean()
    return bool(logs[1:] @ logs[:-1] * len(logs) ** 0.5 > _SIGMAS * (logs @ logs))


class KeptUp(NamedTuple):
    """The most that a back end did for some time, less what chance adds to the best of many stretches."""

    answers: float
    """A second."""
    workers: float
    """That were busy with them."""


def kept_up(visits: Visits, service: np.ndarray) -> KeptUp:
    ends, work = visits.end[~visits.censored], service[~visits.censored].clip(0)
    duration = max(float(visits.end.max() - visits.start[0]), 1e-9)
    window = max(duration * _KEPT_UP_VISITS / len(ends), _KEPT_UP_ANSWERS * float(np.median(work)))
    windows = max(int(duration / window), 1)
    counts, _ = np.histogram(ends, windows, (visits.start[0], visits.start[0] + duration))
    rate = max(counts.max() - 2 * counts.max() ** 0.5, counts.mean()) * windows / duration
    return KeptUp(float(rate), float(rate * work.mean()))


def draw_unseen_limit(chance: Chance) -> float:
    """The workers of a server that showed no limit, as a factor on the fewest that the log allows. Infinite
    if latency is to ignore load. All the services of one replay get the same."""
    limits = {factor: weight for factor, weight in priors.UNSEEN_LIMIT.items() if factor < np.inf}
    sides = {False: priors.UNSEEN_LIMIT[np.inf], True: sum(limits.values())}
    shared = chance.unscoped()
    if not shared.pick(Doubt.LIMIT, sides, harsh=True, plain=False):
        return np.inf
    return shared.pick(Doubt.LIMIT, limits, "factor", harsh=min(limits))
