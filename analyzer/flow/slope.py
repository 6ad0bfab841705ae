"""The expected slope, how it relates to IPA, and the first step that it suggests."""

import numpy as np

from analyzer.flow.outcomes import interval, safe_range
from analyzer.flow.rebuild.rebuilt import Rebuilt
from analyzer.flow.replay.forecast import Forecast, Forecaster, Slopes
from analyzer.results.base import matrix
from analyzer.results.derivatives import Ipa, Slope
from analyzer.support.errors import quoted
from analyzer.support.plain import Numbers, numbers

MOST_NODES_MOVED = 6
FIRST_STEP = 0.2


def choose_moved(rebuilt: Rebuilt, most: int) -> np.ndarray:
    """Of the nodes whose timeout is known, those that lost most bytes to it."""
    known = np.flatnonzero(np.isfinite(rebuilt.timeouts))
    return np.sort(known[np.argsort(-rebuilt.totals.late[known], kind="stable")[:most]])


def expected_slope(rebuilt: Rebuilt, slopes: Slopes, ipa: Ipa, jacobian: bool) -> Slope:
    def spread_out(values: np.ndarray) -> np.ndarray:
        """From a column for each moved node to one for each node."""
        full = np.full((*values.shape[:-1], len(rebuilt.nodes)), np.nan)
        full[..., slopes.moved] = values
        return full

    def with_bounds(value: np.ndarray, reach: np.ndarray) -> tuple[Numbers, Numbers, Numbers]:
        return numbers(value), numbers(value - reach), numbers(value + reach)

    gradient, reach = map(spread_out, slopes.total)
    local, local_reach = (
        spread_out(part[slopes.moved, np.arange(len(slopes.moved))]) for part in slopes.per_node
    )
    return Slope(
        *with_bounds(gradient, reach),
        numbers(rebuilt.elasticity(gradient)),
        *with_bounds(local, local_reach),
        matrix(spread_out(slopes.per_node.value)) if jacobian else None,
        interval(slopes.together),
        _disagreement(rebuilt.nodes, np.array(ipa.gradient, np.float64), gradient, reach),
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
    """Move each timeout, or all together, a fifth in the direction of its slope, if that surely gains."""
    timeouts = forecaster.rebuilt.timeouts
    each = np.zeros(len(timeouts))
    each[slopes.moved] = np.sign(slopes.total.value) * (np.abs(slopes.total.value) > slopes.total.reach)
    together = np.full(len(timeouts), np.sign(slopes.together.value))
    directions = [together] if (each == together).all() or not each.any() else [together, each]
    settings = [
        np.clip(timeouts * (1 + FIRST_STEP * way), *safe_range(forecaster.rebuilt)) for way in directions
    ]
    sure = [step for step in forecaster.forecast(settings) if step.gain.value > step.gain.reach]
    hedged = map(forecaster.hedged, sorted(sure, key=lambda step: -float(step.gain.value)))
    return next((step for step in hedged if step.bounds(step.gain)[1] > 0), None)
