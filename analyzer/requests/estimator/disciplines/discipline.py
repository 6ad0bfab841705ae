"""What a discipline must provide: a way to read service times from a log."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_NEIGHBOURS = 15
_MANY = 1 / 3


class Visits(NamedTuple):
    """The attempts that one back end took in, in the order of their starts."""

    start: np.ndarray
    end: np.ndarray
    """The answer's time or, for a censored one, the time at which its client gave up."""
    censored: np.ndarray
    """Whether it timed out, so that the log does not show when the server finished it."""
    first: np.ndarray
    """Whether it is its request's first. Retries may be of the slow requests, so they are no fair sample."""
    size: np.ndarray
    """The work to expect of its class of request, over that of all."""

    released: np.ndarray
    """When it gave up its worker, where spans show that. It is after `end` if it went on to call others. Else
    NaN."""

    @property
    def amid_timeouts(self) -> np.ndarray:
        """Which visits lie among many that timed out. Only the short ones of those were answered, so they are
        no fair sample of the work."""
        window = np.ones(2 * _NEIGHBOURS + 1)
        around = np.convolve(self.censored, window)[_NEIGHBOURS:-_NEIGHBOURS]
        return np.asarray(around > _MANY * len(window))

    def take(self, which: np.ndarray | slice) -> "Visits":
        return Visits(*(column[which] for column in self))

    def on_clock(self, clock: Callable[[np.ndarray], np.ndarray]) -> "Visits":
        released = self.released if np.isnan(self.released[0]) else clock(self.released)
        return self._replace(start=clock(self.start), end=clock(self.end), released=released)


class Served(NamedTuple):
    """What each visit must have been at a server of some discipline and size."""

    service: np.ndarray
    """Seconds of work. For a censored visit, as much as it had had when its client gave up."""
    begins: np.ndarray
    """When its service began."""
    leaves: np.ndarray
    """When it was finished: a guess, for a censored visit."""
    pace: np.ndarray
    """Seconds of work that it got per second, at its end."""
    waited: np.ndarray
    """Whether it found all workers busy."""


class Discipline(NamedTuple):
    name: str
    limited: bool
    """Whether it has a number of workers to be found."""
    in_order: bool
    """Whether attempts wait their turn, so that the server could skip those that expired."""
    serve: Callable[[Visits, int, float], Served]
    """From visits, a number of workers, and the delay outside the server."""
    sliced: bool = False
    """Whether the engine is to share the workers among all attempts."""
