"""Searches for the timeouts and attempts that get the most requests answered in time, and are nowhere worse
than today's."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from analyzer.common.arrays import quantiles
from analyzer.requests.estimator.policies import Policies
from analyzer.requests.estimator.priors import LONGEST_OVER_FIRST_WAIT
from analyzer.requests.predict.drills import KINDS, TRIFLE, Effort, Trials
from analyzer.requests.predict.measures import IN_TIME, REQUESTS
from analyzer.requests.predict.replay import Replayer
from analyzer.requests.predict.space import Bounds, SearchSpace, rounded
from analyzer.requests.system.settings import LONGEST_PAUSE, Settings

_SCREENING = Effort(KINDS[:2], 0.0)
"""For every candidate. The best quarter goes on to `_RANKING`."""
_RANKING = Effort(KINDS[:3], 1 / 12)
_FINALISTS = 3
_MOST_MOVED = 6
"""So many names are moved on their own."""
_PAUSE_OVER_TIMEOUT = 1.5
_USUAL_OVER_MEDIAN = 3.0
"""About so many times the median answer is the time within which nearly all come."""
_MOST_OVER_MEDIAN = 8.0
_ABOUT_AS_WELL = (1.05, 1.3)
"""Factors on the requests that a name misses, within which two rules serve it about as well."""


class Choice(NamedTuple):
    settings: Settings
    """The replayer's `today` itself, if nothing is better."""
    trials: Trials
    effort: Effort
    """With which the finalists were judged."""


def longest_request(policies: Policies, otherwise: float, aside: np.ndarray) -> np.ndarray:
    """Return the time for which each edge's caller may wait today: all its attempts, and the waits between
    them. Where no timeout shows, it is the longest of the others, and at least `otherwise`."""
    edges = policies.edges
    retry = np.arange(int(edges["attempts"].max()) - 1)[:, None]
    with np.errstate(over="ignore", invalid="ignore"):
        waits = edges["wait"] * np.nan_to_num(edges["growth"], nan=2.0) ** retry
    waits = np.fmin(np.fmin(waits, edges["longest_wait"]), max(LONGEST_OVER_FIRST_WAIT) * edges["wait"])
    waiting = np.nansum(waits * (retry < edges["attempts"] - 1), axis=0)
    longest = edges["attempts"] * edges["timeout"] + waiting
    if_unknown = np.nanmax(np.r_[longest[~aside], otherwise])
    return np.minimum(np.where(np.isnan(longest), if_unknown, longest), edges["deadline"])


def usual_latency(edge: np.ndarray, latency: np.ndarray, longest: np.ndarray) -> np.ndarray:
    """Return the time within which nearly all of each edge's answers come when all is well, up to `longest`.
    Trouble can set the p99 of a log, so the median bounds it too."""
    p99, median = quantiles(edge, latency, len(longest), 0.99, 0.5)
    return np.asarray(np.fmin(np.fmin(p99, _MOST_OVER_MEDIAN * median), longest))


def search(replayer: Replayer, bounds: Bounds, thorough: bool) -> Choice:
    """Return the best settings within the bounds.

    Rules that set all names alike come first. Then each name takes the rule that served it best. If the
    search is `thorough`, or would else keep today's settings in a log that is cheap to replay, the foremost
    names then move on their own.
    """
    space = SearchSpace(replayer, bounds)
    found = _Search(space, _trials(replayer, space))
    rules = [space.allowed(rule) for rule in space.uniform_rules()]
    found.rank(rules)
    if space.count > 1 and not bounds.common:
        found.rank(found.mixtures(rules))
    if not thorough:
        choice = found.choose(thorough=False)
        if choice.settings is not replayer.today or replayer.large:
            return choice
    for name in (bounds.focus or np.argsort(-space.rate, kind="stable"))[:_MOST_MOVED]:
        found.rank(space.neighbours(found.best_first()[0], name))
    return found.choose(thorough=True)


def nearest(choice: Choice, bounds: Bounds) -> Settings:
    """Return the settings within other `bounds` that are most like those of the choice."""
    space = SearchSpace(choice.trials.replayer, bounds)
    return space.settings(space.allowed(space.candidate_of(choice.settings)))


def _trials(replayer: Replayer, space: SearchSpace) -> Trials:
    weights = space.rate + 1e-12
    pause = rounded(np.array(_PAUSE_OVER_TIMEOUT * np.average(space.today, weights=weights))).item()
    longest_pause = replayer.model.scoring.duration * LONGEST_PAUSE / 4
    usual_answer = float(np.average(space.usual, weights=weights)) / _USUAL_OVER_MEDIAN
    return Trials(replayer, space.bounds.deadline, min(pause, longest_pause), usual_answer)


