"""How far a capture can be trusted to say what other timers would do. Every command gives this verdict."""

from collections.abc import Iterator

import numpy as np

from analyzer.common.audit import MOSTLY, NEEDED, UNKNOWN
from analyzer.common.verdict import Finding
from analyzer.support.units import plural, show_duration, show_percent
from analyzer.tcp.evidence import TcpAudit
from analyzer.tcp.timers import AT_MINIMUM
from analyzer.trace.causes import NEGLIGIBLE

FEW_TIMEOUTS = 10
NOTICEABLE = 0.1
_FEWEST_ALIKE, _ALIKE = 5, 0.05


def telling(audit: TcpAudit) -> int:
    """The timeouts, and the probes of a lone packet that repaired a loss."""
    fired = audit.evidence.firings
    return int(np.count_nonzero(~fired.probe | (fired.kind == NEEDED)))


def findings(audit: TcpAudit) -> Iterator[Finding]:
    evidence, fired = audit.evidence, audit.evidence.firings
    if not evidence.sends:
        yield Finding(
            "unsupported",
            "No connection carried data, and the minimum timeout does not set the timer of a SYN. Check that "
            "the server is up and that no firewall drops the SYNs.",
        )
        return
    if evidence.hidden_share > NOTICEABLE or (
        evidence.hidden_share > NEGLIGIBLE and evidence.hidden[fired.flow].any()
    ):
        yield Finding(
            "unsupported" if evidence.hidden_share > MOSTLY else "caution",
            f"For {show_percent(evidence.hidden_share)} of the bytes, the capture shows no ACKs or lies "
            "far from the sender, so it cannot show what their timers did. Capture both directions at the "
            "sender, or pick other flows with --flow.",
        )
    count, unknown = len(fired.kind), int(np.count_nonzero(fired.kind == UNKNOWN))
    if unknown > NOTICEABLE * count:
        yield Finding(
            "unsupported" if unknown > MOSTLY * count else "caution",
            f"For {unknown:,} of {plural(count, 'timer')} that fired, nothing shows whether the data was "
            "late or lost. A prediction takes the middle, and its range covers both.",
        )
    if evidence.guessed:
        yield Finding(
            "caution",
            f"The capture cannot tell whether {plural(evidence.guessed, 'resend')} of a lone packet came "
            f"from a loss probe or a timeout. They count as probes where the sender looks like Linux, and "
            "as timeouts elsewhere. The minimum sets both timers.",
        )
    if audit.stack in ("windows", "other"):
        system = "look like Windows" if audit.stack == "windows" else "do not look like Linux"
        yield Finding(
            "caution",
            f"The senders {system}, and the rules here are checked only against Linux and ns-3. Which resend "
            "was a loss probe is a guess. So is the minimum, unless --current-min-timeout gives it.",
        )
    elif audit.stack is None and _irregular(audit):
        yield Finding(
            "caution",
            "The first timer after a loss probe does not fit Linux's rules, so which resend was a probe and "
            "which a timeout is a guess.",
        )
    if mismatch := minimum_mismatch(audit):
        yield Finding("caution", mismatch)
    if (count := telling(audit)) < FEW_TIMEOUTS:
        yield Finding(
            "caution",
            f"The capture has {plural(count, 'timeout')}, counting the loss probes that waited for the "
            "minimum. That is too few to say much of another minimum. Capture for longer.",
        )


def _irregular(audit: TcpAudit) -> bool:
    """On Linux, a lone packet's probe and the timeout after it wait about as long."""
    fired = audit.evidence.firings
    after = fired.first & (fired.lead >= 0)
    return bool(after.any() and np.median(fired.timer[after] / fired.timer[fired.lead[after]]) > 2)


def minimum_mismatch(audit: TcpAudit) -> str | None:
    """A sentence, if the timers that fired do not fit the minimum that they are said to have had."""
    evidence, fired = audit.evidence, audit.evidence.firings
    first = np.isnan(fired.previous) & ~evidence.hidden[fired.flow]
    if not first.any():
        return None
    timer, trip = fired.timer[first], fired.trip[first]
    current = np.maximum(evidence.minimum.seconds[fired.flow[first]], 1e-6)
    too_short = np.quantile(timer / current, 0.75) < 0.9
    excess = ((timer - trip - fired.margin[first]) / current).min()
    too_long = excess > AT_MINIMUM * (1 if len(timer) >= 3 else 4)
    # The deviation may explain long timers, but then they would vary with it.
    alike = len(timer) >= _FEWEST_ALIKE and np.ptp(timer) < _ALIKE * timer.min()
    if not (too_short or too_long or (alike and timer.min() - trip.min() > AT_MINIMUM * current.max())):
        return None
    return (
        f"The timers that fired ran for about {show_duration(float(np.median(timer)))}, which does not fit "
        f"the minimum that was assumed ({show_duration(float(np.median(current)))}). Give the senders' "
        "minimum with --current-min-timeout."
    )
