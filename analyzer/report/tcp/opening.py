"""The sentences with which TCP's reports open."""

from typing import cast

from analyzer.report.common import phrases
from analyzer.results.analysis import Analysis
from analyzer.results.audit import TimerAudit
from analyzer.results.base import Interval, Verdict
from analyzer.results.prediction import Outcome, Tuning, WhatIf
from analyzer.results.tcp import TcpOutcome
from analyzer.support.units import plural, show_duration, show_percent, show_rate

_NOTABLE_SHARE = 0.75
"""A range that reaches below this share of today's goodput is worth a word, even around no change."""
STEP = 0.1
"""Derivatives are shown as the effect of a minimum that is longer by this share."""


def of_tcp(outcome: Outcome) -> TcpOutcome:
    """Return the outcome as the type that the TCP model always gives."""
    return cast(TcpOutcome, outcome)


def overall_slope(analysis: Analysis) -> Interval | None:
    """Return the derivative by all minimums that a report gives: the slope or, without replay, IPA's."""
    derivatives = analysis.slope or (analysis.ipa and analysis.ipa.long_run)
    return derivatives.together if derivatives else None


def analysis_answer(analysis: Analysis, audit: TimerAudit) -> str:
    """Return the paragraph that says what happened, and what to do."""
    syn = audit.syn_timeouts
    if syn and not any(analysis.counts.transmissions or ()):
        timers = [show_duration(timer) for timer in syn.timers]
        if syn.count > len(timers):
            timers.append("more")
        return (
            f"No connection carried data. The capture shows {plural(syn.count, 'SYN timeout')}, after "
            f"{phrases.listing(timers)}."
        )
    return _joined(
        _what_happened(analysis, audit), _slope(analysis), _recommendation(audit, analysis.verdict)
    )


def prediction_answer(result: WhatIf | Tuning) -> str:
    """Return the paragraph that says what happened, what is changed, and what that would do."""
    before = of_tcp(result.observed)
    tuning = isinstance(result, Tuning)
    happened = (
        f"TCP delivered {show_rate(before.goodput)}, with {plural(before.timeouts, 'timeout')} of data."
    )
    if result.predicted is None:
        wanted = "recommendation" if tuning else "prediction"
        return f"{happened} The capture cannot support a {wanted}, for the reasons under the verdict below."
    moved = [new for old, new in zip(result.current_timeout, result.timeout, strict=True) if new != old]
    if result.min_timeout not in (None, result.current_min_timeout):
        step = f"set the minimum timeout to {show_duration(result.min_timeout)}"
    elif tuning or not moved:
        kept = "Keep the minimum timeout as it is; the advice says why." if tuning else "No timer is changed."
        return _joined(happened, _latency(before), kept, _trust(result.verdict))
    else:
        target = f"to {show_duration(moved[0])}" if len(set(moved)) == 1 else "as the table of senders shows"
        step = f"change the minimum timeout of {plural(len(moved), 'sender')} {target}"
    change = f"{phrases.capitalised(step)}." if tuning else f"Suppose that you {step}."
    return _joined(happened, change, _effect(before, of_tcp(result.predicted)), _trust(result.verdict))


def _joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))


def _with_range(value: str, low: str, high: str) -> str:
    return value if low == high else f"{value} (plausible range {low} to {high})"


def _what_happened(analysis: Analysis, audit: TimerAudit) -> str:
    # Without ACKs, goodput falls back on what was sent.
    verb = "delivered" if any(size is not None for size in audit.delivered_bytes) else "sent"
    goodput = f"TCP {verb} {show_rate(analysis.goodput.total)}"
    text = f"{goodput}, with {_timeouts(audit)}."
    if (syn := audit.syn_timeouts) and syn.count:
        syns = f"{plural(syn.count, 'SYN')} timed out, after {show_duration(syn.wait)} of waiting in all"
        text = f"{text} Also, {syns}." if any(audit.timeouts) else f"{goodput}. {syns}; no data did."
    if (probes := audit.lone_probes) and probes.needed:
        text += (
            f" {plural(probes.needed, 'loss probe')} of a lone packet waited {show_duration(probes.wait)}."
        )
    return text


