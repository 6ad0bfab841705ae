"""Fits each node's ramp, floor and back-off factor to the bytes that it sent in each segment.

In a segment of length T the rate is a + r t, with r = 0 in a timeout period. So the segment's bytes are
a T + r T² / 2, and their moment about its middle is r T³ / 12. The level a is floor + c α(τ⁻) from the last
timeout. Taking α(τ⁻) from the fit so far, which has no packet noise in it, makes each round linear.
"""

from typing import NamedTuple

import numpy as np

from analyzer.flow.model.path import Changes, Kind, follow_rates, order_by_node
from analyzer.flow.model.system import Policies
from analyzer.flow.rebuild.segments import OPENING, Segments
from analyzer.support.jit import borrowing_kernel, inline

_ROUNDS = 8
_SETTLED = 0.3
"""A round that moves no value by more than this many standard errors is the last."""
_RAMP, _FLOOR, _BACKOFF = range(3)
_SIGNIFICANT = 4.0
"""Standard errors by which a back-off factor must exceed 0 to be believed."""
_LEAST_BACKOFF = 0.02
"""A sender that notices its timeout a packet late looks like a back-off of less than this."""
_MOST_BACKOFF = 0.99
_CHATTER_PACKETS = 12
_CHATTER_SHARE = 0.25


class PolicyFit(NamedTuple):
    policies: Policies
    start_rate: np.ndarray
    misfit: np.ndarray
    backoff_doubt: np.ndarray
    ramp_error: np.ndarray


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


def fit_policies(segments: Segments, changes: Changes, given: Policies, poisson: np.ndarray) -> PolicyFit:
    """`given` has every timeout and cost, and NaN for the values to fit."""
    problem = _Problem(segments, changes, given, poisson)
    fixed = np.stack([given.ramp, given.floor, given.backoff], axis=1)
    free, errors, _ = problem.solve(fixed)
    doubt = np.where(np.isnan(given.backoff), errors[:, _BACKOFF], 0.0)
    believed = free[:, _BACKOFF] > np.maximum(_SIGNIFICANT * doubt, _LEAST_BACKOFF)
    fixed[np.isnan(given.backoff) & ~believed, _BACKOFF] = 0.0
    values, errors, misfit = problem.solve(fixed)
    # A floor far below the rates at timeouts leaves little room for back-off, however little they vary.
    with np.errstate(all="ignore"):
        room = np.nan_to_num(values[:, _FLOOR] / problem.mean_peak + values[:, _BACKOFF], posinf=0.0)
        ramp_error = np.nan_to_num(errors[:, _RAMP] / values[:, _RAMP], posinf=0.0)
    doubt = np.minimum(2 * doubt, room)
    return PolicyFit(problem.policies(values), problem.start_rate(values), misfit, doubt, ramp_error)


class _Terms(NamedTuple):
    """For each segment, what the fit needs that no round changes."""

    node: np.ndarray
    span: np.ndarray
    bytes: np.ndarray
    tilt: np.ndarray
    """The bytes' moment about the segment's middle."""
    ramping: np.ndarray
    after_timeout: np.ndarray
    """Whether a timeout set the level."""
    jump_level: np.ndarray
    """The level, if an outside jump set it."""
    level_known: np.ndarray
    size: np.ndarray
    """For each node, as is the next."""
    poisson: np.ndarray


