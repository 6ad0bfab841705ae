"""What to do about an audit, in sentences."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.common.audit import MOSTLY, NEEDED, SPURIOUS, summary
from analyzer.results.audit import TimerAudit, TimerPrediction
from analyzer.support.units import show_bytes, show_duration, show_percent
from analyzer.tcp.evidence import TcpAudit, TcpEvidence
from analyzer.tcp.prediction import FEW_TIMEOUTS, NOTICEABLE, minimum_mismatch, predict
from analyzer.tcp.rerun import Change, Rerun

_LONGER, _SHORTER = (1.5, 2, 3, 4, 5, 6, 8, 10), (0.5, 0.25)
"""The minimum timeouts that are tried, as multiples of the current one."""
_FEWEST_STALLS = 3
_GOOD_ENOUGH = 0.9
"""The smallest change with this share of the best gain is the one recommended."""
_WORTH_THE_RISK = 0.01
"""The share of delivered bytes that a shorter timer must gain, since its effect is an extrapolation."""
_BETTER_EVIDENCE = (
    "Check that both ends are up, set net.ipv4.tcp_timestamps, tcp_sack and tcp_dsack to 1 on both, and "
    "capture again with a snap length of 128 or more."
)


def advise(audit: TcpAudit, current: float) -> TcpAudit:
    evidence, audit = audit.evidence, replace(audit, current_min_timeout=current)
    if obstacle := _obstacle(audit, evidence, current):
        return replace(audit, advice=(*summary(audit), obstacle))
    minimum = _best_minimum(evidence, current)
    effect = predict(audit, min_timeout=minimum, current_min_timeout=current)
    advice = _keep(audit, current) if minimum == current else _change(audit, current, minimum, effect)
    return replace(
        audit, advice=(*summary(audit), *advice), recommended_min_timeout=minimum, recommendation=effect
    )


def _obstacle(audit: TimerAudit, evidence: TcpEvidence, current: float) -> str | None:
    """Why no minimum can be recommended."""
    if evidence.hidden_share > MOSTLY:
        return (
            "Most of the data comes from senders whose timers this capture cannot see. Capture both "
            "directions on the sending host, or pick its flows with --flow, before changing rto_min."
        )
    if sum(audit.unknown.count) > MOSTLY * sum(audit.timeouts):
        return (
            f"Most timeouts cannot be told spurious or needed, so leave rto_min as it is. {_BETTER_EVIDENCE}"
        )
    mismatch = minimum_mismatch(evidence, current)
    return mismatch and f"{mismatch} Until then no rto_min can be recommended."


def _best_minimum(evidence: TcpEvidence, current: float) -> float:
    timeouts = evidence.timeouts
    runs = timeouts.kind[timeouts.run == np.arange(len(timeouts.run))]
    waited = Rerun(evidence, Change(current, current, 1.0)).if_unknown_are_needed.wait
    rate = np.nan_to_num(ratio(evidence.delivered, evidence.busy))

    def worth(minimum: float) -> float:
        """In bytes. To a flow with a set amount to send, a wait is worth what it could send meanwhile."""
        rerun = Rerun(evidence, Change(current, minimum, 1.0))
        effect = rerun.if_unknown_are_needed
        finite = float((effect.saved - rate * (effect.wait - waited))[~evidence.bulk].sum())
        if minimum < current and finite + rerun.bounds()[0] <= 0:
            return 0.0  # The link may be full already, and then a shorter wait gains nothing.
        return finite + float(effect.gain.sum())

    gains = {}
    for factors, enough, least in (
        (_LONGER, np.count_nonzero(runs == SPURIOUS) >= _FEWEST_STALLS, 0.0),
        (
            _SHORTER,
            np.count_nonzero(runs == NEEDED) >= FEW_TIMEOUTS,
            _WORTH_THE_RISK * evidence.delivered.sum(),
        ),
    ):
        for factor in factors if enough else ():
            if (gain := worth(minimum := round(factor * current, 6))) > least:
                gains[minimum] = gain
    return next(
        (minimum for minimum, gain in gains.items() if gain >= _GOOD_ENOUGH * max(gains.values())), current
    )


def _keep(audit: TimerAudit, current: float) -> Iterator[str]:
    keep = f"Keep the minimum timeout (rto_min on Linux) at {show_duration(current)}"
    if not any(audit.timeouts):
        yield f"{keep}: it costs nothing here."
    elif sum(audit.timeouts) < FEW_TIMEOUTS:
        yield f"{keep}: so few timeouts are no ground for a change. Capture for longer if you expect more."
    elif sum(audit.unknown.count) > NOTICEABLE * sum(audit.timeouts):
        yield f"{keep} for now: if the unknown timeouts were losses, a longer one would not gain."
        yield _BETTER_EVIDENCE
    else:
        yield f"{keep}: a longer one would not gain, and a shorter one may gain too little to risk."
    if sum(audit.needed.count) >= max(FEW_TIMEOUTS, sum(audit.spurious.count)):
        yield (
            "Work on the loss itself: look for a shallow buffer or a policer on the path, and check that "
            "net.ipv4.tcp_sack is 1 at both ends, so that fewer losses wait for the timer."
        )


def _change(audit: TimerAudit, current: float, minimum: float, effect: TimerPrediction) -> Iterator[str]:
    before, after = effect.observed, effect.predicted
    gain, more_wait = after.delivered_bytes - before.delivered_bytes, after.wait - before.wait
    effects = [f"timeouts from {before.timeouts:,} to about {after.timeouts:,}"]
    if gain:
        share = show_percent(gain / max(before.delivered_bytes, 1), sign=True)
        effects.append(f"delivered bytes by {show_bytes(gain, sign=True)} ({share})")
    if more_wait:
        effects.append(f"waiting after real losses by {show_duration(more_wait, sign=True)}")
    yield (
        f"{'Raise' if minimum > current else 'Lower'} the minimum timeout from {show_duration(current)} to "
        f"{show_duration(minimum)}. In this trace that should change {', and '.join(effects)}."
    )
    if minimum > current:
        yield (
            "The price is that any loss which needs the timer waits up to "
            f"{show_duration(minimum - current)} longer, so set it only on the routes that stall."
        )
    else:
        yield (
            "A shorter timer is an extrapolation, and delayed ACKs can set it off: try it on one host first."
        )
    yield (
        f"On the sending Linux host, add `rto_min {1000 * minimum:g}ms` to the route with `ip route "
        f"change`, or, from Linux 6.11, set net.ipv4.tcp_rto_min_us={round(1e6 * minimum)} for all routes."
    )
