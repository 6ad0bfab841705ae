"""How far a capture can be trusted to say what other timers would do. Every command gives this verdict."""

from collections.abc import Iterator

import numpy as np

from analyzer.common.audit import MOSTLY, NEEDED, UNKNOWN
from analyzer.common.verdict import Finding
from analyzer.support.units import plural, show_duration, show_percent
from analyzer.tcp.evidence import TcpAudit, TcpEvidence
from analyzer.tcp.firings import Firings
from analyzer.tcp.lookup import MISSING
from analyzer.tcp.minimum import in_doubt
from analyzer.tcp.timers import AT_MINIMUM
from analyzer.trace.causes import NEGLIGIBLE

FEW_TIMEOUTS = 10
"""With fewer, chance alone makes their cost uncertain by over half."""
NOTICEABLE = 0.1
"""A share of the timers or of the bytes that is enough to move a prediction."""
_TOO_SHORT = 0.9
"""No timer runs for under this share of its minimum, however it is mismeasured."""
_FEWEST_LONG_TIMERS = 3
_BACKED_OFF = 4
"""Fewer long timers than that may all have been backed off before the capture began, by up to this factor."""
_FEWEST_ALIKE = 5
_ALIKE_SHARE = 0.05
"""So many timers within this share of each other were set by a minimum, and not by the deviation."""


def informative_timers(firings: Firings) -> int:
    """Return the number of timeouts, and of probes of a lone packet that repaired a loss."""
    return int(np.count_nonzero(~firings.is_probe | (firings.kind == NEEDED)))


def findings(audit: TcpAudit) -> Iterator[Finding]:
    evidence = audit.evidence
    if not evidence.has_payload:
        yield Finding(
            "unsupported",
            "No connection carried data, and the minimum timeout does not set the timer of a SYN. Check that "
            "the server is up and that no firewall drops the SYNs.",
        )
        return
    yield from _what_the_capture_misses(evidence)
    if audit.stack in ("windows", "other"):
        system = "look like Windows" if audit.stack == "windows" else "do not look like Linux"
        yield Finding(
            "caution",
            f"The senders {system}, and the rules here are checked only against Linux and ns-3. Which resend "
            "was a loss probe is a guess. So is the minimum, unless --current-min-timeout gives it.",
        )
    elif audit.stack is None and _probes_unlike_linux(evidence.firings):
        yield Finding(
            "caution",
            "The first timer after a loss probe does not fit Linux's rules, so which resend was a probe and "
            "which a timeout is a guess.",
        )
    if mismatch := minimum_mismatch(evidence):
        yield Finding("caution", mismatch)
    elif in_doubt(_observed_firings(evidence), evidence.minimum, evidence.delivered):
        yield Finding(
            "caution",
            "The timers do not show the minimum timeout clearly: many of them ran shorter or longer than it "
            "explains, so the one shown may be wrong. Give the senders' minimum with --current-min-timeout.",
        )
    if (count := informative_timers(evidence.firings)) < FEW_TIMEOUTS:
        yield Finding(
            "caution",
            f"The capture has {plural(count, 'timeout')}, counting the loss probes that waited for the "
            "minimum. That is too few to say much of another minimum. Capture for longer.",
        )


def _what_the_capture_misses(evidence: TcpEvidence) -> Iterator[Finding]:
    firings = evidence.firings
    share = evidence.unobserved_share
    if share > NOTICEABLE or (share > NEGLIGIBLE and evidence.unobserved[firings.flow].any()):
        yield Finding(
            "unsupported" if share > MOSTLY else "caution",
            f"For {show_percent(share)} of the bytes, the capture shows no ACKs or lies far from the sender, "
            "so it cannot show what their timers did. Capture both directions at the sender, or pick other "
            "flows with --flow.",
        )
    count = len(firings.kind)
    unknown = int(np.count_nonzero(firings.kind == UNKNOWN))
    if unknown > NOTICEABLE * count:
        yield Finding(
            "unsupported" if unknown > MOSTLY * count else "caution",
            f"For {unknown:,} of {plural(count, 'timer')} that fired, nothing shows whether the data was "
            "late or lost. A prediction takes the middle, and its range covers both.",
        )
    if evidence.guessed_resends:
        yield Finding(
            "caution",
            f"The capture cannot tell whether {plural(evidence.guessed_resends, 'resend')} of a lone packet "
            "came from a loss probe or a timeout. They count as probes where the sender looks like Linux, "
            "and as timeouts elsewhere. The minimum sets both timers.",
        )


def _observed_firings(evidence: TcpEvidence) -> Firings:
    return evidence.firings.take(~evidence.unobserved[evidence.firings.flow])


def _probes_unlike_linux(firings: Firings) -> bool:
    """On Linux, a lone packet's probe and the timeout after it wait about as long, never twice as long."""
    after_probe = firings.take(firings.starts_run & (firings.probe_before != MISSING))
    growth = after_probe.timer / firings.timer[after_probe.probe_before]
    return bool(len(growth) and np.median(growth) > 2)


def minimum_mismatch(evidence: TcpEvidence) -> str | None:
    """Return a sentence if the timers that fired do not fit the minimum that they are taken to have had."""
    firings = _observed_firings(evidence)
    firings = firings.take(firings.is_first_timer)
    timer = firings.timer
    if not len(timer):
        return None
    minimum = np.maximum(evidence.minimum.seconds[firings.flow], 1e-6)
    most_too_short = np.quantile(timer / minimum, 0.75) < _TOO_SHORT
    least_excess = ((timer - firings.srtt - firings.rttvar) / minimum).min()
    all_too_long = least_excess > AT_MINIMUM * (1 if len(timer) >= _FEWEST_LONG_TIMERS else _BACKED_OFF)
    # The deviation may explain long timers, but then they would vary with it.
    all_alike = len(timer) >= _FEWEST_ALIKE and np.ptp(timer) < _ALIKE_SHARE * timer.min()
    alike_and_long = all_alike and timer.min() - firings.srtt.min() > AT_MINIMUM * minimum.max()
    if not (most_too_short or all_too_long or alike_and_long):
        return None
    return (
        f"The timers that fired ran for about {show_duration(float(np.median(timer)))}, which does not fit "
        f"the minimum that was assumed ({show_duration(float(np.median(minimum)))}). Give the senders' "
        "minimum with --current-min-timeout."
    )
