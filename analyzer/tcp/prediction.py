"""What other timers would have done."""

import math
from collections.abc import Iterator

import numpy as np

from analyzer.results.audit import LINUX_MIN_TIMEOUT, TimerAudit, TimerOutcome, TimerPrediction
from analyzer.support.plain import Level, numbers
from analyzer.support.units import plural, show_duration, show_percent
from analyzer.tcp.evidence import UNKNOWN, MessageEvidence, TcpEvidence
from analyzer.tcp.rerun import AT_MINIMUM, Change, Rerun

FEW_TIMEOUTS = 10
MOSTLY = 0.5
NOTICEABLE = 0.1
_FEWEST_ALIKE, _ALIKE = 5, 0.05

Caveat = tuple[Level, str]


def predict(
    audit: TimerAudit,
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
    timer, delivered = _array(audit.timer), _array(audit.delivered_bytes)
    waited = sum(audit.needed.wait) + sum(audit.unknown.wait) / 2
    observed = _outcome(audit, _array(audit.timeouts), delivered, waited)
    if isinstance(audit.evidence, TcpEvidence):
        change = Change(
            current_min_timeout, current_min_timeout if min_timeout is None else min_timeout, scale
        )
        rerun = Rerun(audit.evidence, change)
        best, node = rerun.best, audit.evidence.node
        predicted = _outcome(
            audit,
            np.bincount(node, best.timeouts, len(timer)),
            delivered + np.bincount(node, best.gain, len(timer)),
            best.wait.sum(),
            np.nansum(delivered) + np.array(rerun.bounds()),
        )
        new = change.timer(timer, np.nan_to_num(_array(audit.round_trip_mean)), np.zeros(len(timer)))
        caveats = list(_tcp_caveats(audit.evidence, change, observed, predicted))
    else:
        new = scale * np.maximum(timer, min_timeout or 0)
        predicted = _with_the_same_load(audit, audit.evidence, new)
        caveats = list(_message_caveats(audit, new))
    levels = {level for level, _ in caveats}
    return TimerPrediction(
        min_timeout=min_timeout,
        scale=scale,
        timer=numbers(new),
        observed=observed,
        predicted=predicted,
        level="unsupported" if "unsupported" in levels else "caution" if "caution" in levels else "trusted",
        caveats=tuple(text for _, text in caveats),
    )


def _array(values: tuple[float | None, ...]) -> np.ndarray:
    return np.array(values, np.float64)


def _outcome(
    audit: TimerAudit,
    timeouts: np.ndarray,
    delivered: np.ndarray,
    wait: float,
    bounds: np.ndarray | None = None,
) -> TimerOutcome:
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
        timeouts_per_node=tuple(timeouts.tolist()),
        delivered_bytes_per_node=numbers(delivered),
        wait=float(wait),
    )


def _tcp_caveats(
    evidence: TcpEvidence, change: Change, observed: TimerOutcome, predicted: TimerOutcome
) -> Iterator[Caveat]:
    timeouts, current = evidence.timeouts, change.current_min_timeout
    count, shorter = len(timeouts.kind), change.min_timeout < current or change.scale < 1
    if evidence.hidden_share > NOTICEABLE or evidence.hidden[timeouts.flow].any():
        yield (
            "unsupported" if evidence.hidden_share > MOSTLY else "caution",
            f"For {show_percent(evidence.hidden_share)} of the bytes, the capture shows no ACKs or lies "
            "far from the sender, so it cannot show what their timers did. Capture both directions at the "
            "sender, or pick other flows with --flow.",
        )
    if (unknown := int(np.count_nonzero(timeouts.kind == UNKNOWN))) > NOTICEABLE * count:
        yield (
            "unsupported" if unknown > MOSTLY * count else "caution",
            f"{unknown:,} of {plural(count, 'timeout')} may have been spurious or needed. The prediction "
            "takes the middle, and its range covers both.",
        )
    if mismatch := minimum_mismatch(evidence, current):
        yield "caution", mismatch
    if shorter:
        yield (
            "caution",
            "Shorter timers are an extrapolation: they also fire in pauses that the old ones outlasted, "
            "such as delayed ACKs, and cut windows that the trace never saw cut.",
        )
    if count < FEW_TIMEOUTS and (count or not shorter):
        yield (
            "caution",
            f"The trace has {plural(count, 'timeout')}, too few to say much of other timers. A longer one "
            "still makes each future loss wait longer.",
        )
    if predicted.high - predicted.low > NOTICEABLE * observed.goodput > 0:
        low, high = (
            show_percent(each / observed.goodput - 1, sign=True) for each in (predicted.low, predicted.high)
        )
        yield (
            "caution",
            f"The trace leaves the change in goodput open, from {low} to {high}. Go by that range.",
        )
    if finite := len(np.unique(timeouts.flow[~evidence.bulk[timeouts.flow]])):
        yield (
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


def _with_the_same_load(audit: TimerAudit, evidence: MessageEvidence, new: np.ndarray) -> TimerOutcome:
    """Each message takes the round trip that it took, and times out if that is longer than its new timer."""
    timer, trips = _array(audit.timer), evidence.trips
    spurious, unknown = _array(audit.spurious.count), _array(audit.unknown.count)
    fewer = np.minimum(trips.above(timer) - trips.above(new), spurious)
    fewer = np.where((new > timer) & (new >= trips.most()), spurious, fewer)
    delivered = (_array(audit.delivered_bytes) + fewer * evidence.size).clip(0)
    hidden = float((unknown * evidence.size)[new > timer].sum())
    longer = np.divide(new, timer, out=np.ones(len(new)), where=timer > 0)
    wait = float(longer @ (_array(audit.needed.wait) + _array(audit.unknown.wait) / 2))
    return _outcome(
        audit, _array(audit.timeouts) - fewer, delivered, wait, delivered.sum() + np.array([0, hidden])
    )


def _message_caveats(audit: TimerAudit, new: np.ndarray) -> Iterator[Caveat]:
    timer = _array(audit.timer)
    yield (
        "caution",
        "This holds every round trip as it was. Where timeouts make senders slow down or retry, another "
        "timer changes the load and so the round trips, and the true effect can have the opposite sign.",
    )
    if unknown := int(_array(audit.unknown.count)[new > timer].sum()):
        yield (
            "unsupported" if unknown > MOSTLY * sum(audit.timeouts) else "caution",
            f"For {plural(unknown, 'timeout')} the log does not show when, or whether, the ACK came. They "
            "are taken to fire still; the upper end of the range takes none to.",
        )
    if untimed := int(np.isnan(timer).sum()):
        yield (
            "unsupported" if untimed == len(timer) else "caution",
            f"The timer of {plural(untimed, 'node')} never fired and is not stated, so it was left as it is.",
        )
