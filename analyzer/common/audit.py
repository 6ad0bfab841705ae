"""What the audits of TCP's timers and of timers on single messages share."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from analyzer.common.verdict import Finding, judge
from analyzer.results.audit import TimerAudit, TimerOutcome, TimerPrediction
from analyzer.results.base import Interval, shares
from analyzer.support.plain import numbers
from analyzer.support.units import plural, show_bytes, show_duration

SPURIOUS, NEEDED, UNKNOWN = range(3)
"""The kinds of timeout: the ACK was only late, something was lost, or nothing shows which."""
MOSTLY = 0.5


def floats(values: tuple[float | None, ...]) -> np.ndarray:
    """Return the values as an array, with NaN for None."""
    return np.array(values, np.float64)


def summary(audit: TimerAudit) -> Iterator[str]:
    """Yield a sentence that counts the timeouts by kind."""
    if not (count := sum(audit.timeouts)):
        yield "The trace shows no timeout."
        return
    parts = (
        (audit.spurious, f"spurious (only late; {show_bytes(sum(audit.spurious.bytes))} sent in vain)"),
        (audit.needed, f"needed (lost; {show_duration(sum(audit.needed.wait))} spent waiting)"),
        (audit.unknown, "unknown"),
    )
    kinds = ", ".join(f"{sum(cost.count):,} {text}" for cost, text in parts if any(cost.count))
    yield f"The trace shows {plural(count, 'timeout')}: {kinds}."


def timer_outcome(
    audit: TimerAudit,
    timeouts: np.ndarray,
    delivered: np.ndarray,
    wait: float,
    bounds: np.ndarray | None = None,
) -> TimerOutcome:
    """Return the outcome with each node's timeouts and bytes. `bounds` are the least and most in all."""
    total = float(np.nansum(delivered))
    low, high = (total, total) if bounds is None else bounds.clip(0).tolist()
    per_second = 1 / audit.duration if audit.duration > 0 else 0.0
    return TimerOutcome(
        goodput=total * per_second,
        low=min(low, total) * per_second,
        high=max(high, total) * per_second,
        per_node=numbers(delivered * per_second),
        timeouts=round(float(timeouts.sum())),
        delivered_bytes=round(total),
        share=shares(np.nan_to_num(delivered * per_second)),
        timeouts_per_node=tuple(timeouts.tolist()),
        wait=float(wait),
    )


def timer_prediction(
    audit: TimerAudit,
    min_timeout: float | None,
    scale: float,
    timer: np.ndarray,
    predicted: TimerOutcome,
    caveats: Sequence[Finding],
) -> TimerPrediction:
    return TimerPrediction(
        min_timeout=min_timeout,
        scale=scale,
        timer=numbers(timer),
        observed=observed(audit),
        predicted=predicted,
        level=judge(caveats).level,
        caveats=tuple(text for _, text in caveats),
    )


def observed(audit: TimerAudit) -> TimerOutcome:
    """Return what the trace itself shows. An unknown timeout counts as half a loss."""
    waited = sum(audit.needed.wait) + sum(audit.unknown.wait) / 2
    return timer_outcome(audit, floats(audit.timeouts), floats(audit.delivered_bytes), waited)


def prediction_fields(
    audit: TimerAudit, prediction: TimerPrediction, findings: Iterable[Finding], force: bool
) -> dict[str, Any]:
    """Return the fields that `WhatIf` and `Tuning` share, but for those about the input."""
    verdict = judge([*findings, *(Finding(prediction.level, text) for text in prediction.caveats)])
    before, after = prediction.observed, prediction.predicted
    shown = verdict.level != "unsupported" or force
    gain = Interval(after.goodput - before.goodput, after.low - before.goodput, after.high - before.goodput)
    return {
        "method": "audit",
        "current_timeout": audit.timer,
        "timeout": prediction.timer,
        "current_min_timeout": audit.current_min_timeout,
        "min_timeout": prediction.min_timeout,
        "observed": before,
        "predicted": after if shown else None,
        "gain": gain if shown else None,
        "verdict": verdict,
        "notes": prediction.caveats if prediction.level == "trusted" else (),
    }
