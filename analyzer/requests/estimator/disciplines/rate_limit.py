"""A rate limit in front of the workers, such as nginx's limit_req or a gateway's token bucket."""

from dataclasses import dataclass

import numpy as np

from analyzer.requests.estimator.disciplines.admission import (
    FEWEST_REFUSED,
    Admission,
    Arrivals,
    best_split,
    load_causes_errors,
)

_REFUSALS_APART = 20
"""The first guess of the rate counts what was admitted between refusals that lie this many apart."""
_GUESS_QUANTILE = 0.6
"""It is a little above the median of those rates, since some stretches span a lull."""
_SEARCH_WIDTHS = (0.2, 0.04, 0.008, 0.0016)
"""The rate is then searched for within each of these shares of the best so far, in turn."""
_MOST_SCORED = 20_000
"""At most this many attempts are scored, to bound the time that a long log takes."""
_LEVEL_NOISE = 4.0
"""The bucket's level at a refusal may vary by this many attempts, since the log's times are the clients'."""
_MOST_LEVEL_SPREAD = 1 / 4
"""In a large bucket it may vary by this share."""
_LARGEST_BURST = 1 / 8
"""A bucket that holds over this share of the whole log is only a trend in the errors."""
_HANDICAP = 0.75
"""A full queue also admits attempts at one rate, and how full it was is known less well than a bucket's
level. So a rate limit must explain the errors clearly better."""
_CONVINCING = 20.0
"""The log-likelihood ratio that a rate limit needs. It is high because the rate and the burst are both
free."""


@dataclass(frozen=True)
class RateLimit(Admission):
    rate: float
    burst: float

    def configure(self, service: np.ndarray, replicas: np.ndarray) -> None:
        service["rate_limit"] = self.rate
        service["burst"] = self.burst


def fit(arrivals: Arrivals) -> RateLimit | None:
    """Return the rate limit, if errors come when a leaky bucket of the admitted attempts is at one level."""
    start = arrivals.log.start
    failed = arrivals.log.failed
    rate = _likeliest_rate(start, failed)
    if rate is None:
        return None
    level = _bucket_level(start, failed, rate)
    split = best_split(level, failed)
    refused = failed & (level >= split.threshold - _LEVEL_NOISE)
    is_cause = load_causes_errors(split.failed_above, split.failed_below)
    if not is_cause or split.likelihood_ratio < _CONVINCING or refused.sum() < FEWEST_REFUSED:
        return None
    low, median, high = np.quantile(level[refused], (0.25, 0.5, 0.75))
    level_varies = high - low > max(_LEVEL_NOISE, _MOST_LEVEL_SPREAD * median)
    if level_varies or median > _LARGEST_BURST * len(start):
        return None
    # The level at a refusal is anywhere in the last step below the burst.
    burst = max(float(median) + 0.5, 1.0)
    return RateLimit(refused, likelihood_ratio=_HANDICAP * split.likelihood_ratio, rate=rate, burst=burst)


def _likeliest_rate(start: np.ndarray, failed: np.ndarray) -> float | None:
    """Return the leak rate with which the bucket's level best predicts the errors. It is None if nothing was
    admitted between them."""
    refusals = np.flatnonzero(failed)
    admitted_so_far = np.cumsum(~failed)
    apart = min(_REFUSALS_APART, len(refusals) // 2)
    seconds = start[refusals[apart:]] - start[refusals[:-apart]]
    admitted = admitted_so_far[refusals[apart:]] - admitted_so_far[refusals[:-apart]]
    usable = (seconds > 0) & (admitted > 0)
    if not usable.any():
        return None
    rate = float(np.quantile(admitted[usable] / seconds[usable], _GUESS_QUANTILE))
    first = max(refusals[len(refusals) // 2] - _MOST_SCORED // 2, 0)
    scored = slice(first, first + _MOST_SCORED)

    def ratio_at(rate: float) -> float:
        return best_split(_bucket_level(start[scored], failed[scored], rate), failed[scored]).likelihood_ratio

    for width in _SEARCH_WIDTHS:
        rate = max(rate * (1 + width * np.linspace(-1, 1, 11)), key=ratio_at)
    return float(rate)


def _bucket_level(start: np.ndarray, failed: np.ndarray, rate: float) -> np.ndarray:
    """Return the level that each attempt found in the bucket, by Lindley's recursion."""
    unbounded = np.cumsum(~failed) - ~failed - rate * start
    return np.asarray(unbounded - np.minimum.accumulate(unbounded))
