"""Fits each node's ramp, floor and back-off factor to the bytes that it sent in each segment.

In a segment of length T the rate is a + r t, with r = 0 in a timeout period. So the segment's bytes are
a T + r T² / 2, and their moment about its middle is r T³ / 12. The level a is floor + c α(τ⁻) from the last
timeout. Taking α(τ⁻) from the fit so far, which has no packet noise in it, makes each round linear.

Where the rate stops at a limit M after a time t, the bytes are a t + r t² / 2 + M (T − t). That too is
linear, with t from the fit so far.
"""

from typing import NamedTuple

import numpy as np

from analyzer.flow.fit.equations import (
    BACKOFF,
    FLOOR,
    LIMIT,
    RAMP,
    RESIDUAL,
    UNKNOWNS,
    SegmentTerms,
    add_equations,
    find_residuals,
    solve_bounded,
)
from analyzer.flow.fit.segments import OPENING, Segments
from analyzer.flow.model.path import ChangeKind, Changes, order_by_node, rates_at_changes
from analyzer.flow.model.system import RatePolicies

_ROUNDS = 8
_SETTLED = 0.3
"""A round that moves no value by more than this many standard errors is the last."""
_SETTLED_SHARE = 1e-4
"""A value may move by this share of itself on top, since a long log's standard errors are tiny."""
_SIGNIFICANT = 4.0
"""Standard errors by which a back-off factor must exceed 0 to be believed."""
_LEAST_BACKOFF = 0.02
"""A sender that notices its timeout a packet late looks like a back-off of less than this."""
_LEAST_LOSSY_BACKOFF = 0.1
"""Where lost and timely packets alternate, the log blurs which losses made the sender back off."""
_LIMIT_SUSPECTED = 2e-4
"""A limit on the rate is looked for if the misfit is above this."""
_LIMIT_GAIN = 30.0
"""By how many segments' worth of scatter a limit must improve the fit, to be believed."""
_LIMIT_LOSS = 0.9
"""It must also bring the loss down to this share of what it was."""
_LEAST_HELD_BACK = 0.002
"""The share of a node's bytes that a limit must hold back to matter. Replay still allows for a lesser one."""
_CAUCHY_SCALE = 25.0
"""A segment's square counts in full up to about so many typical ones, and then as its logarithm. So a few
outliers, as where logs were joined or a sender paused, neither bend the fit nor make the case for a limit."""
_CHATTER_PACKETS = 12
_CHATTER_SHARE = 0.25
"""A recovery is chatter if it lasts for at most so many packets, and under this share of the timeout."""


class PolicyFit(NamedTuple):
    policies: RatePolicies
    start_rate: np.ndarray
    misfit: np.ndarray
    """This and the next two are as in `Diagnostics`."""
    backoff_error: np.ndarray
    ramp_error: np.ndarray
    max_rate: np.ndarray | None
    """None if no node has a limit."""


def to_changes(segments: Segments, timeouts: np.ndarray) -> Changes:
    """Return the changes that start the segments.

    Around a crossing, late and timely packets alternate. So a brief recovery is chatter, as is the timeout
    that ends it.
    """
    later = {name: column[len(timeouts) :] for name, column in segments.items()}
    time = later["start"]
    node = later["node"]
    kind = later["kind"]
    transitions = np.flatnonzero(kind != ChangeKind.RATE_JUMP)
    transitions = transitions[order_by_node(node[transitions])]
    recoveries = np.flatnonzero(kind[transitions[:-1]] == ChangeKind.TIMEOUT_END)
    recovery = transitions[recoveries]
    following = transitions[recoveries + 1]
    brief = time[following] - time[recovery] < _CHATTER_SHARE * timeouts[node[recovery]]
    brief &= (node[recovery] == node[following]) & (later["packets"][recovery] <= _CHATTER_PACKETS)
    chatter = np.zeros(len(time), bool)
    chatter[recovery[brief]] = chatter[following[brief]] = True
    crossing = (kind != ChangeKind.RATE_JUMP) & ~later["inherited"] & ~chatter
    return Changes(time, node, kind, later["rate"], crossing, chatter)


