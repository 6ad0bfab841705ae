"""What other timers would have done."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from analyzer.common.audit import NEEDED, UNKNOWN, floats, observed, timer_outcome
from analyzer.common.verdict import judge
from analyzer.results.audit import TcpOutcome, TimerPrediction
from analyzer.results.exchanges import Exchanges
from analyzer.support.plain import numbers
from analyzer.support.units import plural, show_duration
from analyzer.tcp.evidence import ACK_DELAYS, WINDOWS_MIN_TIMEOUTS, TcpAudit
from analyzer.tcp.exchanges import summary
from analyzer.tcp.rerun import Rerun
from analyzer.tcp.timers import Change
from analyzer.tcp.verdict import findings


def change_to(audit: TcpAudit, min_timeout: float | None, scale: float = 1.0) -> Change:
    current = audit.evidence.minimum
    return Change(current, current if min_timeout is None else min_timeout, scale, audit.evidence.additive)


def predict(audit: TcpAudit, *, min_timeout: float | None = None, scale: float = 1.0) -> TimerPrediction:
    """The outcome with a new minimum timeout, and then every timer multiplied by `scale`.

    Its level is the capture's verdict, whatever the change. Its caveats are about the change.
    """
    if not 0 < scale < math.inf:
        raise ValueError(f"the scale must be a positive number, not {scale}")
    if not 0 <= (min_timeout or 0) < math.inf:
        raise ValueError("a minimum timeout must be a duration of zero or more")
    change, timer = change_to(audit, min_timeout, scale), floats(audit.timer)
    before, after = _observed(audit), _predicted(audit, Rerun(audit.evidence, change))
    return TimerPrediction(
        min_timeout=min_timeout,
        scale=scale,
        timer=numbers(
            change.timer(timer, np.nan_to_num(floats(audit.round_trip_mean)), np.zeros(len(timer)))
        ),
        observed=before,
        predicted=after,
        level=judge(findings(audit)).level,
        caveats=tuple(_notes(audit, change, before, after)),
    )


def _observed(audit: TcpAudit) -> TcpOutcome:
    evidence, fired, dialogue = audit.evidence, audit.evidence.firings, audit.evidence.dialogue
    wait = float(fired.timer @ ((fired.kind == NEEDED) + (fired.kind == UNKNOWN) / 2))
    return TcpOutcome(
        **vars(replace(observed(audit), exchanges=audit.exchanges, wait=wait)),
        rounds=summary(dialogue.round_lengths(dialogue.length)) if dialogue.has_rounds else None,
        timer_wait=wait,
        peer_wait=evidence.peer_wait,
    )


def _predicted(audit: TcpAudit, rerun: Rerun) -> TcpOutcome:
    evidence, dialogue, best, bounds = audit.evidence, audit.evidence.dialogue, rerun.best, rerun.bounds()
    delivered = floats(audit.delivered_bytes)
    outcome = timer_outcome(
        audit,
        np.bincount(evidence.node, best.timeouts, len(delivered)),
        delivered + np.bincount(evidence.node, best.gain, len(delivered)),
        best.wait.sum(),
        np.nansum(delivered) + np.array(bounds.bytes),
    )

    def ranged(before: np.ndarray, after: np.ndarray, changes: tuple[float, float]) -> Exchanges | None:
        if not len(before) or not (found := summary(after, float(best.pace[dialogue.flow].mean()))):
            return None
        low, high = (float(before.mean()) + change for change in changes)
        return replace(found, mean_low=min(low, found.mean), mean_high=max(high, found.mean))

    rounds = (dialogue.round_lengths(each) for each in (dialogue.length, best.lengths))
    return TcpOutcome(
        **vars(replace(outcome, exchanges=ranged(dialogue.length, best.lengths, bounds.exchange))),
        rounds=ranged(next(rounds), next(rounds), bounds.round) if dialogue.has_rounds else None,
        timer_wait=outcome.wait,
        timer_wait_range=rerun.wait_bounds(),
        peer_wait=evidence.peer_wait,
    )


def _notes(audit: TcpAudit, change: Change, before: TcpOutcome, after: TcpOutcome) -> Iterator[str]:
    evidence, minimum = audit.evidence, change.min_timeout
    if minimum == change.current_min_timeout and change.scale == 1:
        return
    if audit.stack == "windows" and not WINDOWS_MIN_TIMEOUTS[0] <= minimum <= WINDOWS_MIN_TIMEOUTS[1]:
        yield "The senders look like Windows, which refuses a minimum under 20 ms or over 300 ms."
    if minimum < change.current_min_timeout or change.scale < 1:
        yield (
            "A shorter timer is an extrapolation: it also fires in pauses that the old one outlasted, and a "
            "resend that comes sooner may meet the same full queue. Try it on one host first."
        )
    if change.scale * minimum < min(ACK_DELAYS[0], change.current_min_timeout):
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
