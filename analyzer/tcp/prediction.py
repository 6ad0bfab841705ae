"""What other minimum timeouts would have done, as results."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from analyzer.common.audit import MOSTLY, NEEDED, floats, observed, timer_outcome
from analyzer.common.verdict import judge
from analyzer.results.audit import TimerPrediction
from analyzer.results.exchanges import Exchanges
from analyzer.results.tcp import TcpOutcome
from analyzer.support.plain import numbers
from analyzer.support.units import plural, show_duration
from analyzer.tcp import ranges
from analyzer.tcp.evidence import TcpAudit
from analyzer.tcp.exchanges import latency_summary
from analyzer.tcp.minimum import WINDOWS_LONGEST, WINDOWS_SHORTEST
from analyzer.tcp.replay import TimerReplay
from analyzer.tcp.trap import LINUX_ACK_DELAY, LONGEST_ACK_DELAY
from analyzer.tcp.verdict import findings


def predict(
    audit: TcpAudit, *, min_timeout: float | None = None, scale: float = 1.0, named: np.ndarray | None = None
) -> TimerPrediction:
    """Return the outcome with other minimums.

    A node gets its minimum in `named`. Where that is NaN, it gets `min_timeout`, or today's, times `scale`.
    The result's `timer` is each node's new minimum, its level is the capture's verdict, and its caveats are
    about the change.
    """
    if not 0 < scale < np.inf:
        raise ValueError(f"the scale must be a positive number, not {scale}")
    if not 0 <= (min_timeout or 0) < np.inf:
        raise ValueError("a minimum timeout must be a duration of zero or more")
    evidence = audit.evidence
    unscaled = floats(audit.min_timeout) if min_timeout is None else np.full(len(audit.nodes), min_timeout)
    wanted = scale * unscaled if named is None else np.where(np.isnan(named), scale * unscaled, named)
    per_flow = wanted[evidence.node]  # NaN where today's minimum is unknown, so that its guess is scaled.
    replay = TimerReplay(evidence, np.where(np.isnan(per_flow), scale * evidence.minimum.seconds, per_flow))
    before = _observed(audit)
    after = _predicted(audit, replay)
    one_for_all = replay.change.moved.any() and (wanted == wanted[0]).all()
    return TimerPrediction(
        min_timeout=float(wanted[0]) if one_for_all else min_timeout,
        scale=scale,
        timer=numbers(wanted),
        observed=before,
        predicted=after,
        level=judge(findings(audit)).level,
        caveats=tuple(_caveats(audit, replay, before, after)),
    )


def _observed(audit: TcpAudit) -> TcpOutcome:
    firings = audit.evidence.firings
    exchanges = audit.evidence.exchanges
    wait = float(firings.timer @ firings.loss_chance)
    return TcpOutcome(
        **vars(replace(observed(audit), exchanges=audit.exchanges, wait=wait)),
        rounds=latency_summary(exchanges.round_lengths(exchanges.length)) if exchanges.has_rounds else None,
        timer_wait=wait,
        peer_wait=audit.evidence.peer_wait,
    )


def _predicted(audit: TcpAudit, replay: TimerReplay) -> TcpOutcome:
    evidence = audit.evidence
    exchanges = evidence.exchanges
    best = replay.best
    bounds = ranges.change_bounds(replay)
    delivered = floats(audit.delivered_bytes)
    total = float(np.nansum(delivered))
    outcome = timer_outcome(
        audit,
        timeouts=np.bincount(evidence.node, best.timeouts, len(delivered)),
        delivered=delivered + np.bincount(evidence.node, best.gain, len(delivered)),
        wait=best.wait.sum(),
        bounds=total + np.array(ranges.rerun_range(replay, bounds.delivered)),
    )

    def latency(before: np.ndarray, after: np.ndarray, changes: ranges.Span) -> Exchanges | None:
        """Return the summary of the lengths `after`, with the range of their mean."""
        summary = (
            latency_summary(after, float(best.rate_factor[exchanges.flow].mean())) if len(after) else None
        )
        if summary is None:
            return None
        low, high = (float(before.mean()) + change for change in changes)
        return replace(summary, mean_low=min(low, summary.mean), mean_high=max(high, summary.mean))

    outcome = replace(
        outcome, exchanges=latency(exchanges.length, best.exchange_lengths, bounds.mean_exchange)
    )
    old_rounds = exchanges.round_lengths(exchanges.length)
    new_rounds = exchanges.round_lengths(best.exchange_lengths)
    per_second = 1 / audit.duration if audit.duration > 0 else 0.0
    low, high = (float(total + change) * per_second for change in ranges.mean_range(replay, bounds.delivered))
    return TcpOutcome(
        **vars(outcome),
        rounds=latency(old_rounds, new_rounds, bounds.mean_round) if exchanges.has_rounds else None,
        mean_goodput_range=(max(low, outcome.low), min(high, outcome.high)),
        timeouts_range=ranges.timeouts_range(replay),
        timer_wait=outcome.wait,
        timer_wait_range=replay.wait_bounds(),
        peer_wait=evidence.peer_wait,
    )


def _caveats(audit: TcpAudit, replay: TimerReplay, before: TcpOutcome, after: TcpOutcome) -> Iterator[str]:
    evidence = audit.evidence
    change = replay.change.take(replay.change.moved)
    if not len(change.new):
        return
    if audit.stack == "windows" and (
        change.new.min() < WINDOWS_SHORTEST or change.new.max() > WINDOWS_LONGEST
    ):
        yield "The senders look like Windows, which refuses a minimum under 20 ms or over 300 ms."
    if replay.risks_trap:
        yield _trap_warning(evidence.trap.delayed_acks)
    if change.shorter.any():
        yield (
            "A shorter timer is an extrapolation: it also fires in pauses that the old one outlasted, and a "
            "resend that comes sooner may meet the same full queue. Try it on one host first."
        )
    if change.additive and (change.new[change.shorter] < LINUX_ACK_DELAY).any():
        yield (
            "Receivers hold back an ACK for 40 ms or more, so a minimum below that resends lone packets in "
            "vain. Lowering it at both ends avoids that on recent Linux."
        )
    if evidence.linear_backoff:
        yield "These timers do not double at first, as with net.ipv4.tcp_thin_linear_timeouts. That is kept."
    if evidence.closed_loop.any() and before.exchanges != after.exchanges:
        if evidence.closed_loop_share >= MOSTLY:
            yield (
                "Each client is taken to ask again sooner when its answer comes sooner, and later when it "
                "comes later. With a set amount to ask, the bytes stay the same and only the time changes."
            )
        else:
            yield "The clients seem to ask by the clock, so delivered bytes change less than the time does."
    lossy_flows = np.unique(evidence.firings.flow[evidence.firings.kind == NEEDED])
    if count := int(np.count_nonzero(evidence.fixed_demand[lossy_flows])):
        yield (
            f"{plural(count, 'flow')} that waited for a timer sent little, or at a set pace, or for only "
            "part of the trace. They are taken to have a set amount to send, so another timer changes when "
            "it arrives and not how much. Waiting after real losses changes by "
            f"{show_duration(after.wait - before.wait, sign=True)} in all."
        )


def _trap_warning(delayed_acks: np.ndarray) -> str:
    if len(delayed_acks):
        delay = f"lone packets waited up to {show_duration(delayed_acks[-1])} for a delayed ACK"
    else:
        delay = f"a receiver may delay an ACK by {show_duration(LONGEST_ACK_DELAY)}"
    return (
        f"Goodput may collapse. These senders' minimum is a floor under the whole timer, and {delay}. A "
        "timer that fires sooner leaves a window of one packet, whose ACK is delayed in turn. The range runs "
        "from flows that get free at once to flows that never do."
    )
