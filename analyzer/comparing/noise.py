"""Whether a difference is more than noise.

Lost requests come in bunches, so counting them as independent would call almost any difference real. The
measure of noise is therefore the range of the earlier log's replays: `rerun` with nothing changed, and
`predicted` with the later log's settings and load.
"""

import math

from analyzer.results.base import Interval
from analyzer.results.comparison import Measured, Trend

_Z = 1.96
_SAME_LATENCY = 0.1
"""Replays give back a p99 to about this share."""


def of_success(
    before: Measured, after: Measured, rerun: Interval | None, predicted: Interval | None
) -> Trend | None:
    """It must also be more than independent requests would differ by, which is the wider for a few."""
    if before.success is None or after.success is None:
        return None
    pooled = (before.success * before.count + after.success * after.count) / (before.count + after.count)
    spread = 1 / before.count + 1 / after.count
    by_chance = _Z * math.sqrt(max(pooled * (1 - pooled), 0.0) * spread) + spread / 2
    if abs(after.success - before.success) <= by_chance or _within(
        before.success, after.success, rerun, predicted
    ):
        return "noise"
    return "better" if after.success > before.success else "worse"


def of_p99(
    before: Measured, after: Measured, rerun: Interval | None, predicted: Interval | None
) -> Trend | None:
    if before.p99 is None or after.p99 is None or rerun is None:
        return None
    if math.isclose(before.p99, after.p99, rel_tol=_SAME_LATENCY) or _within(
        before.p99, after.p99, rerun, predicted
    ):
        return "noise"
    return "better" if after.p99 < before.p99 else "worse"


def _within(before: float, after: float, rerun: Interval | None, predicted: Interval | None) -> bool:
    """Whether each run could have come from the other's settings."""
    if rerun is None:
        return False
    if after > before:
        return after <= rerun.high and not (predicted and predicted.low > before)
    return after >= rerun.low and not (predicted and predicted.high < before)
