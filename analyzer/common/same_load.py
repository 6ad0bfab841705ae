"""Predicts the effect of other timers on a log of messages, assuming that no round trip would change."""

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
    """Return the outcome if each timer were raised to `min_timeout`, and then multiplied by `scale`."""
    new_timer = scale * np.maximum(floats(audit.timer), min_timeout or 0)
    predicted = _with_the_same_load(audit, new_timer)
    caveats = list(_caveats(audit, new_timer))
    return timer_prediction(audit, min_timeout, scale, new_timer, predicted, caveats)


def in_goodput(prediction: TimerPrediction, today: np.ndarray) -> TimerPrediction:
    """Return the prediction converted from delivered bytes to the paper's goodput, which is `today` now.

    That goodput charges a late byte twice, so it gains two for each further byte that is answered in time.
    """
    observed = prediction.observed

    def converted(outcome: TimerOutcome) -> TimerOutcome:
        per_node = today + 2 * np.nan_to_num(floats(outcome.per_node) - floats(observed.per_node))
        gains = np.array([outcome.goodput, outcome.low, outcome.high]) - observed.goodput
        value, low, high = (today.sum() + 2 * gains).tolist()
        return replace(
            outcome, goodput=value, low=low, high=high, per_node=numbers(per_node), share=shares(per_node)
        )

    return replace(prediction, observed=converted(observed), predicted=converted(prediction.predicted))


def _with_the_same_load(audit: MessageAudit, new_timer: np.ndarray) -> TimerOutcome:
    """Return the outcome if a message times out whenever its recorded round trip exceeds its new timer."""
    timer = floats(audit.timer)
    spurious = floats(audit.spurious.count)
    avoided = np.minimum(audit.trips.above(timer) - audit.trips.above(new_timer), spurious)
    outlasts_all = (new_timer > timer) & (new_timer >= audit.trips.longest())
    avoided = np.where(outlasts_all, spurious, avoided)
    delivered = (floats(audit.delivered_bytes) + avoided * audit.size).clip(0)
    # At best, a longer timer also avoids every timeout of unknown kind.
    unknown_bytes = float((floats(audit.unknown.count) * audit.size)[new_timer > timer].sum())
    bounds = delivered.sum() + np.array([0, unknown_bytes])
    factor = np.divide(new_timer, timer, out=np.ones(len(timer)), where=timer > 0)
    wait = float(factor @ (floats(audit.needed.wait) + floats(audit.unknown.wait) / 2))
    return timer_outcome(audit, floats(audit.timeouts) - avoided, delivered, wait, bounds)


def _caveats(audit: MessageAudit, new_timer: np.ndarray) -> Iterator[Finding]:
    timer = floats(audit.timer)
    yield Finding(
        "caution",
        "This holds every round trip as it was. Where timeouts make senders slow down or retry, another "
        "timer changes the load and so the round trips, and the true effect can have the opposite sign.",
    )
    if unknown := int(floats(audit.unknown.count)[new_timer > timer].sum()):
        yield Finding(
            "unsupported" if unknown > MOSTLY * sum(audit.timeouts) else "caution",
            f"For {plural(unknown, 'timeout')} the log does not show when, or whether, the ACK came. The "
            "prediction assumes that they all still fire, and the top of its range that none does.",
        )
    if untimed := int(np.isnan(timer).sum()):
        yield Finding(
            "unsupported" if untimed == len(timer) else "caution",
            f"The timer of {plural(untimed, 'node')} never fired and is not stated, so it was left as it is.",
        )
