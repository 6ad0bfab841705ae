"""The least squares behind `policy`: each segment's equations and residuals, and their solution for each
node."""

from typing import NamedTuple

import numpy as np

from analyzer.support.jit import borrowing_kernel, inline, record_type

RAMP, FLOOR, BACKOFF, LIMIT = range(4)
UNKNOWNS = 4
"""The number of unknowns of a node. The four names above are their columns."""
RESIDUAL = record_type(square="f8", excess="f8", held_back="f8")
"""A segment's squared standardised residual, its bytes beyond `_OUTLIER`, and those that the limit held
back."""
_MOST_BACKOFF = 0.99
"""With a back-off factor of 1, the rate would never fall."""
_OUTLIER = 3
"""Standard deviations from the fit, beyond which a segment's bytes count as unexplained."""
_RIDGE = 1e-12
"""Settles a value that the data leaves open, which then shows as a huge standard error."""


class SegmentTerms(NamedTuple):
    """What the fit needs of each segment, and does not change between its rounds."""

    node: np.ndarray
    span: np.ndarray
    bytes: np.ndarray
    moment: np.ndarray
    """The bytes' moment about the segment's middle."""
    ramping: np.ndarray
    after_timeout: np.ndarray
    """Whether a timeout set the level."""
    jump_level: np.ndarray
    """The level, if an outside jump set it."""
    level_known: np.ndarray
    size: np.ndarray
    """The mean packet size. This and `poisson` have an entry for each node."""
    poisson: np.ndarray


@inline
def _design(
    terms: SegmentTerms, index: int, peak: float, values: np.ndarray
) -> tuple[float, float, float, float]:
    """Return four things of a segment, by the fit so far: the time below the limit, the time of growth, the
    residual bytes, and the moment that a unit ramp would give."""
    node = terms.node[index]
    span = terms.span[index]
    limit = values[node, LIMIT]
    level = (
        terms.jump_level[index]
        + terms.after_timeout[index] * values[node, FLOOR]
        + peak * values[node, BACKOFF]
    )
    ramp = terms.ramping[index] * values[node, RAMP]
    below = span
    if terms.level_known[index] and level + ramp * span > limit:
        below = max(limit - level, 0.0) / ramp if ramp > 0 else 0.0
    elif not terms.level_known[index] and ramp > 0 and span > 0:  # The bytes tell when the limit was reached.
        below = min((2 * max(limit * span - terms.bytes[index], 0.0) / ramp) ** 0.5, span)
    at_limit = (span - below) * limit if below < span else 0.0
    fitted = (level + ramp * below / 2) * below + at_limit
    growing = terms.ramping[index] * below
    residual = terms.level_known[index] * (terms.bytes[index] - fitted)
    return below, growing, residual, growing * growing * (3 * span - 2 * growing) / 12


@inline
def _variance(terms: SegmentTerms, index: int, residual: float) -> float:
    """Return the variance of a segment's bytes. Even pacing is off by a fraction of a packet at each edge,
    and Poisson pacing adds a packet's worth for each packet."""
    size = terms.size[terms.node[index]]
    expected = max(terms.bytes[index] - residual, 0.0)
    return size * (size / 4 + terms.poisson[terms.node[index]] * expected)


@inline
def _add_equation(
    matrix: np.ndarray, right: np.ndarray, node: int, design: tuple[float, ...], target: float, weight: float
) -> None:
    for row in range(UNKNOWNS):
        factor = weight * design[row]
        if factor != 0:
            right[node, row] += factor * target
            matrix[node, row, RAMP] += factor * design[RAMP]
            matrix[node, row, FLOOR] += factor * design[FLOOR]
            matrix[node, row, BACKOFF] += factor * design[BACKOFF]
            matrix[node, row, LIMIT] += factor * design[LIMIT]


@borrowing_kernel
def add_equations(
    terms: SegmentTerms,
    peaks: np.ndarray,
    values: np.ndarray,
    robust_weight: np.ndarray,
    is_first_round: bool,
    matrix: np.ndarray,
    right: np.ndarray,
) -> None:
    """Add to each node's normal equations, weighted by the variances that the fit so far implies."""
    for index in range(len(terms.node)):
        node = terms.node[index]
        span = terms.span[index]
        peak = peaks[index]
        below, growing, residual, moment = _design(terms, index, peak, values)
        design = (growing * growing / 2, terms.after_timeout[index] * below, peak * below, span - below)
        weight = robust_weight[index] / _variance(terms, index, 0.0 if is_first_round else residual)
        target = terms.bytes[index] - terms.jump_level[index] * below
        if terms.level_known[index]:
            _add_equation(matrix, right, node, design, target, weight)
        # The moment has T² / 12 times the variance of the bytes. At the limit, it also tells the level.
        lever = terms.level_known[index] * below * (span - below) / 2
        if growing > 0 and lever > 0:
            design = (moment - lever * below, -lever * terms.after_timeout[index], -lever * peak, lever)
            target = terms.moment[index] + lever * terms.jump_level[index]
            _add_equation(matrix, right, node, design, target, 12 * weight / (span * span))
        elif growing > 0:
            matrix[node, RAMP, RAMP] += 12 * weight * (moment / span) ** 2
            right[node, RAMP] += 12 * weight * moment * terms.moment[index] / (span * span)


@borrowing_kernel
def find_residuals(terms: SegmentTerms, peaks: np.ndarray, values: np.ndarray, residuals: np.ndarray) -> None:
    """Write each segment's `RESIDUAL` to `residuals`."""
    for index in range(len(terms.node)):
        node = terms.node[index]
        span = terms.span[index]
        below, _, residual, unit_moment = _design(terms, index, peaks[index], values)
        variance = _variance(terms, index, residual)
        moment = 0.0
        entry = residuals[index]
        if span > 0:
            moment = (terms.moment[index] - values[node, RAMP] * unit_moment) / span
        entry.square = (residual * residual + 12 * moment * moment) / variance
        # A moment of m moves at least 4 m / T bytes from one half of the segment to the other.
        entry.excess = max(max(abs(residual), 4 * abs(moment)) - _OUTLIER * variance**0.5, 0.0)
        entry.held_back = terms.ramping[index] * values[node, RAMP] * (span - below) ** 2 / 2


def solve_bounded(matrix: np.ndarray, right: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and their standard errors. A value that leaves its range is held at its bound."""
    values, errors = _solve(matrix, right, fixed)
    for _ in range(2):
        bounded = np.clip(values, 0.0, [np.inf, np.inf, _MOST_BACKOFF, np.inf])
        if not (outside := (bounded != values) & np.isnan(fixed)).any():
            break
        fixed = np.where(outside, bounded, fixed)
        values = _solve(matrix, right, fixed)[0]
    return np.maximum(values, 0.0), errors


def _solve(matrix: np.ndarray, right: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve the normal equations for the values where `fixed` is NaN. Return all values, and their errors."""
    held = np.nan_to_num(fixed, posinf=0.0)
    diagonal = np.einsum("nii->ni", matrix)
    free = np.isnan(fixed) & (diagonal > 0)
    scale = np.divide(1, np.sqrt(diagonal), out=np.zeros_like(diagonal), where=free)
    inverse = np.linalg.inv(
        matrix * scale[:, :, None] * scale[:, None, :] + np.eye(UNKNOWNS) * np.where(free, _RIDGE, 1)[:, None]
    )
    target = (right - np.einsum("nij,nj->ni", matrix, held)) * scale
    values = held + scale * np.einsum("nij,nj->ni", inverse, target)
    return values, scale * np.sqrt(np.abs(np.einsum("nii->ni", inverse)))
