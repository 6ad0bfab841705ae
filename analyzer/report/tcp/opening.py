"""The sentences with which TCP's reports open."""

from collections.abc import Iterator

from analyzer.report.common import phrases
from analyzer.results.analysis import Analysis
from analyzer.results.audit import TimerAudit
from analyzer.results.base import Interval, Verdict
from analyzer.results.exchanges import Exchanges
from analyzer.results.prediction import Outcome, Tuning, WhatIf
from analyzer.results.tcp import TcpOutcome
from analyzer.support.units import plural, show_duration, show_percent, show_rate

_NOTABLE = 0.75
"""A range that reaches below this share of today's goodput is worth a word, even around no change."""
STEP = 0.1
"""Derivatives are shown as the effect of a minimum that is longer by this share."""


def rounds(outcome: Outcome) -> Exchanges | None:
    return outcome.rounds if isinstance(outcome, TcpOutcome) else None


def waits(outcome: Outcome) -> tuple[float, float]:
    """For the senders' own timers, and for their peers'."""
    return (outcome.timer_wait, outcome.peer_wait) if isinstance(outcome, TcpOutcome) else (0.0, 0.0)


def wait_range(outcome: Outcome) -> tuple[float, float]:
    found = outcome.timer_wait_range if isinstance(outcome, TcpOutcome) else None
    return found or (waits(outcome)[0], waits(outcome)[0])


def timeouts_range(outcome: Outcome) -> tuple[int, int]:
    found = outcome.timeouts_range if isinstance(outcome, TcpOutcome) else None
    return found or (outcome.timeouts, outcome.timeouts)


def together(analysis: Analysis) -> Interval | None:
    """The one derivative by all minimums that a report gives: the slope, or without replay IPA's."""
    found = analysis.slope or (analysis.ipa and analysis.ipa.long_run)
    return found.together if found else None


def span(low: str, high: str) -> str:
    return "" if low == high else f"{low} to {high}"


def _ranged(value: str, low: str, high: str) -> str:
    return value if low == high else f"{value} (plausible range {low} to {high})"


def analysis_answer(analysis: Analysis, audit: TimerAudit) -> str:
    syn = audit.syn_timeouts
    if syn and not any(analysis.counts.transmissions or ()):
        timers = [*map(show_duration, syn.timers), *["more"] * (syn.count > len(syn.timers))]
        return (
            f"No connection carried data. The capture shows {plural(syn.count, 'SYN timeout')}, after "
            f"{phrases.listing(timers)}."
        )
    # Without ACKs, goodput falls back on what was sent.
    verb = "delivered" if any(size is not None for size in audit.delivered_bytes) else "sent"
    carried = f"TCP {verb} {show_rate(analysis.goodput.total)}"
    happened = f"{carried}, with {_timeouts(audit)}."
    if syn and syn.count:
        syns = f"{plural(syn.count, 'SYN')} timed out, after {show_duration(syn.wait)} of waiting in all"
        happened = f"{happened} Also, {syns}." if any(audit.timeouts) else f"{carried}. {syns}; no data did."
    if (probes := audit.lone_probes) and probes.needed:
        happened += (
            f" {plural(probes.needed, 'loss probe')} of a lone packet waited {show_duration(probes.wait)}."
        )
    happened += _derivative(analysis)
    effect, minimum, current = audit.recommendation, audit.recommended_min_timeout, audit.current_min_timeout
    if effect is None:
        return f"{happened} This capture cannot support a change of timer; the advice below says what would."
    known = audit.stack in ("linux", None)
    if minimum is None or current is None or minimum == current:
        kept = f"at {show_duration(minimum)}" if known else "as it is"
        pace = f" {_pace(effect.observed)}".rstrip()
        return f"{happened}{pace} Keep the minimum timeout {kept}. {_trust(analysis.verdict)}"
    since = f" from {show_duration(current)}" if known else ""
    step = (
        f"{'Raise' if minimum > current else 'Lower'} the minimum timeout{since} to {show_duration(minimum)}."
    )
    return f"{happened} {step} {_effect(effect.observed, effect.predicted)} {_trust(analysis.verdict)}"


def _derivative(analysis: Analysis) -> str:
    slope, goodput = together(analysis), analysis.goodput.total
    if not (slope and slope.value and goodput > 0):
        return ""
    value, low, high = (
        show_percent(STEP * part / goodput, True) for part in (slope.value, slope.low, slope.high)
    )
    return f" A minimum timeout {STEP:.0%} longer changes that by {value} (95% interval {low} to {high})."


