"""The interface of a service discipline, which says how to read service times from a log."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import in_flight

_LONGEST_KNOWN = 0.95
"""Above this quantile there are too few service times to say how much work was left."""
_NEIGHBOURS = 15
_MANY_TIMEOUTS = 1 / 3
"""A visit is amid timeouts if over this share of its neighbours on both sides timed out."""


class Visits(NamedTuple):
    """The attempts that one back end admitted, in the order of their starts."""

    start: np.ndarray
    end: np.ndarray
    """The time of the answer or, for a censored visit, the time at which its client gave up."""
    censored: np.ndarray
    """Whether it timed out, so that the log does not show when the server finished it."""
    first: np.ndarray
    """Whether it is its request's first attempt. Retries may be of slow requests, and so a biased sample."""
    size: np.ndarray
    """The mean work of its request class, relative to that of all classes."""
    released: np.ndarray
    """When it released its worker, or NaN if nothing shows that. It is after `end` if it went on to call
    other services."""

    @property
    def latency(self) -> np.ndarray:
        return self.end - self.start

    @property
    def next_answer(self) -> np.ndarray:
        """For each visit, the time of the earliest answer to it or to any later visit."""
        answers = np.where(self.censored, np.inf, self.end)
        return np.minimum.accumulate(answers[::-1])[::-1]

    @property
    def concurrency(self) -> np.ndarray:
        """For each visit, how many others were in flight when it started."""
        return in_flight(self.start, self.end, self.start)

    @property
    def shows_release(self) -> bool:
        return not np.isnan(self.released[0])

    @property
    def amid_timeouts(self) -> np.ndarray:
        """Which visits lie among many that timed out. Only the short ones there were answered, so they are a
        biased sample of the work."""
        window = np.ones(2 * _NEIGHBOURS + 1)
        timeouts_around = np.convolve(self.censored, window)[_NEIGHBOURS:-_NEIGHBOURS]
        return np.asarray(timeouts_around > _MANY_TIMEOUTS * len(window))

    def take(self, which: np.ndarray | slice) -> "Visits":
        return Visits(*(column[which] for column in self))

    def on_clock(self, clock: Callable[[np.ndarray], np.ndarray]) -> "Visits":
        """Return the visits with their times mapped by `clock`. The integral of a server's speed is such a
        clock, and on it the server has no slow spells."""
        released = clock(self.released) if self.shows_release else self.released
        return self._replace(start=clock(self.start), end=clock(self.end), released=released)


class Served(NamedTuple):
    """What must have happened to each visit, at a server of some discipline and size."""

    service: np.ndarray
    """Seconds of work. For a censored visit, the work that it had received when its client gave up."""
    begins: np.ndarray
    """When its service began."""
    leaves: np.ndarray
    """When it was finished. For a censored visit this is a guess."""
    pace: np.ndarray
    """The seconds of work that it was receiving per second when it ended."""
    waited: np.ndarray
    """Whether it found all workers busy."""


class Discipline(NamedTuple):
    name: str
    limited: bool
    """Whether it has a number of workers, which must be estimated."""
    in_order: bool
    """Whether attempts wait their turn, so that the server could skip those that expired."""
    serve: Callable[[Visits, int, float], Served]
    """Takes the visits, a number of workers, and the delay outside the server."""
    sliced: bool = False
    """Whether all attempts in flight share the workers."""


def mean_work_left(known: np.ndarray, received: np.ndarray) -> np.ndarray:
    """Return the mean work that a visit still needs once it has `received` this much.

    That is the mean residual life of the `known` service times, which must be sorted.
    """
    rank = np.minimum(known.searchsorted(received), int(_LONGEST_KNOWN * len(known)))
    return np.asarray(np.cumsum(known[::-1])[::-1][rank] / (len(known) - rank) - known[rank])
