"""A look-aside cache: hits are answered at once, and only misses reach the workers.

A miss fills its key only if it is answered in time. So a slow server behind a cache lets keys expire, which
sends it more misses: a storm can feed itself without any retry. A log *hints* at a cache if it has quick
answers beside slow ones. It *shows* one if the share of hits follows the number of recently filled keys.
"""

from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log, indices_by_key
from analyzer.requests.estimator import priors
from analyzer.requests.estimator.chance import Chance, Doubt
from analyzer.requests.regimes import chance_over_time
from analyzer.requests.system.parts import warm_keys

_FEWEST_MISSES = 15
_LEAST_HIT_SHARE = 0.25
_MOST_HIT_SHARE = 0.995
_MISS_OVER_HIT = 5.0
"""A miss takes at least this many times as long as a hit."""
_MOST_IN_VALLEY = 0.15
"""Between hits and misses lies a factor of 2 in latency that holds under this share of the rarer of them."""
_MISS_OVER_TIMEOUT = 0.6
"""A miss that times out fills nothing. So answers that mostly take over this share of the timeout are a long
tail, and not misses."""
_BLOCKS = 16
_LEAST_STEADINESS = 0.3
"""Misses come all the time: the median block has at least this part of their overall share."""
_LEAST_MIXING = 0.4
"""A hit follows a miss at least this part as often as it would in a random order."""
_CALM_QUANTILE = 0.25
"""The cache is taken to be warm while the chance of a miss is at most this quantile of it."""
_TTLS = np.r_[np.geomspace(1 / 100, 1, 21), 3, 30]
"""The times to live that are tried, as shares of the log's duration. With the last, hits never vary."""
_MOST_KEYS = 100_000
_MOST_FLUSHES = 6
_FLUSH_RISE = 0.1
"""A flush is tried at each moment when the chance of a miss rises by this much."""
_HIT_EXPONENT = 0.8
"""The share of hits goes with this power of the filled keys. It is under 1, since hot keys fill first."""
_CONVINCING = 12.0
"""The log-likelihood ratio that shows a cache or a flush."""
_CORRELATED_LOOKUPS = 3.0
"""Lookups are not independent: this many say as much as one would alone."""
_UNLIKELY = 0.05
"""A time to live with under this share of the likeliest one's weight is dropped."""


class Cache(NamedTuple):
    hit: np.ndarray
    """Which attempts were hits."""
    cached: np.ndarray
    """Which request classes use the cache."""
    hit_share: float
    """The share of lookups that hit while the cache is warm."""
    rate: float
    """Lookups a second while it is warm."""
    hit_latency: float
    ttls: dict[float, float]
    """The plausible times to live, with their weights."""
    flushed: float
    """When the cache lost all its keys, or minus infinity."""
    is_shown: bool
    """False if the log only hints at it."""

    def configure(self, service: np.ndarray, operations: np.ndarray, chance: Chance) -> None:
        """Draw a time to live and a popularity of keys, and write the cache into the records."""
        ttl = chance.pick(Doubt.TTL, self.ttls, near_limit=min(self.ttls))
        skew = chance.pick(Doubt.TTL, priors.KEY_SKEW, "skew")
        lookups = self.rate * ttl
        service["keys"] = self._keys(skew, lookups)
        service["skew"] = skew
        service["ttl"] = ttl
        service["lookups"] = lookups
        service["flushed"] = self.flushed
        service["hit_latency"] = self.hit_latency
        operations["cached"] = self.cached

    def _keys(self, skew: float, lookups: float) -> int:
        """Return the number of keys that gives the observed share of hits, with `lookups` in a key's life."""
        keys = max(lookups * (1 - self.hit_share) / self.hit_share, 1.0)
        for _ in range(4):  # If some keys are hot, it takes more keys to miss as often.
            popularity, is_filled = warm_keys(int(min(keys + 1, _MOST_KEYS)), skew, lookups)
            miss_share = float(popularity @ (1 - is_filled))
            keys *= (1 - self.hit_share) / miss_share * (1 - miss_share) / self.hit_share
        return int(min(keys + 1, _MOST_KEYS))


