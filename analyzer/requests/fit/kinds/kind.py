"""What a kind of server must provide."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Visits(NamedTuple):
    """The attempts that one back end took in, in the order of their starts."""

    start: np.ndarray
    end: np.ndarray
    """The answer's time or, for a hidden one, the time at which its client gave up."""
    hidden: np.ndarray
    """Whether it timed out, so that the log does not show when the server finished it."""
    first: np.ndarray
    """Whether it is its request's first. Retries may be of the slow requests, so they are no fair sample."""
    size: np.ndarray
    """The work to expect of its sort of request, over that of all."""

    def on_clock(self, clock: Callable[[np.ndarray], np.ndarray]) -> "Visits":
        return self._replace(start=clock(self.start), end=clock(self.end))


class Served(NamedTuple):
    """What each visit must have been at a server of some kind and size."""

    service: np.ndarray
    """Seconds of work. For a hidden visit, as much as it had had when its client gave up."""
    begins: np.ndarray
    """When its service began."""
    leaves: np.ndarray
    """When it was finished: a guess, for a hidden visit."""
    pace: np.ndarray
    """Seconds of work that it got per second, at its end."""
    waited: np.ndarray
    """Whether it found all workers busy."""


class Kind(NamedTuple):
    name: str
    limited: bool
    """Whether it has a number of workers to be found."""
    in_order: bool
    """Whether attempts wait their turn, so that the server could skip those that expired."""
    serve: Callable[[Visits, int, float], Served]
    """From visits, a number of workers, and the delay outside the server."""
