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
from analyzer.flow.rebuild.segments import OPENING, Segments
from analyzer.support.jit import borrowing_kernel, inline

_ROUNDS = 8
_SETTLED = 0.3
"""A round that moves no value by more than this many standard errors is the last."""
_RAMP, _FLOOR, _BACKOFF, _LIMIT = range(4)
_VALUES = 4
_SIGNIFICANT = 4.0
"""Standard errors by which a back-off factor must exceed 0 to be believed."""
_LEAST_BACKOFF = 0.02
"""A sender that notices its timeout a packet late looks like a back-off of less than this."""
_LEAST_LOSSY_BACKOFF = 0.1
"""Where lost and timely packets alternate, the log blurs which losses made the sender back off."""
_MOST_BACKOFF = 0.99
_LIMIT_SUSPECTED = 2e-4
"""The misfit from which on a limit on the rate is looked for."""
_LIMIT_GAIN = 30.0
"""By how many segments' worth of scatter a limit must improve the fit, to be believed."""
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
    free, errors, misfit, squares = problem.solve(fixed)
    if (suspect := (misfit > _LIMIT_SUSPECTED) & np.isnan(limit)).any():
        fixed[suspect, _LIMIT] = np.nan
        free, errors, _, better = problem.solve(fixed)
        scatter = np.maximum(better / (2 * problem.segments), 1.0)
        shown = (squares - better > _LIMIT_GAIN * scatter) & (better < 0.9 * squares)
        shown &= free[:, _LIMIT] > 2 * free[:, _FLOOR]
        fixed[suspect & ~shown, _LIMIT] = np.inf
        if (suspect & ~shown).any():
            free, errors, *_ = problem.solve(fixed)
    doubt = np.where(np.isnan(given.backoff), errors[:, _BACKOFF], 0.0)
    believed = free[:, _BACKOFF] > np.maximum(
        _SIGNIFICANT * doubt, _LEAST_LOSSY_BACKOFF if lossy else _LEAST_BACKOFF
    )
    fixed[np.isnan(given.backoff) & ~believed, _BACKOFF] = 0.0
    values, errors, misfit, _ = problem.solve(fixed)
    # A floor far below the rates at timeouts leaves little room for back-off, however little they vary.
    with np.errstate(all="ignore"):
        room = np.nan_to_num(values[:, _FLOOR] / problem.mean_peak + values[:, _BACKOFF], posinf=0.0)
        ramp_error = np.nan_to_num(errors[:, _RAMP] / values[:, _RAMP], posinf=0.0)
    doubt = np.minimum(2 * doubt, room)
    found = None if np.isinf(values[:, _LIMIT]).all() else values[:, _LIMIT].copy()
    return PolicyFit(problem.policies(values), problem.start_rate(values), misfit, doubt, ramp_error, found)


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
        ramp, floor, backoff = values[:, :_LIMIT].T.copy()
        return self.given._replace(ramp=ramp, floor=floor, backoff=backoff)

    def start_rate(self, values: np.ndarray) -> np.ndarray:
        span, sent = self.terms.span[: self.count], self.terms.bytes[: self.count]
        mean = np.divide(sent, span, out=np.zeros(self.count), where=span > 0)
        ramp, limit = values[:, _RAMP], values[:, _LIMIT]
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
            self.policies(values), values[:, _LIMIT].copy(), self.start_rate(values), self.start, self.changes
        ).before
        return np.r_[np.zeros(self.count), before][self.anchor] * self.terms.after_timeout

    def solve(self, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The values, their standard errors, and each node's misfit and sum of squares. `fixed` is NaN where
        a value is free."""
        values, seeks = np.where(np.isnan(fixed), 0.0, fixed), np.isnan(fixed[:, _LIMIT])
        values[seeks, _LIMIT] = np.inf
        for round_ in range(_ROUNDS * (1 + 2 * seeks.any())):
            peaks = self.peaks(values) if round_ else np.zeros(len(self.node))
            matrix, right = np.zeros((self.count, _VALUES, _VALUES)), np.zeros((self.count, _VALUES))
            _add_equations(self.terms, peaks, values, round_ == 0, matrix, right)
            previous, (values, errors) = values, _solve_bounded(matrix, right, fixed)
            values[:, _LIMIT] = np.where(
                matrix[:, _LIMIT, _LIMIT] > 0, values[:, _LIMIT], previous[:, _LIMIT]
            )
            if round_ == 0 and seeks.any():
                values[seeks, _LIMIT] = self.highest_mean()[seeks]
            with np.errstate(invalid="ignore"):
                if round_ and not (np.abs(values - previous) > _SETTLED * errors + 1e-4 * values).any():
                    break
        self.mean_peak = self.total(peaks) / np.maximum(self.total(self.terms.after_timeout), 1)
        squares, excess = np.zeros((2, self.count))
        _add_residuals(self.terms, peaks, values, squares, excess)
        scatter = np.sqrt(np.maximum(squares / (2 * self.segments), 1.0))
        return (
            values,
            errors * scatter[:, None],
            excess / np.maximum(self.total(self.terms.bytes), np.finfo(float).tiny),
            squares,
        )


@inline
def _design(terms: _Terms, index: int, peak: float, values: np.ndarray) -> tuple[float, float, float, float]:
    """By the fit so far: the time below the limit, the time of growth, the bytes missed, and a unit ramp's
    tilt."""
    node, span = terms.node[index], terms.span[index]
    level = (
        terms.jump_level[index]
        + terms.after_timeout[index] * values[node, _FLOOR]
        + peak * values[node, _BACKOFF]
    )
    ramp, free = terms.ramping[index] * values[node, _RAMP], span
    if terms.level_known[index] and level + ramp * span > values[node, _LIMIT]:
        free = max(values[node, _LIMIT] - level, 0.0) / ramp if ramp > 0 else 0.0
    elif not terms.level_known[index] and ramp > 0 and span > 0:  # The bytes tell when the limit was reached.
        free = min((2 * max(values[node, _LIMIT] * span - terms.bytes[index], 0.0) / ramp) ** 0.5, span)
    limited = (span - free) * values[node, _LIMIT] if free < span else 0.0
    fitted = (level + ramp * free / 2) * free + limited
    grown = terms.ramping[index] * free
    residual = terms.level_known[index] * (terms.bytes[index] - fitted)
    return free, grown, residual, grown * grown * (3 * span - 2 * grown) / 12


@inline
def _variance(terms: _Terms, index: int, residual: float) -> float:
    """Even pacing is off by a fraction of a packet at each edge; Poisson pacing adds a packet's worth
    each."""
    size, expected = terms.size[terms.node[index]], max(terms.bytes[index] - residual, 0.0)
    return size * (size / 4 + terms.poisson[terms.node[index]] * expected)


@inline
def _add_equation(
    matrix: np.ndarray, right: np.ndarray, node: int, design: tuple[float, ...], target: float, weight: float
) -> None:
    for row in range(_VALUES):
        factor = weight * design[row]
        if factor != 0:
            right[node, row] += factor * target
            matrix[node, row, _RAMP] += factor * design[_RAMP]
            matrix[node, row, _FLOOR] += factor * design[_FLOOR]
            matrix[node, row, _BACKOFF] += factor * design[_BACKOFF]
            matrix[node, row, _LIMIT] += factor * design[_LIMIT]


@borrowing_kernel
def _add_equations(
    terms: _Terms, peaks: np.ndarray, values: np.ndarray, first: bool, matrix: np.ndarray, right: np.ndarray
) -> None:
    """Each node's normal equations, weighted by the variances that the fit so far implies."""
    for index in range(len(terms.node)):
        node, span, peak = terms.node[index], terms.span[index], peaks[index]
        free, grown, residual, tilt = _design(terms, index, peak, values)
        design = (grown * grown / 2, terms.after_timeout[index] * free, peak * free, span - free)
        weight = 1 / _variance(terms, index, 0.0 if first else residual)
        target = terms.bytes[index] - terms.jump_level[index] * free
        if terms.level_known[index]:
            _add_equation(matrix, right, node, design, target, weight)
        # The tilt has T² / 12 times the variance of the bytes. At the limit, it also tells the level.
        lever = terms.level_known[index] * free * (span - free) / 2
        if grown > 0 and lever > 0:
            design = (tilt - lever * free, -lever * terms.after_timeout[index], -lever * peak, lever)
            target = terms.tilt[index] + lever * terms.jump_level[index]
            _add_equation(matrix, right, node, design, target, 12 * weight / (span * span))
        elif grown > 0:
            matrix[node, _RAMP, _RAMP] += 12 * weight * (tilt / span) ** 2
            right[node, _RAMP] += 12 * weight * tilt * terms.tilt[index] / (span * span)


@borrowing_kernel
def _add_residuals(
    terms: _Terms, peaks: np.ndarray, values: np.ndarray, squares: np.ndarray, excess: np.ndarray
) -> None:
    """`excess` is the bytes that lie over three standard deviations from the fit."""
    for index in range(len(terms.node)):
        node, span = terms.node[index], terms.span[index]
        _, _, residual, unit_tilt = _design(terms, index, peaks[index], values)
        variance, tilt = _variance(terms, index, residual), 0.0
        if span > 0:
            tilt = (terms.tilt[index] - values[node, _RAMP] * unit_tilt) / span
        squares[node] += (residual * residual + 12 * tilt * tilt) / variance
        # A tilt of m moves at least 4 m / T bytes from one half of the segment to the other.
        excess[node] += max(max(abs(residual), 4 * abs(tilt)) - 3 * variance**0.5, 0.0)


def _solve_bounded(matrix: np.ndarray, right: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve the normal equations, holding a value that leaves its range at its bound."""
    values, errors = _solve(matrix, right, fixed)
    for _ in range(2):
        bounded = np.clip(values, 0.0, [np.inf, np.inf, _MOST_BACKOFF, np.inf])
        if not (outside := (bounded != values) & np.isnan(fixed)).any():
            break
        fixed = np.where(outside, bounded, fixed)
        values = _solve(matrix, right, fixed)[0]
    return np.maximum(values, 0.0), errors


def _solve(matrix: np.ndarray, right: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    held, diagonal = np.nan_to_num(fixed, posinf=0.0), np.einsum("nii->ni", matrix)
    free = np.isnan(fixed) & (diagonal > 0)
    scale = np.divide(1, np.sqrt(diagonal), out=np.zeros_like(diagonal), where=free)
    # The faint ridge settles what the data leaves open, and shows it as a huge error.
    inverse = np.linalg.inv(
        matrix * scale[:, :, None] * scale[:, None, :] + np.eye(_VALUES) * np.where(free, 1e-12, 1)[:, None]
    )
    target = (right - np.einsum("nij,nj->ni", matrix, held)) * scale
    values = held + scale * np.einsum("nij,nj->ni", inverse, target)
    return values, scale * np.sqrt(np.abs(np.einsum("nii->ni", inverse)))
