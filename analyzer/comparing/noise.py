"""Whether a difference is more than noise, and whether a prediction came true.

Lost requests come in bursts, so counting them as independent would call almost any difference real. The
measure of noise is therefore the range of the earlier log's replays: `rerun` with nothing changed, and
`predicted` with the later log's settings and load. Near a storm that range spans a collapse, which is not
noise even if luck alone can cause it. So only small differences are ever called noise.

Where there are no replays, a rule of thumb for the noise of bursts takes their place.
"""

import math

from analyzer.common.intervals import BURST_NOISE
from analyzer.comparing.measures import PredictedRanges
from analyzer.results.base import Interval
from analyzer.results.comparison import Measured, Trend
from analyzer.support.units import show_duration

_Z = 1.96
"""The 97.5% point of the normal distribution."""
_MOST_NOISE = 0.05
"""A larger change in a share of the requests or attempts is never noise."""
_SAME_LATENCY = 0.1
"""Replays reproduce a p99 to about this share."""
_MOST_LATENCY_NOISE = 1.5
"""A larger factor on p99 is never noise."""
_FEWEST_FOR_P99 = 200
"""With fewer requests, a single slow one sets the p99."""
_TOO_WIDE = 0.3
"""A range of the share answered that is wider than this spans a storm and a recovery, so any run fits it."""
_ROUNDING = 1e-9


def success_trend(
    before: Measured, after: Measured, rerun: PredictedRanges, predicted: PredictedRanges
) -> Trend | None:
    """Return how the share of requests answered changed."""
    if before.success is None or after.success is None:
        return None
    gain = after.success - before.success
    if _could_be_chance(before.success, before.count, after.success, after.count):
        return "noise"
    by_errors = gain < 0 and attempts_trend("failures", before, after, rerun) == "worse"
    is_small = abs(gain) <= _MOST_NOISE and not by_errors
    if rerun.success is None:
        could_be_rerun = abs(gain) <= _burst_allowance(1 - before.success, 1 - after.success)
    else:
        could_be_rerun = _could_be_rerun(before.success, after.success, rerun.success, predicted.success)
    if is_small and could_be_rerun:
        return "noise"
    return "better" if gain > 0 else "worse"


def attempts_trend(ending: str, before: Measured, after: Measured, rerun: PredictedRanges) -> Trend | None:
    """Return how the share of attempts changed that ended in `timeouts`, or in `failures`."""
    if not (before.attempts and after.attempts):
        return None
    old_share, new_share = (getattr(side, ending) / side.attempts for side in (before, after))
    if rerun.success is None:
        allowance = _burst_allowance(old_share, new_share)
    else:  # Replays show how much an ending may vary only if the earlier log has that ending.
        allowance = rerun.success.high - rerun.success.low if old_share else 0.0
    is_small = abs(new_share - old_share) <= min(allowance, _MOST_NOISE)
    if is_small or _could_be_chance(old_share, before.attempts, new_share, after.attempts):
        return "noise"
    return "better" if new_share < old_share else "worse"


def p99_trend(
    before: Measured, after: Measured, rerun: PredictedRanges, predicted: PredictedRanges
) -> Trend | None:
    """Return how p99 changed. Without replays, only a large change can be judged."""
    if before.p99 is None or after.p99 is None:
        return None
    shorter, longer = sorted((before.p99, after.p99))
    is_large = longer > _MOST_LATENCY_NOISE * shorter and min(before.count, after.count) >= _FEWEST_FOR_P99
    if not is_large:
        if rerun.p99 is None:
            return None
        if math.isclose(shorter, longer, rel_tol=_SAME_LATENCY):
            return "noise"
        if _could_be_rerun(before.p99, after.p99, rerun.p99, predicted.p99):
            return "noise"
    return "better" if after.p99 < before.p99 else "worse"


def came_true(
    before: Measured, after: Measured, rerun: PredictedRanges, predicted: PredictedRanges
) -> tuple[bool | None, str]:
    """Return whether the prediction came true, or None if that is undecidable, and a sentence for it."""
    share, p99 = predicted.success, predicted.p99
    if share is None or after.success is None:
        return None, "The earlier log cannot support a prediction."
    if not share.low - _ROUNDING <= after.success <= share.high + _ROUNDING:
        side = "better" if after.success > share.high else "worse"
        return False, f"It did not come true: the run was {side} than that."
    errors_are_new = before.failures <= before.timeouts / 2 and after.failures > after.timeouts
    errors_rose = attempts_trend("failures", before, after, rerun) == "worse"
    if errors_are_new and errors_rose and after.success < share.value:
        return False, "It did not come true: the requests were lost to errors, which it did not foresee."
    if p99 and after.p99 and after.count >= _FEWEST_FOR_P99 and after.p99 > _MOST_LATENCY_NOISE * p99.high:
        return False, f"It did not come true: p99 was predicted to be at most {show_duration(p99.high)}."
    if share.high - share.low > _TOO_WIDE:
        return None, "That range is too wide to tell whether it came true."
    return True, "It came true."


def _burst_allowance(first_lost: float, second_lost: float) -> float:
    """Return by how much the shares lost in two runs of one system may differ, 95% of the time."""
    return _Z * BURST_NOISE * math.hypot(first_lost, second_lost)


def _could_be_chance(first: float, first_count: int, second: float, second_count: int) -> bool:
    """Whether two shares of independent trials could differ as much, by a z-test."""
    pooled = (first * first_count + second * second_count) / (first_count + second_count)
    spread = 1 / first_count + 1 / second_count
    standard_error = math.sqrt(max(pooled * (1 - pooled), 0.0) * spread)
    continuity_correction = spread / 2
    return abs(second - first) <= _Z * standard_error + continuity_correction


def _could_be_rerun(before: float, after: float, rerun: Interval, predicted: Interval | None) -> bool:
    """Whether each run could have come from the other's settings."""
    if after > before:
        return after <= rerun.high and not (predicted and predicted.low > before)
    return after >= rerun.low and not (predicted and predicted.high < before)
