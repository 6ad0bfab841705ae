"""Fits each node's ramp, floor and back-off factor to the bytes that it sent in each segment.

In a segment of length T the rate is a + r t, with r = 0 in a timeout period. So the segment's bytes are
a T + r T² / 2, and their moment about its middle is r T³ / 12. The level a is floor + c α(τ⁻) from the last
timeout. Taking α(τ⁻) from the fit so far, which has no packet noise in it, makes each round linear.

Where the rate stops at a limit M after a time t, the bytes are a t + r t² / 2 + M (T − t). That too is
linear, with t from the fit so far.
"""

from typing import NamedTuple

import numpy as np

from analyzer.flow.model.path import Changes, Kind, follow_rates, order_by_node
from analyzer.flow.model.system import Policies
from analyzer.flow.rebuild.equations import (
    BACKOFF,
    FLOOR,
    LIMIT,
    RAMP,
    RESIDUAL,
    VALUES,
    Terms,
    add_equations,
    find_residuals,
    solve_bounded,
)
from analyzer.flow.rebuild.segments import OPENING, Segments

_ROUNDS = 8
_SETTLED = 0.3
"""A round that moves no value by more than this many standard errors is the last."""
_SIGNIFICANT = 4.0
"""Standard errors by which a back-off factor must exceed 0 to be believed."""
_LEAST_BACKOFF = 0.02
"""A sender that notices its timeout a packet late looks like a back-off of less than this."""
_LEAST_LOSSY_BACKOFF = 0.1
"""Where lost and timely packets alternate, the log blurs which losses made the sender back off."""
_LIMIT_SUSPECTED = 2e-4
"""The misfit from which on a limit on the rate is looked for."""
_LIMIT_GAIN = 30.0
"""By how many segments' worth of scatter a limit must improve the fit, to be believed."""
_LEAST_HELD_BACK = 0.002
"""The share of a node's bytes that a limit must hold back to matter. Replay still allows for a lesser one."""
_ODD = 25.0
"""A segment's square counts in full up to about so many typical ones, and then as its logarithm. So a few odd
segments, as where logs were joined or a sender paused, neither bend the fit nor make the case for a limit."""
_CHATTER_PACKETS = 12
_CHATTER_SHARE = 0.25


class PolicyFit(NamedTuple):
    policies: Policies
    start_rate: np.ndarray
    misfit: np.ndarray
    backoff_doubt: np.ndarray
    ramp_error: np.ndarray
    max_rate: np.ndarray | None


def to_changes(segments: Segments, timeouts: np.ndarray) -> Changes:
    """The changes that start the segments. Around a crossing late and timely packets alternate, so a recovery
    that ends within a few packets and a fraction of the timeout is chatter, as is the timeout that ends
    it."""
    later = {name: column[len(timeouts) :] for name, column in segments.items()}
    time, node, kind = later["start"], later["node"], later["kind"]
    marks = np.flatnonzero(kind != Kind.RATE_JUMP)
    marks = marks[order_by_node(node[marks])]
    recoveries = np.flatnonzero(kind[marks[:-1]] == Kind.TIMEOUT_END)
    this, following = marks[recoveries], marks[recoveries + 1]
    brief = time[following] - time[this] < _CHATTER_SHARE * timeouts[node[this]]
    brief &= (node[this] == node[following]) & (later["packets"][this] <= _CHATTER_PACKETS)
    chatter = np.zeros(len(time), bool)
    chatter[this[brief]] = chatter[following[brief]] = True
    crossing = (kind != Kind.RATE_JUMP) & ~later["inherited"] & ~chatter
    return Changes(time, node, kind, later["rate"], crossing, chatter)


