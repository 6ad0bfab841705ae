"""The derivatives of one hop as a result, or the reason why they do not hold."""

from collections.abc import Sequence

import numpy as np

from analyzer.requests.estimator.fitted import Fitted
from analyzer.requests.ipa.hop import ATTEMPTS, LOST, TIMEOUTS, differentiate
from analyzer.requests.predict.measures import ANSWERED, Measures, measure
from analyzer.requests.predict.measures import ATTEMPTS as SENT
from analyzer.requests.predict.measures import TIMEOUTS as FIRED
from analyzer.requests.system.parts import NO_LIMIT
from analyzer.results.requests import RequestsIpa
from analyzer.support.plain import numbers

_STEP = 0.1
"""Derivatives are read as the effect of timeouts that are longer or shorter by this share."""
_IMPOSSIBLE = (
    f"A straight line would have {_STEP:.0%} on the timeouts save more than the log lost: timeouts here feed "
    "on each other, or are too few."
)


def derivatives(fitted: Fitted, nodes: int, endpoints: Sequence[str]) -> RequestsIpa:
    seen, edges = measure(fitted.observed.requests, fitted.scoring), fitted.known.edges
    fails = _why_not(fitted, seen)
    gradient = np.full((len(edges.client), 3), np.nan) if fails else differentiate(fitted)
    if not fails and (impossible := _impossible(fitted, seen, gradient)).any():
        gradient[:, impossible | impossible[TIMEOUTS]], fails = np.nan, _IMPOSSIBLE
    rows = gradient[:, [LOST, ATTEMPTS, TIMEOUTS]] * (
        np.array([-1, 1, seen.requests]) / max(seen.requests, 1)
    )

    def summed(group: np.ndarray, count: int) -> np.ndarray:
        kept, sums = (group >= 0) & ~np.isnan(rows[:, 2]), np.zeros((count, 3))
        np.add.at(sums, group[kept], rows[kept])
        return np.where(np.bincount(group[kept], minlength=count)[:, None], sums, np.nan)

    success, attempts, timeouts = map(numbers, summed(edges.client, nodes).T)
    by_endpoint = dict(zip(endpoints, map(numbers, summed(edges.endpoint, len(endpoints))), strict=True))
    return RequestsIpa(success, attempts, timeouts, by_endpoint, fails)


def _why_not(fitted: Fitted, seen: Measures) -> str | None:
    edges = fitted.policies.edges
    if fitted.traffic.sampled:
        return "A sample does not show which attempts held up which."
    if seen.storm:
        return "In a storm a small change does nothing, and a large one changes everything."
    if fitted.server.cache:
        return "Behind a cache, a timeout also leaves a key unfilled, and the log does not show who needs it."
    if (edges["trips"] < NO_LIMIT).any() or (edges["hedge"] < np.inf).any():
        return "A circuit breaker or a hedge turns one timeout into other attempts than the log can show."
    return None


def _impossible(fitted: Fitted, seen: Measures, gradient: np.ndarray) -> np.ndarray:
    """For each column. No more can be saved than there is."""
    totals = seen.per_edge.sum(axis=1)
    effects = np.nan_to_num(_STEP * fitted.policies.edges["timeout"][:, None] * gradient, nan=0.0)
    there = np.zeros(3)
    there[[TIMEOUTS, ATTEMPTS, LOST]] = (
        totals[FIRED],
        totals[SENT] - seen.requests,
        seen.requests - totals[ANSWERED],
    )
    saved, added = (np.maximum(side * effects, 0).sum(axis=0) for side in (-1, 1))
    return np.asarray(~(np.maximum(saved, added) <= there + 0.5))