def find_cache(
    log: Log, backend: np.ndarray, request_class: np.ndarray, classes: int, tick: float
) -> Cache | None:
    """Return the cache that the log hints at, if any. `tick` is the resolution of the log's clock."""
    timeout = np.median(log.latency[log.timed_out]) if log.timed_out.any() else np.inf
    by_class = indices_by_key(np.where(log.answered & ~log.denied, request_class, -1), classes)
    slowest_hit = np.array(
        [_slowest_hit(log.latency[rows], backend[rows], timeout, tick) for rows in by_class]
    )
    cached = slowest_hit > 0
    if not cached.any():
        return None
    is_lookup = cached[request_class] & ~log.failed
    hit = is_lookup & log.answered & (log.latency <= slowest_hit[request_class])
    firsts = np.flatnonzero(is_lookup & (log.number == 0))
    start = log.start[firsts]
    missed = ~hit[firsts]
    answered = log.answered[firsts]

    miss_chance, _ = chance_over_time(start, missed)
    warm = miss_chance.at(start) <= np.quantile(
        miss_chance.at(start[answered]), _CALM_QUANTILE, method="higher"
    )
    hit_share = float(np.clip(1 - missed[warm & answered].mean(), _LEAST_HIT_SHARE, _MOST_HIT_SHARE))
    # This one also counts the attempts that were lost on the way.
    hit_share_of_sent = float(np.clip(1 - missed[warm].mean(), 0.01, _MOST_HIT_SHARE))
    rate = float(warm[1:].sum() / max(np.diff(start)[warm[1:]].sum(), 1e-9))
    fill_times = np.sort(log.end[is_lookup & log.answered & ~hit])

    def log_likelihood(ttl: float, flushed: float) -> float:
        since = np.maximum(start - ttl, np.where(start >= flushed, flushed, -np.inf))
        filled_before_log = rate * (1 - hit_share) * np.maximum(-since, 0)
        filled = fill_times.searchsorted(start) - fill_times.searchsorted(since) + filled_before_log
        fullness = filled / max(np.median(filled[warm]), 1e-9)
        hit_chance = (hit_share_of_sent * fullness**_HIT_EXPONENT).clip(0.01, (1 + hit_share_of_sent) / 2)
        return float(np.log(np.where(missed, 1 - hit_chance, hit_chance)).sum())

    ttls = np.minimum(_TTLS * start[-1], _MOST_KEYS / 4 / rate / (1 - hit_share))
    rises = np.diff(miss_chance.value, prepend=1 - hit_share)
    steepest = np.argsort(-rises)[: min((rises > _FLUSH_RISE).sum(), _MOST_FLUSHES)]
    flushes = [-np.inf, *miss_chance.time[steepest]]
    scores = np.array([[log_likelihood(ttl, flushed) for ttl in ttls] for flushed in flushes])
    scores[1:] -= _CONVINCING
    best_flush = int(scores.max(axis=1).argmax())
    weights = np.exp((scores[best_flush] - scores.max()) / _CORRELATED_LOOKUPS)
    score_of_steady_hits = scores[0, -1]
    return Cache(
        hit=hit,
        cached=cached,
        hit_share=hit_share,
        rate=rate,
        hit_latency=float(np.median(log.latency[hit])),
        ttls={
            float(ttl): float(weight) for ttl, weight in zip(ttls, weights, strict=True) if weight > _UNLIKELY
        },
        flushed=float(flushes[best_flush]),
        is_shown=bool(scores.max() - score_of_steady_hits > _CONVINCING),
    )


def _slowest_hit(latency: np.ndarray, backend: np.ndarray, timeout: float, tick: float) -> float:
    """Return the latency that separates hits from misses among one class's answers, or 0 if none does."""
    limit = _valley(latency, tick)
    if not limit:
        return 0.0
    slow = latency > limit
    quick_miss, median_miss = np.quantile(latency[slow], (0.25, 0.5))
    if median_miss < _MISS_OVER_HIT * np.median(latency[~slow]) or quick_miss > _MISS_OVER_TIMEOUT * timeout:
        return 0.0
    # A slow spell or a slow back end is no cache either: misses come all the time, with hits between them.
    block_shares = [block.mean() for block in np.array_split(slow, _BLOCKS)]
    is_steady = np.median(block_shares) >= _LEAST_STEADINESS * slow.mean()
    slow_by_backend = slow[np.argsort(backend, kind="stable")]
    hit_after_miss = np.mean(~slow_by_backend[1:][slow_by_backend[:-1]])
    is_mixed = hit_after_miss >= _LEAST_MIXING * np.mean(~slow)
    return limit if is_steady and is_mixed else 0.0


def _valley(latency: np.ndarray, tick: float) -> float:
    """Return the middle of the emptiest factor of 2 between two modes of latency, or 0 if there is none."""
    if len(latency) < _FEWEST_MISSES / _LEAST_HIT_SHARE:
        return 0.0
    ordered = np.sort(latency)
    lowest = ordered[int(_LEAST_HIT_SHARE * len(ordered))]
    starts = np.geomspace(max(lowest, 1e-5), max(ordered[-1], 1e-5), 40)
    below = ordered.searchsorted(starts, "right")
    above = len(ordered) - ordered.searchsorted(2 * (starts + tick), "right")
    share_inside = (len(ordered) - below - above + 1) / np.maximum(np.minimum(below, above), 1)
    share_inside[above < _FEWEST_MISSES] = np.inf
    if share_inside.min() > _MOST_IN_VALLEY:
        return 0.0
    return float((starts[share_inside.argmin()] + tick) * 2**0.5)
