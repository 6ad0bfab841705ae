"""What a sample says of a pool's size. It shows when requests were slow, but not which held up which.

The copies that fill a sample in have a weight of 0, so the rows that were recorded can be told from them.
"""

import numpy as np

from analyzer.requests.calls.log import Log, in_flight
from analyzer.requests.regimes import deviance

_ROOM = np.array([1.1, 1.35, 1.65, 2, 2.5, 3.2, 4.5, 7])
"""The sizes that are tried, as factors on the workers that are busy when all is well."""
_USUAL_ROOM = 2.5
_TOGETHER = 3.0
"""So many overtakings, or waits, say as much as one would alone. They come in runs."""
_MOST_AHEAD, _FEWEST_WAITS = 200, 8
_CROWD, _SELDOM = 4.0, 0.01
"""A crowd is so many standard deviations above usual concurrency. By chance, under this share see it."""
_UNLIKELY = 0.05
"""A size with under this share of the likeliest's weight is not tried."""


def pool_sizes(log: Log, backend: np.ndarray, seen_busy: np.ndarray | None) -> dict[int, float]:
    """Each back end's possible numbers of workers with their weights, the likeliest first. There are none if
    the sample shows no crowd. `seen_busy` is what `busy_at_waits` gives, if there are spans."""
    count, concurrency = int(backend.max()) + 1, np.zeros(log.count)
    owns = [np.flatnonzero(backend == number) for number in range(count)]
    for own in owns:
        concurrency[own] = in_flight(log.start[own], log.end[own], log.start[own])
    calm = log.answered & (concurrency <= np.median(concurrency[log.answered]))
    rate = np.count_nonzero(log.number == 0) / max(float(np.ptp(log.start)), 1e-9) / count
    busy = rate * float(log.latency[calm].mean())
    sizes = np.unique(np.ceil(_ROOM * busy + busy**0.5 / 2).astype(int))
    scores = -np.abs(np.log(sizes / (_USUAL_ROOM * busy + 1))) / 10
    crowded = concurrency > busy + _CROWD * busy**0.5 + 2
    if seen_busy is not None and len(seen_busy) >= _FEWEST_WAITS:
        mean, error = seen_busy.mean(), seen_busy.std() / _stretches(seen_busy) ** 0.5 + 0.25
        sizes = np.unique(np.rint(mean + error * np.array([-2, -1, 0, 1, 2])).clip(1)).astype(int)
        scores = -(((sizes - mean) / error) ** 2) / 2
    elif crowded.mean() < _SELDOM:
        return {}
    else:
        scores = scores + _by_overtaking(log, owns, sizes, np.where(crowded, concurrency, 0), calm)
    weights = np.exp(scores - scores.max())
    return {int(sizes[at]): float(weights[at]) for at in np.argsort(-weights) if weights[at] > _UNLIKELY}


def _stretches(seen_busy: np.ndarray) -> float:
    """How many of them are independent. Those of one pause all saw the same spans."""
    return max(np.count_nonzero(np.diff(seen_busy)) / _TOGETHER, 1.0)


def busy_at_waits(arrived: np.ndarray, began: np.ndarray, left: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """For each span that clearly waited for its worker, an estimate of how many were busy as it arrived. That
    was all of them. The spans are in the order in which they `began`."""
    waited = began - arrived > max(np.median(left - began) / 2, 0.005)
    by_end = np.argsort(left)
    started = np.r_[0, weight.cumsum()][began.searchsorted(arrived[waited])]
    return np.asarray(started - np.r_[0, weight[by_end].cumsum()][left[by_end].searchsorted(arrived[waited])])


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
    return np.asarray(-deviance(np.array(overtaken + 1), expected + 1) / _TOGETHER)
