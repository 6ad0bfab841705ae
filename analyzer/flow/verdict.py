"""Tests what the flow model assumes. `docs/report.md` lists each rule with its limits."""

from collections.abc import Iterator

import numpy as np

from analyzer.common.verdict import NO_TIMEOUT, UNANSWERED, Finding, grade, unmatched_rows_finding
from analyzer.flow.fit import cross_traffic
from analyzer.flow.fit.result import FlowFit
from analyzer.flow.replay.forecast import Reproduction
from analyzer.flow.senders.windows import FITS
from analyzer.support.errors import quoted
from analyzer.support.units import plural, show_duration, show_percent
from analyzer.trace.trace import Trace

ENOUGH_CYCLES = 20
"""With fewer cycles, or fewer timeouts of real senders, the blocks of time are too short to compare."""
LEAST_PACKET_TIMES = 4
"""A timeout that leaves room for fewer packets than this is beyond what a flow model can describe."""
SEPARATE_QUEUES = 0.12
"""With this share of all waiting out of order, the nodes do not share one queue."""
_NEGLIGIBLE_GAPS = 0.05
"""If idle time hid the capacity for less than this share of the time, the guesses at it do not matter."""

# Each test's limits: the value above which it gives `caution`, and the one above which it gives
# `unsupported`, if it ever does. `Diagnostics` and `Reproduction` say what is measured.
_FLUID_MISMATCH = (0.001, 0.02)
_REORDERING = (0.03, SEPARATE_QUEUES)
_PERIODS_BY_LOSS = (0.03, 0.2)
_UNEXPLAINED_LOSSES = (0.02, 0.08)
_CROSS_TRAFFIC = (cross_traffic.MATTERS, 1 / 3)
_UNANSWERED = (0.02, 0.3)
_CLOCK_TICK = (0.04, 0.25)
_CHANGE_ACROSS_GAPS = (0.25,)
_TIMER_MISFIT = (0.15, 0.5)
_WINDOW_MISFIT = (FITS, 2 * FITS)
_TIMER_SPREAD = (0.08, 0.3)
_RATE_MISFIT = (0.03, 0.12)
_BACKOFF_ERROR = (0.1,)
_REPLAYED_GOODPUT = (0.03, 0.12)
_REPLAYED_TIMEOUTS = (0.08, 0.3)


def of_protocol(trace: Trace) -> Iterator[Finding]:
    if trace.tcp:
        text = (
            "TCP restarts its timer at each ACK and follows a window, so the flow model does not describe it."
        )
        yield Finding("unsupported", text)
    if "messages" in trace.metadata:  # A capture of UDP says what else loaded its link.
        yield from (Finding("caution", text) for text in trace.metadata.get("blind_spots", ()))


def of_trace(fit: FlowFit) -> list[Finding]:
    """Return the findings of all the tests that need no replay."""
    if not fit.diagnostics.answered:
        return [UNANSWERED]
    findings = [unmatched_rows_finding(fit.diagnostics.unmatched_share)]
    if not fit.cycles:
        return [*findings, NO_TIMEOUT, *_of_fluid_log(fit)]
    if fit.sender_path is not None:
        return [
            *findings,
            *_of_real_senders(fit),
            *_of_queue(fit),
            *of_timeouts(fit, fit.timeouts),
        ]
    if fit.cycles < ENOUGH_CYCLES:
        text = (
            f"The trace holds only {plural(fit.cycles, 'cycle')} of ramp and back-off; record "
            f"{ENOUGH_CYCLES} or more."
        )
        findings.append(Finding("caution", text))
    if fit.packets is None:
        return [*findings, *_of_fluid_log(fit)]
    return [*findings, *_of_queue(fit), *_of_rate_senders(fit), *of_timeouts(fit, fit.timeouts)]


def _of_fluid_log(fit: FlowFit) -> Iterator[Finding]:
    mismatch = fit.diagnostics.mismatch
    yield Finding(
        grade(mismatch, *_FLUID_MISMATCH),
        f"The logged timeouts do not follow from these parameters: the round trip misses a timeout by "
        f"{show_percent(mismatch)}. Check the timeouts, ramps, floors and base delay.",
    )


def _of_queue(fit: FlowFit) -> Iterator[Finding]:
    diagnostics = fit.diagnostics
    yield Finding(
        grade(diagnostics.reordering, *_REORDERING),
        f"The nodes do not share one first-come-first-served queue: "
        f"{show_percent(diagnostics.reordering)} of all waiting was spent after a later packet had been "
        "answered. Analyse each path's nodes on their own.",
    )
    yield Finding(
        grade(diagnostics.loss_share, *_PERIODS_BY_LOSS),
        f"Timeouts seem to come from loss and not from delay: {show_percent(diagnostics.loss_share)} of the "
        "timeout periods began with a packet that was never answered while later ones were (or it took a "
        "separate queue). No full buffer explains that.",
    )
    yield Finding(
        grade(diagnostics.unexplained_losses, *_UNEXPLAINED_LOSSES),
        f"{show_percent(diagnostics.unexplained_losses)} of the packets that timed out were lost, and not "
        "just late, though the queue was not at its fullest. The model loses packets only to a full buffer.",
    )
    yield _of_cross_traffic(diagnostics.cross_traffic)
    yield Finding(
        grade(diagnostics.unanswered_share, *_UNANSWERED),
        f"{show_percent(diagnostics.unanswered_share)} of the packets have neither an ACK nor a timeout.",
    )
    queueing_time = float((fit.timeouts - fit.path.system.delays).min())
    yield Finding(
        grade(diagnostics.clock_tick / queueing_time if queueing_time > 0 else 0.0, *_CLOCK_TICK),
        f"The log's clock ticks every {show_duration(diagnostics.clock_tick)}, which blurs the "
        f"{show_duration(queueing_time)} that the shortest timeout leaves for queueing. Record finer times.",
    )
    assert fit.censoring is not None  # Every packet log has it.
    share, change = fit.censoring.extent(fit.path.system.capacity.lengths(fit.end))
    if share > _NEGLIGIBLE_GAPS:
        yield Finding(
            grade(change, *_CHANGE_ACROSS_GAPS),
            f"An idle link hid its capacity for {show_percent(share)} of the time, and that differs by "
            f"{show_percent(change)} from one side of a gap to the other, so the intervals are "
            "wide. Record finer times, or log the capacity.",
        )
    if diagnostics.queue_never_empty:
        text = "The queue was never seen empty, so the base delay is only an upper bound. Give --base-delay."
        yield Finding("caution", text)


