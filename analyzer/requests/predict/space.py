"""The settings that a search for advice may choose from.

Edges that go by one name, such as an endpoint's, are set together. A *candidate* is an array with a row of
timeouts and a row of attempts, and a column for each name. NaN keeps today's.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from analyzer.requests.predict.drills import TRIFLE
from analyzer.requests.predict.measures import FAILURES
from analyzer.requests.predict.replay import Replayer
from analyzer.requests.system.settings import Settings

_ROUND = np.outer(10.0 ** np.arange(-6, 7), (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9)).ravel().round(9)
_FACTORS_ON_TODAY = (0.35, 0.6, 1.0, 1.5, 2.0, 3.0)
_SHARES_OF_DEADLINE = (1.0, 0.8, 0.5, 0.3)
_ALLOWANCES = (0.03, 0.12, 0.3)
"""Shares of the shortest deadline that are added to one and a half times the usual answer."""
_MOVES = ((0.5, 0), (0.5, 1), (0.8, 0), (1, -1), (1, 1), (1.35, 0), (2, 0), (2, -1), (5, -1))
"""The steps from a candidate to its neighbours: a factor on a timeout, and so many more attempts."""
_OFTEN_RETRIED = 1.05
"""Attempts a request in the log, above which five attempts are tried too."""


class Bounds(NamedTuple):
    """The arrays have a value for each edge, unless they say otherwise."""

    name: np.ndarray
    """The number of its name, from 0. An edge with a negative one keeps its settings."""
    today: np.ndarray
    """Its timeout or, if that is unknown, its longest answer."""
    usual: np.ndarray
    """The time within which nearly all its attempts are answered when all is well."""
    low: np.ndarray
    high: np.ndarray
    deadline: np.ndarray
    common: bool = False
    """Whether all must have one timeout."""
    focus: Sequence[int] = ()
    """The names that are most worth moving on their own, best first. By default the busiest."""
    nested: Callable[[np.ndarray], np.ndarray] | None = None
    """Given each edge's timeout, returns the longest that each may have within its callers'."""
    multiplied: Callable[[np.ndarray], np.ndarray] | None = None
    """Given each edge's attempts, returns the most that each may make within its callers' retries."""
    base: Settings | None = None
    """The settings whose timeouts and attempts are to be changed. By default today's."""
    may_keep: bool = True
    """False if another tool is to take over, so that it must be given every setting."""
    most_attempts: np.ndarray | None = None
    same_timeout: np.ndarray | None = None
    """A number for each name. Names with the same one must share their timeout."""
    same_attempts: np.ndarray | None = None
    """Likewise for the attempts. A name that may not be retried keeps its one."""


def rounded(timeout: np.ndarray) -> np.ndarray:
    """Return each timeout rounded down to a number that people would write in a config."""
    return np.asarray(_ROUND[np.maximum(_ROUND.searchsorted(timeout * 1.001, "right") - 1, 0)])