def fit_policies(
    segments: Segments,
    changes: Changes,
    *,
    given: RatePolicies,
    poisson: np.ndarray,
    limit: np.ndarray,
    lossy: bool,
) -> PolicyFit:
    """Return the fitted policies. A limit or a back-off factor is kept only where it clearly shows.

    `given` has every timeout and cost, and NaN for the values to fit, as has the `limit` on each rate.
    """
    problem = _LeastSquares(segments, changes, given, poisson)
    fixed = np.stack(
        [given.ramp, given.floor, given.backoff, np.where(np.isnan(limit), np.inf, limit)], axis=1
    )
    first = problem.solve(fixed)
    if (suspect := (first.misfit > _LIMIT_SUSPECTED) & np.isnan(limit)).any():
        fixed[suspect, LIMIT] = np.nan
        limited = problem.solve(fixed)
        shown = suspect & _shows_limit(first, limited, problem.segments)
        fixed[suspect & ~shown, LIMIT] = np.inf
        first = _PolicySolution(
            *(np.where(shown, new.T, old.T).T for new, old in zip(limited, first, strict=True))
        )
    backoff_error = np.where(np.isnan(given.backoff), first.errors[:, BACKOFF], 0.0)
    least_backoff = _LEAST_LOSSY_BACKOFF if lossy else _LEAST_BACKOFF
    backs_off = first.values[:, BACKOFF] > np.maximum(_SIGNIFICANT * backoff_error, least_backoff)
    fixed[np.isnan(given.backoff) & ~backs_off, BACKOFF] = 0.0
    values, errors, misfit, *_ = problem.solve(fixed)
    with np.errstate(all="ignore"):
        # A floor far below the rates at timeouts leaves little room for back-off, however little they vary.
        most_backoff = np.nan_to_num(values[:, FLOOR] / problem.mean_peak + values[:, BACKOFF], posinf=0.0)
        ramp_error = np.nan_to_num(errors[:, RAMP] / values[:, RAMP], posinf=0.0)
    return PolicyFit(
        policies=problem.policies(values),
        start_rate=problem.start_rate(values),
        misfit=misfit,
        backoff_error=np.minimum(2 * backoff_error, most_backoff),
        ramp_error=ramp_error,
        max_rate=None if np.isinf(values[:, LIMIT]).all() else values[:, LIMIT].copy(),
    )


class _PolicySolution(NamedTuple):
    """The result of the least squares, with a row for each node."""

    values: np.ndarray
    errors: np.ndarray
    misfit: np.ndarray
    loss: np.ndarray
    """The sum of squares, with outliers damped."""
    held_back: np.ndarray
    """What the limit kept the node from sending in the segments that fit, as a share of what it sent."""


def _shows_limit(unlimited: _PolicySolution, limited: _PolicySolution, segments: np.ndarray) -> np.ndarray:
    """Return, for each node, whether a limit on its rate fits clearly better, and matters."""
    scatter = np.maximum(limited.loss / (2 * segments), 1.0)
    significant = unlimited.loss - limited.loss > _LIMIT_GAIN * scatter
    much_better = limited.loss < _LIMIT_LOSS * unlimited.loss
    above_floor = limited.values[:, LIMIT] > 2 * limited.values[:, FLOOR]
    return significant & much_better & above_floor & (limited.held_back > _LEAST_HELD_BACK)


