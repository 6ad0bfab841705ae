"""What the user says of a log of requests, and asks of it, checked."""

from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from analyzer.common.given import by_name, number, per_name
from analyzer.common.model import Change, Goal
from analyzer.requests.estimator.server import Stated
from analyzer.requests.predict.tuning import rounded
from analyzer.requests.system.settings import Settings
from analyzer.results.requests import RequestsSettings
from analyzer.support.errors import InputError, quoted
from analyzer.support.parameters import Parameters, PerNode
from analyzer.support.plain import Numbers, numbers
from analyzer.trace.trace import Trace

_SHORTEST = 0.25
"""`tune` goes down to this share of today's timeout, or to the usual time of an answer if that is less."""
_HICCUP = 0.25
"""Seconds for which any call may stall: one lost packet costs TCP over 200 ms. A calm log does not show
that, so a shorter usual time is no reason to go below it."""
PATIENCE = 1.0
"""The least deadline that is assumed where no timeout shows."""


class Names(NamedTuple):
    """What flags may name."""

    source: str
    edges: Sequence[Sequence[str]]
    """For each, all the names that it answers to."""
    noun: str
    services: Sequence[str] = ()
    """Empty for a single hop."""

    def values(self, given: PerNode, flag: str) -> np.ndarray:
        return per_name(given, flag, self.edges, self.source, self.noun)


def of_server(trace: Trace, parameters: Parameters) -> Stated:
    noted = trace.metadata.get("server", {})
    [given] = per_name(parameters.workers, "--workers", [()], trace.name, "service")
    workers = noted.get("workers") if np.isnan(given) else given
    drops = noted.get("drops_expired") if parameters.drops_expired is None else bool(parameters.drops_expired)
    return Stated(None if workers is None else int(workers), drops, noted.get("queue"))


def of_change(names: Names, change: Change) -> Settings:
    source, retries = names.source, change.retries
    services: list[tuple[str, ...]] = [(one,) for one in names.services] or [()]
    cancels = by_name(retries.cancel, services, "--cancel", source, "service")
    cancel = np.array([cancels.get(place, np.nan) for place in range(len(services))], float)
    return Settings(
        names.values(change.timeouts, "timeout"),
        names.values(retries.attempts, "--attempts"),
        names.values(retries.retry_wait, "--retry-wait"),
        names.values(retries.hedge, "--hedge"),
        names.values(retries.deadline, "--deadline"),
        np.full(len(names.edges), change.scale),
        change.min_timeout or 0.0,
        None if retries.retry_budget is None else number(retries.retry_budget, "--retry-budget", source),
        1.0 if retries.load is None else number(retries.load, "--load", source),
        cancel,
        per_name(retries.set_workers, "--set-workers", services, source, "service"),
    )


def sparing(spared: np.ndarray, own: Names, settings: Settings, change: Change) -> Settings:
    """Attempts and hedges for all, or for a whole client, leave the `spared` edges as they are. `own` has the
    names by which those can still be reached."""

    def kept(values: np.ndarray, given: PerNode) -> np.ndarray:
        keys = [str(key) for key in given if key != "*"] if isinstance(given, Mapping) else []
        reached = [
            any(fnmatchcase(name, key) or name == key for name in each for key in keys) for each in own.edges
        ]
        return np.where(spared & ~np.array(reached, bool), np.nan, values)

    retries = change.retries
    return settings._replace(
        attempts=kept(settings.attempts, retries.attempts), hedge=kept(settings.hedge, retries.hedge)
    )


def as_shown(
    settings: Settings, change: Change, per_node: Callable[[np.ndarray], np.ndarray]
) -> RequestsSettings:
    def shown(values: np.ndarray) -> Numbers | None:
        return None if np.isnan(values).all() else numbers(per_node(values))

    cancel, workers = (
        np.unique(one[~np.isnan(one)]) for one in map(np.atleast_1d, (settings.cancel, settings.workers))
    )
    return RequestsSettings(
        None,
        shown(settings.wait),
        settings.budget,
        None if change.retries.load is None else settings.load,
        hedge=shown(settings.hedge),
        give_up=shown(settings.deadline),
        cancel=bool(cancel[0]) if len(cancel) == 1 else None,
        workers=int(workers[0]) if len(workers) == 1 else None,
    )


def of_goal(
    names: Names, goal: Goal, today: np.ndarray, usual: np.ndarray, longest_request: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each edge's least and greatest timeout, and its deadline. Without one, that is the longest that one of
    its requests may take today. A timeout of `today` that is unknown is NaN."""
    if goal.deadline is not None:
        longest_request = np.full(len(today), number(goal.deadline, "--deadline", names.source))
    lower, upper = (names.values(bound, "timeout") for bound in (goal.lower, goal.upper))
    if (crossed := lower > upper).any():
        place = f"{names.noun} {quoted(names.edges[int(crossed.argmax())][-1])}"
        raise InputError(names.source, "--lower is above --upper", place)
    high = np.where(np.isnan(upper), np.fmax(longest_request, lower), upper)
    low = rounded(np.fmin(_SHORTEST * np.fmin(today, high), np.fmax(usual, _HICCUP)))
    low = np.where(np.isnan(lower), np.minimum(low, high), lower)
    if goal.common:
        least, most = np.nanmax(np.r_[lower, 0.0]), np.nanmin(np.r_[upper, np.inf])
        if least > most:
            raise InputError(names.source, "no one timeout is within the bounds of all nodes", "--common")
        low, high = (np.full(len(today), np.clip(one, least, most)) for one in (low.min(), high.max()))
    return low, high, longest_request
