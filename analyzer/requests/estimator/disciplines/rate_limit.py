"""A rate limit before the workers, as nginx's limit_req or a gateway's token bucket."""

from dataclasses import dataclass

import numpy as np

from analyzer.requests.estimator.disciplines.admission import FEWEST_REFUSED, Admission, Arrivals, best_split

_APART = 20
"""The rate is first read from what was let in between refusals that lie so many apart."""
_SEARCH = (0.2, 0.04, 0.008, 0.0016)
"""Then it is looked for within these shares of the best so far, in turn."""
_MOST_JUDGED = 20_000
_LEVEL_NOISE = 4.0
"""By so many attempts the bucket's level at a refusal may vary, since the log's times are the clients'."""
_HANDICAP = 0.75
"""A full queue also lets attempts in at one rate, and how full it was is known less well than a bucket's
level. So a rate limit must explain the errors clearly better."""
_CONVINCING = 20.0
"""The log-likelihood ratio that a rate limit needs. Its rate and its burst are both free."""


@dataclass(frozen=True)
class RateLimit(Admission):
    rate: float
    burst: float

    def configure(self, service: np.ndarray, replicas: np.ndarray) -> None:
        service["rate_limit"], service["burst"] = self.rate, self.burst


def fit(arrivals: Arrivals) -> RateLimit | None:
    """If errors come when a leaky bucket of the attempts that were let in stands at one level."""
    start, failed = arrivals.log.start, arrivals.log.failed
    refusals, admitted = np.flatnonzero(failed), np.cumsum(~failed)
    apart = min(_APART, len(refusals) // 2)
    seconds = start[refusals[apart:]] - start[refusals[:-apart]]
    let_in = admitted[refusals[apart:]] - admitted[refusals[:-apart]]
    if not (usable := (seconds > 0) & (let_in > 0)).any():
        return None
    rate = float(np.quantile(let_in[usable] / seconds[usable], 0.6))
    first = max(refusals[len(refusals) // 2] - _MOST_JUDGED // 2, 0)
    judged = slice(first, first + _MOST_JUDGED)

    def ratio_at(rate: float) -> float:
        return best_split(_level(start[judged], failed[judged], rate), failed[judged]).likelihood_ratio

    for width in _SEARCH:
        rate = max(rate * (1 + width * np.linspace(-1, 1, 11)), key=ratio_at)
    level = _level(start, failed, rate)
    split = best_split(level, failed)
    refused = failed & (level >= split.threshold - _LEVEL_NOISE)
    if not split.is_sharp or split.likelihood_ratio < _CONVINCING or refused.sum() < FEWEST_REFUSED:
        return None
    low, middle, high = np.quantile(level[refused], (0.25, 0.5, 0.75))
    if high - low > max(_LEVEL_NOISE, middle / 4) or middle > len(start) / 8:
        return None
    # The level at a refusal is anywhere in the last step below the burst.
    return RateLimit(refused, _HANDICAP * split.likelihood_ratio, float(rate), max(float(middle) + 0.5, 1.0))


def _level(start: np.ndarray, failed: np.ndarray, rate: float) -> np.ndarray:
    """What each attempt found in the bucket, by Lindley's recursion."""
    unbounded = np.cumsum(~failed) - ~failed - rate * start
    return np.asarray(unbounded - np.minimum.accumulate(unbounded))
