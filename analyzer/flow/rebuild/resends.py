"""Packets that a node sends again as their timer fires, on top of its rate."""

import numpy as np

from analyzer.trace.attempts import Attempts

MOST_RESENDS = 8
_ALWAYS = 0.85
"""The share of a round's timeouts that a packet must follow. Some coincide with a paced one by chance."""
_LEAST_TIMEOUTS = 10


def fit_resends(attempts: Attempts, stated: np.ndarray, within: float) -> np.ndarray | None:
    """How often each node resends a packet, where `stated` is NaN; or None if no node does."""
    resends = np.where(np.isnan(stated), _seen_resends(attempts, len(stated), within), stated)
    return resends.astype(np.int64) if resends.any() else None


def _seen_resends(attempts: Attempts, count: int, within: float) -> np.ndarray:
    """A resend is told by its time, so the log need not link them."""
    fired = np.flatnonzero(attempts.fired < attempts.sent[-1])
    if len(fired) < _LEAST_TIMEOUTS:
        return np.zeros(count, np.int64)
    follower = find_followers(attempts, within)
    resends, going = np.zeros(count, np.int64), np.ones(count, bool)
    fresh = np.ones(len(follower), bool)
    fresh[follower[follower >= 0]] = False
    current = fired[fresh[fired]]
    for _ in range(MOST_RESENDS):
        node, followed = attempts.node[current], follower[current] >= 0
        total = np.bincount(node, minlength=count)
        # A node with few timeouts is taken to do as the others do.
        common = len(current) >= _LEAST_TIMEOUTS and followed.mean() >= _ALWAYS
        going &= np.where(
            total >= _LEAST_TIMEOUTS, np.bincount(node, followed, count) >= _ALWAYS * total, common
        )
        resends += going
        current = follower[current[followed & going[node]]]
        current = current[attempts.fired[current] < attempts.sent[-1]]
    return resends


def find_paced(attempts: Attempts, resends: np.ndarray | None, within: float) -> np.ndarray:
    """Which attempts are no resends."""
    rounds = np.zeros(len(attempts.sent), np.int64)
    if resends is not None:
        follower = find_followers(attempts, within)
        parents = np.flatnonzero(follower >= 0)
        # A packet in its last round has no resend, so what follows it is paced. Each pass settles one more
        # link.
        for _ in range(200):
            found = (rounds[parents] + 1) % (resends[attempts.node[parents]] + 1)
            if (rounds[follower[parents]] == found).all():
                break
            rounds[follower[parents]] = found
    return rounds == 0


def find_followers(attempts: Attempts, within: float) -> np.ndarray:
    """For each attempt, its node's packet that was sent nearest to its timeout, if `within` that; or else
    -1."""
    follower, fired = np.full(len(attempts.sent), -1), np.flatnonzero(~np.isnan(attempts.fired))
    order = np.argsort(attempts.node, kind="stable")
    origin = attempts.sent[0]
    stride = 2 * (np.nanmax(np.r_[attempts.fired, attempts.sent[-1]]) - origin + within)
    times = (attempts.sent - origin + stride * attempts.node)[order]
    wanted = attempts.fired[fired] - origin + stride * attempts.node[fired]
    after = np.minimum(times.searchsorted(wanted), len(times) - 1)
    nearest = after - ((after > 0) & (wanted - times[after - 1] < np.abs(times[after] - wanted)))
    close = np.flatnonzero((np.abs(times[nearest] - wanted) <= within) & (order[nearest] > fired))
    # Of timeouts that claim one packet, the later ones take the packets sent right after it.
    close = close[np.argsort(wanted[close], kind="stable")]
    rank = np.arange(len(close))
    claimed = np.minimum(np.maximum.accumulate(nearest[close] - rank) + rank, len(times) - 1)
    kept = np.abs(times[claimed] - wanted[close]) <= within
    follower[fired[close[kept]]] = order[claimed[kept]]
    return follower
