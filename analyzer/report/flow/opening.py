"""The sentences that open an analysis: what happened, what to change, what that gains, and how sure it is."""

from analyzer.report.common import phrases
from analyzer.report.common.derivatives import effect_on, reference_goodput
from analyzer.report.flow.senders import collapse_sentence
from analyzer.results.analysis import Analysis
from analyzer.support.plain import Numbers
from analyzer.support.units import show_duration, show_percent, show_rate

_IPA_STEP = 0.1
"""The share by which IPA alone advises to move all timeouts."""


def answer(analysis: Analysis) -> str:
    goodput = f"Goodput was {show_rate(analysis.goodput.total)}"
    counts = analysis.counts
    unsupported = analysis.verdict.level == "unsupported"
    if not any(counts.timeout_periods) and not unsupported:
        nothing = f"{goodput}, and no timer fired, so a small change of timeout does nothing."
        return f"{nothing} {_how_close(analysis)}"
    late = sum(counts.timed_out_bytes) / (sum(counts.bytes) or 1)
    happened = f"{goodput}, and {show_percent(late)} of the bytes sent timed out."
    if analysis.collapse:
        happened += f" {collapse_sentence(analysis.collapse)}"
    if analysis.ipa is None:
        reason = analysis.verdict.reasons[0].split(". ")[0].removesuffix(".")
        return f"{happened} The trace does not fit the flow model, so no change is recommended. {reason}."
    confidence = phrases.confidence(analysis.verdict)
    if analysis.slope is None and analysis.verdict.level == "trusted":
        confidence = "The trace passed the tests that need no replay; the others were not run."
    return f"{happened} {_change(analysis)} {confidence}"


def why_shorter_helps(before: Numbers, after: Numbers, by_rate: bool) -> str:
    """Return why a change gains if it mostly shortens timeouts, or else "". The paper's senders go
    `by_rate`."""
    moves = [new / old - 1 for old, new in zip(before, after, strict=True) if old and new]
    if sum(moves) >= 0:
        return ""
    if not by_rate:
        return " Shorter helps because the nodes wait less for what was lost."
    return (
        " Shorter helps because the nodes fill the queue themselves: they back off sooner, so less is late."
    )


def _how_close(analysis: Analysis) -> str:
    round_trips = analysis.round_trip
    longest = show_duration(max((trip for trip in round_trips.longest if trip is not None), default=None))
    if round_trips.closest is None:
        return (
            f"The longest round trip was {longest}; the timeouts are unknown, so give --timeout to compare."
        )
    return (
        f"The longest round trip was {longest}, and the closest came to "
        f"{show_percent(round_trips.closest)} of its timeout."
    )


def _change(analysis: Analysis) -> str:
    if analysis.slope is None:
        return _by_ipa(analysis)
    advice = analysis.advice
    today = analysis.parameters.timeout
    step = phrases.changes(analysis.nodes, today, advice.timeout) if advice else None
    if advice is None or step is None:
        slope = analysis.slope
        spans = [(slope.together.low, slope.together.high), *zip(slope.low, slope.high, strict=True)]
        if any(low and high and low * high > 0 for low, high in spans):
            return (
                "Keep the timeouts: a slope below shows a change that would lose, but the opposite change "
                "brings no sure gain. The command tune searches further."
            )
        return (
            "Keep the timeouts: making them 20% longer or shorter brings no sure gain. The command tune "
            "searches further."
        )
    why = why_shorter_helps(today, advice.timeout, by_rate=not analysis.parameters.senders)
    gain = phrases.gain(advice.gain, reference_goodput(analysis))
    return f"{phrases.capitalised(step)}: goodput should change by {gain}.{why}"


def _by_ipa(analysis: Analysis) -> str:
    long_run = analysis.ipa and analysis.ipa.long_run
    if not long_run:
        return "Without replay there is no advice: the figures below describe only this recording."
    together = long_run.together
    show = effect_on(reference_goodput(analysis))
    if together.low <= 0 <= together.high:
        return (
            "IPA alone finds no sure gain in making all timeouts longer or shorter. Leave out --no-replay "
            "to test each."
        )
    step = _IPA_STEP if together.value > 0 else -_IPA_STEP
    low, high = sorted((step * together.low, step * together.high))
    return (
        f"Make all timeouts {_IPA_STEP:.0%} {'longer' if step > 0 else 'shorter'}: by IPA alone, goodput "
        f"should change by {show(step * together.value)} (95% interval {show(low)} to {show(high)})."
        f"{why_shorter_helps((1.0,), (1 + step,), not analysis.parameters.senders)}"
    )
