"""Chooses the minimum timeout to recommend, and says what to do in sentences."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from analyzer.common.audit import MOSTLY, NEEDED, SPURIOUS, UNKNOWN, summary
from analyzer.results.audit import TimerPrediction
from analyzer.support.units import plural, show_bytes, show_duration, show_percent
from analyzer.tcp.evidence import TcpAudit, TcpEvidence
from analyzer.tcp.minimum import WINDOWS_LONGEST, WINDOWS_SHORTEST
from analyzer.tcp.prediction import predict
from analyzer.tcp.ranges import change_bounds, mean_range
from analyzer.tcp.replay import TimerReplay
from analyzer.tcp.settings import how_to_set
from analyzer.tcp.trap import LINUX_ACK_DELAY
from analyzer.tcp.verdict import FEW_TIMEOUTS, NOTICEABLE, informative_timers, minimum_mismatch
from analyzer.trace.causes import Cause

_LONGER_FACTORS = (1.5, 2, 3, 4, 5, 6, 8, 10)
_SHORTER_FACTORS = (0.5, 0.25)
"""The minimum timeouts that are tried, as multiples of the current one. The smallest change comes first."""
_FEWEST_STALLS = 3
"""Fewer spurious timeouts may be one accident, which a longer minimum should not be fitted to."""
_GOOD_ENOUGH = 0.9
"""The smallest change with this share of the best gain is the one recommended."""
_WORTH_THE_RISK = 0.01
"""The share of delivered bytes that a shorter timer must gain, since its effect is an extrapolation."""
_BETTER_EVIDENCE = (
    "Check that both ends are up, turn on TCP timestamps and selective ACKs at both (on Linux, "
    "net.ipv4.tcp_timestamps, tcp_sack and tcp_dsack), and capture again with a snap length of 128 or more."
)


def advise(audit: TcpAudit) -> TcpAudit:
    """Return the audit with its advice, and with a recommendation if the capture supports one."""
    evidence = audit.evidence
    if obstacle := _obstacle(evidence):
        return replace(audit, advice=(_summary(audit), obstacle))
    current = audit.current_min_timeout or float(evidence.minimum.seconds[0])
    gains = _worthwhile_gains(evidence, current)
    longest = WINDOWS_LONGEST if audit.stack == "windows" else np.inf
    minimum = _smallest_good_change({key: gain for key, gain in gains.items() if key <= longest}, current)
    keeps = minimum == current
    recommended = audit.current_min_timeout if keeps else minimum
    effect = replace(predict(audit, min_timeout=None if keeps else minimum), min_timeout=recommended)

    advice = list(_why_keep(audit, current) if keeps else _why_change(audit, current, minimum, effect))
    if minimum != _smallest_good_change(gains, current):
        refusal = (
            f"A longer one than {show_duration(minimum)} would help, but Windows refuses any over 300 ms."
        )
        advice = [f"Keep the minimum timeout as it is. {refusal}"] if keeps else [*advice, refusal]
    return replace(
        audit, advice=(_summary(audit), *advice), recommended_min_timeout=recommended, recommendation=effect
    )


def _summary(audit: TcpAudit) -> str:
    syns = audit.syn_timeouts.count if audit.syn_timeouts else 0
    if syns and not any(audit.timeouts):
        return f"The trace shows {plural(syns, 'timeout')} of a SYN, and none of data."
    return " ".join(summary(audit))


def _obstacle(evidence: TcpEvidence) -> str | None:
    """Return why no minimum can be recommended, or None if one can."""
    if not evidence.has_payload:
        return "No connection carried data, so there is no minimum timeout to choose."
    if evidence.unobserved_share > MOSTLY:
        return (
            "Most of the data comes from senders whose timers this capture cannot see. Capture both "
            "directions on the sending host, or pick its flows with --flow, before changing the minimum."
        )
    kinds = evidence.firings.kind
    if np.count_nonzero(kinds == UNKNOWN) > MOSTLY * len(kinds):
        return f"Most timeouts cannot be told spurious or needed, so change nothing. {_BETTER_EVIDENCE}"
    mismatch = minimum_mismatch(evidence)
    return mismatch and f"{mismatch} Until then no other can be recommended."


def _worthwhile_gains(evidence: TcpEvidence, current: float) -> dict[float, float]:
    """Return the minimums that are worth the change, each with the bytes that it gains."""
    firings = evidence.firings
    stalls = np.count_nonzero(firings.starts_run & ~firings.is_probe & (firings.kind == SPURIOUS))
    losses = np.count_nonzero(firings.starts_loss & (firings.kind == NEEDED))
    # A receiver that sets off today's timer by delaying its ACK would set off a shorter one more.
    acks_are_delayed = np.count_nonzero(firings.cause == Cause.DELAYED_ACK) > NOTICEABLE * losses
    factors: tuple[float, ...] = _LONGER_FACTORS if stalls >= _FEWEST_STALLS else ()
    if losses >= FEW_TIMEOUTS and not acks_are_delayed:
        factors += _SHORTER_FACTORS

    shortest = LINUX_ACK_DELAY if evidence.minimum.additive else WINDOWS_SHORTEST
    digits = 6 if evidence.minimum.additive else 2  # Windows counts in tens of milliseconds.
    gains = {}
    for minimum in (round(factor * current, digits) for factor in factors):
        # A longer minimum is no extrapolation, but clients that wait would pay for it at each future loss.
        risky = minimum < current or evidence.closed_loop.any()
        least_gain = _WORTH_THE_RISK * evidence.delivered.sum() if risky else 0.0
        if minimum >= min(shortest, current) and (gain := _gain(evidence, current, minimum)) > least_gain:
            gains[minimum] = gain
    return gains


def _gain(evidence: TcpEvidence, current: float, minimum: float) -> float:
    """Return the bytes that a minimum gains, counting unknown timeouts as losses, or 0 if it may do harm.

    To a flow that is not bulk, a wait is worth what it could send meanwhile.
    """
    replay = TimerReplay(evidence, np.full(evidence.flow_count, minimum))
    if replay.risks_trap:
        return 0.0
    effect = replay.likely(unknown_are_lost=True)
    waited = evidence.per_flow(evidence.firings.timer * (evidence.firings.kind != SPURIOUS))
    of_others = float((effect.saved - evidence.rate * (effect.wait - waited))[~evidence.bulk].sum())
    if minimum < current and of_others + mean_range(replay, change_bounds(replay).delivered)[0] <= 0:
        return 0.0  # The link may be full already, and then a shorter wait gains nothing.
    return of_others + float(effect.gain[evidence.bulk].sum())


def _smallest_good_change(gains: dict[float, float], current: float) -> float:
    """Return the first minimum that gains nearly the most, or `current` if none gains."""
    good_enough = _GOOD_ENOUGH * max(gains.values(), default=0)
    return next((minimum for minimum, gain in gains.items() if gain >= good_enough), current)


def _why_keep(audit: TcpAudit, current: float) -> Iterator[str]:
    if audit.stack in ("linux", None):
        keep = f"Keep the minimum timeout (rto_min on Linux) at {show_duration(current)}"
    else:
        keep = "Keep the minimum timeout as it is"
    count = informative_timers(audit.evidence.firings)
    spurious = sum(audit.spurious.count)
    if not count:
        yield f"{keep}: it costs nothing here."
    elif count < FEW_TIMEOUTS:
        yield f"{keep}: so few timeouts are no ground for a change. Capture for longer if you expect more."
    elif sum(audit.unknown.count) > NOTICEABLE * count:
        yield f"{keep} for now: if the unknown timeouts were losses, a longer one would not gain."
        yield _BETTER_EVIDENCE
    elif spurious > MOSTLY * count:
        yield (
            f"{keep}: the data was only late, so no timer brings it sooner. A longer one saves too little "
            "to be worth the longer wait after each future loss."
        )
    else:
        yield f"{keep}: a longer one would not gain, and a shorter one may gain too little to risk."
    if sum(audit.needed.count) >= max(FEW_TIMEOUTS, spurious):
        yield (
            "Work on the loss itself: look for a shallow buffer or a policer on the path, and check that "
            "selective ACKs are on at both ends, so that fewer losses wait for the timer."
        )


def _why_change(audit: TcpAudit, current: float, minimum: float, effect: TimerPrediction) -> Iterator[str]:
    before, after = effect.observed, effect.predicted
    changes = []
    if after.timeouts != before.timeouts:
        changes.append(f"timeouts from {before.timeouts:,} to about {after.timeouts:,}")
    if gain := after.delivered_bytes - before.delivered_bytes:
        share = show_percent(gain / max(before.delivered_bytes, 1), sign=True)
        changes.append(f"delivered bytes by {show_bytes(gain, sign=True)} ({share})")
    if more_wait := after.wait - before.wait:
        changes.append(f"waiting after real losses by {show_duration(more_wait, sign=True)}")
    since = f" from {show_duration(current)}" if audit.stack in ("linux", None) else ""
    yield (
        f"{'Raise' if minimum > current else 'Lower'} the minimum timeout{since} to "
        f"{show_duration(minimum)}. In this trace that should change {'; '.join(changes) or 'little'}."
    )
    if minimum > current:
        yield (
            "The price is that any loss which needs the timer waits up to "
            f"{show_duration(minimum - current)} longer, so set it only on the routes that stall."
        )
    else:
        yield "It helps because the loss of a burst's last packet, or of its ACK, waits for this timer."
    yield from how_to_set(audit, minimum)
