"""What other timers would have done."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from analyzer.common.audit import NEEDED, floats, observed, timer_outcome
from analyzer.common.verdict import judge
from analyzer.results.audit import TimerPrediction
from analyzer.results.exchanges import Exchanges
from analyzer.results.tcp import TcpOutcome
from analyzer.support.plain import numbers
from analyzer.support.units import plural, show_duration
from analyzer.tcp import ranges
from analyzer.tcp.evidence import TcpAudit
from analyzer.tcp.exchanges import summary
from analyzer.tcp.ipa import Response
from analyzer.tcp.minimum import WINDOWS_MIN_TIMEOUTS
from analyzer.tcp.rerun import Rerun
from analyzer.tcp.trap import ACK_DELAYS
from analyzer.tcp.verdict import findings


def predict(
    audit: TcpAudit, *, min_timeout: float | None = None, scale: float = 1.0, named: np.ndarray | None = None
) -> TimerPrediction:
    """The outcome if the nodes had the minimums in `named`, and those with NaN there had `min_timeout`, or
    today's, times `scale`.

    Its `timer` is each node's new minimum, its level the capture's verdict, and its caveats are about the
    change.
    """
    if not 0 < scale < np.inf:
        raise ValueError(f"the scale must be a positive number, not {scale}")
    if not 0 <= (min_timeout or 0) < np.inf:
        raise ValueError("a minimum timeout must be a duration of zero or more")
    evidence, nodes = audit.evidence, len(audit.nodes)
    wanted = scale * (floats(audit.min_timeout) if min_timeout is None else np.full(nodes, min_timeout))
    if named is not None:
        wanted = np.where(np.isnan(named), wanted, named)
    guessed = scale * evidence.minimum.seconds
    rerun = Rerun(evidence, np.where(np.isnan(wanted[evidence.node]), guessed, wanted[evidence.node]))
    before, after = _observed(audit), _predicted(audit, rerun)
    common = rerun.change.moved.any() and (wanted == wanted[0]).all()
    return TimerPrediction(
        min_timeout=float(wanted[0]) if common else min_timeout,
        scale=scale,
        timer=numbers(wanted),
        observed=before,
        predicted=after,
        level=judge(findings(audit)).level,
        caveats=tuple(_notes(audit, rerun, before, after)),
    )


def _observed(audit: TcpAudit) -> TcpOutcome:
    evidence, fired, dialogue = audit.evidence, audit.evidence.firings, audit.evidence.dialogue
    wait = float(fired.timer @ fired.lost)
    return TcpOutcome(
        **vars(replace(observed(audit), exchanges=audit.exchanges, wait=wait)),
        rounds=summary(dialogue.round_lengths(dialogue.length)) if dialogue.has_rounds else None,
        timer_wait=wait,
        peer_wait=evidence.peer_wait,
    )


def _predicted(audit: TcpAudit, rerun: Rerun) -> TcpOutcome:
    evidence, dialogue, best, bounds = (
        audit.evidence,
        audit.evidence.dialogue,
        rerun.best,
        ranges.bounds(rerun),
    )
    fired = evidence.firings
    costs = Response(evidence).costs(evidence.competition.slack.best).total
    run_costs = np.bincount(fired.run, costs * fired.timer * evidence.idle, len(costs))
    delivered = floats(audit.delivered_bytes)
    outcome = timer_outcome(
        audit,
        np.bincount(evidence.node, best.timeouts, len(delivered)),
        delivered + np.bincount(evidence.node, best.gain, len(delivered)),
        best.wait.sum(),
        np.nansum(delivered) + np.array(ranges.delivered_range(rerun, bounds.bytes, run_costs)),
    )

    def ranged(before: np.ndarray, after: np.ndarray, changes: tuple[float, float]) -> Exchanges | None:
        if not len(before) or not (found := summary(after, float(best.pace[dialogue.flow].mean()))):
            return None
        low, high = (float(before.mean()) + change for change in changes)
        return replace(found, mean_low=min(low, found.mean), mean_high=max(high, found.mean))

    low, high = (np.nansum(delivered) + np.array(ranges.mean_range(rerun, bounds.bytes))).tolist()
    per_second = 1 / audit.duration if audit.duration > 0 else 0.0
    rounds = (dialogue.round_lengths(each) for each in (dialogue.length, best.lengths))
    return TcpOutcome(
        **vars(replace(outcome, exchanges=ranged(dialogue.length, best.lengths, bounds.exchange))),
        rounds=ranged(next(rounds), next(rounds), bounds.round) if dialogue.has_rounds else None,
        mean_goodput_range=(max(low * per_second, outcome.low), min(high * per_second, outcome.high)),
        timeouts_range=ranges.timeouts_range(rerun),
        timer_wait=outcome.wait,
        timer_wait_range=rerun.wait_bounds(),
        peer_wait=evidence.peer_wait,
    )


def _notes(audit: TcpAudit, rerun: Rerun, before: TcpOutcome, after: TcpOutcome) -> Iterator[str]:
    evidence, change = audit.evidence, rerun.change.take(rerun.change.moved)
    new = change.min_timeout
    if not len(new):
        return
    shorter = new < change.current_min_timeout
    if audit.stack == "windows" and (
        new.min() < WINDOWS_MIN_TIMEOUTS[0] or new.max() > WINDOWS_MIN_TIMEOUTS[1]
    ):
        yield "The senders look like Windows, which refuses a minimum under 20 ms or over 300 ms."
    if rerun.trap_risk[1].any():
        yield _trap_warning(evidence.trap.waits)
    if shorter.any():
        yield (
            "A shorter timer is an extrapolation: it also fires in pauses that the old one outlasted, and a "
            "resend that comes sooner may meet the same full queue. Try it on one host first."
        )
    if change.additive and (new[shorter] < ACK_DELAYS[0]).any():
        yield (
            "Receivers hold back an ACK for 40 ms or more, so a minimum below that resends lone packets in "
            "vain. Lowering it at both ends avoids that on recent Linux."
        )
    if evidence.linear:
        yield "These timers do not double at first, as with net.ipv4.tcp_thin_linear_timeouts. That is kept."
    paced = evidence.dialogue.loops(len(evidence.bulk))
    if paced.any() and before.exchanges != after.exchanges:
        yield (
            "Each client is taken to ask again sooner when its answer comes sooner, and later when it comes "
            "later. With a set amount to ask, the bytes stay the same and only the time changes."
            if evidence.closure >= 0.5
            else "The clients seem to ask by the clock, so delivered bytes change less than the time does."
        )
    waiting = np.unique(evidence.firings.flow[evidence.firings.kind == NEEDED])
    if finite := int(np.count_nonzero(~(evidence.bulk | paced)[waiting])):
        yield (
            f"{plural(finite, 'flow')} that waited for a timer sent little, or for only part of the trace. "
            "They are taken to have a set amount to send, so another timer changes when they finish and not "
            "what they deliver. Waiting after real losses changes by "
            f"{show_duration(after.wait - before.wait, sign=True)} in all."
        )


def _trap_warning(waits: np.ndarray) -> str:
    shown = (
        f"lone packets waited up to {show_duration(waits[-1])} for a delayed ACK"
        if len(waits)
        else f"a receiver may delay an ACK by {show_duration(ACK_DELAYS[1])}"
    )
    return (
        f"Goodput may collapse. These senders' minimum is a floor under the whole timer, and {shown}. A "
        "timer that fires sooner leaves a window of one packet, whose ACK is delayed in turn. The range runs "
        "from flows that get free at once to flows that never do."
    )
