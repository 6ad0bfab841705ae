"""The expected slope, how it relates to IPA, and the first step that it suggests."""

from typing import NamedTuple

import numpy as np

from analyzer.common.intervals import Estimate
from analyzer.flow.outcomes import NEAR, safe_range
from analyzer.flow.rebuild.rebuilt import Rebuilt
from analyzer.flow.replay.forecast import Forecast, Forecaster
from analyzer.flow.replay.slopes import Slopes
from analyzer.flow.senders.recording import STEP
from analyzer.results.base import Interval, matrix
from analyzer.results.derivatives import Ipa, Slope
from analyzer.support.errors import quoted
from analyzer.support.plain import Numbers, numbers

FIRST_STEP = 0.2


def expected_slope(rebuilt: Rebuilt, slopes: Slopes, ipa: Ipa) -> Slope:
    def with_bounds(value: np.ndarray, reach: np.ndarray) -> tuple[Numbers, Numbers, Numbers]:
        return numbers(value), numbers(value - reach), numbers(value + reach)

    return Slope(
        *with_bounds(*slopes.total),
        numbers(rebuilt.elasticity(slopes.total.value)),
        *with_bounds(*slopes.local),
        None if slopes.jacobian is None else matrix(slopes.jacobian),
        Interval(*slopes.interval),
        None
        if rebuilt.recording  # Their IPA is of the long run, and has an interval of its own.
        else _disagreement(rebuilt.nodes, np.array(ipa.gradient, np.float64), *slopes.total),
    )


def _disagreement(
    nodes: tuple[str, ...], ipa: np.ndarray, slope: np.ndarray, reach: np.ndarray
) -> str | None:
    apart = ~np.isnan(slope) & ~(np.abs(ipa - slope) <= reach)
    if not apart.any():
        return None
    opposed = apart & (np.sign(ipa) * np.sign(slope) < 0) & (np.abs(slope) > reach)
    chosen = np.flatnonzero(opposed if opposed.any() else apart)
    names = ", ".join(quoted(nodes[node], 24) for node in chosen[:4]) + (
        " and others" if len(chosen) > 4 else ""
    )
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


def first_step(forecaster: Forecaster, slopes: Slopes) -> Forecast | None:
    """Move each timeout, or all together, in the direction of its slope: by a fifth if that surely gains, and
    else as far as a clear slope was measured. Out of a collapse, doubling all is tried too."""
    timeouts = forecaster.rebuilt.timeouts
    value, reach = (part * timeouts for part in slopes.total)
    clear = np.abs(value) > reach
    each = np.where(clear, np.sign(value), 0.0)
    ways = [_Way(np.full(len(timeouts), np.sign(slopes.together.value)), slopes.together)]
    if clear.any():
        ways.append(_Way(each, Estimate(np.abs(value[clear]).sum(), reach[clear].sum())))
    steps = [_moved(forecaster, way, FIRST_STEP) for way in ways]
    recording = forecaster.rebuilt.recording
    if recording and recording.collapse():  # A small step seldom ends a collapse.
        steps.append(np.clip(NEAR * timeouts, *safe_range(forecaster.rebuilt)))
    far = np.unique(steps, axis=0)
    return _best_sure(forecaster, forecaster.forecast(list(far))) or _best_sure(
        forecaster, [_by_slope(forecaster, way) for way in ways if abs(way.slope.value) > way.slope.reach]
    )


class _Way(NamedTuple):
    signs: np.ndarray
    slope: Estimate
    """By the share by which the timeouts move."""


def _moved(forecaster: Forecaster, way: _Way, share: float) -> np.ndarray:
    return np.clip(forecaster.rebuilt.timeouts * (1 + share * way.signs), *safe_range(forecaster.rebuilt))


def _by_slope(forecaster: Forecaster, way: _Way) -> Forecast:
    """The slope comes from replays on both sides, so it is surer than the step's own. It stands for the step
    unless that falls short of its interval, as at a peak, where one side loses and the other is level."""
    (step,) = forecaster.forecast([_moved(forecaster, way, STEP)])
    gain = Estimate(STEP * np.abs(way.slope.value), STEP * way.slope.reach)
    stands = step.gain.value <= step.gain.reach and abs(step.gain.value - gain.value) <= gain.reach
    return step._replace(gain=gain) if stands else step


def _best_sure(forecaster: Forecaster, steps: list[Forecast]) -> Forecast | None:
    sure = [step for step in steps if step.bounds(step.gain)[1] > 0]
    hedged = map(forecaster.hedged, sorted(sure, key=lambda step: -float(step.gain.value)))
    return next((step for step in hedged if step.bounds(step.gain)[1] > 0), None)
