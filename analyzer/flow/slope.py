"""The expected slope as a result, how it relates to IPA, and the first step that it suggests."""

from typing import NamedTuple

import numpy as np

from analyzer.common.intervals import Estimate
from analyzer.flow.fit.result import FlowFit
from analyzer.flow.outcomes import NEAR, safe_range
from analyzer.flow.replay.forecast import FlowForecast, Forecaster
from analyzer.flow.replay.slopes import Slopes
from analyzer.flow.senders.path import STEP
from analyzer.results.base import matrix
from analyzer.results.derivatives import Ipa, Slope
from analyzer.support.errors import quoted
from analyzer.support.plain import numbers

FIRST_STEP = 0.2
"""The share by which the advice moves a timeout."""
_MOST_NAMED = 4


def expected_slope(fit: FlowFit, slopes: Slopes, ipa: Ipa) -> Slope:
    total = slopes.total
    local = slopes.local
    return Slope(
        gradient=numbers(total.value),
        low=numbers(total.value - total.half_width),
        high=numbers(total.value + total.half_width),
        elasticity=numbers(fit.elasticity(total.value)),
        local=numbers(local.value),
        local_low=numbers(local.value - local.half_width),
        local_high=numbers(local.value + local.half_width),
        jacobian=None if slopes.jacobian is None else matrix(slopes.jacobian),
        together=slopes.interval,
        # Real senders' IPA is of the long run, and has an interval of its own.
        disagreement=None if fit.sender_path else _disagreement(fit.nodes, ipa, total),
    )


def _disagreement(nodes: tuple[str, ...], ipa: Ipa, estimate: Estimate) -> str | None:
    """Return a text on the nodes whose IPA derivative is outside the slope's interval, or None if none is."""
    gradient = np.array(ipa.gradient, np.float64)
    slope, half_width = estimate
    apart = ~np.isnan(slope) & ~(np.abs(gradient - slope) <= half_width)
    if not apart.any():
        return None
    opposed = apart & (np.sign(gradient) * np.sign(slope) < 0) & (np.abs(slope) > half_width)
    chosen = np.flatnonzero(opposed if opposed.any() else apart)
    names = ", ".join(quoted(nodes[node], 24) for node in chosen[:_MOST_NAMED])
    if len(chosen) > _MOST_NAMED:
        names += " and others"
    how = (
        "has the opposite sign to the expected slope"
        if opposed.any()
        else "lies outside the expected slope's interval"
    )
    return (
        f"For {names} the IPA derivative {how}. IPA is exact for this one recording, but it misses the "
        "back-offs that a real change adds or removes, and it depends on where the recording ends. Act on "
        "the expected slope."
    )


def first_step(forecaster: Forecaster, slopes: Slopes) -> FlowForecast | None:
    """Return the best step along the slopes that surely gains, or None if none does.

    Each timeout moves by its own slope, or all move together: by a fifth, or else as far as a clear slope was
    measured. Out of a collapse, doubling all is tried too.
    """
    fit = forecaster.fit
    value, half_width = (part * fit.timeouts for part in slopes.total)
    clear = np.abs(value) > half_width
    directions = [_Direction(np.full(len(value), np.sign(slopes.together.value)), slopes.together)]
    if clear.any():
        slope = Estimate(np.abs(value[clear]).sum(), half_width[clear].sum())
        directions.append(_Direction(np.where(clear, np.sign(value), 0.0), slope))
    settings = [_moved(fit, direction, FIRST_STEP) for direction in directions]
    if fit.sender_path and fit.sender_path.collapse():  # A small step seldom ends a collapse.
        settings.append(np.clip(NEAR * fit.timeouts, *safe_range(fit)))
    if step := _best_sure(forecaster, forecaster.forecast(list(np.unique(settings, axis=0)))):
        return step
    sure = [direction for direction in directions if abs(direction.slope.value) > direction.slope.half_width]
    return _best_sure(forecaster, [_small_step(forecaster, direction) for direction in sure])


class _Direction(NamedTuple):
    signs: np.ndarray
    slope: Estimate
    """The slope of goodput by the share by which the timeouts move."""


def _moved(fit: FlowFit, direction: _Direction, share: float) -> np.ndarray:
    return np.clip(fit.timeouts * (1 + share * direction.signs), *safe_range(fit))


def _small_step(forecaster: Forecaster, direction: _Direction) -> FlowForecast:
    """Return the forecast for a step as long as the slope was measured over.

    The slope comes from replays on both sides, so its gain is surer than the step's own. It stands in for an
    unsure one, unless the two disagree, as at a peak, where one side loses and the other is level.
    """
    (step,) = forecaster.forecast([_moved(forecaster.fit, direction, STEP)])
    gain = Estimate(STEP * np.abs(direction.slope.value), STEP * direction.slope.half_width)
    is_unsure = step.gain.value <= step.gain.half_width
    agrees = abs(step.gain.value - gain.value) <= gain.half_width
    return step._replace(gain=gain) if is_unsure and agrees else step


def _best_sure(forecaster: Forecaster, steps: list[FlowForecast]) -> FlowForecast | None:
    """Return the step that gains most, of those whose whole interval gains under every alternative."""
    sure = [step for step in steps if step.gain_interval.low > 0]
    best_first = sorted(sure, key=lambda step: -float(step.gain.value))
    return next(
        (step for step in map(forecaster.with_alternatives, best_first) if step.gain_interval.low > 0), None
    )
