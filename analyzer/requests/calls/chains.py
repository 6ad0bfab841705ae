"""Joins attempts into requests, batch by batch."""

from typing import NamedTuple

import numpy as np

from analyzer.importers.filters import attempt_keys
from analyzer.requests.calls.log import Log
from analyzer.trace.attempts import Attempts
from analyzer.trace.rows import NO_SEQ
from analyzer.trace.spans import Ending

_LONGEST_WAIT = 600.0
"""Seconds for which an attempt waits for its retry, once over `_FEW_WAITING` attempts do."""
_FEW_WAITING = 2**15
_MOST_WAITING = 2**20
_WAITING = np.dtype(
    [
        ("opened", "f8"),
        ("end", "f8"),  # The latest of the request's attempts so far.
        ("answer", "f8"),  # The request's earliest answer, or infinity.
        ("weight", "f8"),
        ("key", "u8"),
        ("index", "i8"),  # In the whole log.
        ("number", "i4"),
        ("edge", "i4"),
        ("denied", "?"),
    ]
)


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

    def take(self, rows: np.ndarray) -> "EndedRequests":
        return EndedRequests(*(column[rows] for column in self))


class RequestJoiner:
    def __init__(self) -> None:
        self.orphans = 0
        """How many retries had no earlier attempt."""
        self._waiting = np.empty(0, _WAITING)
        """The attempts that another may yet follow."""
        self._attempts_seen = 0

    def link(self, attempts: Attempts, log: Log) -> tuple[Log, EndedRequests]:
        """Return the batch with `number`, `opened` and `previous`, and its requests that surely have ended.

        `previous` counts from the start of the whole log.
        """
        retries = np.flatnonzero(attempts.retry_of != NO_SEQ)
        wanted = attempt_keys(attempts.node[retries], attempts.retry_of[retries])
        # An answered attempt is followed only by a hedge, which starts while it is in flight.
        waits = ~log.answered | (log.end >= log.start[-1])
        waits[retries] = True
        waiting = self._waiting_with(attempts, log, waits)
        repeated = _find(waiting["key"], wanted)
        if (repeated < 0).any():
            waits |= np.isin(attempt_keys(attempts.node, attempts.seq), wanted[repeated < 0])
            waiting = self._waiting_with(attempts, log, waits)
            repeated = _find(waiting["key"], wanted)
        retries, repeated = retries[repeated >= 0], repeated[repeated >= 0]
        is_earlier = waiting["index"][repeated] < self._attempts_seen + retries
        was_needed = (log.start[retries] <= waiting["answer"][repeated]) | (
            log.ending[retries] == Ending.CANCELLED
        )
        is_valid = is_earlier & was_needed
        repeated, first = np.unique(
            repeated[is_valid], return_index=True
        )  # An attempt has one retry at most.
        retries = retries[is_valid][first]
        self.orphans += len(wanted) - len(retries)

        waiting_retries = len(self._waiting) + np.flatnonzero(waits).searchsorted(retries)
        _inherit(waiting, waiting_retries, repeated)
        linked = log._replace(
            number=np.zeros(log.count, np.int32), opened=log.start.copy(), previous=np.full(log.count, -1)
        )
        linked.number[retries] = waiting["number"][waiting_retries]
        linked.opened[retries] = waiting["opened"][waiting_retries]
        linked.previous[retries] = waiting["index"][repeated]
        self._waiting = np.delete(waiting, repeated)
        self._attempts_seen += log.count
        as_requests = EndedRequests(
            log.start, log.latency, ~waits, log.edge, log.weight, linked.number + 1, log.denied
        )
        return linked, as_requests.take(~waits)

    def ended_by(self, now: float = np.inf) -> EndedRequests:
        """Return the waiting requests that are taken to have ended by `now`, and forget them."""
        has_ended = self._waiting["answer"] < now
        if len(self._waiting) > _FEW_WAITING or now == np.inf:
            has_ended |= self._waiting["end"] < now - _LONGEST_WAIT
        has_ended[: max(len(has_ended) - _MOST_WAITING, 0)] = True
        ended = self._waiting[has_ended]
        self._waiting = self._waiting[~has_ended]
        return EndedRequests(
            opened=ended["opened"],
            latency=np.minimum(ended["answer"], ended["end"]) - ended["opened"],
            answered=ended["answer"] < np.inf,
            edge=ended["edge"],
            weight=ended["weight"],
            attempts=ended["number"] + 1,
            denied=ended["denied"],
        )

    def _waiting_with(self, attempts: Attempts, log: Log, waits: np.ndarray) -> np.ndarray:
        """Return the waiting attempts, followed by those of this batch that `waits` marks."""
        rows = np.flatnonzero(waits)
        new = np.zeros(len(rows), _WAITING)
        for name in ("opened", "end", "edge", "weight", "denied"):
            new[name] = getattr(log, name)[rows]
        new["key"] = attempt_keys(attempts.node[rows], attempts.seq[rows])
        new["index"] = self._attempts_seen + rows
        new["answer"] = np.where(log.ending[rows] == Ending.ANSWERED, new["end"], np.inf)
        return np.concatenate([self._waiting, new])


def _inherit(waiting: np.ndarray, retries: np.ndarray, repeated: np.ndarray) -> None:
    """Pass what is known of each request down its chain of retries, by pointer jumping."""
    parent = np.arange(len(waiting))
    parent[retries] = repeated
    depth = np.zeros(len(waiting), np.int32)
    depth[retries] = 1
    while True:
        waiting["answer"] = np.minimum(waiting["answer"], waiting["answer"][parent])
        waiting["end"] = np.maximum(waiting["end"], waiting["end"][parent])
        if ((grandparent := parent[parent]) == parent).all():
            break
        depth = depth + depth[parent]
        parent = grandparent
    waiting["number"] = waiting["number"][parent] + depth
    for name in ("opened", "edge", "weight"):
        waiting[name] = waiting[name][parent]


def _find(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the index of each wanted key, or -1."""
    order = np.append(np.argsort(keys, kind="stable"), -1)
    found = order[keys[order[:-1]].searchsorted(wanted)]
    return np.where(np.append(keys, np.uint64(0))[found] == wanted, found, -1)
