"""Finds the packets that a node sends again as their timer fires, on top of its rate."""

import numpy as np

from analyzer.trace.attempts import Attempts

MOST_RESENDS = 8
_ALWAYS = 0.85
"""The share of a round's timeouts that a packet must follow. Some coincide with a paced one by chance."""
_LEAST_TIMEOUTS = 10
"""A node with fewer timeouts in a round is taken to do as the others do."""
_MOST_PASSES = 200
"""Each pass settles one more link in the chains of packets that follow timeouts."""


def fit_resends(attempts: Attempts, stated: np.ndarray, within: float) -> np.ndarray | None:
    """Return how often each node resends a packet, or None if no node does. It is fitted where `stated` is
    NaN."""
    resends = np.where(np.isnan(stated), _seen_resends(attempts, len(stated), within), stated)
    return resends.astype(np.int64) if resends.any() else None


def _seen_resends(attempts: Attempts, count: int, within: float) -> np.ndarray:
    """Return how many rounds of resends each node shows. A resend is told by its time, so the log need not
    link them."""
    fired = np.flatnonzero(attempts.fired < attempts.sent[-1])
    if len(fired) < _LEAST_TIMEOUTS:
        return np.zeros(count, np.int64)
    follower = find_followers(attempts, within)
    resends = np.zeros(count, np.int64)
    still_resends = np.ones(count, bool)
    is_original = np.ones(len(follower), bool)
    is_original[follower[follower >= 0]] = False
    current = fired[is_original[fired]]
    for _ in range(MOST_RESENDS):
        node = attempts.node[current]
        followed = follower[current] >= 0
        total = np.bincount(node, minlength=count)
        most_resend = len(current) >= _LEAST_TIMEOUTS and followed.mean() >= _ALWAYS
        still_resends &= np.where(
            total >= _LEAST_TIMEOUTS, np.bincount(node, followed, count) >= _ALWAYS * total, most_resend
        )
        resends += still_resends
        current = follower[current[followed & still_resends[node]]]
        current = current[attempts.fired[current] < attempts.sent[-1]]
    return resends


def find_paced(attempts: Attempts, resends: np.ndarray | None, within: float) -> np.ndarray:
    """Return which attempts were sent by the node's rate, and are no resends."""
    rounds = np.zeros(len(attempts.sent), np.int64)
    if resends is not None:
        follower = find_followers(attempts, within)
        parents = np.flatnonzero(follower >= 0)
        # A packet in its last round has no resend, so what follows it is paced.
        for _ in range(_MOST_PASSES):
            next_round = (rounds[parents] + 1) % (resends[attempts.node[parents]] + 1)
            if (rounds[follower[parents]] == next_round).all():
                break
            rounds[follower[parents]] = next_round
    return rounds == 0


def find_followers(attempts: Attempts, within: float) -> np.ndarray:
    """Return, for each attempt, its node's packet that was sent nearest to its timeout and `within` it, or
    else -1."""
    follower = np.full(len(attempts.sent), -1)
    fired = np.flatnonzero(~np.isnan(attempts.fired))
    order = np.argsort(attempts.node, kind="stable")
    origin = attempts.sent[0]
    # The nodes are put end to end in time, so that one search serves them all.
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
