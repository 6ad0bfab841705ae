"""Tests what the flow model assumes. `docs/report.md` lists each rule with its limits."""

from collections.abc import Iterator

import numpy as np

from analyzer.common.verdict import NO_TIMEOUT, UNANSWERED, Finding, grade, of_input
from analyzer.flow.rebuild.rebuilt import Rebuilt
from analyzer.flow.replay.forecast import Reproduction
from analyzer.flow.replay.rivals import FOREIGN
from analyzer.flow.senders.windows import FITS
from analyzer.support.errors import quoted
from analyzer.support.units import plural, show_duration, show_percent
from analyzer.trace.trace import Trace

ENOUGH_CYCLES = 20
SEPARATE_QUEUES = 0.12
OTHER_POLICY = 0.12
LEAST_PACKET_TIMES = 4
"""A timeout that leaves room for fewer packets than this is beyond what a flow model can describe."""
_NEGLIGIBLE_GAPS = 0.05


def of_protocol(trace: Trace) -> Iterator[Finding]:
    if trace.tcp:
        text = (
            "TCP restarts its timer at each ACK and follows a window, so the flow model does not describe it."
        )
        yield Finding("unsupported", text)


def of_trace(rebuilt: Rebuilt) -> list[Finding]:
    if not rebuilt.evidence.answered:
        return [UNANSWERED]
    findings = [of_input(rebuilt.evidence.unmatched_share)]
    if not rebuilt.cycles:
        return [*findings, NO_TIMEOUT, *_of_fluid_log(rebuilt)]
    if rebuilt.recording is not None:
        return [
            *findings,
            *_of_senders(rebuilt),
            *_of_queue(rebuilt),
            *of_timeouts(rebuilt, rebuilt.timeouts),
        ]
    if rebuilt.cycles < ENOUGH_CYCLES:
        text = (
            f"The trace holds only {plural(rebuilt.cycles, 'cycle')} of ramp and back-off; record "
            f"{ENOUGH_CYCLES} or more."
        )
        findings.append(Finding("caution", text))
    if rebuilt.packets is None:
        return [*findings, *_of_fluid_log(rebuilt)]
    return [*findings, *_of_queue(rebuilt), *_of_nodes(rebuilt), *of_timeouts(rebuilt, rebuilt.timeouts)]


def _of_fluid_log(rebuilt: Rebuilt) -> Iterator[Finding]:
    mismatch = rebuilt.evidence.mismatch
    yield Finding(
        grade(mismatch, 0.001, 0.02),
        f"The logged timeouts do not follow from these parameters: the round trip misses a timeout by "
        f"{show_percent(mismatch)}. Check the timeouts, ramps, floors and base delay.",
    )


def _of_queue(rebuilt: Rebuilt) -> Iterator[Finding]:
    evidence = rebuilt.evidence
    yield Finding(
        grade(evidence.disorder, 0.03, SEPARATE_QUEUES),
        f"The nodes do not share one first-come-first-served queue: {show_percent(evidence.disorder)} of all "
        "waiting was spent after a later packet had been answered. Analyse each path's nodes on their own.",
    )
    yield Finding(
        grade(evidence.loss_share, 0.03, 0.2),
        f"Timeouts seem to come from loss and not from delay: {show_percent(evidence.loss_share)} of the "
        "timeout periods began with a packet that was never answered while later ones were (or it took a "
        "separate queue). No full buffer explains that.",
    )
    yield Finding(
        grade(evidence.stray_losses, 0.02, 0.08),
        f"{show_percent(evidence.stray_losses)} of the packets that timed out were lost, and not just late, "
        "though the queue was not at its fullest. The model loses packets only to a full buffer.",
    )
    yield Finding(
        grade(evidence.foreign_share, FOREIGN, 1 / 3),
        f"Traffic that is not in the log takes about {show_percent(evidence.foreign_share)} of the link. "
        "If it backs off at a timeout of its own, shorter timeouts here hand the link to it. The slopes "
        "assume that it does not; the interval of a prediction spans both. Log every sender.",
    )
    yield Finding(
        grade(evidence.unanswered_share, 0.02, 0.3),
        f"{show_percent(evidence.unanswered_share)} of the packets have neither an ACK nor a timeout.",
    )
    room = float((rebuilt.timeouts - rebuilt.path.system.delays).min())
    yield Finding(
        grade(evidence.clock_tick / room if room > 0 else 0.0, 0.04, 0.25),
        f"The log's clock ticks every {show_duration(evidence.clock_tick)}, which blurs the "
        f"{show_duration(room)} that the shortest timeout leaves for queueing. Record finer times.",
    )
    assert rebuilt.hidden is not None  # Every packet log has it.
    share, change = rebuilt.hidden.extent(rebuilt.path.system.capacity.lengths(rebuilt.end))
    if share > _NEGLIGIBLE_GAPS:
        yield Finding(
            grade(change, 0.25),
            f"An idle link hid its capacity for {show_percent(share)} of the time, and that differs by "
            f"{show_percent(change)} from one side of a gap to the other, so the intervals are "
            "wide. Record finer times, or log the capacity.",
        )
    if evidence.queue_never_empty:
        text = "The queue was never seen empty, so the base delay is only an upper bound. Give --base-delay."
        yield Finding("caution", text)