def _timeouts(audit: TimerAudit) -> str:
    total = sum(audit.timeouts)
    kinds = {"spurious": audit.spurious, "needed": audit.needed, "of unknown kind": audit.unknown}
    counts = {name: sum(cost.count) for name, cost in kinds.items() if any(cost.count)}
    if not total:
        return "no timeout"
    if len(counts) == 1:
        return f"{plural(total, 'timeout')}, {'all ' * (total > 1)}{next(iter(counts))}"
    return f"{total:,} timeouts: {phrases.listing([f'{count:,} {name}' for name, count in counts.items()])}"


def timer_remarks(audit: TimerAudit) -> Iterator[str]:
    if audit.ack_lost_timeouts:
        yield f"In {audit.ack_lost_timeouts:,} of the needed, the data had arrived and its ACKs were lost."
    if audit.delayed_ack_timeouts:
        yield f"{audit.delayed_ack_timeouts:,} of the spurious fired while the receiver delayed its ACK."
    if audit.lone_probes and audit.lone_probes.needed:
        yield (
            "A loss probe resends the last packet before a timeout would. With only one packet in flight, "
            "it too waits for the minimum."
        )
    if audit.fin_probes:
        yield f"{plural(audit.fin_probes, 'loss probe')} resent a bare FIN."
    if audit.syn_timeouts and audit.syn_timeouts.count:
        yield "The minimum does not set the timer of a SYN."


def prediction_answer(result: WhatIf | Tuning) -> str:
    before, after, tuning = result.observed, result.predicted, isinstance(result, Tuning)
    happened = (
        f"TCP delivered {show_rate(before.goodput)}, with {plural(before.timeouts, 'timeout')} of data."
    )
    if after is None:
        wanted = "recommendation" if tuning else "prediction"
        return f"{happened} The capture cannot support a {wanted}, for the reasons under the verdict below."
    moved = [new for old, new in zip(result.current_timeout, result.timeout, strict=True) if new != old]
    if result.min_timeout not in (None, result.current_min_timeout):
        step = f"set the minimum timeout to {show_duration(result.min_timeout)}"
    elif tuning or not moved:
        kept = "Keep the minimum timeout as it is; the advice says why." if tuning else "No timer is changed."
        return " ".join(filter(None, [happened, _pace(before), kept, _trust(result.verdict)]))
    else:
        to = f"to {show_duration(moved[0])}" if len(set(moved)) == 1 else "as the table of senders shows"
        step = f"change the minimum timeout of {plural(len(moved), 'sender')} {to}"
    change = f"{phrases.capitalised(step)}." if tuning else f"Suppose that you {step}."
    return f"{happened} {change} {_effect(before, after)} {_trust(result.verdict)}"


def _pace(outcome: Outcome) -> str:
    if not (found := rounds(outcome) or outcome.exchanges):
        return ""
    return (
        f"{_subject(outcome)} took {show_duration(found.mean)} on average, and 99% took at most "
        f"{show_duration(found.p99)}."
    )


def _subject(outcome: Outcome) -> str:
    return "A round of requests" if rounds(outcome) else "An exchange"


def _effect(before: Outcome, after: Outcome) -> str:
    parts = []
    old, new = rounds(before) or before.exchanges, rounds(after) or after.exchanges
    if old and new and show_duration(old.mean) != show_duration(new.mean):
        mean = _ranged(*map(show_duration, (new.mean, new.mean_low, new.mean_high)))
        parts.append(
            f"{_subject(before)} should then take {mean} on average, against {show_duration(old.mean)}."
        )
    elif old:
        parts.append(f"{_subject(before)} should still take {show_duration(old.mean)} on average.")
    timeouts, (own, peers) = phrases.about(after.timeouts, "timeout"), waits(before)
    if before.goodput > 0 and (after.goodput != before.goodput or after.low < _NOTABLE * before.goodput):
        mean_range = after.mean_goodput_range if isinstance(after, TcpOutcome) else None
        change, least, most, low, high = (
            show_percent(goodput / before.goodput - 1, True)
            for goodput in (after.goodput, *(mean_range or (after.low, after.high)), after.low, after.high)
        )
        parts.append(f"Delivered bytes should change by {_ranged(change, least, most)}, with {timeouts}.")
        if (least, most) != (low, high):
            parts.append(f"By chance, one rerun may show {low} to {high}.")
    else:
        more = _ranged(
            *(show_duration(each - own, sign=True) for each in (waits(after)[0], *wait_range(after)))
        )
        changed = f", and waiting after losses should change by {more}" if more != "0 s" else ""
        parts.append(f"The same bytes should be delivered, with {timeouts}{changed}.")
    if peers:
        parts.append(
            f"These senders' timers cost {show_duration(own)} of waiting. Their peers' timers cost about "
            f"{show_duration(peers)} more, which this change leaves alone."
        )
    return " ".join(parts)


def _trust(verdict: Verdict) -> str:
    return (
        "The capture passed every test: the verdict is trusted."
        if verdict.level == "trusted"
        else phrases.confidence(verdict)
    )
