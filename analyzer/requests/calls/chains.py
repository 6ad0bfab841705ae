"""Joins attempts into requests, batch by batch."""

from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log
from analyzer.trace.attempts import Attempts
from analyzer.trace.rows import NO_SEQ
from analyzer.trace.spans import Ending

_PATIENCE = 600.0
"""Seconds for which an attempt waits for its retry, once over `_FEW` are waiting."""
_FEW, _MOST = 2**15, 2**20
_WAITING = np.dtype(
    [(name, "f8") for name in ("opened", "end", "answer", "weight")]
    + [("key", "u8"), ("index", "i8"), ("number", "i4"), ("edge", "i4"), ("denied", "?")]
)
"""`end` is the latest of the request's attempts so far, and `answer` the earliest, or infinite."""


class EndedRequests(NamedTuple):
    """Requests that have had all their attempts, in no order."""

    opened: np.ndarray
    latency: np.ndarray
    answered: np.ndarray
    edge: np.ndarray
    weight: np.ndarray
    attempts: np.ndarray
    denied: np.ndarray
    """Whether its last attempt failed with a client error."""


class Chains:
    def __init__(self) -> None:
        self._waiting = np.empty(0, _WAITING)
        """Attempts that another may yet follow."""
        self._seen = self.orphans = 0

    def link(self, attempts: Attempts, log: Log) -> tuple[Log, EndedRequests]:
        """Fills in `number`, `opened` and `previous`, which counts from the whole log's start."""
        retries = np.flatnonzero(attempts.retry_of != NO_SEQ)
        wanted = _keys(attempts.node[retries], attempts.retry_of[retries])
        # An answered attempt is followed only by a hedge, which starts while it is in flight.
        waits = ~log.answered | (log.end >= log.start[-1])
        waits[retries] = True
        waiting, found = self._with(attempts, log, waits, wanted)
        if (found < 0).any():
            waits |= np.isin(_keys(attempts.node, attempts.seq), wanted[found < 0])
            waiting, found = self._with(attempts, log, waits, wanted)
        self.orphans += len(retries)
        retries, found = retries[found >= 0], found[found >= 0]
        valid = waiting["index"][found] < self._seen + retries
        valid &= (log.start[retries] <= waiting["answer"][found]) | (log.ending[retries] == Ending.CANCELLED)
        found, first = np.unique(found[valid], return_index=True)  # An attempt has one retry at most.
        retries = retries[valid][first]
        self.orphans -= len(retries)

        own = len(self._waiting) + np.flatnonzero(waits).searchsorted(retries)
        _inherit(waiting, own, found)
        number, opened, previous = np.zeros(log.count, np.int32), log.start.copy(), np.full(log.count, -1)
        number[retries], opened[retries] = waiting["number"][own], waiting["opened"][own]
        previous[retries] = waiting["index"][found]
        self._waiting, self._seen = np.delete(waiting, found), self._seen + log.count
        rest = ~waits
        alone = EndedRequests(
            *(
                one[rest]
                for one in (log.start, log.latency, rest, log.edge, log.weight, number + 1, log.denied)
            )
        )
        return log._replace(number=number, opened=opened, previous=previous), alone

    def settle(self, now: float = np.inf) -> EndedRequests:
        """The waiting requests that are taken to have ended by `now`."""
        over = self._waiting["end"] < now - _PATIENCE
        over &= len(over) > _FEW or now == np.inf
        over |= self._waiting["answer"] < now
        over[: max(len(over) - _MOST, 0)] = True
        ended, self._waiting = self._waiting[over], self._waiting[~over]
        latency = np.minimum(ended["answer"], ended["end"]) - ended["opened"]
        answered, attempts = ended["answer"] < np.inf, ended["number"] + 1
        return EndedRequests(
            ended["opened"], latency, answered, ended["edge"], ended["weight"], attempts, ended["denied"]
        )

    def _with(
        self, attempts: Attempts, log: Log, waits: np.ndarray, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The waiting attempts and those that `waits` adds, and the place among them of each wanted key."""
        places = np.flatnonzero(waits)
        new = np.zeros(len(places), _WAITING)
        new["key"], new["index"] = _keys(attempts.node[places], attempts.seq[places]), self._seen + places
        new["opened"], new["end"] = log.start[places], log.end[places]
        new["edge"], new["weight"] = log.edge[places], log.weight[places]
        new["denied"] = log.denied[places]
        new["answer"] = np.where(log.ending[places] == Ending.ANSWERED, new["end"], np.inf)
        waiting = np.concatenate([self._waiting, new])
        return waiting, _find(waiting["key"], wanted)


def _inherit(waiting: np.ndarray, later: np.ndarray, earlier: np.ndarray) -> None:
    """Pointer jumping: after each round, every attempt knows of twice as many before it."""
    parent, depth = np.arange(len(waiting)), np.zeros(len(waiting), np.int32)
    parent[later], depth[later] = earlier, 1
    while True:
        waiting["answer"] = np.minimum(waiting["answer"], waiting["answer"][parent])
        waiting["end"] = np.maximum(waiting["end"], waiting["end"][parent])
        if ((higher := parent[parent]) == parent).all():
            break
        parent, depth = higher, depth + depth[parent]
    waiting["number"] = waiting["number"][parent] + depth
    for name in ("opened", "edge", "weight"):
        waiting[name] = waiting[name][parent]


def _keys(node: np.ndarray, seq: np.ndarray) -> np.ndarray:
    return seq.astype(np.uint64) + node.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)


def _find(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The place of each wanted key, or -1."""
    order = np.append(np.argsort(keys, kind="stable"), -1)
    places = order[keys[order[:-1]].searchsorted(wanted)]
    return np.where(np.append(keys, np.uint64(0))[places] == wanted, places, -1)
