"""The audit of TCP's timers: for each node, what its timeouts were and what they cost."""

from collections.abc import Iterator

import numpy as np

from analyzer.common.arrays import counts, quantiles, ratio
from analyzer.common.audit import NEEDED, SPURIOUS, UNKNOWN
from analyzer.results.audit import Cost, LoneProbes
from analyzer.results.base import number
from analyzer.support.plain import numbers
from analyzer.support.units import plural
from analyzer.tcp.evidence import TcpAudit, TcpEvidence
from analyzer.tcp.exchanges import latency_summary
from analyzer.tcp.firings import Firings
from analyzer.tcp.gathering import distant_nodes, stack_of, without_acks
from analyzer.tcp.tally import TcpTally
from analyzer.tcp.timer_rows import TimerRows
from analyzer.trace.causes import NEGLIGIBLE, Cause
from analyzer.trace.trace import Trace

_RESEND_CAUSES = {
    "timeout": [Cause.TIMEOUT, Cause.AMBIGUOUS],
    "fast": [Cause.FAST],
    "recovery": [Cause.RECOVERY],
    "probe": [Cause.PROBE],
    "keep_alive": [Cause.KEEP_ALIVE],
}


def make_audit(trace: Trace, tally: TcpTally, timer_rows: TimerRows, evidence: TcpEvidence) -> TcpAudit:
    """Return the audit, which has no advice yet."""
    flows = tally.flows
    nodes = len(trace.nodes)
    minimum = evidence.minimum
    timeouts = evidence.firings.take(~evidence.firings.is_probe)
    timeout_node = evidence.node[timeouts.flow]

    def per_node(per_flow: np.ndarray) -> np.ndarray:
        return np.bincount(evidence.node, per_flow, nodes)

    def median_per_node(per_timeout: np.ndarray) -> np.ndarray:
        return quantiles(timeout_node, per_timeout, nodes, 0.5)[0]

    distant = distant_nodes(trace)
    mean_rtt, p99_rtt, max_rtt = (
        np.where(distant, np.nan, rtt)
        for rtt in (tally.round_trips.mean(), tally.round_trips.quantile(0.99), tally.round_trips.longest())
    )
    min_timeout = np.where(minimum.source == "unknown", np.nan, minimum.seconds)[:nodes]
    measured_timer = median_per_node(np.where(timeouts.is_first_timer, timeouts.timer, np.nan))
    assumed_timer = mean_rtt + min_timeout if minimum.additive else np.maximum(mean_rtt, min_timeout)
    timer = np.where(np.isnan(measured_timer), assumed_timer, measured_timer)
    never_acked = (per_node(without_acks(flows)) > 0) & (per_node(np.isfinite(flows["last_ack"])) == 0)
    stack = stack_of(trace)
    return TcpAudit(
        nodes=trace.nodes,
        tcp=True,
        duration=evidence.duration,
        timer=numbers(timer),
        timer_source=tuple(
            "measured" if measured else "assumed" if known else None
            for measured, known in zip(np.isfinite(measured_timer), np.isfinite(timer), strict=True)
        ),
        backoff=numbers(median_per_node(ratio(timeouts.timer, timeouts.previous_timer))),
        round_trip_mean=numbers(mean_rtt),
        round_trip_p99=numbers(p99_rtt),
        round_trip_max=numbers(max_rtt),
        tail_ratio=numbers(ratio(p99_rtt, timer)),
        timeouts=counts(np.bincount(timeout_node, minlength=nodes)),
        spurious=_cost(timeouts, timeout_node, SPURIOUS, nodes),
        needed=_cost(timeouts, timeout_node, NEEDED, nodes),
        unknown=_cost(timeouts, timeout_node, UNKNOWN, nodes),
        delivered_bytes=numbers(np.where(never_acked, np.nan, per_node(flows["delivered"]))),
        resends={
            name: counts(per_node(flows["segments_by_cause"][:, causes].sum(axis=1)))
            for name, causes in _RESEND_CAUSES.items()
        },
        stack=stack if minimum.additive or stack == "windows" else "other",
        ack_lost_timeouts=int(np.count_nonzero(timeouts.cause == Cause.ACK_LOST)),
        delayed_ack_timeouts=int(np.count_nonzero(timeouts.cause == Cause.DELAYED_ACK)),
        syn_timeouts=timer_rows.control_timeouts(Cause.SYN),
        fin_timeouts=timer_rows.control_timeouts(Cause.FIN),
        fin_probes=len(timer_rows.waits(Cause.PROBE).time),
        lone_probes=_lone_probes(evidence.firings),
        exchanges=latency_summary(evidence.exchanges.length),
        current_min_timeout=_minimum_of_most_bytes(min_timeout, per_node(flows["sent_bytes"])),
        min_timeout=numbers(min_timeout),
        caveats=tuple(_caveats(timeouts, flows, distant[evidence.node])),
        evidence=evidence,
    )


def _minimum_of_most_bytes(minimums: np.ndarray, sent: np.ndarray) -> float | None:
    values, which = np.unique(minimums, return_inverse=True)
    return number(values[np.bincount(which, sent).argmax()])


def _cost(timeouts: Firings, node: np.ndarray, kind: int, nodes: int) -> Cost:
    """Return what the timeouts of one kind cost each node."""
    of_kind = timeouts.kind == kind

    def per_node(amounts: np.ndarray) -> tuple[float, ...]:
        return tuple(np.bincount(node[of_kind], amounts[of_kind], nodes).astype(float).tolist())

    return Cost(
        count=counts(np.bincount(node[of_kind], minlength=nodes)),
        bytes=per_node(timeouts.resent_bytes),
        wait=per_node(timeouts.timer),
    )


def _lone_probes(firings: Firings) -> LoneProbes:
    needed = firings.is_probe & (firings.kind == NEEDED)
    return LoneProbes(
        count=int(firings.is_probe.sum()), needed=int(needed.sum()), wait=float(firings.timer[needed].sum())
    )


def _caveats(timeouts: Firings, flows: np.ndarray, distant: np.ndarray) -> Iterator[str]:
    """Yield what the trace cannot show. `distant` marks the flows whose sender is far from the capture."""
    unacked = without_acks(flows)
    if count := int(unacked.sum()):
        yield f"The trace holds no ACK for {plural(count, 'flow')}, so their delivered bytes are unknown."
    distant = distant & ~unacked
    if flows["sent_bytes"][distant].sum() > NEGLIGIBLE * flows["sent_bytes"].sum():
        yield (
            f"The capture lies nearer the receiver than the sender of {plural(int(distant.sum()), 'flow')}, "
            "so their round trips are unknown and their timeouts are undercounted."
        )
    if unknown := int(np.count_nonzero(timeouts.kind == UNKNOWN)):
        yield (
            f"For {unknown:,} of {plural(len(timeouts.kind), 'timeout')}, no timestamp, SACK or duplicate "
            "ACK shows whether the data was late or lost."
        )
