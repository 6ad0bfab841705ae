"""What other timers would have done."""

import math
from collections.abc import Iterator

import numpy as np

from analyzer.common.audit import MOSTLY, UNKNOWN, floats, observed, timer_outcome, timer_prediction
from analyzer.common.verdict import Finding
from analyzer.results.audit import TimerOutcome, TimerPrediction
from analyzer.support.units import plural, show_duration, show_percent
from analyzer.tcp.evidence import LINUX_MIN_TIMEOUT, TcpAudit, TcpEvidence
from analyzer.tcp.rerun import AT_MINIMUM, Change, Rerun

FEW_TIMEOUTS = 10
NOTICEABLE = 0.1
_FEWEST_ALIKE, _ALIKE = 5, 0.05


def predict(
    audit: TcpAudit,
    *,
    min_timeout: float | None = None,
    scale: float = 1.0,
    current_min_timeout: float = LINUX_MIN_TIMEOUT,
) -> TimerPrediction:
    """The outcome with a new minimum timeout, and then every timer multiplied by `scale`."""
    if not 0 < scale < math.inf:
        raise ValueError(f"the scale must be a positive number, not {scale}")
    if not (0 <= (min_timeout or 0) < math.inf and 0 <= current_min_timeout < math.inf):
        raise ValueError("a minimum timeout must be a duration of zero or more")
    timer, delivered = floats(audit.timer), floats(audit.delivered_bytes)
    change = Change(current_min_timeout, current_min_timeout if min_timeout is None else min_timeout, scale)
    rerun = Rerun(audit.evidence, change)
    best, node = rerun.best, audit.evidence.node
    predicted = timer_outcome(
        audit,
        np.bincount(node, best.timeouts, len(timer)),
        delivered + np.bincount(node, best.gain, len(timer)),
        best.wait.sum(),
        np.nansum(delivered) + np.array(rerun.bounds()),
    )
    new = change.timer(timer, np.nan_to_num(floats(audit.round_trip_mean)), np.zeros(len(timer)))
    caveats = list(_caveats(audit.evidence, change, observed(audit), predicted))
    return timer_prediction(audit, min_timeout, scale, new, predicted, caveats)


def _caveats(
    evidence: TcpEvidence, change: Change, observed: TimerOutcome, predicted: TimerOutcome
) -> Iterator[Finding]:
    timeouts, current = evidence.timeouts, change.current_min_timeout
    count, shorter = len(timeouts.kind), change.min_timeout < current or change.scale < 1
    if evidence.hidden_share > NOTICEABLE or evidence.hidden[timeouts.flow].any():
        yield Finding(
            "unsupported" if evidence.hidden_share > MOSTLY else "caution",
            f"For {show_percent(evidence.hidden_share)} of the bytes, the capture shows no ACKs or lies "
            "far from the sender, so it cannot show what their timers did. Capture both directions at the "
            "sender, or pick other flows with --flow.",
        )
    if (unknown := int(np.count_nonzero(timeouts.kind == UNKNOWN))) > NOTICEABLE * count:
        yield Finding(
            "unsupported" if unknown > MOSTLY * count else "caution",
            f"{unknown:,} of {plural(count, 'timeout')} may have been spurious or needed. The prediction "
            "takes the middle, and its range covers both.",
        )
    if mismatch := minimum_mismatch(evidence, current):
        yield Finding("caution", mismatch)
    if shorter:
        yield Finding(
            "caution",
            "Shorter timers are an extrapolation: they also fire in pauses that the old ones outlasted, "
            "such as delayed ACKs, and cut windows that the trace never saw cut.",
        )
    if count < FEW_TIMEOUTS and (count or not shorter):
        yield Finding(
            "caution",
            f"The trace has {plural(count, 'timeout')}, too few to say much of other timers. A longer one "
            "still makes each future loss wait longer.",
        )
    if predicted.high - predicted.low > NOTICEABLE * observed.goodput > 0:
        low, high = (
            show_percent(each / observed.goodput - 1, sign=True) for each in (predicted.low, predicted.high)
        )
        yield Finding(
            "caution",
            f"The trace leaves the change in goodput open, from {low} to {high}. Go by that range.",
        )
    if finite := len(np.unique(timeouts.flow[~evidence.bulk[timeouts.flow]])):
        yield Finding(
            "trusted",
            f"{plural(finite, 'flow')} with timeouts sent little, or for only part of the trace. They are "
            "taken to have a set amount to send, so another timer changes when they finish and not what "
            "they deliver. Waiting after real losses changes by "
            f"{show_duration(predicted.wait - observed.wait, sign=True)} in all.",
        )


def minimum_mismatch(evidence: TcpEvidence, current: float) -> str | None:
    """A sentence, if the timers that fired do not fit the minimum that they are said to have had."""
    timeouts = evidence.timeouts
    first = np.isnan(timeouts.previous) & ~evidence.hidden[timeouts.flow]
    if not first.any():
        return None
    timer, trip = timeouts.timer[first], timeouts.trip[first]
    too_short = np.quantile(timer, 0.75) < 0.9 * current
    too_long = len(timer) >= 3 and (timer - trip - 4 * timeouts.deviation[first]).min() > AT_MINIMUM * current
    # The deviation may explain long timers, but then they would vary with it.
    alike = len(timer) >= _FEWEST_ALIKE and np.ptp(timer) < _ALIKE * timer.min()
    if not (too_short or too_long or (alike and timer.min() - trip.min() > AT_MINIMUM * current)):
        return None
    return (
        f"The timers that fired ran for about {show_duration(float(np.median(timer)))}, which does not fit "
        f"a minimum of {show_duration(current)} plus the round trip. Give the senders' minimum with "
        "--current-min-timeout."
    )
