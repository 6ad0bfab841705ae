"""A look-aside cache: hits are answered at once, and only misses reach the workers.

A miss fills its key if it is answered in time. So trouble behind a cache lets its keys expire, which sends
more misses: a storm can feed itself with no retry at all. A log hints at a cache by quick answers beside slow
ones. It shows one if the share of hits follows the keys that were filled of late.
"""

from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log, groups
from analyzer.requests.estimator import priors
from analyzer.requests.estimator.chance import Chance, Doubt
from analyzer.requests.regimes import chance_over_time
from analyzer.requests.system.parts import warm_keys

_FEWEST_MISSES, _LEAST_HITS = 15, 0.25
_APART = 5.0
"""A miss takes at least so many times as long as a hit."""
_VALLEY = 0.15
"""Between the two lies a factor of 2 in latency that holds under this share of the rarer kind."""
_BLOCKS = 16
_TTLS = np.r_[np.geomspace(1 / 100, 1, 21), 3, 30]
"""As shares of the log's duration. With the last, the share of hits does not change at all."""
_MOST_KEYS, _MOST_FLUSHES = 100_000, 6
_FOLLOWS = 0.8
"""The share of hits goes with this power of the keys that are filled. Under 1, since hot keys come first."""
_CONVINCING, _TOGETHER = 12.0, 3.0
"""The log-likelihood ratio that shows a cache or a flush. So many lookups say as much as one would alone."""


class Cache(NamedTuple):
    hit: np.ndarray
    """Which attempts were hits."""
    cached: np.ndarray
    """Which classes of request use it."""
    hit_share: float
    """When all is well, as is `rate`."""
    rate: float
    """Lookups a second."""
    hit_latency: float
    ttls: dict[float, float]
    """Each with its weight."""
    flushed: float
    """When it lost all its keys, or minus infinity."""
    is_shown: bool

    def configure(self, service: np.ndarray, operations: np.ndarray, chance: Chance) -> None:
        ttl = chance.pick(Doubt.TTL, self.ttls, harsh=min(self.ttls))
        skew = chance.pick(Doubt.TTL, priors.KEY_SKEW, "skew")
        lookups = self.rate * ttl
        keys = max(lookups * (1 - self.hit_share) / self.hit_share, 1.0)
        for _ in range(4):  # With hot keys, it takes more to miss as often.
            shares, present = warm_keys(int(min(keys + 1, _MOST_KEYS)), skew, lookups)
            misses = float(shares @ (1 - present))
            keys *= (1 - self.hit_share) / misses * (1 - misses) / self.hit_share
        service["keys"], service["skew"] = int(min(keys + 1, _MOST_KEYS)), skew
        service["ttl"], service["lookups"] = ttl, lookups
        service["flushed"], service["hit_latency"] = self.flushed, self.hit_latency
        operations["cached"] = self.cached


def find_cache(
    log: Log, backend: np.ndarray, request_class: np.ndarray, classes: int, tick: float
) -> Cache | None:
    """The cache that the log hints at, if any. `tick` is the step of its clock."""
    answers = log.answered & ~log.denied
    timeout = np.median(log.latency[log.timed_out]) if log.timed_out.any() else np.inf
    owns = groups(np.where(answers, request_class, -1), classes)
    slowest_hit = np.array([_slowest_hit(log.latency[own], backend[own], timeout, tick) for own in owns])
    if not (cached := slowest_hit > 0).any():
        return None
    looked = cached[request_class] & ~log.failed
    hit = looked & log.answered & (log.latency <= slowest_hit[request_class])
    firsts = np.flatnonzero(looked & (log.number == 0))
    start, missed = log.start[firsts], ~hit[firsts]
    miss_chance, _ = chance_over_time(start, missed)
    calm = miss_chance.at(start) <= np.quantile(
        miss_chance.at(start[log.answered[firsts]]), 0.25, method="higher"
    )
    answered = log.answered[firsts]
    hit_share = float(np.clip(1 - missed[calm & answered].mean(), _LEAST_HITS, 0.995))
    usual_hits = float(np.clip(1 - missed[calm].mean(), 0.01, 0.995))  # Some attempts may be lost.
    rate = float(calm[1:].sum() / max(np.diff(start)[calm[1:]].sum(), 1e-9))
    fills = np.sort(log.end[looked & log.answered & ~hit])

    def likelihood(ttl: float, flushed: float) -> float:
        since = np.maximum(start - ttl, np.where(start >= flushed, flushed, -np.inf))
        usual = rate * (1 - hit_share)
        filled = fills.searchsorted(start) - fills.searchsorted(since) + usual * np.maximum(-since, 0)
        level = filled / max(np.median(filled[calm]), 1e-9)
        chance = (usual_hits * level**_FOLLOWS).clip(0.01, (1 + usual_hits) / 2)
        return float(np.log(np.where(missed, 1 - chance, chance)).sum())

    ttls = np.minimum(_TTLS * start[-1], _MOST_KEYS / 4 / rate / (1 - hit_share))
    rises = np.diff(miss_chance.value, prepend=1 - hit_share)
    flushes = [-np.inf, *miss_chance.time[np.argsort(-rises)[: min((rises > 0.1).sum(), _MOST_FLUSHES)]]]
    scores = np.array([[likelihood(ttl, flushed) for ttl in ttls] for flushed in flushes])
    scores[1:] -= _CONVINCING
    best = int(scores.max(axis=1).argmax())
    weights = np.exp((scores[best] - scores.max()) / _TOGETHER)
    return Cache(
        hit=hit,
        cached=cached,
        hit_share=hit_share,
        rate=rate,
        hit_latency=float(np.median(log.latency[hit])),
        ttls={float(ttl): float(weight) for ttl, weight in zip(ttls, weights, strict=True) if weight > 0.05},
        flushed=float(flushes[best]),
        is_shown=bool(scores.max() - scores[0, -1] > _CONVINCING),
    )


def _slowest_hit(latency: np.ndarray, backend: np.ndarray, timeout: float, tick: float) -> float:
    """The latency that parts the hits from the misses among one class's answers, or 0 if none does."""
    if len(latency) < _FEWEST_MISSES / _LEAST_HITS:
        return 0.0
    ordered = np.sort(latency)
    starts = np.geomspace(max(ordered[int(_LEAST_HITS * len(ordered))], 1e-5), max(ordered[-1], 1e-5), 40)
    below, above = (
        ordered.searchsorted(starts, "right"),
        len(ordered) - ordered.searchsorted(2 * (starts + tick), "right"),
    )
    valley = (len(ordered) - below - above + 1) / np.maximum(np.minimum(below, above), 1)
    valley[above < _FEWEST_MISSES] = np.inf
    if valley.min() > _VALLEY:
        return 0.0
    limit = float((starts[valley.argmin()] + tick) * 2**0.5)
    slow = latency > limit
    # A miss that times out fills nothing, so a long tail is no cache.
    quick_miss, usual_miss = np.quantile(latency[slow], (0.25, 0.5))
    if usual_miss < _APART * np.median(latency[~slow]) or quick_miss > 0.6 * timeout:
        return 0.0
    # Nor is a slow spell or a slow back end: misses come all the time, with hits between them.
    steady = np.median([block.mean() for block in np.array_split(slow, _BLOCKS)]) >= 0.3 * slow.mean()
    in_turn = slow[np.argsort(backend, kind="stable")]
    mixed = np.mean(~in_turn[1:][in_turn[:-1]]) >= 0.4 * np.mean(~slow)
    return limit if steady and mixed else 0.0
