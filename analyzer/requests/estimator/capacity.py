"""What a log proves about a server's capacity.

The number of attempts in flight follows latency whatever its cause, so it proves nothing. A limit shows only
where latency responded to a change in arrivals, or where the server was seen saturated. Without either, the
limit lies anywhere above the highest load that the server was seen to sustain.
"""

from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import rank_correlation
from analyzer.requests.estimator import priors
from analyzer.requests.estimator.chance import Chance, Doubt
from analyzer.requests.estimator.disciplines.discipline import Served, Visits

LEAST_SPARE = 1.15
"""A limit that did not show is at least this factor above the load that the server sustained."""
_LONG_WAIT = 3.0
"""A wait is long if it lasts this many mean service times."""
_FEWEST_LONG_WAITS = 10
"""This many long waits show that the server was saturated."""
_LEAST_UNQUEUED = 0.15
"""A queue also emptied if this share of the visits found a worker free."""
_LEAST_GROWTH = 6.0
"""It came and went, too, if the slowest latencies are this many times the quickest."""
_SHIFTS = 8
"""The noise of a correlation is measured by shifting one series in time this many times."""
_SIGMAS = 3.5
"""A correlation counts if it lies this many standard errors above 0."""
_MOST_RANKED = 12_000
"""At most this many visits are ranked, to bound the time that a long log takes."""
_SUSTAINED_VISITS = 100
"""A rate is sustained only if it holds for this many visits."""
_SUSTAINED_SERVICES = 20
"""It must also hold for this many times the median service time."""


class SustainedLoad(NamedTuple):
    """The most that a back end did for some time, less what chance adds to the best of many stretches."""

    answers: float
    """Answers a second."""
    workers: float
    """The mean number of workers that were busy with them."""


def shows_limit(visits: Visits, served: Served, workers: int, delay: float) -> bool:
    """Return whether there is direct evidence of the queue that a discipline reads into the visits."""
    service = served.service.clip(0)
    # A worker is taken for as long as it is held, which may be longer than the work.
    holding_time = float(service[~visits.censored].mean())
    holding_time += float(np.nan_to_num(visits.released - visits.end).mean())
    wait = visits.latency - delay - service
    was_saturated = np.count_nonzero(wait > _LONG_WAIT * holding_time) >= _FEWEST_LONG_WAITS
    # Any even demand can be read as a server that is always just able to keep up. A real queue also empties.
    quickest, slowest = np.quantile(visits.latency / visits.size, (0.02, 0.98))
    came_and_went = np.mean(~served.waited) >= _LEAST_UNQUEUED or slowest >= _LEAST_GROWTH * quickest
    if came_and_went and was_saturated:
        return True
    firsts = visits.take(np.flatnonzero(visits.first)[:_MOST_RANKED])
    capacity = workers / max(holding_time, 1e-9)
    return len(firsts.start) > 2 * _SHIFTS and _latency_follows_arrivals(firsts, capacity)


def _latency_follows_arrivals(visits: Visits, capacity: float) -> bool:
    """Return whether latency rose with the backlog that the arrivals alone would build.

    Latency also wanders by itself. So the noise is measured by correlating it with the backlog of other
    times.
    """
    unbounded = visits.size.cumsum() - visits.size - capacity * visits.start
    backlog = unbounded - np.minimum.accumulate(unbounded)
    latency = visits.latency / visits.size
    shifts = np.linspace(0, len(latency), _SHIFTS + 2).astype(int)[1:-1]
    by_chance = np.array([rank_correlation(np.roll(backlog, shift), latency) for shift in shifts])
    noise = max(float(np.sqrt(np.mean(by_chance**2))), len(latency) ** -0.5)
    return rank_correlation(backlog, latency) > _SIGMAS * noise


def is_correlated(visits: Visits) -> bool:
    """Return whether successive latencies are correlated, as in a queue or a slow spell.

    If they are not, there is neither to find.
    """
    logs = np.log(np.maximum(visits.latency, 1e-9) / visits.size)
    logs -= logs.mean()
    return bool(logs[1:] @ logs[:-1] * len(logs) ** 0.5 > _SIGMAS * (logs @ logs))


def sustained_load(visits: Visits, service: np.ndarray) -> SustainedLoad:
    """Return the highest load that the back end was seen to keep up with."""
    answer_times = visits.end[~visits.censored]
    work = service[~visits.censored].clip(0)
    duration = max(float(visits.end.max() - visits.start[0]), 1e-9)
    window = max(duration * _SUSTAINED_VISITS / len(work), _SUSTAINED_SERVICES * float(np.median(work)))
    windows = max(int(duration / window), 1)
    counts, _ = np.histogram(answer_times, windows, (visits.start[0], visits.start[0] + duration))
    peak_less_chance = counts.max() - 2 * counts.max() ** 0.5
    rate = max(peak_less_chance, counts.mean()) * windows / duration
    return SustainedLoad(answers=float(rate), workers=float(rate * work.mean()))


def draw_unseen_limit(chance: Chance) -> float:
    """Return the workers of a server that showed no limit, as a factor on the fewest that the log allows.

    It is infinite if latency is to ignore load. All the services of one replay get the same factor.
    """
    factors = {factor: weight for factor, weight in priors.UNSEEN_LIMIT.items() if factor < np.inf}
    has_limit = {False: priors.UNSEEN_LIMIT[np.inf], True: sum(factors.values())}
    shared = chance.unscoped()
    if not shared.pick(Doubt.LIMIT, has_limit, near_limit=True, ignoring_load=False):
        return np.inf
    return shared.pick(Doubt.LIMIT, factors, "factor", near_limit=min(factors))