def _timeouts(audit: TimerAudit) -> str:
    total = sum(audit.timeouts)
    kinds = {"spurious": audit.spurious, "needed": audit.needed, "of unknown kind": audit.unknown}
    counts = {name: sum(cost.count) for name, cost in kinds.items() if any(cost.count)}
    if not total:
        return "no timeout"
    if len(counts) == 1:
        (kind,) = counts
        return f"1 timeout, {kind}" if total == 1 else f"{total:,} timeouts, all {kind}"
    return f"{total:,} timeouts: {phrases.listing([f'{count:,} {name}' for name, count in counts.items()])}"


def _slope(analysis: Analysis) -> str:
    slope = overall_slope(analysis)
    goodput = analysis.goodput.total
    if not (slope and slope.value and goodput > 0):
        return ""
    value, low, high = (
        show_percent(STEP * part / goodput, sign=True) for part in (slope.value, slope.low, slope.high)
    )
    return f"A minimum timeout {STEP:.0%} longer changes goodput by {value} (95% interval {low} to {high})."


def _recommendation(audit: TimerAudit, verdict: Verdict) -> str:
    if audit.recommendation is None:
        return "This capture cannot support a change of timer; the advice below says what would."
    before = of_tcp(audit.recommendation.observed)
    old, new = audit.current_min_timeout, audit.recommended_min_timeout
    may_be_linux = audit.stack in ("linux", None)
    if new is None or old is None or new == old:
        kept = f"at {show_duration(new)}" if may_be_linux else "as it is"
        return _joined(_latency(before), f"Keep the minimum timeout {kept}.", _trust(verdict))
    since = f" from {show_duration(old)}" if may_be_linux else ""
    step = f"{'Raise' if new > old else 'Lower'} the minimum timeout{since} to {show_duration(new)}."
    return _joined(step, _effect(before, of_tcp(audit.recommendation.predicted)), _trust(verdict))


def _latency(outcome: TcpOutcome) -> str:
    if not (latency := outcome.rounds or outcome.exchanges):
        return ""
    return (
        f"{_subject(outcome)} took {show_duration(latency.mean)} on average, and 99% took at most "
        f"{show_duration(latency.p99)}."
    )


def _subject(outcome: TcpOutcome) -> str:
    return "A round of requests" if outcome.rounds else "An exchange"


def _effect(before: TcpOutcome, after: TcpOutcome) -> str:
    text = _joined(_effect_on_latency(before, after), _effect_on_bytes(before, after))
    if not before.peer_wait:
        return text
    return (
        f"{text} These senders' timers cost {show_duration(before.timer_wait)} of waiting. Their peers' "
        f"timers cost about {show_duration(before.peer_wait)} more, which this change leaves alone."
    )


def _effect_on_latency(before: TcpOutcome, after: TcpOutcome) -> str:
    old, new = (outcome.rounds or outcome.exchanges for outcome in (before, after))
    if not (old and new):
        return ""
    today = show_duration(old.mean)
    if show_duration(new.mean) == today:
        return f"{_subject(before)} should still take {today} on average."
    mean = _with_range(*map(show_duration, (new.mean, new.mean_low, new.mean_high)))
    return f"{_subject(before)} should then take {mean} on average, against {today}."


def _effect_on_bytes(before: TcpOutcome, after: TcpOutcome) -> str:
    timeouts = phrases.about(after.timeouts, "timeout")
    may_change = after.goodput != before.goodput or after.low < _NOTABLE_SHARE * before.goodput
    if before.goodput > 0 and may_change:

        def change(goodput: float) -> str:
            return show_percent(goodput / before.goodput - 1, sign=True)

        rerun_low, rerun_high = change(after.low), change(after.high)
        mean_low, mean_high = map(change, after.mean_goodput_range or (after.low, after.high))
        expected = _with_range(change(after.goodput), mean_low, mean_high)
        text = f"Delivered bytes should change by {expected}, with {timeouts}."
        if (mean_low, mean_high) != (rerun_low, rerun_high):
            text += f" By chance, one rerun may show {rerun_low} to {rerun_high}."
        return text
    waits = (after.timer_wait, *(after.timer_wait_range or (after.timer_wait, after.timer_wait)))
    more_wait = _with_range(*(show_duration(wait - before.timer_wait, sign=True) for wait in waits))
    waiting = f", and waiting after losses should change by {more_wait}" if more_wait != "0 s" else ""
    return f"The same bytes should be delivered, with {timeouts}{waiting}."


def _trust(verdict: Verdict) -> str:
    if verdict.level == "trusted":
        return "The capture passed every test: the verdict is trusted."
    return phrases.confidence(verdict)
