"""What a sample says of a pool's size. It shows when requests were slow, but not which held up which.

The copies that fill a sample in have a weight of 0, so the rows that were recorded can be told from them.
"""

from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log, in_flight, indices_by_key
from analyzer.requests.regimes import deviance

_SIZE_FACTORS = np.geomspace(1.15, 6, 8)
"""The sizes that are tried, as factors on the workers that are busy when all is well. Each is as likely."""
_RUN_LENGTH = 3.0
"""Overtakings come in runs, so this many say as much as one would alone."""
_MOST_AHEAD = 200
"""An attempt is checked for overtaking at most this many of those before it."""
_FEWEST_WAITS = 8
_SHORTEST_WAIT = 0.005
"""A gap of fewer seconds before a span may be the network's."""
_PEAK_SIGMAS = 4.0
"""A peak of concurrency lies this many standard deviations above the usual."""
_PEAK_BY_CHANCE = 0.01
"""Without a queue, under this share of the attempts meet such a peak."""
_UNLIKELY = 0.05
"""A size with under this share of the likeliest one's weight is not tried."""


class BusyWorkers(NamedTuple):
    """How many workers of a replica were busy while a span waited for one. That was all of them."""

    mean: float
    error: float
    """The standard error."""


class SampledSpans(NamedTuple):
    """The sampled spans of one replica."""

    arrived: np.ndarray
    began: np.ndarray
    left: np.ndarray
    weight: np.ndarray


def pool_sizes(log: Log, backend: np.ndarray, seen_busy: BusyWorkers | None) -> dict[int, float]:
    """Return the possible numbers of workers at each back end with their weights, the likeliest first. There
    are none if the sample shows no peak of concurrency."""
    if seen_busy:
        sizes = np.unique(np.rint(seen_busy.mean + seen_busy.error * np.arange(-2, 3)).clip(1)).astype(int)
        return _likely(sizes, -(((sizes - seen_busy.mean) / seen_busy.error) ** 2) / 2)
    backends = indices_by_key(backend, int(backend.max()) + 1)
    concurrency = np.zeros(log.count)
    for visits in backends:
        concurrency[visits] = in_flight(log.start[visits], log.end[visits], log.start[visits])
    calm = log.answered & (concurrency <= np.median(concurrency[log.answered]))
    rate = np.count_nonzero(log.number == 0) / max(float(np.ptp(log.start)), 1e-9) / len(backends)
    busy = rate * float(log.latency[calm].mean())
    in_peak = concurrency > busy + _PEAK_SIGMAS * busy**0.5 + 2
    if in_peak.mean() < _PEAK_BY_CHANCE:
        return {}
    sizes, prior = np.unique(np.ceil(_SIZE_FACTORS * busy + busy**0.5 / 2).astype(int), return_counts=True)
    likelihood = _overtaking_likelihood(log, backends, sizes, np.where(in_peak, concurrency, 0), calm)
    return _likely(sizes, np.log(prior) + likelihood)


def _likely(sizes: np.ndarray, log_weights: np.ndarray) -> dict[int, float]:
    """Return the sizes that are not unlikely with their weights, the likeliest first."""
    weights = np.exp(log_weights - log_weights.max())
    order = np.argsort(-weights)
    return {int(sizes[index]): float(weights[index]) for index in order if weights[index] > _UNLIKELY}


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
    rounding_error = 0.25  # The true count is a whole number.
    return BusyWorkers(mean=work / seconds, error=variance**0.5 / seconds + rounding_error)


def _overtaking_likelihood(
    log: Log, backends: list[np.ndarray], sizes: np.ndarray, peak_concurrency: np.ndarray, calm: np.ndarray
) -> np.ndarray:
    """Return the log-likelihood of each size of pool, from how often attempts overtook each other in peaks.

    An attempt can overtake only those that have a worker while it has one. So if few do, the pool is small.
    `peak_concurrency` is 0 for an attempt outside a peak.
    """
    recorded = (log.weight > 0) & ~np.isnan(log.reply)
    lengths = np.sort(log.latency[calm])
    ranks = np.arange(len(lengths))
    # The chance that what is left of one attempt's work outlasts the whole of another's.
    outlasts = lengths @ (2 * ranks - ranks[-1]) / len(lengths) / max(float(lengths.sum()), 1e-9)
    overtakings = 0
    expected = np.zeros(len(sizes))
    for attempts in backends:
        rows = attempts[recorded[attempts]]
        start = log.start[rows]
        end = log.reply[rows]
        in_peak = peak_concurrency[rows] > 0
        recorded_ahead = in_flight(start, end, start)
        for ahead in range(1, min(2 * int(recorded_ahead.max(initial=0)), _MOST_AHEAD) + 1):
            overtakings += int(np.count_nonzero((end[:-ahead] > end[ahead:]) & in_peak[ahead:]))
        share_with_worker = np.minimum((sizes[:, None] - 1) / peak_concurrency[rows][in_peak], 1)
        expected += outlasts * share_with_worker @ recorded_ahead[in_peak]
    return np.asarray(-deviance(np.array(overtakings + 1), expected + 1) / _RUN_LENGTH)
