"""The timeouts and attempts that get the most requests answered in time, and are nowhere worse than today's.

Edges that go by one name, such as an endpoint's, are set together. A *choice* has a row of timeouts and a row
of attempts, with a column for each name. NaN keeps today's.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from analyzer.requests.estimator.policies import Policies
from analyzer.requests.estimator.priors import LONGEST_OVER_FIRST_WAIT
from analyzer.requests.predict.drills import KINDS, TRIFLE, Effort, Trials
from analyzer.requests.predict.measures import FAILURES, IN_TIME, REQUESTS
from analyzer.requests.predict.replay import Replayer
from analyzer.requests.system.settings import LONGEST_PAUSE, Settings

_ROUND = np.outer(10.0 ** np.arange(-6, 7), (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9)).ravel().round(9)
_FACTORS = (0.35, 0.6, 1.0, 1.5, 2.0, 3.0)
_OF_DEADLINE = (1.0, 0.8, 0.5, 0.3)
_GLANCE, _ROUGH = Effort(KINDS[:2], 0.0), Effort(KINDS[:3], 1 / 8)
_FINALISTS, _MOST_MOVED = 3, 6
_USUAL_OVER_MEDIAN = 3.0
"""About so many times the median answer is the time within which nearly all come."""


class Bounds(NamedTuple):
    """The arrays are of each edge."""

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
    focus: Sequence[int] = ()
    """The names that are most worth moving on their own, best first. By default the busiest."""
    nested: Callable[[np.ndarray], np.ndarray] | None = None
    """Given each edge's timeout, the longest that each may have within its callers'."""
    multiplied: Callable[[np.ndarray], np.ndarray] | None = None
    """Given each edge's attempts, the most that each may make within its callers' retries."""
    base: Settings | None = None
    """The settings whose timeouts and attempts are to be changed. By default today's."""
    may_keep: bool = True
    """False if another tool is to take over, so that it must be given every setting."""
    most_attempts: np.ndarray | None = None
    same_timeout: np.ndarray | None = None
    """For each name, a number. Names with the same one must share their timeout."""
    same_attempts: np.ndarray | None = None
    """Likewise for the attempts. A name that may not be retried keeps its one."""


class Choice(NamedTuple):
    settings: Settings
    """The replayer's `today` itself, if nothing is better."""
    trials: Trials
    effort: Effort


def longest_request(policies: Policies, otherwise: float, aside: np.ndarray) -> np.ndarray:
    """The time for which each edge's caller may wait today: all its attempts, and the waits between them.
    Where no timeout shows, it is the longest of the others, and at least `otherwise`."""
    edges = policies.edges
    numbers = np.arange(int(edges["attempts"].max()) - 1)[:, None]
    with np.errstate(over="ignore", invalid="ignore"):
        waits = edges["wait"] * np.nan_to_num(edges["growth"], nan=2.0) ** numbers
    waits = np.fmin(np.fmin(waits, edges["longest_wait"]), max(LONGEST_OVER_FIRST_WAIT) * edges["wait"])
    allowed = edges["attempts"] * edges["timeout"] + np.nansum(
        waits * (numbers < edges["attempts"] - 1), axis=0
    )
    allowed = np.where(np.isnan(allowed), max(np.nanmax(np.r_[allowed[~aside], 0]), otherwise), allowed)
    return np.minimum(allowed, edges["deadline"])


