"""What other timers would have done to a log of messages, had each taken the round trip that it took."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from analyzer.common.audit import MOSTLY, floats, timer_outcome, timer_prediction
from analyzer.common.messages import MessageAudit
from analyzer.common.verdict import Finding
from analyzer.results.audit import TimerOutcome, TimerPrediction
from analyzer.results.base import shares
from analyzer.support.plain import numbers
from analyzer.support.units import plural


def predict(audit: MessageAudit, *, min_timeout: float | None = None, scale: float = 1.0) -> TimerPrediction:
    new = scale * np.maximum(floats(audit.timer), min_timeout or 0)
    predicted = _with_the_same_load(audit, new)
    return timer_prediction(audit, min_timeout, scale, new, predicted, list(_caveats(audit, new)))


def in_goodput(prediction: TimerPrediction, today: np.ndarray) -> TimerPrediction:
    """From delivered bytes to the paper's goodput: a byte answered in time is no longer charged twice."""
    before = prediction.observed

    def restated(one: TimerOutcome) -> TimerOutcome:
        per_node = today + 2 * np.nan_to_num(floats(one.per_node) - floats(before.per_node))
        value, low, high = (
            today.sum() + 2 * (np.array([one.goodput, one.low, one.high]) - before.goodput)
        ).tolist()
        return replace(
            one, goodput=value, low=low, high=high, per_node=numbers(per_node), share=shares(per_node)
        )

    return replace(prediction, observed=restated(before), predicted=restated(prediction.predicted))


def _with_the_same_load(audit: MessageAudit, new: np.ndarray) -> TimerOutcome:
    """Each message takes the round trip that it took, and times out if that is longer than its new timer."""
    timer, trips = floats(audit.timer), audit.trips
    spurious, unknown = floats(audit.spurious.count), floats(audit.unknown.count)
    fewer = np.minimum(trips.above(timer) - trips.above(new), spurious)
    fewer = np.where((new > timer) & (new >= trips.most()), spurious, fewer)
    delivered = (floats(audit.delivered_bytes) + fewer * audit.size).clip(0)
    hidden = float((unknown * audit.size)[new > timer].sum())
    longer = np.divide(new, timer, out=np.ones(len(new)), where=timer > 0)
    wait = float(longer @ (floats(audit.needed.wait) + floats(audit.unknown.wait) / 2))
    return timer_outcome(
        audit, floats(audit.timeouts) - fewer, delivered, wait, delivered.sum() + np.array([0, hidden])
    )


def _caveats(audit: MessageAudit, new: np.ndarray) -> Iterator[Finding]:
    timer = floats(audit.timer)
    yield Finding(
        "caution",
        "This holds every round trip as it was. Where timeouts make senders slow down or retry, another "
        "timer changes the load and so the round trips, and the true effect can have the opposite sign.",
    )
    if unknown := int(floats(audit.unknown.count)[new > timer].sum()):
        yield Finding(
            "unsupported" if unknown > MOSTLY * sum(audit.timeouts) else "caution",
            f"For {plural(unknown, 'timeout')} the log does not show when, or whether, the ACK came. They "
            "are taken to fire still; the upper end of the range takes none to.",
        )
    if untimed := int(np.isnan(timer).sum()):
        yield Finding(
            "unsupported" if untimed == len(timer) else "caution",
            f"The timer of {plural(untimed, 'node')} never fired and is not stated, so it was left as it is.",
        )