def _weighed(rebuilt: Rebuilt, measure: np.ndarray, weights: np.ndarray) -> tuple[float, str]:
    """The weighted mean, and the node that adds most to it."""
    worst = quoted(rebuilt.nodes[int((measure * weights).argmax())])
    return float(measure @ weights / (weights.sum() or 1.0)), worst


def _of_senders(rebuilt: Rebuilt) -> Iterator[Finding]:
    evidence, totals = rebuilt.evidence, rebuilt.totals
    assert totals.timeouts is not None  # Every packet log has them.
    if (count := int(totals.timeouts.sum())) < ENOUGH_CYCLES:
        text = f"The trace holds only {plural(count, 'timeout')}; record {ENOUGH_CYCLES} or more."
        yield Finding("caution", text)
    stray, node = _weighed(rebuilt, evidence.timer_spread, totals.timeouts)
    yield Finding(
        grade(stray, 0.15, 0.5),
        f"{show_percent(stray)} of the timers follow no rule that the model has, those of {node} most. It "
        "knows fixed, random and adaptive timers.",
    )
    if evidence.hidden_minimum.any():
        node = quoted(rebuilt.nodes[int(evidence.hidden_minimum.argmax())])
        yield Finding(
            "caution",
            f"The timer of {node} follows the round trips and never came down to its minimum, so the timeout "
            "shown is only the most that it can be. Give --timeout.",
        )
    misfit, node = _weighed(rebuilt, evidence.misfit, totals.sent)
    yield Finding(
        grade(misfit, FITS, 2 * FITS),
        f"The senders' control, as found or stated, misses {show_percent(misfit)} of what they had in "
        f"flight, that of {node} most. If it changes, pick a stretch with --from and --to.",
    )


def _of_nodes(rebuilt: Rebuilt) -> Iterator[Finding]:
    evidence, totals = rebuilt.evidence, rebuilt.totals
    spread, node = _weighed(rebuilt, evidence.timer_spread, totals.periods)
    yield Finding(
        grade(spread, 0.08, 0.3),
        f"Timers stray {show_percent(spread)} from the timeouts in use, those of {node} most. The model "
        "gives each node one fixed timeout.",
    )
    misfit, node = _weighed(rebuilt, evidence.misfit, totals.sent)
    yield Finding(
        grade(misfit, 0.03, OTHER_POLICY),
        f"The nodes do not just ramp up and back off: that policy misses {show_percent(misfit)} of the bytes "
        f"sent, those of {node} most. If nodes start or stop, pick a stretch with --from and --to.",
    )
    doubt, node = _weighed(rebuilt, evidence.backoff_doubt, totals.sent)
    yield Finding(
        grade(doubt, 0.1),
        f"{node} always timed out at much the same rate, so its floor and its back-off factor cannot be told "
        "apart. Give --backoff.",
    )


def of_timeouts(rebuilt: Rebuilt, timeouts: np.ndarray) -> Iterator[Finding]:
    path = rebuilt.path
    if (short := timeouts - path.system.delays < LEAST_PACKET_TIMES * path.packet_time).any():
        yield Finding(
            "caution",
            f"The timeout of {quoted(rebuilt.nodes[int(short.argmax())])} leaves under {LEAST_PACKET_TIMES} "
            f"packet times ({show_duration(path.packet_time)} each) for queueing, so single packets decide "
            "its fate.",
        )


def of_replay(reproduction: Reproduction) -> Iterator[Finding]:
    goodput, timeouts = reproduction.goodput, reproduction.timeouts
    yield Finding(
        grade(abs(goodput) - reproduction.goodput_chance, 0.03, 0.12),
        f"A replay at today's timeouts misses the observed goodput by {show_percent(goodput, sign=True)} of "
        "the bytes sent.",
    )
    yield Finding(
        grade(abs(timeouts) - reproduction.timeouts_chance, 0.08, 0.3),
        "A replay at today's timeouts misses the bytes that timed out by "
        f"{show_percent(timeouts, sign=True)}.",
    )
