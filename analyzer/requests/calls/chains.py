"""Joins attempts into requests, batch by batch."""

import numpy as np

from analyzer.trace.attempts import Attempts
from analyzer.trace.rows import NO_SEQ

_PATIENCE = 600.0
"""Seconds for which an attempt waits for its retry, once over `_FEW` are waiting."""
_FEW, _MOST = 2**15, 2**20
_WAITING = np.dtype(
    [("key", "u8"), ("index", "i8"), ("opened", "f8"), ("end", "f8"), ("number", "i4"), ("client", "i4")]
)


class Chains:
    def __init__(self) -> None:
        self._waiting = np.empty(0, _WAITING)
        """Attempts that were not answered, and have had no retry yet."""
        self._seen = self.orphans = 0

    def link(self, attempts: Attempts, end: np.ndarray, ending: np.ndarray) -> tuple[np.ndarray, ...]:
        """The `number`, `opened` and `previous` of each attempt. The last counts from the log's start."""
        count = len(end)
        number, opened, previous = np.zeros(count, np.int32), attempts.sent.copy(), np.full(count, -1)
        unanswered, retries = np.flatnonzero(ending), np.flatnonzero(attempts.retry_of != NO_SEQ)
        new = np.zeros(len(unanswered), _WAITING)
        new["key"], new["index"] = (
            _keys(attempts.node[unanswered], attempts.seq[unanswered]),
            self._seen + unanswered,
        )
        new["opened"], new["end"], new["client"] = (
            opened[unanswered],
            end[unanswered],
            attempts.node[unanswered],
        )
        waiting = np.concatenate([self._waiting, new])
        found = _find(waiting["key"], _keys(attempts.node[retries], attempts.retry_of[retries]))
        valid = np.append(waiting["index"], np.iinfo(np.int64).max)[found] < self._seen + retries
        self.orphans += len(retries)
        found, first = np.unique(found[valid], return_index=True)  # An attempt has one retry at most.
        retries = retries[valid][first]
        self.orphans -= len(retries)

        # Pointer jumping: after each round, every attempt knows of twice as many before it.
        parent, depth = np.arange(len(waiting)), np.zeros(len(waiting), np.int32)
        waits_too = ending[retries] > 0
        own = len(self._waiting) + unanswered.searchsorted(retries[waits_too])
        parent[own], depth[own] = found[waits_too], 1
        while ((higher := parent[parent]) != parent).any():
            parent, depth = higher, depth + depth[parent]
        waiting["opened"], waiting["number"] = waiting["opened"][parent], waiting["number"][parent] + depth
        number[retries], opened[retries] = waiting["number"][found] + 1, waiting["opened"][found]
        previous[retries] = waiting["index"][found]
        self._waiting, self._seen = np.delete(waiting, found), self._seen + count
        return number, opened, previous

    def give_up(self, now: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """The client and the latency of the requests that are taken to have ended unanswered by `now`."""
        over = self._waiting["end"] < now - _PATIENCE
        over &= len(over) > _FEW or now == np.inf
        over[: max(len(over) - _MOST, 0)] = True
        ended, self._waiting = self._waiting[over], self._waiting[~over]
        return ended["client"], ended["end"] - ended["opened"]


def _keys(node: np.ndarray, seq: np.ndarray) -> np.ndarray:
    return seq.astype(np.uint64) + node.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)


def _find(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The place of each wanted key, or -1."""
    order = np.append(np.argsort(keys, kind="stable"), -1)
    places = order[keys[order[:-1]].searchsorted(wanted)]
    return np.where(np.append(keys, np.uint64(0))[places] == wanted, places, -1)