def _of_cross_traffic(cross: cross_traffic.CrossTraffic) -> Finding:
    if cross.timeout is None:
        reaction = (
            "If it backs off at a timeout of its own, shorter timeouts here hand the link to it. The figures "
            "assume that it does not. The intervals for all timeouts together, and of predictions, span both."
        )
    elif cross.backs_off:
        reaction = (
            f"It backs off at round trips of about {show_duration(cross.timeout)}, so timeouts shorter than "
            "that hand the link to it. The replays include that, and IPA does not."
        )
    else:
        reaction = "It kept its rate when the queue grew, and is taken to go on doing so."
    return Finding(
        grade(cross.share, *_CROSS_TRAFFIC),
        f"Traffic that is not in the log takes about {show_percent(cross.share)} of the link. {reaction} "
        "Log every sender.",
    )


def _weighted_mean(fit: FlowFit, measure: np.ndarray, weights: np.ndarray) -> tuple[float, str]:
    """Return the weighted mean of a measure over the nodes, and the name of the node that adds most to it."""
    worst = quoted(fit.nodes[int((measure * weights).argmax())])
    return float(measure @ weights / (weights.sum() or 1.0)), worst


def _of_real_senders(fit: FlowFit) -> Iterator[Finding]:
    diagnostics = fit.diagnostics
    totals = fit.totals
    assert totals.timeouts is not None  # Every packet log has them.
    if (count := int(totals.timeouts.sum())) < ENOUGH_CYCLES:
        text = f"The trace holds only {plural(count, 'timeout')}; record {ENOUGH_CYCLES} or more."
        yield Finding("caution", text)
    unexplained, node = _weighted_mean(fit, diagnostics.timer_spread, totals.timeouts)
    yield Finding(
        grade(unexplained, *_TIMER_MISFIT),
        f"{show_percent(unexplained)} of the timers follow no rule that the model has, those of {node} "
        "most. It knows fixed, random and adaptive timers.",
    )
    if diagnostics.minimum_unreached.any():
        node = quoted(fit.nodes[int(diagnostics.minimum_unreached.argmax())])
        yield Finding(
            "caution",
            f"The timer of {node} follows the round trips and never came down to its minimum, so the timeout "
            "shown is only the most that it can be. Give --timeout.",
        )
    misfit, node = _weighted_mean(fit, diagnostics.misfit, totals.sent)
    yield Finding(
        grade(misfit, *_WINDOW_MISFIT),
        f"The senders' control, as found or stated, misses {show_percent(misfit)} of what they had in "
        f"flight, that of {node} most. If it changes, pick a stretch with --from and --to.",
    )


def _of_rate_senders(fit: FlowFit) -> Iterator[Finding]:
    diagnostics = fit.diagnostics
    totals = fit.totals
    spread, node = _weighted_mean(fit, diagnostics.timer_spread, totals.periods)
    yield Finding(
        grade(spread, *_TIMER_SPREAD),
        f"Timers stray {show_percent(spread)} from the timeouts in use, those of {node} most. The model "
        "gives each node one fixed timeout.",
    )
    misfit, node = _weighted_mean(fit, diagnostics.misfit, totals.sent)
    yield Finding(
        grade(misfit, *_RATE_MISFIT),
        f"The nodes do not just ramp up and back off: that policy misses {show_percent(misfit)} of the bytes "
        f"sent, those of {node} most. If nodes start or stop, pick a stretch with --from and --to.",
    )
    error, node = _weighted_mean(fit, diagnostics.backoff_error, totals.sent)
    yield Finding(
        grade(error, *_BACKOFF_ERROR),
        f"{node} always timed out at much the same rate, so its floor and its back-off factor cannot be told "
        "apart. Give --backoff.",
    )


def of_timeouts(fit: FlowFit, timeouts: np.ndarray) -> Iterator[Finding]:
    path = fit.path
    if (short := timeouts - path.system.delays < LEAST_PACKET_TIMES * path.packet_time).any():
        yield Finding(
            "caution",
            f"The timeout of {quoted(fit.nodes[int(short.argmax())])} leaves under {LEAST_PACKET_TIMES} "
            f"packet times ({show_duration(path.packet_time)} each) for queueing, so single packets decide "
            "its fate.",
        )


def of_replay(reproduction: Reproduction) -> Iterator[Finding]:
    goodput = reproduction.goodput
    timeouts = reproduction.timeouts
    yield Finding(
        grade(abs(goodput) - reproduction.goodput_chance, *_REPLAYED_GOODPUT),
        f"A replay at today's timeouts misses the observed goodput by {show_percent(goodput, sign=True)} of "
        "the bytes sent.",
    )
    yield Finding(
        grade(abs(timeouts) - reproduction.timeouts_chance, *_REPLAYED_TIMEOUTS),
        "A replay at today's timeouts misses the bytes that timed out by "
        f"{show_percent(timeouts, sign=True)}.",
    )