class _LeastSquares:
    """Weighted least squares for all nodes at once. Unknowns are rows of (ramp, floor, back-off, limit)."""

    def __init__(
        self, segments: Segments, changes: Changes, given: RatePolicies, poisson: np.ndarray
    ) -> None:
        self.changes = changes
        self.given = given
        self.count = len(given.timeout)
        self.node = segments["node"]
        self.start = float(segments["start"][0])
        span = segments["end"] - segments["start"]
        sent = segments["bytes"]
        self.mean_peak = np.zeros(self.count)
        self.segments = np.bincount(self.node)

        # Walk each node's segments in order, to find the one that last set its level and its last transition.
        order = order_by_node(self.node)
        kind = segments["kind"]
        rank = np.arange(len(order))
        ordered = kind[order]
        self.anchor, transition = np.empty((2, len(order)), np.int64)
        self.anchor[order] = order[np.maximum.accumulate(rank * (ordered != ChangeKind.TIMEOUT_END))]
        transition[order] = ordered[np.maximum.accumulate(rank * (ordered != ChangeKind.RATE_JUMP))]
        setter = kind[self.anchor]
        size = self.total(sent) / np.maximum(self.total(segments["packets"]), 1)
        self.terms = SegmentTerms(
            node=self.node,
            span=span,
            bytes=sent,
            moment=segments["moment"] - sent * span / 2,
            ramping=transition != ChangeKind.TIMEOUT_START,
            after_timeout=setter == ChangeKind.TIMEOUT_START,
            jump_level=np.where(setter == ChangeKind.RATE_JUMP, segments["rate"][self.anchor], 0.0),
            level_known=kind != OPENING,
            size=np.where(size > 0, size, 1.0),
            poisson=poisson,
        )

    def total(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of a value over each node's segments."""
        return np.bincount(self.node, values, self.count).astype(np.float64)

    def policies(self, values: np.ndarray) -> RatePolicies:
        ramp, floor, backoff = values[:, :LIMIT].T.copy()
        return self.given._replace(ramp=ramp, floor=floor, backoff=backoff)

    def start_rate(self, values: np.ndarray) -> np.ndarray:
        """Return the rate at which each node must have started, to send the bytes of its first segment."""
        span = self.terms.span[: self.count]
        sent = self.terms.bytes[: self.count]
        mean = np.divide(sent, span, out=np.zeros(self.count), where=span > 0)
        ramp = values[:, RAMP]
        limit = values[:, LIMIT]
        with np.errstate(invalid="ignore"):
            below = np.sqrt(2 * ramp * np.maximum(limit * span - sent, 0.0))
            return np.maximum(np.where(below < ramp * span, limit - below, mean - ramp * span / 2), 0.0)

    def highest_mean(self) -> np.ndarray:
        """Return a first guess at each limit. It is below the true one, so that some segments reach it."""
        terms = self.terms
        highest = np.zeros(self.count)
        long = terms.ramping & (terms.bytes > 2 * _CHATTER_PACKETS * terms.size[self.node]) & (terms.span > 0)
        np.maximum.at(highest, self.node[long], terms.bytes[long] / terms.span[long])
        return np.where(highest > 0, highest, np.inf)

    def peaks(self, values: np.ndarray) -> np.ndarray:
        """Return α(τ⁻) at the timeout that set each segment's level."""
        before = rates_at_changes(
            self.policies(values), values[:, LIMIT].copy(), self.start_rate(values), self.start, self.changes
        ).before
        return np.r_[np.zeros(self.count), before][self.anchor] * self.terms.after_timeout

    def solve(self, fixed: np.ndarray) -> _PolicySolution:
        """Fit the values where `fixed` is NaN, by iteratively reweighted least squares."""
        values = np.where(np.isnan(fixed), 0.0, fixed)
        fits_limit = np.isnan(fixed[:, LIMIT])
        values[fits_limit, LIMIT] = np.inf
        for round_ in range(_ROUNDS * (1 + 2 * fits_limit.any())):
            peaks = self.peaks(values) if round_ else np.zeros(len(self.node))
            matrix = np.zeros((self.count, UNKNOWNS, UNKNOWNS))
            right = np.zeros((self.count, UNKNOWNS))
            weights = (
                self._robust_weights(self._residuals(peaks, values)["square"])
                if round_
                else np.ones(len(self.node))
            )
            add_equations(self.terms, peaks, values, weights, round_ == 0, matrix, right)
            previous = values
            (values, errors) = solve_bounded(matrix, right, fixed)
            values[:, LIMIT] = np.where(matrix[:, LIMIT, LIMIT] > 0, values[:, LIMIT], previous[:, LIMIT])
            if round_ == 0 and fits_limit.any():
                values[fits_limit, LIMIT] = self.highest_mean()[fits_limit]
            with np.errstate(invalid="ignore"):
                moved = np.abs(values - previous) > _SETTLED * errors + _SETTLED_SHARE * values
            if round_ and not moved.any():
                break
        self.mean_peak = self.total(peaks) / np.maximum(self.total(self.terms.after_timeout), 1)
        residuals = self._residuals(peaks, values)
        scatter = np.sqrt(np.maximum(self.total(residuals["square"]) / (2 * self.segments), 1.0))
        sent = np.maximum(self.total(self.terms.bytes), np.finfo(float).tiny)
        return _PolicySolution(
            values,
            errors * scatter[:, None],
            misfit=self.total(residuals["excess"]) / sent,
            loss=self.total(_CAUCHY_SCALE * np.log1p(residuals["square"] / _CAUCHY_SCALE)),
            held_back=self.total(residuals["held_back"] * self._robust_weights(residuals["square"])) / sent,
        )

    def _residuals(self, peaks: np.ndarray, values: np.ndarray) -> np.ndarray:
        find_residuals(self.terms, peaks, values, residuals := np.empty(len(self.node), RESIDUAL))
        return residuals

    def _robust_weights(self, square: np.ndarray) -> np.ndarray:
        """Return each segment's Cauchy weight. A node's typical square is a geometric mean, which outliers
        hardly move."""
        typical = np.exp(self.total(np.log1p(square)) / self.segments)
        return np.asarray(1 / (1 + square / (_CAUCHY_SCALE * typical[self.node])))
