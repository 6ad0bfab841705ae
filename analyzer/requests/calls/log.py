"""A log of requests, as columns with an entry for each attempt."""

from typing import NamedTuple

import numpy as np

from analyzer.trace.spans import Ending

_RARE_SHARE = 0.01
"""An edge whose client errors are under this share of its attempts is taken to have none."""


class Edges(NamedTuple):
    """Each pair of a client and an endpoint that a log has. A client with no attempt has an edge too."""

    client: np.ndarray
    endpoint: np.ndarray
    """Negative if the log names none."""


class LoggedRequests(NamedTuple):
    """The requests of a `Log`, in the order of their first attempts."""

    first: np.ndarray
    """The index of its first attempt in the log, which gives its edge, its weight and when it opened."""
    answered: np.ndarray
    """Whether any of its attempts was answered."""
    latency: np.ndarray
    """Until its first answer, or else until its last attempt ended."""


class Log(NamedTuple):
    """Attempts in the order of their starts."""

    start: np.ndarray
    end: np.ndarray
    """When the client stopped waiting."""
    ending: np.ndarray
    reply: np.ndarray
    """When the answer came, in time or not. NaN if the log does not show one."""
    edge: np.ndarray
    """Its client and its endpoint, as a row of `Edges`."""
    server: np.ndarray
    """Negative if the log does not say."""
    number: np.ndarray
    """From 0, for a request's first attempt."""
    opened: np.ndarray
    """The start of its request's first attempt."""
    previous: np.ndarray
    """The index of the attempt that it repeats or hedges. Negative if there is none, or none in this log."""
    weight: np.ndarray
    """How many attempts of the whole traffic it stands for: 1, unless the log is sampled."""
    denied: np.ndarray
    """Whether it failed with a client error, such as a 404. That is no sign of load. No retry mends it."""

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.start)

    @property
    def latency(self) -> np.ndarray:
        return self.end - self.start

    @property
    def answered(self) -> np.ndarray:
        return self.ending == Ending.ANSWERED

    @property
    def timed_out(self) -> np.ndarray:
        return self.ending == Ending.TIMED_OUT

    @property
    def failed(self) -> np.ndarray:
        return self.ending == Ending.FAILED

    @property
    def last(self) -> np.ndarray:
        """Which attempts were their request's last to start."""
        last = np.ones(self.count, bool)
        last[self.previous[self.previous >= 0]] = False
        return last

    @property
    def root(self) -> np.ndarray:
        """The index of the first attempt of each attempt's request."""
        root = np.where(self.previous >= 0, self.previous, np.arange(self.count))
        while ((higher := root[root]) != root).any():
            root = higher
        return root

    def requests(self) -> LoggedRequests:
        first = np.flatnonzero(self.previous < 0)
        root = self.root
        answer = np.full(self.count, np.inf)
        np.minimum.at(answer, root[self.answered], self.end[self.answered])
        end = self.end.copy()
        np.maximum.at(end, root, self.end)
        ended = np.minimum(answer, end)[first]
        return LoggedRequests(first, answer[first] < np.inf, ended - self.opened[first])

    def mostly_denied(self, edges: int) -> np.ndarray:
        """Return which edges have more client errors than other losses, if those count as answers."""
        client_errors = np.bincount(self.edge, self.denied, edges)
        lost = np.bincount(self.edge, ~self.answered, edges)
        return np.asarray(
            client_errors > np.maximum(lost, _RARE_SHARE * np.bincount(self.edge, minlength=edges))
        )

    def valid_shares(self, edges: int) -> np.ndarray:
        """Return for each edge of such a log the share of its answers that are no client errors."""
        client_errors = np.bincount(self.edge, self.denied & self.answered, edges)
        return np.asarray(1 - client_errors / np.maximum(np.bincount(self.edge, self.answered, edges), 1))

    def take(self, rows: np.ndarray | slice) -> "Log":
        """Return those attempts, with `previous` renumbered among them."""
        kept = Log(*(column[rows] for column in self))
        new_index = np.full(self.count + 1, -1)
        new_index[:-1][rows] = np.arange(kept.count)
        return kept._replace(previous=new_index[np.maximum(kept.previous, -1)])

    def since(self, origin: float | np.ndarray) -> "Log":
        """Return the log with its times counted from `origin`."""
        return self._replace(
            **{name: getattr(self, name) - origin for name in ("start", "end", "reply", "opened")}
        )


def in_flight(starts: np.ndarray, ends: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return how many had started, and not yet ended, just before each time. `starts` must be sorted."""
    return np.maximum(starts.searchsorted(times) - np.sort(ends).searchsorted(times), 0)


def indices_by_key(keys: np.ndarray, count: int) -> list[np.ndarray]:
    """Return for each key below `count` the indices that hold it, in order."""
    order = np.argsort(keys, kind="stable")
    bounds = keys[order].searchsorted(np.arange(count + 1))
    return [order[bounds[key] : bounds[key + 1]] for key in range(count)]


def _ranks(values: np.ndarray) -> np.ndarray:
    """Return each value's rank, up to a linear map. Equal values share their mean rank."""
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((2 * counts.cumsum() - counts)[inverse])


def rank_correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Return Spearman's correlation, or 0 if either side is constant."""
    ranks = [_ranks(first), _ranks(second)]
    return float(np.corrcoef(ranks)[0, 1]) if min(map(np.ptp, ranks)) > 0 else 0.0
