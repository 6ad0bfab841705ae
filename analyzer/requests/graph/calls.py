"""The edges of distributed traces, and the calls over them. None of this needs a model."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log
from analyzer.trace.spans import NONE, Ending, Spans, Visibility, chain_ends, depths, linked_values

ANSWERED = int(Ending.ANSWERED)
TIMED_OUT = int(Ending.TIMED_OUT)
FAILED = int(Ending.FAILED)
CANCELLED = int(Ending.CANCELLED)
_REACTION_SHARE = 0.05
"""One side of a call reacts to the other within this share of the attempt's length."""
_REACTION_SECONDS = (0.002, 0.02)
"""The least and the most seconds that such a reaction takes."""
_MOST_REACTION_SHARE = 0.1
"""However short the attempt, it reacts within this share."""
_CALLS_PER_VISIT = 1.5
"""Clients of one service that make fewer calls a visit are a log of one hop."""


class Entries(NamedTuple):
    """The operations that start traces."""

    operations: np.ndarray
    names: list[str]


class Sources(NamedTuple):
    """The operations that no caller waits for: the entries first, then messages and fragments of traces."""

    operations: np.ndarray
    entries: int
    """How many of them are entries."""


class Graph:
    """Spans, with the links between their visits, attempts and edges. A call is known by its first
    attempt."""

    def __init__(self, spans: Spans, pairs: np.ndarray | None = None) -> None:
        """A part of a graph is given the `pairs` of the whole, so that its edges keep their numbers."""
        self.spans = spans
        self.visits = visits = spans.visits
        self.attempts = attempts = spans.attempts
        services = spans.services

        self.service = spans.service_of[visits.operation]
        """For each visit, its service."""
        self.root = spans.roots()
        """For each visit, the one at the top of its trace."""

        pair = self.service[attempts.visit] * len(services) + spans.service_of[attempts.operation]
        self.pairs = np.flatnonzero(np.bincount(pair)) if pairs is None else pairs
        """For each edge, its caller and its callee as one number."""
        self.caller, self.callee = np.divmod(self.pairs, len(services))
        self.names = [
            f"{services[caller]}:{services[callee]}"
            for caller, callee in zip(self.caller, self.callee, strict=True)
        ]

        # The rest has an entry for each attempt.
        self.edge = self.pairs.searchsorted(pair)
        self.served_by = spans.served()
        """The visit that served it, or NONE."""
        self.number = spans.numbers()
        """Its number within its call, from 0."""
        self.call = chain_ends(attempts.previous)
        """The first attempt of its call."""
        self.first = attempts.previous == NONE
        self.length = attempts.end - attempts.start
        self.waited_for = attempts.shown != Visibility.DETACHED
        self.outer = visits.attempt[attempts.visit]
        """The outer attempt, on whose behalf it was made, or NONE."""

    @cached_property
    def following(self) -> np.ndarray:
        """For each attempt, its retry, or NONE."""
        following = np.full(len(self.edge) + 1, NONE)
        following[self.attempts.previous] = np.arange(len(self.edge))
        return following[:-1]

    @cached_property
    def decisive(self) -> np.ndarray:
        """For each attempt, the one that ended its call: the answered one, or else the last."""
        decisive = np.arange(len(self.edge))
        retries = np.flatnonzero(~self.first)
        last = retries[self.following[retries] == NONE]
        decisive[self.call[last]] = last
        before_last = self.attempts.previous[last]
        beat_its_hedge = before_last[self.attempts.ending[before_last] == ANSWERED]
        decisive[self.call[beat_its_hedge]] = beat_its_hedge
        return decisive[self.call]

    @cached_property
    def lost(self) -> np.ndarray:
        """For each attempt, whether its call ended in a timeout or a failure."""
        ending = self.attempts.ending[self.decisive]
        return np.asarray((ending == TIMED_OUT) | (ending == FAILED))

    @cached_property
    def caller_left(self) -> np.ndarray:
        """For each visit, when its caller stopped waiting for it. It is infinite if the caller never did."""
        ending = self.attempts.ending
        gave_up = np.where((ending == TIMED_OUT) | (ending == CANCELLED), self.attempts.end, np.inf)
        return linked_values(gave_up, self.visits.attempt, np.inf)

    @cached_property
    def reaction_time(self) -> np.ndarray:
        """For each visit, the time in which it and its caller notice what the other did."""
        length = linked_values(self.length, self.visits.attempt, np.inf)
        return np.minimum(
            np.clip(_REACTION_SHARE * length, *_REACTION_SECONDS), _MOST_REACTION_SHARE * length
        )

    @cached_property
    def entries(self) -> Entries:
        """The entries. If several have one name, their services' names are put before it."""
        spans = self.spans
        operations = np.unique(self.visits.operation[self.visits.entry])
        names = [spans.operations[operation] for operation in operations]
        unique_names = [
            name if names.count(name) == 1 else f"{spans.services[spans.service_of[operation]]} {name}"
            for operation, name in zip(operations, names, strict=True)
        ]
        return Entries(operations, unique_names)

    @cached_property
    def entry_number(self) -> np.ndarray:
        """For each visit, its index among the `entries`, or NONE."""
        return np.where(self.visits.entry, self.entries.operations.searchsorted(self.visits.operation), NONE)

    @cached_property
    def sources(self) -> Sources:
        visits = self.visits
        fragments = visits.operation[(visits.attempt == NONE) & ~visits.entry]
        messages = self.attempts.operation[~self.waited_for]
        entries = self.entries.operations
        return Sources(np.r_[entries, np.unique(np.r_[fragments, messages])], len(entries))

    @cached_property
    def depth(self) -> np.ndarray:
        """For each attempt, how many outer attempts lie above it."""
        return depths(self.outer)[0]

    @cached_property
    def nested(self) -> tuple[np.ndarray, np.ndarray]:
        """The outer and the inner edge of each pair in which one's attempts are made on behalf of the
        other's."""
        count = len(self.names)
        both_awaited = self.waited_for & linked_values(self.waited_for, self.outer, False)
        return np.divmod(np.unique((self.edge[self.outer] * count + self.edge)[both_awaited]), count)

    @cached_property
    def lacks_spans(self) -> np.ndarray:
        """For each service, whether it has no spans for most of its answers, as a database often has not."""
        has_span = self.served_by != NONE
        with_span = self.per_callee(has_span)
        without_span = self.per_callee((self.attempts.ending == ANSWERED) & ~has_span)
        has_no_visit = np.bincount(self.service, minlength=len(with_span)) == 0
        return np.asarray((without_span > with_span) | has_no_visit)

    @property
    def one_hop(self) -> bool:
        """Whether the spans are only a flat list, or only the calls of some clients to one service."""
        if (self.served_by != NONE).any():
            return not self.visits.entry.any()
        calls = np.bincount(self.attempts.visit[self.first])
        calls_one_service = len(set(self.callee)) == 1 and calls[calls > 0].mean() < _CALLS_PER_VISIT
        return bool(calls_one_service or (self.caller == self.callee).all())

    def with_client_errors_answered(self) -> "Graph":
        """Return the graph that is fitted and replayed. Its edges keep their numbers."""
        has_any = self.attempts.denied.any() or self.visits.denied.any()
        return Graph(self.spans.with_client_errors_answered(), self.pairs) if has_any else self

    def log(self, ending: np.ndarray) -> Log:
        """Return the attempts over all edges as a log, with these endings."""
        attempts = self.attempts
        return Log(
            start=attempts.start,
            end=attempts.end,
            ending=ending,
            reply=np.where(ending == ANSWERED, attempts.end, np.nan),
            edge=self.edge,
            server=np.full(len(ending), NONE, np.int8),
            number=self.number,
            opened=attempts.start[self.call],
            previous=attempts.previous,
            weight=self.visits.weight[attempts.visit],
            denied=attempts.denied,
        )

    def per_edge(self, which: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """Return for each edge the number of these attempts, or the sum of their `values`."""
        return np.bincount(self.edge[which], None if values is None else values[which], len(self.names))

    def per_callee(self, which: np.ndarray) -> np.ndarray:
        """Return for each service how many of these attempts it was sent."""
        return np.bincount(self.callee[self.edge[which]], minlength=len(self.spans.services))

    def per_caller(self, which: np.ndarray) -> np.ndarray:
        """Return for each service how many of these attempts it made."""
        return np.bincount(self.caller[self.edge[which]], minlength=len(self.spans.services))

    def per_service(self, which: np.ndarray) -> np.ndarray:
        """Return for each service how many of these visits it served."""
        return np.bincount(self.service[which], minlength=len(self.spans.services))
