"""A distributed trace after repair: visits to services, and the attempts at calls that each visit made."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

NONE = -1


class Ending(IntEnum):
    """How an attempt ended, in a span or in a log of requests."""

    ANSWERED = 0
    TIMED_OUT = 1
    FAILED = 2
    CANCELLED = 3
    """Its own caller had left, or its hedged twin had the answer. It is no failure and no timeout."""


class Visibility(IntEnum):
    """How the trace shows an attempt."""

    SPAN = 0
    HIDDEN = 1
    """It is one of several inside one client span, so its times are estimates."""
    IMPLIED = 2
    """Only the callee has a span, whose times it takes."""
    ASSUMED = 3
    """Neither side has a span of the call, though other calls have client spans. It is no row of the
    trace."""
    DETACHED = 4
    """A message, or a call that its caller did not wait for."""


class ServerSpans(NamedTuple):
    """A service's work on one request, in the order of their starts."""

    start: np.ndarray
    end: np.ndarray
    operation: np.ndarray
    replica: np.ndarray
    """The replica's number, from 0 within its service."""
    ending: np.ndarray
    attempt: np.ndarray
    """The attempt that it serves, or NONE."""
    entry: np.ndarray
    """Whether it starts a trace. One that serves no attempt may also be a fragment of a trace."""
    weight: np.ndarray
    """How many it stands for, if traces were sampled."""
    denied: np.ndarray
    """Whether it failed with a client error, such as a 404."""


class CallAttempts(NamedTuple):
    """The attempts at calls, in the order of their starts."""

    start: np.ndarray
    end: np.ndarray
    operation: np.ndarray
    """The callee's operation."""
    address: np.ndarray
    """An index into the addresses, or NONE."""
    ending: np.ndarray
    visit: np.ndarray
    """The visit that made it."""
    previous: np.ndarray
    """The attempt that it repeats, or NONE."""
    shown: np.ndarray
    denied: np.ndarray
    """Whether it failed with a client error."""


@dataclass(frozen=True)
class Spans:
    """A repaired distributed trace. Times are seconds from the start of the first attempt."""

    visits: ServerSpans
    attempts: CallAttempts
    services: tuple[str, ...]
    operations: tuple[str, ...]
    service_of: np.ndarray
    """The service of each operation."""
    addresses: tuple[str, ...]
    origin: int
    """Nanoseconds since 1970."""
    repairs: dict[str, int] = field(default_factory=dict)
    """How many spans each step of repair touched."""

    def served(self) -> np.ndarray:
        """Return, for each attempt, the visit that served it, or NONE."""
        served = np.full(len(self.attempts.start) + 1, NONE)
        served[self.visits.attempt] = np.arange(len(self.visits.start))
        return served[:-1]

    def numbers(self) -> np.ndarray:
        """Return, for each attempt, how many attempts at its call came before it."""
        return depths(self.attempts.previous)[0]

    def roots(self) -> np.ndarray:
        """Return, for each visit, the visit at the top of its tree."""
        attempt = self.visits.attempt
        return chain_ends(np.where(attempt == NONE, NONE, self.attempts.visit[attempt]))

    def weighted(self, weight: float) -> "Spans":
        return replace(
            self, visits=self.visits._replace(weight=np.full(len(self.visits.start), float(weight)))
        )

    def with_client_errors_answered(self) -> "Spans":
        """Return the spans with each client error that was not retried counted as an answer, as the services
        and their callers take it. It stays marked as `denied`."""
        visits = self.visits
        attempts = self.attempts
        retried = np.isin(np.arange(len(attempts.start)), attempts.previous)
        answers = attempts.denied & ~retried
        served = np.where(
            visits.denied,
            ~linked_values(retried, visits.attempt, False),
            linked_values(answers, visits.attempt, False),
        )
        return replace(
            self,
            visits=visits._replace(ending=np.where(served, np.int8(Ending.ANSWERED), visits.ending)),
            attempts=attempts._replace(ending=np.where(answers, np.int8(Ending.ANSWERED), attempts.ending)),
        )

    def trees(self, kept: np.ndarray) -> "Spans":
        """Return only the visits that are marked, and their attempts. Each tree must be marked whole."""
        visit_rows = np.flatnonzero(kept)
        attempt_rows = np.flatnonzero(kept[self.attempts.visit])
        visits, attempts = selected(self.visits, self.attempts, visit_rows, attempt_rows)
        return replace(self, visits=visits, attempts=attempts)


def linked_values(values: np.ndarray, links: np.ndarray, otherwise: float) -> np.ndarray:
    """Return the value at the other end of each link, or `otherwise` where there is none."""
    return np.append(values, np.array(otherwise, values.dtype))[links]


def chain_ends(above: np.ndarray) -> np.ndarray:
    """Return the row at which each row's chain of links ends."""
    top = np.where(above == NONE, np.arange(len(above)), above)
    for _ in range(len(top).bit_length()):
        if (top == (higher := top[top])).all():
            break
        top = higher
    return top


def depths(above: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how many links lead on from each row, and whether they lead into a circle."""
    depth = (above != NONE).astype(np.int64)
    above = above.copy()
    unfinished = np.flatnonzero(depth)
    for _ in range(len(above).bit_length() + 1):
        depth[unfinished] = depth[unfinished] + depth[above[unfinished]]
        above[unfinished] = above[above[unfinished]]
        unfinished = unfinished[above[unfinished] != NONE]
    return depth, above != NONE


def renumbered(links: np.ndarray, kept: np.ndarray, count: int) -> np.ndarray:
    """Return links into a table of `count` rows, once only its `kept` rows are left, in that order."""
    place = np.full(count + 1, NONE)
    place[kept] = np.arange(len(kept))
    return place[links]


def selected(
    visits: ServerSpans, attempts: CallAttempts, visit_rows: np.ndarray, attempt_rows: np.ndarray
) -> tuple[ServerSpans, CallAttempts]:
    """Return these rows of the visits and of the attempts, in these orders, with their links renumbered."""
    visit_count = len(visits.start)
    attempt_count = len(attempts.start)
    visits = ServerSpans(*(column[visit_rows] for column in visits))
    attempts = CallAttempts(*(column[attempt_rows] for column in attempts))
    visits = visits._replace(attempt=renumbered(visits.attempt, attempt_rows, attempt_count))
    return visits, attempts._replace(
        visit=renumbered(attempts.visit, visit_rows, visit_count),
        previous=renumbered(attempts.previous, attempt_rows, attempt_count),
    )
