"""What a sample says of a pool's size. It shows when requests were slow, but not which held up which.

The copies that fill a sample in have a weight of 0, so the rows that were recorded can be told from them.
"""

from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log, groups, in_flight
from analyzer.requests.regimes import deviance

_ROOM = np.geomspace(1.15, 6, 8)
"""The sizes that are tried, as factors on the workers that are busy when all is well. Each is as likely."""
_RUN_LENGTH = 3.0
"""Overtakings come in runs, so this many say as much as one would alone."""
_MOST_AHEAD = 200
_FEWEST_WAITS = 8
_SHORTEST_WAIT = 0.005
"""Seconds. A shorter gap before a span may be the network's."""
_CROWD_SIGMAS = 4.0
"""A crowd is so many standard deviations above the usual concurrency."""
_CROWD_BY_CHANCE = 0.01
"""Without a queue, under this share of the attempts meet a crowd."""
_UNLIKELY = 0.05
"""A size with under this share of the likeliest one's weight is not tried."""


class BusyWorkers(NamedTuple):
    """How many workers of a replica were busy while a span waited for one. That was all of them."""

    mean: float
    error: float
    """The standard error."""


class SampledSpans(NamedTuple):
    """Those of one replica."""

    arrived: np.ndarray
    began: np.ndarray
    left: np.ndarray
    weight: np.ndarray


def pool_sizes(log: Log, backend: np.ndarray, seen_busy: BusyWorkers | None) -> dict[int, float]:
    """Return the possible numbers of workers at each back end with their weights, the likeliest first. There
    are none if the sample shows no crowd."""
    if seen_busy:
        sizes = np.unique(np.rint(seen_busy.mean + seen_busy.error * np.arange(-2, 3)).clip(1)).astype(int)
        return _likely(sizes, -(((sizes - seen_busy.mean) / seen_busy.error) ** 2) / 2)
    backends = groups(backend, int(backend.max()) + 1)
    concurrency = np.zeros(log.count)
    for visits in backends:
        concurrency[visits] = in_flight(log.start[visits], log.end[visits], log.start[visits])
    calm = log.answered & (concurrency <= np.median(concurrency[log.answered]))
    rate = np.count_nonzero(log.number == 0) / max(float(np.ptp(log.start)), 1e-9) / len(backends)
    busy = rate * float(log.latency[calm].mean())
    crowded = concurrency > busy + _CROWD_SIGMAS * busy**0.5 + 2
    if crowded.mean() < _CROWD_BY_CHANCE:
        return {}
    sizes, prior = np.unique(np.ceil(_ROOM * busy + busy**0.5 / 2).astype(int), return_counts=True)
    likelihood = _by_overtaking(log, backends, sizes, np.where(crowded, concurrency, 0), calm)
    return _likely(sizes, np.log(prior) + likelihood)


def _likely(sizes: np.ndarray, log_weights: np.ndarray) -> dict[int, float]:
    weights = np.exp(log_weights - log_weights.max())
    return {int(sizes[at]): float(weights[at]) for at in np.argsort(-weights) if weights[at] > _UNLIKELY}


def busy_while_waiting(replicas: list[SampledSpans]) -> BusyWorkers | None:
    """Return Horvitz and Thompson's estimate of the spans in progress, over the time in which any
    sampled span waited. It is None if few did."""
    seconds = work = variance = 0.0
    waits = 0
    for spans in replicas:
        waited = spans.began - spans.arrived > max(np.median(spans.left - spans.began) / 2, _SHORTEST_WAIT)
        if not waited.any():
            continue
        times = np.sort(np.r_[spans.arrived[waited], spans.began[waited]])
        middles = (times[:-1] + times[1:]) / 2
        is_queue = in_flight(np.sort(spans.arrived[waited]), spans.began[waited], middles) > 0
        queue_time = np.r_[0.0, np.cumsum(is_queue * np.diff(times))]
        overlap = np.interp(spans.left, times, queue_time) - np.interp(spans.began, times, queue_time)
        waits += int(waited.sum())
        seconds += queue_time[-1]
        work += spans.weight @ overlap
        variance += (spans.weight * (spans.weight - 1)) @ overlap**2
    if waits < _FEWEST_WAITS:
        return None
    return BusyWorkers(work / seconds, variance**0.5 / seconds + 0.25)  # A count is whole.


def _by_overtaking(
    log: Log, owns: list[np.ndarray], sizes: np.ndarray, crowd: np.ndarray, calm: np.ndarray
) -> np.ndarray:
    """The log-likelihood of each size. An attempt can overtake only those that have a worker while it has
    one. So if few do among those that met a `crowd`, the pool is small."""
    recorded = (log.weight > 0) & ~np.isnan(log.reply)
    lengths = np.sort(log.latency[calm])
    # The chance that what is left of one attempt's work outlasts the whole of another's.
    places = np.arange(len(lengths))
    outlasts = lengths @ (2 * places - places[-1]) / len(lengths) / max(float(lengths.sum()), 1e-9)
    overtaken, expected = 0, np.zeros(len(sizes))
    for own in (own[recorded[own]] for own in owns):
        start, end, judged = log.start[own], log.reply[own], crowd[own] > 0
        met = in_flight(start, end, start)
        for ahead in range(1, min(2 * int(met.max(initial=0)), _MOST_AHEAD) + 1):
            overtaken += int(np.count_nonzero((end[:-ahead] > end[ahead:]) & judged[ahead:]))
        expected += outlasts * np.minimum((sizes[:, None] - 1) / crowd[own][judged], 1) @ met[judged]
    return np.asarray(-deviance(np.array(overtaken + 1), expected + 1) / _RUN_LENGTH)
