"""Whether a difference is more than noise, and whether a prediction came true.

Lost requests come in bunches, so counting them as independent would call almost any difference real. The
measure of noise is therefore the range of the earlier log's replays: `rerun` with nothing changed, and
`predicted` with the later log's settings and load. Near a storm that range spans a collapse, which is no
noise even if luck alone can bring it. So only small differences are ever called noise.
"""

import math

from analyzer.comparing.sides import Ranges
from analyzer.results.base import Interval
from analyzer.results.comparison import Measured, Trend
from analyzer.support.units import show_duration

_Z = 1.96
_MOST_NOISE = 0.05
"""Of the requests, or of the attempts."""
_SAME_LATENCY = 0.1
"""Replays give back a p99 to about this share."""
_MOST_LATENCY_NOISE = 1.5
"""A factor on p99."""
_FEWEST_FOR_P99 = 200
"""With fewer requests, one slow one sets it."""
_TOO_WIDE = 0.3
"""A range of the share answered that is wider than this spans a storm and a recovery, and so any run."""


def of_success(before: Measured, after: Measured, rerun: Ranges, predicted: Ranges) -> Trend | None:
    if before.success is None or after.success is None:
        return None
    gain = after.success - before.success
    if _is_chance(before.success, before.count, after.success, after.count):
        return "noise"
    by_errors = gain < 0 and of_ending("failures", before, after, rerun) == "worse"
    is_small = abs(gain) <= _MOST_NOISE and not by_errors
    if is_small and _within(before.success, after.success, rerun.success, predicted.success):
        return "noise"
    return "better" if gain > 0 else "worse"


def of_ending(ending: str, before: Measured, after: Measured, rerun: Ranges) -> Trend | None:
    """Of the share of attempts that ended in `timeouts`, or in `failures`."""
    if not (before.attempts and after.attempts):
        return None
    was, now = (getattr(side, ending) / side.attempts for side in (before, after))
    # Replays tell how much the endings that the earlier log has may vary, and nothing of others.
    allowance = rerun.success.high - rerun.success.low if rerun.success and was else 0.0
    if abs(now - was) <= min(allowance, _MOST_NOISE) or _is_chance(was, before.attempts, now, after.attempts):
        return "noise"
    return "better" if now < was else "worse"


def of_p99(before: Measured, after: Measured, rerun: Ranges, predicted: Ranges) -> Trend | None:
    if before.p99 is None or after.p99 is None:
        return None
    shorter, longer = sorted((before.p99, after.p99))
    is_large = longer > _MOST_LATENCY_NOISE * shorter and min(before.count, after.count) >= _FEWEST_FOR_P99
    if not is_large:
        if rerun.p99 is None:
            return None
        if math.isclose(shorter, longer, rel_tol=_SAME_LATENCY):
            return "noise"
        if _within(before.p99, after.p99, rerun.p99, predicted.p99):
            return "noise"
    return "better" if after.p99 < before.p99 else "worse"


def came_true(before: Measured, after: Measured, rerun: Ranges, predicted: Ranges) -> tuple[bool | None, str]:
    """True, false, or None if that cannot be told; and a sentence that says so."""
    share, p99 = predicted.success, predicted.p99
    if share is None or after.success is None:
        return None, "The earlier log cannot support a prediction."
    if not share.low - 1e-9 <= after.success <= share.high + 1e-9:
        side = "better" if after.success > share.high else "worse"
        return False, f"It did not come true: the run was {side} than that."
    errors_are_new = before.failures <= before.timeouts / 2 and after.failures > after.timeouts
    if (
        errors_are_new
        and after.success < share.value
        and of_ending("failures", before, after, rerun) == "worse"
    ):
        return False, "It did not come true: the requests were lost to errors, which it did not foresee."
    if p99 and after.p99 and after.count >= _FEWEST_FOR_P99 and after.p99 > _MOST_LATENCY_NOISE * p99.high:
        return False, f"It did not come true: p99 was to be at most {show_duration(p99.high)}."
    if share.high - share.low > _TOO_WIDE:
        return None, "That range is too wide to tell whether it came true."
    return True, "It came true."


def _is_chance(first: float, first_count: int, second: float, second_count: int) -> bool:
    """Whether two shares of independent trials could differ as much."""
    pooled = (first * first_count + second * second_count) / (first_count + second_count)
    spread = 1 / first_count + 1 / second_count
    return abs(second - first) <= _Z * math.sqrt(max(pooled * (1 - pooled), 0.0) * spread) + spread / 2


def _within(before: float, after: float, rerun: Interval | None, predicted: Interval | None) -> bool:
    """Whether each run could have come from the other's settings."""
    if rerun is None:
        return False
    if after > before:
        return after <= rerun.high and not (predicted and predicted.low > before)
    return after >= rerun.low and not (predicted and predicted.high < before)
