"""The least squares of `policy`: each segment's equations and residuals, and their solution for each node."""

from typing import NamedTuple

import numpy as np

from analyzer.support.jit import borrowing_kernel, inline, record_type

RAMP, FLOOR, BACKOFF, LIMIT = range(4)
VALUES = 4
RESIDUAL = record_type(square="f8", excess="f8", held_back="f8")
_MOST_BACKOFF = 0.99


class Terms(NamedTuple):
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


@inline
def _design(terms: Terms, index: int, peak: float, values: np.ndarray) -> tuple[float, float, float, float]:
    """By the fit so far: the time below the limit, the time of growth, the bytes missed, and a unit ramp's
    tilt."""
    node, span = terms.node[index], terms.span[index]
    level = (
        terms.jump_level[index]
        + terms.after_timeout[index] * values[node, FLOOR]
        + peak * values[node, BACKOFF]
    )
    ramp, free = terms.ramping[index] * values[node, RAMP], span
    if terms.level_known[index] and level + ramp * span > values[node, LIMIT]:
        free = max(values[node, LIMIT] - level, 0.0) / ramp if ramp > 0 else 0.0
    elif not terms.level_known[index] and ramp > 0 and span > 0:  # The bytes tell when the limit was reached.
        free = min((2 * max(values[node, LIMIT] * span - terms.bytes[index], 0.0) / ramp) ** 0.5, span)
    limited = (span - free) * values[node, LIMIT] if free < span else 0.0
    fitted = (level + ramp * free / 2) * free + limited
    grown = terms.ramping[index] * free
    residual = terms.level_known[index] * (terms.bytes[index] - fitted)
    return free, grown, residual, grown * grown * (3 * span - 2 * grown) / 12


@inline
def _variance(terms: Terms, index: int, residual: float) -> float:
    """Even pacing is off by a fraction of a packet at each edge; Poisson pacing adds a packet's worth
    each."""
    size, expected = terms.size[terms.node[index]], max(terms.bytes[index] - residual, 0.0)
    return size * (size / 4 + terms.poisson[terms.node[index]] * expected)


@inline
def _add_equation(
    matrix: np.ndarray, right: np.ndarray, node: int, design: tuple[float, ...], target: float, weight: float
) -> None:
    for row in range(VALUES):
        factor = weight * design[row]
        if factor != 0:
            right[node, row] += factor * target
            matrix[node, row, RAMP] += factor * design[RAMP]
            matrix[node, row, FLOOR] += factor * design[FLOOR]
            matrix[node, row, BACKOFF] += factor * design[BACKOFF]
            matrix[node, row, LIMIT] += factor * design[LIMIT]


@borrowing_kernel
def add_equations(
    terms: Terms,
    peaks: np.ndarray,
    values: np.ndarray,
    trust: np.ndarray,
    first: bool,
    matrix: np.ndarray,
    right: np.ndarray,
) -> None:
    """Each node's normal equations, weighted by the variances that the fit so far implies."""
    for index in range(len(terms.node)):
        node, span, peak = terms.node[index], terms.span[index], peaks[index]
        free, grown, residual, tilt = _design(terms, index, peak, values)
        design = (grown * grown / 2, terms.after_timeout[index] * free, peak * free, span - free)
        weight = trust[index] / _variance(terms, index, 0.0 if first else residual)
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
            matrix[node, RAMP, RAMP] += 12 * weight * (tilt / span) ** 2
            right[node, RAMP] += 12 * weight * tilt * terms.tilt[index] / (span * span)


@borrowing_kernel
def find_residuals(terms: Terms, peaks: np.ndarray, values: np.ndarray, found: np.ndarray) -> None:
    """`excess` is the bytes that lie over three standard deviations from the fit."""
    for index in range(len(terms.node)):
        node, span = terms.node[index], terms.span[index]
        free, _, residual, unit_tilt = _design(terms, index, peaks[index], values)
        variance, tilt, own = _variance(terms, index, residual), 0.0, found[index]
        if span > 0:
            tilt = (terms.tilt[index] - values[node, RAMP] * unit_tilt) / span
        own.square = (residual * residual + 12 * tilt * tilt) / variance
        # A tilt of m moves at least 4 m / T bytes from one half of the segment to the other.
        own.excess = max(max(abs(residual), 4 * abs(tilt)) - 3 * variance**0.5, 0.0)
        own.held_back = terms.ramping[index] * values[node, RAMP] * (span - free) ** 2 / 2


def solve_bounded(matrix: np.ndarray, right: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
        matrix * scale[:, :, None] * scale[:, None, :] + np.eye(VALUES) * np.where(free, 1e-12, 1)[:, None]
    )
    target = (right - np.einsum("nij,nj->ni", matrix, held)) * scale
    values = held + scale * np.einsum("nij,nj->ni", inverse, target)
    return values, scale * np.sqrt(np.abs(np.einsum("nii->ni", inverse)))
