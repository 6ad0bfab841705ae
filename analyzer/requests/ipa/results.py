"""The derivatives of one hop as a result, or the reason why they do not hold."""

from collections.abc import Sequence

import numpy as np

from analyzer.requests.estimator.fitted import FittedHop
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


def derivatives(fitted: FittedHop, nodes: int, endpoints: Sequence[str]) -> RequestsIpa:
    """Return the derivatives of success, attempts per request and timeouts, by node and by endpoint."""
    observed = measure(fitted.observed.requests, fitted.scoring)
    edges = fitted.facts.edges
    caveat = _why_ipa_fails(fitted, observed)
    gradient = np.full((len(edges.client), 3), np.nan) if caveat else differentiate(fitted)
    if not caveat and (impossible := _promises_too_much(fitted, observed, gradient)).any():
        gradient[:, impossible | impossible[TIMEOUTS]] = np.nan
        caveat = _IMPOSSIBLE
    by_edge = gradient[:, [LOST, ATTEMPTS, TIMEOUTS]] * (
        np.array([-1, 1, observed.requests]) / max(observed.requests, 1)
    )

    def summed(group: np.ndarray, count: int) -> np.ndarray:
        """Return the sum over each group's edges, or NaN for a group in which none has derivatives."""
        is_known = (group >= 0) & ~np.isnan(gradient[:, TIMEOUTS])
        sums = np.zeros((count, 3))
        np.add.at(sums, group[is_known], by_edge[is_known])
        return np.where(np.bincount(group[is_known], minlength=count)[:, None], sums, np.nan)

    success, attempts, timeouts = map(numbers, summed(edges.client, nodes).T)
    by_endpoint = dict(zip(endpoints, map(numbers, summed(edges.endpoint, len(endpoints))), strict=True))
    return RequestsIpa(success, attempts, timeouts, by_endpoint, caveat)


def _why_ipa_fails(fitted: FittedHop, observed: Measures) -> str | None:
    edges = fitted.policies.edges
    if fitted.traffic.sampled:
        return "A sample does not show which attempts held up which."
    if observed.storm:
        return "In a storm a small change does nothing, and a large one changes everything."
    if fitted.server.cache:
        return "Behind a cache, a timeout also leaves a key unfilled, and the log does not show who needs it."
    if (edges["trips"] < NO_LIMIT).any() or (edges["hedge"] < np.inf).any():
        return "A circuit breaker or a hedge turns one timeout into other attempts than the log can show."
    return None


def _promises_too_much(fitted: FittedHop, observed: Measures, gradient: np.ndarray) -> np.ndarray:
    """Return for each column whether a step, one way or the other, would save more than the log has."""
    totals = observed.per_edge.sum(axis=1)
    avoidable = np.zeros(3)
    avoidable[TIMEOUTS] = totals[FIRED]
    avoidable[ATTEMPTS] = totals[SENT] - observed.requests
    avoidable[LOST] = observed.requests - totals[ANSWERED]
    effects = np.nan_to_num(_STEP * fitted.policies.edges["timeout"][:, None] * gradient, nan=0.0)
    saved = np.maximum(np.maximum(-effects, 0).sum(axis=0), np.maximum(effects, 0).sum(axis=0))
    return np.asarray(~(saved <= avoidable + 0.5))
