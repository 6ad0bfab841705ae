"""What the user says of a log of requests, and asks of it, checked."""

import numpy as np

from analyzer.common.given import number, per_node
from analyzer.common.model import Change, Goal
from analyzer.requests.fit.clients import Settings
from analyzer.requests.fit.server import Stated
from analyzer.requests.predict.tuning import Bounds
from analyzer.results.requests import RequestsSettings
from analyzer.support.errors import InputError, quoted
from analyzer.support.parameters import Parameters
from analyzer.support.plain import numbers
from analyzer.trace.trace import Trace

_SHORTEST = 0.25
"""`tune` goes down to this share of today's timeout, unless it is told otherwise."""


def of_server(trace: Trace, parameters: Parameters) -> Stated:
    noted = trace.metadata.get("server", {})
    workers = (
        noted.get("workers")
        if parameters.workers is None
        else number(parameters.workers, "--workers", trace.name)
    )
    drops = noted.get("drops_expired") if parameters.drops_expired is None else bool(parameters.drops_expired)
    return Stated(None if workers is None else int(workers), drops, noted.get("queue"))


def of_change(trace: Trace, change: Change) -> Settings:
    name, nodes, retries = trace.name, trace.nodes, change.retries
    return Settings(
        per_node(change.timeouts, "timeout", nodes, name),
        per_node(retries.attempts, "--attempts", nodes, name),
        per_node(retries.retry_wait, "--retry-wait", nodes, name),
        np.full(len(nodes), change.scale),
        change.min_timeout or 0.0,
        None if retries.retry_budget is None else number(retries.retry_budget, "--retry-budget", name),
        1.0 if retries.load is None else number(retries.load, "--load", name),
    )


def as_shown(settings: Settings, change: Change) -> RequestsSettings:
    waits = None if np.isnan(settings.wait).all() else numbers(settings.wait)
    return RequestsSettings(
        None, waits, settings.budget, None if change.retries.load is None else settings.load
    )


def of_goal(trace: Trace, goal: Goal, today: np.ndarray, longest_request: np.ndarray) -> Bounds:
    """Without a deadline, each client's is the longest that one of its requests may take today."""
    if goal.deadline is not None:
        longest_request = np.full(len(today), number(goal.deadline, "--deadline", trace.name))
    lower, upper = (per_node(bound, "timeout", trace.nodes, trace.name) for bound in (goal.lower, goal.upper))
    if (crossed := lower > upper).any():
        raise InputError(
            trace.name, "--lower is above --upper", f"node {quoted(trace.nodes[int(crossed.argmax())])}"
        )
    high = np.where(np.isnan(upper), np.fmax(longest_request, lower), upper)
    low = np.where(np.isnan(lower), _SHORTEST * np.minimum(today, high), lower)
    if goal.common:
        least, most = np.nanmax(np.r_[lower, 0.0]), np.nanmin(np.r_[upper, np.inf])
        if least > most:
            raise InputError(trace.name, "no one timeout is within the bounds of all nodes", "--common")
        low, high = (np.full(len(today), np.clip(one, least, most)) for one in (low.min(), high.max()))
    return Bounds(today, low, high, longest_request, goal.common)
