"""The sentences that open an analysis: what happened, what to change, what that gains, and how sure we
are."""

from analyzer.report import phrases
from analyzer.results.analysis import Analysis
from analyzer.support.units import show_duration, show_percent, show_rate


def answer(analysis: Analysis) -> str:
    goodput, counts = f"Goodput was {show_rate(analysis.goodput.total)}", analysis.counts
    unsupported = analysis.verdict.level == "unsupported"
    if not any(counts.timeout_periods) and not unsupported:
        return f"{goodput}, and no timer fired, so every derivative is zero. {_nearness(analysis)}"
    late = sum(counts.timed_out_bytes) / (sum(counts.bytes) or 1)
    happened = f"{goodput}, and {show_percent(late)} of the bytes sent timed out."
    if analysis.ipa is None:
        reason = analysis.verdict.reasons[0].split(". ")[0].removesuffix(".")
        return f"{happened} The trace does not fit the flow model, so no change is recommended. {reason}."
    return f"{happened} {_change(analysis)} {phrases.confidence(analysis.verdict)}"


def _nearness(analysis: Analysis) -> str:
    trips = analysis.round_trip
    longest = show_duration(max((trip for trip in trips.longest if trip is not None), default=None))
    if trips.closest is None:
        return (
            f"The longest round trip was {longest}; the timeouts are unknown, so give --timeout to compare."
        )
    return (
        f"The longest round trip was {longest}, and the closest came to {show_percent(trips.closest)} of its "
        "timeout."
    )


def _change(analysis: Analysis) -> str:
    if analysis.slope is None:
        return "Without replay there is no advice: the IPA derivatives below describe only this recording."
    advice = analysis.advice
    step = phrases.changes(analysis.nodes, analysis.parameters.timeout, advice.timeout) if advice else None
    if advice is None or step is None:
        return "Keep the timeouts: no step of a fifth would surely gain (`tune` searches further)."
    return (
        f"{phrases.capitalised(step)}: goodput should change by "
        f"{phrases.gain(advice.gain, analysis.goodput.total)}."
    )