class _Search:
    def __init__(self, space: SearchSpace, trials: Trials) -> None:
        self._space = space
        self._trials = trials
        self._scored: dict[bytes, tuple[float, np.ndarray]] = {}

    def best_first(self) -> list[np.ndarray]:
        return [candidate for _, candidate in sorted(self._scored.values(), key=lambda pair: -pair[0])]

    def rank(self, candidates: Iterable[np.ndarray]) -> None:
        """Score the new candidates that survive a screening."""
        distinct = {candidate.tobytes(): candidate for candidate in map(self._space.allowed, candidates)}
        new = [candidate for key, candidate in distinct.items() if key not in self._scored]
        screened = self._best_of(new, _SCREENING, most=len(new) // 4 + 3)
        for score, candidate in self._best_of([candidate for _, candidate in screened], _RANKING, len(new)):
            self._scored[candidate.tobytes()] = score, candidate

    def _best_of(
        self, candidates: list[np.ndarray], effort: Effort, most: int
    ) -> list[tuple[float, np.ndarray]]:
        """Return the best candidates that the guard allows, with their scores. If it allows none at the very
        start, others must do, so that there is something to go on from."""
        settings = [self._space.settings(candidate) for candidate in candidates]
        scores = self._trials.scores(settings, effort) - [self._space.penalty(tried) for tried in candidates]
        order = np.argsort(-scores, kind="stable").tolist()
        allowed = (
            place for place in order if not self._trials.guard.forbids(settings[place], thorough=False)
        )
        places = list(islice(allowed, most))
        if not places and not self._scored:
            places = order[:most]
        return [(scores[place], candidates[place]) for place in places]

    def mixtures(self, rules: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield candidates in which each name takes the mildest rule that served its own requests about as
        well as any. That ignores what names do to each other, so only a replay can accept one."""
        space = self._space
        candidates = np.array([space.kept, self.best_first()[0], *rules])
        best = 1
        settings = [space.settings(candidate) for candidate in candidates]
        in_time, requests = np.zeros((2, len(candidates), space.count))
        for kind in _SCREENING.kinds:
            for place, forecast in enumerate(self._trials.forecasts(settings, kind, _SCREENING.share)):
                in_time[place] += forecast.counts(IN_TIME, space.bounds.name, space.count).sum(axis=0)
                requests[place] += forecast.counts(REQUESTS, space.bounds.name, space.count).sum(axis=0)
        missed = (requests - in_time) / np.maximum(requests, 1)
        timeout, attempts = np.array([space.filled(candidate) for candidate in candidates]).transpose(1, 0, 2)
        costs = np.isfinite(candidates).sum(axis=1) / 2 + np.log(timeout) + attempts / 2
        for yardstick in (missed[best], missed.min(axis=0)):
            for slack in _ABOUT_AS_WELL:
                picks = np.where(missed <= yardstick * slack + TRIFLE, costs, np.inf).argmin(axis=0)
                picks = np.where(requests[best] > 0, picks, best)
                yield candidates[picks, :, np.arange(space.count)].T

    def choose(self, thorough: bool) -> Choice:
        """Return the best finalist by more replays. Among those that do as well, today's settings win."""
        space = self._space
        trials = self._trials
        effort = Effort(KINDS, 1.0 if thorough else 0.5)
        finalists = self._finalists(effort, most=_FINALISTS if thorough else 1)
        settings = [space.settings(candidate) for candidate in finalists]
        winner = settings[int(trials.scores(settings, effort).argmax())]
        equals = []
        for candidate, tried in zip(finalists, settings, strict=True):
            gap, noise = trials.gain(winner, tried, effort)
            if gap <= max(noise, TRIFLE):
                equals.append(candidate)
        if any(candidate is space.kept for candidate in equals):
            return Choice(trials.replayer.today, trials, effort)
        return Choice(space.settings(min(equals, key=space.penalty)), trials, effort)

    def _finalists(self, effort: Effort, most: int) -> list[np.ndarray]:
        """Return the first few candidates that are nowhere worse than today, and today's if it is on
        offer."""
        space = self._space
        trials = self._trials
        ranked = self.best_first()
        are_sound = (
            candidate for candidate in ranked if trials.is_sound(space.settings(candidate), _RANKING)
        )
        sound = list(islice(are_sound, _FINALISTS))
        today = trials.replayer.today
        passed = (
            candidate for candidate in sound if not trials.is_worse(space.settings(candidate), today, effort)
        )
        finalists = list(islice(passed, most))
        if space.allows_today() or (not finalists and space.only_deadline_bars_today()):
            return [space.kept, *finalists]
        # Today's are not on offer, so those most like them stand in.
        return finalists or [space.allowed(space.kept), *(sound or ranked[:_FINALISTS])]