def fit_policies(
    segments: Segments, changes: Changes, given: Policies, poisson: np.ndarray, limit: np.ndarray, lossy: bool
) -> PolicyFit:
    """`given` has every timeout and cost, and NaN for the values to fit, as has the `limit` on each rate."""
    problem = _Problem(segments, changes, given, poisson)
    fixed = np.stack(
        [given.ramp, given.floor, given.backoff, np.where(np.isnan(limit), np.inf, limit)], axis=1
    )
    free = problem.solve(fixed)
    if (suspect := (free.misfit > _LIMIT_SUSPECTED) & np.isnan(limit)).any():
        fixed[suspect, LIMIT] = np.nan
        limited = problem.solve(fixed)
        scatter = np.maximum(limited.loss / (2 * problem.segments), 1.0)
        shown = (
            suspect & (free.loss - limited.loss > _LIMIT_GAIN * scatter) & (limited.loss < 0.9 * free.loss)
        )
        shown &= limited.values[:, LIMIT] > 2 * limited.values[:, FLOOR]
        shown &= limited.held_back > _LEAST_HELD_BACK
        fixed[suspect & ~shown, LIMIT] = np.inf
        free = _Solution(*(np.where(shown, new.T, old.T).T for new, old in zip(limited, free, strict=True)))
    doubt = np.where(np.isnan(given.backoff), free.errors[:, BACKOFF], 0.0)
    believed = free.values[:, BACKOFF] > np.maximum(
        _SIGNIFICANT * doubt, _LEAST_LOSSY_BACKOFF if lossy else _LEAST_BACKOFF
    )
    fixed[np.isnan(given.backoff) & ~believed, BACKOFF] = 0.0
    values, errors, misfit, *_ = problem.solve(fixed)
    # A floor far below the rates at timeouts leaves little room for back-off, however little they vary.
    with np.errstate(all="ignore"):
        room = np.nan_to_num(values[:, FLOOR] / problem.mean_peak + values[:, BACKOFF], posinf=0.0)
        ramp_error = np.nan_to_num(errors[:, RAMP] / values[:, RAMP], posinf=0.0)
    doubt = np.minimum(2 * doubt, room)
    found = None if np.isinf(values[:, LIMIT]).all() else values[:, LIMIT].copy()
    return PolicyFit(problem.policies(values), problem.start_rate(values), misfit, doubt, ramp_error, found)


class _Solution(NamedTuple):
    """A row for each node."""

    values: np.ndarray
    errors: np.ndarray
    misfit: np.ndarray
    loss: np.ndarray
    """The sum of squares, with odd segments damped."""
    held_back: np.ndarray
    """What the limit kept the node from sending in the segments that fit, as a share of what it sent."""