class _Problem:
    """Weighted least squares for all nodes at once. Unknowns are rows of (ramp, floor, back-off)."""

    def __init__(self, segments: Segments, changes: Changes, given: Policies, poisson: np.ndarray) -> None:
        self.changes, self.given, self.count = changes, given, len(given.timeout)
        self.node, self.start = segments["node"], float(segments["start"][0])
        span, sent = segments["end"] - segments["start"], segments["bytes"]
        self.mean_peak = np.zeros(self.count)

        # Walk each node's segments in order, to find the one that last set its level, and its last turn.
        order, kind = order_by_node(self.node), segments["kind"]
        rank, ordered = np.arange(len(order)), kind[order]
        self.anchor, turn = np.empty((2, len(order)), np.int64)
        self.anchor[order] = order[np.maximum.accumulate(rank * (ordered != Kind.TIMEOUT_END))]
        turn[order] = ordered[np.maximum.accumulate(rank * (ordered != Kind.RATE_JUMP))]
        setter = kind[self.anchor]
        size = self.total(sent) / np.maximum(self.total(segments["packets"]), 1)
        self.terms = _Terms(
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
        ramp, floor, backoff = values.T.copy()
        return self.given._replace(ramp=ramp, floor=floor, backoff=backoff)

    def start_rate(self, values: np.ndarray) -> np.ndarray:
        span, sent = self.terms.span[: self.count], self.terms.bytes[: self.count]
        mean = np.divide(sent, span, out=np.zeros(self.count), where=span > 0)
        return np.maximum(mean - values[:, _RAMP] * span / 2, 0.0)

    def peaks(self, values: np.ndarray) -> np.ndarray:
        """α(τ⁻) at the timeout that set each segment's level."""
        before = follow_rates(self.policies(values), self.start_rate(values), self.start, self.changes).before
        return np.r_[np.zeros(self.count), before][self.anchor] * self.terms.after_timeout

    def solve(self, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values, their standard errors, and each node's misfit. `fixed` is NaN where a value is free."""
        values = np.nan_to_num(fixed)
        for round_ in range(_ROUNDS):
            peaks = self.peaks(values) if round_ else np.zeros(len(self.node))
            matrix, right = np.zeros((self.count, 3, 3)), np.zeros((self.count, 3))
            _add_equations(self.terms, peaks, values, round_ == 0, matrix, right)
            previous, (values, errors) = values, _solve_bounded(matrix, right, fixed)
            if round_ and (np.abs(values - previous) <= _SETTLED * errors + 1e-4 * values).all():
                break
        self.mean_peak = self.total(peaks) / np.maximum(self.total(self.terms.after_timeout), 1)
        squares, excess = np.zeros((2, self.count))
        _add_residuals(self.terms, peaks, values, squares, excess)
        scatter = np.sqrt(np.maximum(squares / (2 * np.bincount(self.node)), 1.0))
        return (
            values,
            errors * scatter[:, None],
            excess / np.maximum(self.total(self.terms.bytes), np.finfo(float).tiny),
        )


@inline
def _design(terms: _Terms, index: int, peak: float) -> tuple[float, float, float]:
    """The bytes that one unit of ramp, floor and back-off each add to the segment."""
    span = terms.span[index]
    return terms.ramping[index] * span * span / 2, terms.after_timeout[index] * span, peak * span


@inline
def _residual(terms: _Terms, index: int, peak: float, values: np.ndarray) -> float:
    node, (ramp, floor, backoff) = terms.node[index], _design(terms, index, peak)
    fitted = ramp * values[node, _RAMP] + floor * values[node, _FLOOR] + backoff * values[node, _BACKOFF]
    return terms.level_known[index] * (
        terms.bytes[index] - terms.jump_level[index] * terms.span[index] - fitted
    )


@inline
def _variance(terms: _Terms, index: int, residual: float) -> float:
    """Even pacing is off by a fraction of a packet at each edge; Poisson pacing adds a packet's worth
    each."""
    size, expected = terms.size[terms.node[index]], max(terms.bytes[index] - residual, 0.0)
    return size * (size / 4 + terms.poisson[terms.node[index]] * expected)


@borrowing_kernel
def _add_equations(
    terms: _Terms, peaks: np.ndarray, values: np.ndarray, first: bool, matrix: np.ndarray, right: np.ndarray
) -> None:
    """Each node's normal equations, weighted by the variances that the fit so far implies."""
    for index in range(len(terms.node)):
        node, span, design = terms.node[index], terms.span[index], _design(terms, index, peaks[index])
        weight = 1 / _variance(terms, index, 0.0 if first else _residual(terms, index, peaks[index], values))
        target = terms.bytes[index] - terms.jump_level[index] * span
        for row in range(3 * terms.level_known[index]):
            right[node, row] += weight * design[row] * target
            for column in range(3):
                matrix[node, row, column] += weight * design[row] * design[column]
        if terms.ramping[index]:  # The tilt is r T³ / 12, with T² / 12 times the variance of the bytes.
            matrix[node, _RAMP, _RAMP] += weight * span**4 / 12
            right[node, _RAMP] += weight * span * terms.tilt[index]


@borrowing_kernel
def _add_residuals(
    terms: _Terms, peaks: np.ndarray, values: np.ndarray, squares: np.ndarray, excess: np.ndarray
) -> None:
    """`excess` is the bytes that lie over three standard deviations from the fit."""
    for index in range(len(terms.node)):
        node, span, residual = (
            terms.node[index],
            terms.span[index],
            _residual(terms, index, peaks[index], values),
        )
        variance, tilt = _variance(terms, index, residual), 0.0
        if span > 0:
            tilt = terms.tilt[index] / span - terms.ramping[index] * values[node, _RAMP] * span * span / 12
        squares[node] += (residual * residual + 12 * tilt * tilt) / variance
        # A tilt of m moves at least 4 m / T bytes from one half of the segment to the other.
        excess[node] += max(max(abs(residual), 4 * abs(tilt)) - 3 * variance**0.5, 0.0)


def _solve_bounded(matrix: np.ndarray, right: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve the normal equations, holding a value that leaves its range at its bound."""
    values, errors = _solve(matrix, right, fixed)
    for _ in range(2):
        bounded = np.clip(values, 0.0, [np.inf, np.inf, _MOST_BACKOFF])
        if not (outside := (bounded != values) & np.isnan(fixed)).any():
            break
        fixed = np.where(outside, bounded, fixed)
        values = _solve(matrix, right, fixed)[0]
    return np.maximum(values, 0.0), errors


def _solve(matrix: np.ndarray, right: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    held, diagonal = np.nan_to_num(fixed), np.einsum("nii->ni", matrix)
    free = np.isnan(fixed) & (diagonal > 0)
    scale = np.divide(1, np.sqrt(diagonal), out=np.zeros_like(diagonal), where=free)
    # The faint ridge settles what the data leaves open, and shows it as a huge error.
    inverse = np.linalg.inv(
        matrix * scale[:, :, None] * scale[:, None, :] + np.eye(3) * np.where(free, 1e-12, 1)[:, None]
    )
    target = (right - np.einsum("nij,nj->ni", matrix, held)) * scale
    values = held + scale * np.einsum("nij,nj->ni", inverse, target)
    return values, scale * np.sqrt(np.abs(np.einsum("nii->ni", inverse)))
