"""What to do about an audit, in sentences."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.common.audit import MOSTLY, NEEDED, SPURIOUS, summary
from analyzer.results.audit import TimerPrediction
from analyzer.support.units import plural, show_bytes, show_duration, show_percent
from analyzer.tcp.evidence import TcpAudit
from analyzer.tcp.minimum import WINDOWS_MIN_TIMEOUTS
from analyzer.tcp.prediction import predict
from analyzer.tcp.ranges import bounds, mean_range
from analyzer.tcp.rerun import Rerun
from analyzer.tcp.settings import how_to_set
from analyzer.tcp.trap import ACK_DELAYS
from analyzer.tcp.verdict import FEW_TIMEOUTS, NOTICEABLE, minimum_mismatch, telling
from analyzer.trace.causes import Cause

_LONGER, _SHORTER = (1.5, 2, 3, 4, 5, 6, 8, 10), (0.5, 0.25)
"""The minimum timeouts that are tried, as multiples of the current one."""
_FEWEST_STALLS = 3
_GOOD_ENOUGH = 0.9
"""The smallest change with this share of the best gain is the one recommended."""
_WORTH_THE_RISK = 0.01
"""The share of delivered bytes that a shorter timer must gain, since its effect is an extrapolation."""
_BETTER_EVIDENCE = (
    "Check that both ends are up, turn on TCP timestamps and selective ACKs at both (on Linux, "
    "net.ipv4.tcp_timestamps, tcp_sack and tcp_dsack), and capture again with a snap length of 128 or more."
)


def advise(audit: TcpAudit) -> TcpAudit:
    if obstacle := _obstacle(audit):
        return replace(audit, advice=(_summary(audit), obstacle))
    current = audit.current_min_timeout or float(audit.evidence.minimum.seconds[0])
    minimum = wanted = _best_minimum(audit, current)
    if audit.stack == "windows" and wanted > WINDOWS_MIN_TIMEOUTS[1]:
        minimum = _best_minimum(audit, current, WINDOWS_MIN_TIMEOUTS[1])
    recommended = audit.current_min_timeout if minimum == current else minimum
    effect = replace(
        predict(audit, min_timeout=None if minimum == current else minimum), min_timeout=recommended
    )
    advice = list(_keep(audit, current) if minimum == current else _change(audit, current, minimum, effect))
    if minimum != wanted:
        refused = (
            f"A longer one than {show_duration(minimum)} would help, but Windows refuses any over 300 ms."
        )
        advice = (
            [*advice, refused] if minimum != current else [f"Keep the minimum timeout as it is. {refused}"]
        )
    return replace(
        audit, advice=(_summary(audit), *advice), recommended_min_timeout=recommended, recommendation=effect
    )


def _summary(audit: TcpAudit) -> str:
    syns = audit.syn_timeouts.count if audit.syn_timeouts else 0
    if syns and not any(audit.timeouts):
        return f"The trace shows {plural(syns, 'timeout')} of a SYN, and none of data."
    return " ".join(summary(audit))


def _obstacle(audit: TcpAudit) -> str | None:
    """Why no minimum can be recommended."""
    if not audit.evidence.sends:
        return "No connection carried data, so there is no minimum timeout to choose."
    if audit.evidence.hidden_share > MOSTLY:
        return (
            "Most of the data comes from senders whose timers this capture cannot see. Capture both "
            "directions on the sending host, or pick its flows with --flow, before changing the minimum."
        )
    kinds = audit.evidence.firings.kind
    if np.count_nonzero(~np.isin(kinds, (SPURIOUS, NEEDED))) > MOSTLY * len(kinds):
        return f"Most timeouts cannot be told spurious or needed, so change nothing. {_BETTER_EVIDENCE}"
    mismatch = minimum_mismatch(audit)
    return mismatch and f"{mismatch} Until then no other can be recommended."


def _best_minimum(audit: TcpAudit, current: float, most: float = np.inf) -> float:
    evidence, fired = audit.evidence, audit.evidence.firings
    waited = evidence.per_flow(fired.timer * (fired.kind != SPURIOUS))
    rate = np.nan_to_num(ratio(evidence.delivered, evidence.busy))

    def worth(minimum: float) -> float:
        """In bytes. To a flow that is not bulk, a wait is worth what it could send meanwhile."""
        rerun = Rerun(evidence, np.full(len(rate), minimum))
        if rerun.trap_risk[1].any():
            return 0.0
        effect = rerun.likely(unknown_are_lost=True)
        finite = float((effect.saved - rate * (effect.wait - waited))[~evidence.bulk].sum())
        if minimum < current and finite + mean_range(rerun, bounds(rerun).bytes)[0] <= 0:
            return 0.0  # The link may be full already, and then a shorter wait gains nothing.
        return finite + float(effect.gain[evidence.bulk].sum())

    stalls = np.count_nonzero(fired.first & ~fired.probe & (fired.kind == SPURIOUS))
    losses = np.count_nonzero(fired.first & (fired.kind == NEEDED) & (fired.lead < 0))
    # A receiver that sets off today's timer by delaying its ACK would set off a shorter one more.
    delays = np.count_nonzero(fired.why == Cause.DELAYED_ACK) > NOTICEABLE * losses
    worthwhile = _WORTH_THE_RISK * evidence.delivered.sum()
    shortest = ACK_DELAYS[0] if evidence.minimum.additive else WINDOWS_MIN_TIMEOUTS[0]
    gains = {}
    for factors, enough, least in (
        # Clients that wait for answers would pay for a longer one at each future loss.
        (_LONGER, stalls >= _FEWEST_STALLS, worthwhile * evidence.dialogue.loops(len(rate)).any()),
        (_SHORTER, losses >= FEW_TIMEOUTS and not delays, worthwhile),
    ):
        for factor in factors if enough else ():
            minimum = round(
                factor * current, 6 if evidence.minimum.additive else 2
            )  # Windows counts in tens of ms.
            if min(shortest, current) <= minimum <= most and (gain := worth(minimum)) > least:
                gains[minimum] = gain
    return next(
        (minimum for minimum, gain in gains.items() if gain >= _GOOD_ENOUGH * max(gains.values())), current
    )


def _keep(audit: TcpAudit, current: float) -> Iterator[str]:
    linux = audit.stack in ("linux", None)
    keep = "Keep the minimum timeout " + (
        f"(rto_min on Linux) at {show_duration(current)}" if linux else "as it is"
    )
    if not (count := telling(audit)):
        yield f"{keep}: it costs nothing here."
    elif count < FEW_TIMEOUTS:
        yield f"{keep}: so few timeouts are no ground for a change. Capture for longer if you expect more."
    elif sum(audit.unknown.count) > NOTICEABLE * count:
        yield f"{keep} for now: if the unknown timeouts were losses, a longer one would not gain."
        yield _BETTER_EVIDENCE
    elif sum(audit.spurious.count) > MOSTLY * count:
        yield (
            f"{keep}: the data was only late, so no timer brings it sooner. A longer one saves too little "
            "to be worth the longer wait after each future loss."
        )
    else:
        yield f"{keep}: a longer one would not gain, and a shorter one may gain too little to risk."
    if sum(audit.needed.count) >= max(FEW_TIMEOUTS, sum(audit.spurious.count)):
        yield (
            "Work on the loss itself: look for a shallow buffer or a policer on the path, and check that "
            "selective ACKs are on at both ends, so that fewer losses wait for the timer."
        )


def _change(audit: TcpAudit, current: float, minimum: float, effect: TimerPrediction) -> Iterator[str]:
    before, after = effect.observed, effect.predicted
    gain, more_wait = after.delivered_bytes - before.delivered_bytes, after.wait - before.wait
    effects = [f"timeouts from {before.timeouts:,} to about {after.timeouts:,}"] * (
        after.timeouts != before.timeouts
    )
    if gain:
        share = show_percent(gain / max(before.delivered_bytes, 1), sign=True)
        effects.append(f"delivered bytes by {show_bytes(gain, sign=True)} ({share})")
    if more_wait:
        effects.append(f"waiting after real losses by {show_duration(more_wait, sign=True)}")
    since = f" from {show_duration(current)}" if audit.stack in ("linux", None) else ""
    yield (
        f"{'Raise' if minimum > current else 'Lower'} the minimum timeout{since} to "
        f"{show_duration(minimum)}. In this trace that should change {'; '.join(effects) or 'little'}."
    )
    if minimum > current:
        yield (
            "The price is that any loss which needs the timer waits up to "
            f"{show_duration(minimum - current)} longer, so set it only on the routes that stall."
        )
    else:
        yield "It helps because the loss of a burst's last packet, or of its ACK, waits for this timer."
    yield from how_to_set(audit, minimum)