def search(replayer: Replayer, bounds: Bounds, thorough: bool) -> Choice:
    """Rules that set all names alike come first. Then each name takes the rule that served it best and, if
    the search is `thorough` or would else keep today's settings, the foremost move on their own."""
    space, today = _Space(replayer, bounds), replayer.today
    usual_timeout = float(np.average(space.today, weights=space.rate + 1e-12))
    pause = min(
        rounded(np.array(1.5 * usual_timeout)).item(), replayer.model.scoring.duration * LONGEST_PAUSE / 4
    )
    answer = float(np.average(space.usual, weights=space.rate + 1e-12)) / _USUAL_OVER_MEDIAN
    trials = Trials(replayer, bounds.deadline, pause, answer)
    ranked: dict[bytes, tuple[float, np.ndarray]] = {}

    def best_of(choices: Iterable[np.ndarray]) -> np.ndarray:
        new = list(
            {key: one for one in map(space.allowed, choices) if (key := one.tobytes()) not in ranked}.values()
        )
        for effort, most in ((_GLANCE, len(new) // 4 + 3), (_ROUGH, len(new))):
            scores = trials.scores(list(map(space.settings, new)), effort) - list(map(space.reluctance, new))
            order = np.argsort(-scores, kind="stable").tolist()
            allowed = (
                place for place in order if not trials.guard.forbids(space.settings(new[place]), False)
            )
            order = list(islice(allowed, most)) or order[: most * (not ranked)]
            new, scores = [new[place] for place in order], scores[order]
        ranked.update({one.tobytes(): (score, one) for one, score in zip(new, scores, strict=True)})
        return max(ranked.values(), key=lambda pair: pair[0])[1]

    rules = list(map(space.allowed, space.rules()))
    best = best_of(rules)
    if space.count > 1 and not bounds.common:
        best = best_of(space.mixed(best, rules, trials))

    def order() -> list[np.ndarray]:
        return [choice for _, choice in sorted(ranked.values(), key=lambda pair: -pair[0])]

    if not thorough and (quick := _judged(order(), space, trials, thorough=False)).settings is not today:
        return quick
    for name in (bounds.focus or np.argsort(-space.rate, kind="stable"))[:_MOST_MOVED]:
        best = best_of(space.near(best, name))
    return _judged(order(), space, trials, thorough=True)


def _judged(order: list[np.ndarray], space: "_Space", trials: Trials, thorough: bool) -> Choice:
    """The best of the first few choices that are nowhere worse than today, by more replays."""
    final, today = Effort(KINDS, 1.0 if thorough else 0.5), trials.replayer.today
    inside = space.may_keep and space.allowed(space.kept).tobytes() == space.kept.tobytes()
    sound = [one for one in order if trials.is_sound(space.settings(one), _ROUGH)]
    passed = (
        choice for choice in sound[:_FINALISTS] if not trials.is_worse(space.settings(choice), today, final)
    )
    finalists = list(islice(passed, None if thorough else 1))
    if inside or (not finalists and space.only_deadline_bars_today()):
        finalists.insert(0, space.kept)
    else:  # Today's are not on offer, so those most like them stand in.
        finalists = finalists or [space.allowed(space.kept), *(sound or order)[:_FINALISTS]]
    settings = list(map(space.settings, finalists))
    first = settings[int(trials.scores(settings, final).argmax())]
    equals = [
        place
        for place, one in enumerate(settings)
        if (gap := trials.lead(first, one, final))[0] <= max(gap[1], TRIFLE)
    ]
    chosen = min(
        equals, key=lambda place: (finalists[place] is not space.kept, space.reluctance(finalists[place]))
    )
    return Choice(today if finalists[chosen] is space.kept else settings[chosen], trials, final)


def nearest(choice: Choice, bounds: Bounds) -> Settings:
    """The settings within other `bounds` that are most like those of the choice."""
    space = _Space(choice.trials.replayer, bounds)
    return space.settings(space.allowed(space.choice_of(choice.settings)))


def rounded(timeout: np.ndarray) -> np.ndarray:
    return np.asarray(_ROUND[np.maximum(_ROUND.searchsorted(timeout * 1.001, "right") - 1, 0)])


class _Space:
    """The choices that are open."""

    def __init__(self, replayer: Replayer, bounds: Bounds) -> None:
        policies, self._today, self._bounds = replayer.model.policies, replayer.today, bounds
        self.may_keep = bounds.may_keep
        self.count = int(bounds.name.max()) + 1
        self.today, self.usual, self._low = map(self._most, (bounds.today, bounds.usual, bounds.low))
        self._high, self._deadline = -self._most(-bounds.high), self._most(bounds.deadline)
        self._attempts = self._most(policies.edges["attempts"].astype(float))
        self._most_attempts = np.where(self._most(~policies.repeatable) > 0, self._attempts, np.inf)
        if bounds.most_attempts is not None:
            self._most_attempts = np.minimum(self._most_attempts, -self._most(-bounds.most_attempts))
        self._attempts_known = self._most(~policies.attempts_known) == 0
        self._known = self._most(np.isnan(policies.edges["timeout"])) == 0
        self._fails = self._most(replayer.observed.per_edge[FAILURES]) > 0
        self.rate = np.bincount(bounds.name + 1, policies.rate)[1:]
        self.kept = np.full((2, self.count), np.nan)
        self._counts = (1, 2, 3, *([5] if replayer.observed.attempts_per_request > 1.05 else []))

    def _most(self, values: np.ndarray) -> np.ndarray:
        """Over the edges of each name."""
        most = np.full(self.count + 1, -np.inf)
        np.fmax.at(most, self._bounds.name + 1, values)
        return most[1:]

    def _of_edges(self, values: np.ndarray) -> np.ndarray:
        return np.r_[np.nan, values][self._bounds.name + 1]

    def _filled(self, choice: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(choice), (self.today, self._attempts), choice)

    def settings(self, choice: np.ndarray) -> Settings:
        timeout, attempts = choice
        if self.may_keep and np.isnan(choice).all():
            return self._today
        if not self.may_keep:  # Only a name of which nothing is known or advised is left as it is.
            is_set = self._known | self._attempts_known | np.isfinite(choice).any(axis=0)
            attempts = np.where(is_set, self._filled(choice)[1], np.nan)
            if not is_set.any():
                return self._today
        base = self._bounds.base or self._today
        return base._replace(timeout=self._of_edges(timeout), attempts=self._of_edges(attempts))

    def only_deadline_bars_today(self) -> bool:
        """Whether today's timeouts keep to the user's bounds, though they may outlast the deadline."""
        too_long = (self.today > self._high) & (self._high < self._deadline)
        too_short = self._known & (self.today < self._low)
        return self.may_keep and not (self._bounds.common or too_long.any() or too_short.any())

    def choice_of(self, settings: Settings) -> np.ndarray:
        most = np.array([self._most(settings.timeout), self._most(settings.attempts)])
        return np.where(np.isfinite(most), most, np.nan)

    def allowed(self, choice: np.ndarray) -> np.ndarray:
        """Round, within the bounds, and with NaN for all that it leaves as it is."""
        timeout, attempts = self._filled(choice)
        timeout = np.full(self.count, timeout.max()) if self._bounds.common else timeout
        stays = np.isclose(timeout, self.today) & (self._known | np.isnan(choice[0]))
        low = np.where(stays & ~self._known, 0.0, self._low)
        timeout = np.where(stays, timeout, rounded(np.minimum(timeout, self._high)))
        timeout = np.clip(timeout, low, self._high)
        if self._bounds.same_timeout is not None:
            timeout = self._shared(timeout, self.today, self._bounds.same_timeout, np.maximum)
        if self._bounds.nested and not np.isnan(choice).all():
            of_edges = self._of_edges(timeout)
            room = -self._most(
                -self._bounds.nested(np.where(np.isnan(of_edges), self._bounds.today, of_edges))
            )
            timeout = np.where(
                timeout > room, np.maximum(rounded(np.minimum(room, timeout)), self._low), timeout
            )
        attempts = np.minimum(attempts, self._most_attempts)
        # With no timeout and no error, nothing would set a retry off.
        idle = stays & ~self._known & ~self._fails
        attempts = np.where(idle, np.minimum(attempts, self._attempts), attempts)
        if self._bounds.same_attempts is not None:
            own_group = self.count + np.arange(self.count)
            group = np.where(self._most_attempts > 1, self._bounds.same_attempts, own_group)
            attempts = self._shared(attempts, self._attempts, group, np.minimum)
        if self._bounds.multiplied:
            room = -self._most(-self._bounds.multiplied(np.nan_to_num(self._of_edges(attempts), nan=1)))
            attempts = np.minimum(attempts, room)
        same = np.isclose(timeout, self.today) & (self._known | stays), attempts == self._attempts
        return np.where(same, np.nan, (timeout, attempts))

    def _shared(self, values: np.ndarray, today: np.ndarray, group: np.ndarray, pick: np.ufunc) -> np.ndarray:
        """One value for each group, unless all its names may keep today's."""
        shared = values.copy()
        for number in np.unique(group):
            own = group == number
            if not (self.may_keep and np.allclose(values[own], today[own])):
                shared[own] = pick.reduce(values[own])
        return shared

    def reluctance(self, choice: np.ndarray) -> float:
        """Of choices that do as well, prefer fewer changes, shorter timeouts and fewer attempts."""
        timeout, attempts = self._filled(choice)
        costs = np.isfinite(choice).sum(axis=0) + np.log(timeout / self.today) + attempts / 2
        return TRIFLE / 3 * float(costs.mean())

    def rules(self) -> Iterator[np.ndarray]:
        """A factor on today's timeouts, a share of the deadline, or the usual time and an allowance."""
        shortest = float(self._deadline.min())
        timeouts = [np.nan * self.today, *(factor * self.today for factor in _FACTORS)]
        timeouts += [share * self._deadline for share in _OF_DEADLINE]
        timeouts += [1.5 * self.usual + share * shortest for share in (0.03, 0.12, 0.3)]
        for timeout in timeouts:
            # An attempt that starts after the deadline only adds load.
            useful = np.maximum(np.ceil(self._deadline / np.fmin(timeout, self._high) / 1.1), 1)
            for attempts in (np.nan, *self._counts):
                yield np.array([timeout, np.minimum(attempts, np.maximum(useful, 2))])

    def mixed(self, best: np.ndarray, rules: Sequence[np.ndarray], trials: Trials) -> Iterator[np.ndarray]:
        """Each name takes the least of the rules that served its own requests about as well as any. That
        knows nothing of what they do to each other, so only a replay can accept it."""
        choices, name = [self.kept, best, *rules], self._bounds.name + 1
        settings = list(map(self.settings, choices))
        each = [trials.forecasts(settings, kind, _GLANCE.share) for kind in _GLANCE.kinds]
        counts = np.array([[[run.per_edge for run in one.runs] for one in row] for row in each]).sum(
            axis=(0, 2)
        )
        in_time, requests = (
            np.array([np.bincount(name, one[row])[1:] for one in counts]) for row in (IN_TIME, REQUESTS)
        )
        missed = (requests - in_time) / np.maximum(requests, 1)
        timeout, attempts = np.array(list(map(self._filled, choices))).transpose(1, 0, 2)
        costs = np.isfinite(choices).sum(axis=1) / 2 + np.log(timeout) + attempts / 2
        for against in (missed[1], missed.min(axis=0)):
            for slack in (1.05, 1.3):
                picks = np.where(missed <= against * slack + TRIFLE, costs, np.inf).argmin(axis=0)
                picks = np.where(requests[1] > 0, picks, 1)
                yield np.array(choices)[picks, :, np.arange(self.count)].T

    def near(self, choice: np.ndarray, name: int) -> Iterator[np.ndarray]:
        own = (np.arange(self.count) == name) | self._bounds.common
        timeout, attempts = self._filled(choice)
        yield np.where(own, np.nan, choice)
        for factor, more in (
            (0.5, 0),
            (0.5, 1),
            (0.8, 0),
            (1, -1),
            (1, 1),
            (1.35, 0),
            (2, 0),
            (2, -1),
            (5, -1),
        ):
            moved = (factor * timeout if factor != 1 else choice[0], np.maximum(attempts + more, 1))
            yield np.where(own, moved, choice)