class SearchSpace:
    """Its arrays have a value for each name."""

    def __init__(self, replayer: Replayer, bounds: Bounds) -> None:
        policies = replayer.model.policies
        self.bounds = bounds
        self.count = int(bounds.name.max()) + 1
        self.today = self._most(bounds.today)
        self.usual = self._most(bounds.usual)
        self.rate = np.bincount(bounds.name + 1, policies.rate)[1:]
        self.kept = np.full((2, self.count), np.nan)
        """The candidate that changes nothing."""
        self._settings_today = replayer.today
        self._low = self._most(bounds.low)
        self._high = self._least(bounds.high)
        self._deadline = self._most(bounds.deadline)
        self._attempts = self._most(policies.edges["attempts"].astype(float))
        self._most_attempts = np.where(self._any(~policies.repeatable), self._attempts, np.inf)
        if bounds.most_attempts is not None:
            self._most_attempts = np.minimum(self._most_attempts, self._least(bounds.most_attempts))
        self._attempts_known = ~self._any(~policies.attempts_known)
        self._timeout_known = ~self._any(np.isnan(policies.edges["timeout"]))
        self._has_failures = self._any(replayer.observed.per_edge[FAILURES] > 0)
        often_retried = replayer.observed.attempts_per_request > _OFTEN_RETRIED
        self._attempts_tried = (1, 2, 3, 5) if often_retried else (1, 2, 3)

    def _most(self, of_edges: np.ndarray) -> np.ndarray:
        """Return the greatest value among the edges of each name."""
        most = np.full(self.count + 1, -np.inf)
        np.fmax.at(most, self.bounds.name + 1, of_edges)
        return most[1:]

    def _least(self, of_edges: np.ndarray) -> np.ndarray:
        return -self._most(-of_edges)

    def _any(self, of_edges: np.ndarray) -> np.ndarray:
        return self._most(of_edges) > 0

    def _of_edges(self, of_names: np.ndarray) -> np.ndarray:
        return np.append(np.nan, of_names)[self.bounds.name + 1]

    def filled(self, candidate: np.ndarray) -> np.ndarray:
        """Return the candidate with today's values in place of NaN."""
        return np.where(np.isnan(candidate), (self.today, self._attempts), candidate)

    def settings(self, candidate: np.ndarray) -> Settings:
        """Return the candidate as settings. If it changes nothing, those are the replayer's `today`
        itself."""
        timeout, attempts = candidate
        if self.bounds.may_keep:
            is_set = np.isfinite(candidate).any(axis=0)
        else:  # Only a name of which nothing is known or advised is left as it is.
            is_set = self._timeout_known | self._attempts_known | np.isfinite(candidate).any(axis=0)
            attempts = np.where(is_set, self.filled(candidate)[1], np.nan)
        if not is_set.any():
            return self._settings_today
        base = self.bounds.base or self._settings_today
        return base._replace(timeout=self._of_edges(timeout), attempts=self._of_edges(attempts))

    def candidate_of(self, settings: Settings) -> np.ndarray:
        most = np.array([self._most(settings.timeout), self._most(settings.attempts)])
        return np.where(np.isfinite(most), most, np.nan)

    def allows_today(self) -> bool:
        return self.bounds.may_keep and bool(np.isnan(self.allowed(self.kept)).all())

    def only_deadline_bars_today(self) -> bool:
        """Whether today's timeouts keep to the user's bounds, though they may outlast the deadline."""
        too_long = (self.today > self._high) & (self._high < self._deadline)
        too_short = self._timeout_known & (self.today < self._low)
        return self.bounds.may_keep and not (self.bounds.common or too_long.any() or too_short.any())

    def allowed(self, candidate: np.ndarray) -> np.ndarray:
        """Return the candidate rounded and within the bounds, with NaN for all that it leaves as it is."""
        timeout, attempts = self.filled(candidate)
        if self.bounds.common:
            timeout = np.full(self.count, timeout.max())
        stays = np.isclose(timeout, self.today) & (self._timeout_known | np.isnan(candidate[0]))
        stays_unknown = stays & ~self._timeout_known
        timeout = np.where(stays, timeout, rounded(np.minimum(timeout, self._high)))
        timeout = np.clip(timeout, np.where(stays_unknown, 0.0, self._low), self._high)
        if self.bounds.same_timeout is not None:
            timeout = self._shared(timeout, self.today, self.bounds.same_timeout, np.maximum)
        if not np.isnan(candidate).all():
            timeout = self._within_callers(timeout)
        # With no timeout and no error, nothing would set a retry off.
        attempts = np.where(
            stays_unknown & ~self._has_failures, np.minimum(attempts, self._attempts), attempts
        )
        attempts = self._allowed_attempts(attempts)
        same_timeout = np.isclose(timeout, self.today) & (self._timeout_known | stays)
        return np.where((same_timeout, attempts == self._attempts), np.nan, (timeout, attempts))

    def _within_callers(self, timeout: np.ndarray) -> np.ndarray:
        if not self.bounds.nested:
            return timeout
        of_edges = self._of_edges(timeout)
        room = self._least(self.bounds.nested(np.where(np.isnan(of_edges), self.bounds.today, of_edges)))
        return np.where(timeout > room, np.maximum(rounded(np.minimum(room, timeout)), self._low), timeout)

    def _allowed_attempts(self, attempts: np.ndarray) -> np.ndarray:
        attempts = np.minimum(attempts, self._most_attempts)
        if self.bounds.same_attempts is not None:
            alone = self.count + np.arange(self.count)
            group = np.where(self._most_attempts > 1, self.bounds.same_attempts, alone)
            attempts = self._shared(attempts, self._attempts, group, np.minimum)
        if self.bounds.multiplied:
            room = self._least(self.bounds.multiplied(np.nan_to_num(self._of_edges(attempts), nan=1)))
            attempts = np.minimum(attempts, room)
        return attempts

    def _shared(self, values: np.ndarray, today: np.ndarray, group: np.ndarray, pick: np.ufunc) -> np.ndarray:
        """Return one value for each group, unless all its names may keep today's."""
        shared = values.copy()
        for number in np.unique(group):
            members = group == number
            if not (self.bounds.may_keep and np.allclose(values[members], today[members])):
                shared[members] = pick.reduce(values[members])
        return shared

    def penalty(self, candidate: np.ndarray) -> float:
        """Return a small cost that breaks ties towards fewer changes, shorter timeouts and fewer attempts."""
        timeout, attempts = self.filled(candidate)
        costs = np.isfinite(candidate).sum(axis=0) + np.log(timeout / self.today) + attempts / 2
        return TRIFLE / 3 * float(costs.mean())

    def uniform_rules(self) -> Iterator[np.ndarray]:
        """Yield the candidates that treat all names alike: a factor on today's timeouts, a share of the
        deadline, or the usual time and an allowance."""
        timeouts = [np.nan * self.today, *(factor * self.today for factor in _FACTORS_ON_TODAY)]
        timeouts += [share * self._deadline for share in _SHARES_OF_DEADLINE]
        timeouts += [1.5 * self.usual + share * self._deadline.min() for share in _ALLOWANCES]
        for timeout in timeouts:
            # An attempt that starts at the deadline or after it only adds load.
            useful = np.maximum(np.ceil(self._deadline / np.fmin(timeout, self._high) / 1.1), 2)
            for attempts in (np.nan, *self._attempts_tried):
                yield np.array([timeout, np.minimum(attempts, useful)])

    def neighbours(self, candidate: np.ndarray, name: int) -> Iterator[np.ndarray]:
        """Yield the candidate with other settings for one name."""
        is_moved = (np.arange(self.count) == name) | self.bounds.common
        timeout, attempts = self.filled(candidate)
        yield np.where(is_moved, np.nan, candidate)
        for factor, more in _MOVES:
            moved = (factor * timeout if factor != 1 else candidate[0], np.maximum(attempts + more, 1))
            yield np.where(is_moved, moved, candidate)