class _Problem:
    """Weighted least squares for all nodes at once. Unknowns are rows of (ramp, floor, back-off, limit)."""

    def __init__(self, segments: Segments, changes: Changes, given: Policies, poisson: np.ndarray) -> None:
        self.changes, self.given, self.count = changes, given, len(given.timeout)
        self.node, self.start = segments["node"], float(segments["start"][0])
        span, sent = segments["end"] - segments["start"], segments["bytes"]
        self.mean_peak, self.segments = np.zeros(self.count), np.bincount(self.node)

        # Walk each node's segments in order, to find the one that last set its level, and its last turn.
        order, kind = order_by_node(self.node), segments["kind"]
        rank, ordered = np.arange(len(order)), kind[order]
        self.anchor, turn = np.empty((2, len(order)), np.int64)
        self.anchor[order] = order[np.maximum.accumulate(rank * (ordered != Kind.TIMEOUT_END))]
        turn[order] = ordered[np.maximum.accumulate(rank * (ordered != Kind.RATE_JUMP))]
        setter = kind[self.anchor]
        size = self.total(sent) / np.maximum(self.total(segments["packets"]), 1)
        self.terms = Terms(
            self.node,
            span,
            sent,
            segments["moment"] - sent * span / 2,
            turn != Kind.TIMEOUT_START,
            setter == Kind.TIMEOUT_START,
            np.where(setter == Kind.RATE_JUMP, segments["rate"][self.anchor], 0.0),
            kind != OPENING,
            np.where(size > 0, size, 1.0),
            poisson,
        )

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.node, values, self.count).astype(np.float64)

    def policies(self, values: np.ndarray) -> Policies:
        ramp, floor, backoff = values[:, :LIMIT].T.copy()
        return self.given._replace(ramp=ramp, floor=floor, backoff=backoff)

    def start_rate(self, values: np.ndarray) -> np.ndarray:
        span, sent = self.terms.span[: self.count], self.terms.bytes[: self.count]
        mean = np.divide(sent, span, out=np.zeros(self.count), where=span > 0)
        ramp, limit = values[:, RAMP], values[:, LIMIT]
        with np.errstate(invalid="ignore"):
            below = np.sqrt(2 * ramp * np.maximum(limit * span - sent, 0.0))
            return np.maximum(np.where(below < ramp * span, limit - below, mean - ramp * span / 2), 0.0)

    def highest_mean(self) -> np.ndarray:
        """A limit to start from. It is below the true one, so that some segments reach it."""
        terms, highest = self.terms, np.zeros(self.count)
        long = terms.ramping & (terms.bytes > 2 * _CHATTER_PACKETS * terms.size[self.node]) & (terms.span > 0)
        np.maximum.at(highest, self.node[long], terms.bytes[long] / terms.span[long])
        return np.where(highest > 0, highest, np.inf)

    def peaks(self, values: np.ndarray) -> np.ndarray:
        """α(τ⁻) at the timeout that set each segment's level."""
        before = follow_rates(
            self.policies(values), values[:, LIMIT].copy(), self.start_rate(values), self.start, self.changes
        ).before
        return np.r_[np.zeros(self.count), before][self.anchor] * self.terms.after_timeout

    def solve(self, fixed: np.ndarray) -> _Solution:
        """`fixed` is NaN where a value is free."""
        values, seeks = np.where(np.isnan(fixed), 0.0, fixed), np.isnan(fixed[:, LIMIT])
        values[seeks, LIMIT] = np.inf
        for round_ in range(_ROUNDS * (1 + 2 * seeks.any())):
            peaks = self.peaks(values) if round_ else np.zeros(len(self.node))
            matrix, right = np.zeros((self.count, VALUES, VALUES)), np.zeros((self.count, VALUES))
            trust = (
                self._trust(self._residuals(peaks, values)["square"]) if round_ else np.ones(len(self.node))
            )
            add_equations(self.terms, peaks, values, trust, round_ == 0, matrix, right)
            previous, (values, errors) = values, solve_bounded(matrix, right, fixed)
            values[:, LIMIT] = np.where(matrix[:, LIMIT, LIMIT] > 0, values[:, LIMIT], previous[:, LIMIT])
            if round_ == 0 and seeks.any():
                values[seeks, LIMIT] = self.highest_mean()[seeks]
            with np.errstate(invalid="ignore"):
                if round_ and not (np.abs(values - previous) > _SETTLED * errors + 1e-4 * values).any():
                    break
        self.mean_peak = self.total(peaks) / np.maximum(self.total(self.terms.after_timeout), 1)
        found = self._residuals(peaks, values)
        scatter = np.sqrt(np.maximum(self.total(found["square"]) / (2 * self.segments), 1.0))
        sent = np.maximum(self.total(self.terms.bytes), np.finfo(float).tiny)
        return _Solution(
            values,
            errors * scatter[:, None],
            misfit=self.total(found["excess"]) / sent,
            loss=self.total(_ODD * np.log1p(found["square"] / _ODD)),
            held_back=self.total(found["held_back"] * self._trust(found["square"])) / sent,
        )

    def _residuals(self, peaks: np.ndarray, values: np.ndarray) -> np.ndarray:
        find_residuals(self.terms, peaks, values, found := np.empty(len(self.node), RESIDUAL))
        return found

    def _trust(self, square: np.ndarray) -> np.ndarray:
        """Cauchy's weights. A node's typical square is a geometric mean, which odd ones hardly move."""
        typical = np.exp(self.total(np.log1p(square)) / self.segments)
        return np.asarray(1 / (1 + square / (_ODD * typical[self.node])))
