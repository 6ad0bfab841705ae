"""The edges of distributed traces, and the calls over them. None of this needs a model."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log
from analyzer.trace.spans import NONE, Ending, Shown, Spans, depths, of, tops

ANSWERED, TIMED_OUT, FAILED, CANCELLED = map(int, Ending)
_NOTICED, _NOTICE = 0.05, (0.002, 0.02)
"""A share of an attempt's length, and the least and the most seconds."""
_MOST_NOTICED = 0.1
"""The most, as a share, however short the attempt."""


class Sources(NamedTuple):
    """Work that no caller waits for: the entries, and after them messages and fragments of traces."""

    operation: np.ndarray
    entries: int


class Graph:
    """Arrays named for visits or attempts have an entry for each. A call goes by its first attempt."""

    def __init__(self, spans: Spans, pairs: np.ndarray | None = None) -> None:
        """A part of a graph is given the `pairs` of the whole, so that its edges keep their numbers."""
        self.spans, self.visits, self.attempts = spans, spans.visits, spans.attempts
        visits, attempts, count = spans.visits, spans.attempts, len(spans.services)
        self.service = spans.service_of[visits.operation]
        """Of each visit."""
        pair = self.service[attempts.visit] * count + spans.service_of[attempts.operation]
        self.pairs = np.flatnonzero(np.bincount(pair)) if pairs is None else pairs
        self.edge = self.pairs.searchsorted(pair)
        self.caller, self.callee = np.divmod(self.pairs, count)
        """Of each edge."""
        self.names = [
            f"{spans.services[a]}:{spans.services[b]}" for a, b in zip(self.caller, self.callee, strict=True)
        ]
        self.served, self.root, self.number = spans.served(), spans.roots(), spans.numbers()
        self.call = tops(attempts.previous)
        self.first = attempts.previous == NONE
        self.length = attempts.end - attempts.start
        self.waited_for = attempts.shown != Shown.DETACHED
        self.asked = visits.attempt[attempts.visit]
        """For each attempt, the one that its visit serves."""

    @cached_property
    def following(self) -> np.ndarray:
        following = np.full(len(self.edge) + 1, NONE)
        following[self.attempts.previous] = np.arange(len(self.edge))
        return following[:-1]

    @cached_property
    def decisive(self) -> np.ndarray:
        """For each attempt, the one that ended its call: the answered one, or else the last."""
        decisive, retries = np.arange(len(self.edge)), np.flatnonzero(~self.first)
        last = retries[self.following[retries] == NONE]
        decisive[self.call[last]] = last
        won = self.attempts.previous[last][self.attempts.ending[self.attempts.previous[last]] == ANSWERED]
        decisive[self.call[won]] = won
        return decisive[self.call]

    @cached_property
    def lost(self) -> np.ndarray:
        """For each attempt, whether its call ended in a timeout or a failure."""
        ending = self.attempts.ending[self.decisive]
        return np.asarray((ending == TIMED_OUT) | (ending == FAILED))

    @cached_property
    def left(self) -> np.ndarray:
        """For each visit, when its caller stopped waiting for it. Infinite if it never did."""
        ending = self.attempts.ending
        gone = np.where((ending == TIMED_OUT) | (ending == CANCELLED), self.attempts.end, np.inf)
        return of(gone, self.visits.attempt, np.inf)

    @cached_property
    def notice(self) -> np.ndarray:
        """For each visit, the time in which either side of its call notices what the other did."""
        length = of(self.length, self.visits.attempt, np.inf)
        return np.minimum(np.clip(_NOTICED * length, *_NOTICE), _MOST_NOTICED * length)

    @cached_property
    def entries(self) -> tuple[np.ndarray, list[str]]:
        """The operations that start traces, and their names."""
        spans, operations = self.spans, np.unique(self.visits.operation[self.visits.entry])
        names = [spans.operations[each] for each in operations]
        return operations, [
            name if names.count(name) == 1 else f"{spans.services[spans.service_of[each]]} {name}"
            for each, name in zip(operations, names, strict=True)
        ]

    @cached_property
    def entry_number(self) -> np.ndarray:
        """For each visit, its place among the `entries`, or NONE."""
        return np.where(self.visits.entry, self.entries[0].searchsorted(self.visits.operation), NONE)

    @cached_property
    def sources(self) -> Sources:
        visits, entries = self.visits, self.entries[0]
        fragments = visits.operation[(visits.attempt == NONE) & ~visits.entry]
        others = np.unique(np.r_[fragments, self.attempts.operation[~self.waited_for]])
        return Sources(np.r_[entries, others], len(entries))

    @cached_property
    def depth(self) -> np.ndarray:
        """For each attempt, how many lie above it."""
        return depths(self.asked)[0]

    @cached_property
    def nested(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pair of an outer edge and an inner one, whose attempt is made for the outer's."""
        below, count = self.waited_for & of(self.waited_for, self.asked, False), len(self.names)
        return np.divmod(np.unique((self.edge[self.asked] * count + self.edge)[below]), count)

    @cached_property
    def unseen(self) -> np.ndarray:
        """For each service, whether most of its answers have no span of its own."""
        answered = self.attempts.ending == ANSWERED
        seen, blind = (
            self.per_callee(which) for which in (self.served != NONE, answered & (self.served == NONE))
        )
        return np.asarray((blind > seen) | (np.bincount(self.service, minlength=len(seen)) == 0))

    @property
    def one_hop(self) -> bool:
        """Whether it is the log of some clients of one service which has no spans, or a flat list of
        spans."""
        if (self.served != NONE).any():
            return not self.visits.entry.any()
        calls = np.bincount(self.attempts.visit[self.first])
        alone = len(set(self.callee)) == 1 and calls[calls > 0].mean() < 1.5
        return bool(alone or (self.caller == self.callee).all())

    def with_client_errors_answered(self) -> "Graph":
        """The graph that is fitted and replayed. Its edges keep their numbers."""
        has_any = self.attempts.denied.any() or self.visits.denied.any()
        return Graph(self.spans.with_client_errors_answered(), self.pairs) if has_any else self

    def log(self, ending: np.ndarray) -> Log:
        """The attempts over all edges, with these endings."""
        attempts, count = self.attempts, len(ending)
        return Log(
            start=attempts.start,
            end=attempts.end,
            ending=ending,
            reply=np.where(ending == ANSWERED, attempts.end, np.nan),
            edge=self.edge,
            server=np.full(count, NONE, np.int8),
            number=self.number,
            opened=attempts.start[self.call],
            previous=attempts.previous,
            weight=self.visits.weight[attempts.visit],
            denied=attempts.denied,
        )

    def per_edge(self, which: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(self.edge[which], None if values is None else values[which], len(self.names))

    def per_callee(self, which: np.ndarray) -> np.ndarray:
        return np.bincount(self.callee[self.edge[which]], minlength=len(self.spans.services))

    def per_caller(self, which: np.ndarray) -> np.ndarray:
        return np.bincount(self.caller[self.edge[which]], minlength=len(self.spans.services))
