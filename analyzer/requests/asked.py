"""Checks what the user says of a log of requests and asks of it, and turns that into settings."""

from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from analyzer.common.flag_values import by_name, number, per_name
from analyzer.common.model import Change, Goal
from analyzer.requests.estimator.server import Stated
from analyzer.requests.predict.space import rounded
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
        """Return the flag's value for each edge, or NaN."""
        return per_name(given, flag, self.edges, self.source, self.noun)


def of_server(trace: Trace, parameters: Parameters) -> Stated:
    """Return what flags, or else the trace's metadata, say of the server."""
    noted = trace.metadata.get("server", {})
    [given] = per_name(parameters.workers, "--workers", [()], trace.name, "service")
    workers = noted.get("workers") if np.isnan(given) else given
    drops = noted.get("drops_expired") if parameters.drops_expired is None else bool(parameters.drops_expired)
    return Stated(None if workers is None else int(workers), drops, noted.get("queue"))


def of_change(names: Names, change: Change) -> Settings:
    source = names.source
    retries = change.retries
    services: list[tuple[str, ...]] = [(service,) for service in names.services] or [()]
    cancels = by_name(retries.cancel, services, "--cancel", source, "service")
    return Settings(
        timeout=names.values(change.timeouts, "timeout"),
        attempts=names.values(retries.attempts, "--attempts"),
        wait=names.values(retries.retry_wait, "--retry-wait"),
        hedge=names.values(retries.hedge, "--hedge"),
        deadline=names.values(retries.deadline, "--deadline"),
        scale=np.full(len(names.edges), change.scale),
        least_timeout=change.min_timeout or 0.0,
        budget=None
        if retries.retry_budget is None
        else number(retries.retry_budget, "--retry-budget", source),
        load=1.0 if retries.load is None else number(retries.load, "--load", source),
        cancel=np.array([cancels.get(place, np.nan) for place in range(len(services))], float),
        workers=per_name(retries.set_workers, "--set-workers", services, source, "service"),
    )


def sparing(spared: np.ndarray, endpoints: Names, settings: Settings, change: Change) -> Settings:
    """Return the settings without the attempts and hedges of the `spared` edges, unless a flag names one of
    their `endpoints`. A flag for all, or for a whole client, must not make a POST retry."""

    def kept(values: np.ndarray, given: PerNode) -> np.ndarray:
        patterns = [str(key) for key in given if key != "*"] if isinstance(given, Mapping) else []
        is_named = [
            any(fnmatchcase(name, pattern) or name == pattern for name in names for pattern in patterns)
            for names in endpoints.edges
        ]
        return np.where(spared & ~np.array(is_named, bool), np.nan, values)

    retries = change.retries
    return settings._replace(
        attempts=kept(settings.attempts, retries.attempts), hedge=kept(settings.hedge, retries.hedge)
    )


def as_shown(
    settings: Settings,
    change: Change,
    per_node: Callable[[np.ndarray], np.ndarray],
    current_attempts: tuple[int, ...] | None,
) -> RequestsSettings:
    """Return the changes as a result shows them."""

    def of_nodes(values: np.ndarray) -> Numbers | None:
        return None if np.isnan(values).all() else numbers(per_node(values))

    def if_all_agree(of_services: np.ndarray | float) -> float | None:
        given = {value for value in np.atleast_1d(of_services).tolist() if not np.isnan(value)}
        return given.pop() if len(given) == 1 else None

    cancel = if_all_agree(settings.cancel)
    workers = if_all_agree(settings.workers)
    return RequestsSettings(
        current_attempts=current_attempts,
        retry_wait=of_nodes(settings.wait),
        retry_budget=settings.budget,
        load=None if change.retries.load is None else settings.load,
        hedge=of_nodes(settings.hedge),
        give_up=of_nodes(settings.deadline),
        cancel=None if cancel is None else bool(cancel),
        workers=None if workers is None else int(workers),
    )


def of_goal(
    names: Names, goal: Goal, today: np.ndarray, usual: np.ndarray, longest_request: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each edge's least timeout, its greatest, and its deadline. By default the deadline is the
    longest that one of its requests may take today. A timeout of `today` that is unknown is NaN."""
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
        least = np.nanmax(np.r_[lower, 0.0])
        most = np.nanmin(np.r_[upper, np.inf])
        if least > most:
            raise InputError(names.source, "no one timeout is within the bounds of all nodes", "--common")
        low = np.full(len(today), np.clip(low.min(), least, most))
        high = np.full(len(today), np.clip(high.max(), least, most))
    return low, high, longest_request
