"""Follows each sender's estimate of its round trip, and the silences in which its timers ran."""

import numpy as np

from analyzer.support.jit import borrowing_kernel, inline, record_type
from analyzer.tcp.runs import find
from analyzer.trace.attempts import Attempts
from analyzer.trace.causes import Cause
from analyzer.trace.rows import NO_SEQ

FLOW = record_type(
    **dict.fromkeys(("sent_bytes", "delivered", "unconfirmed", "busy", "last_ack", "busy_until"), "f8"),
    # Linux's srtt, mdev, mdev_max and rttvar, as they would be with a minimum of 0.
    **dict.fromkeys(("trip", "deviation", "peak", "margin"), "f8"),
    least_trip="f8",
    **dict.fromkeys(("sampled", "round_began", "earlier_trip", "earlier_margin"), "f8"),
    **dict.fromkeys(("next_repair", "next_new", "next_resend"), "f8"),
    causes=f"({len(Cause)},)i8",
)
STEP = record_type(
    sample="f8",  # Its round trip, or NaN.
    next_new="f8",  # When the flow next sent new data,
    next_resend="f8",  # and old.
    trip="f8",  # The flow's, as they stood when its timer started.
    margin="f8",
    silence="f8",  # How long that timer ran until its ACK, if it did not fire.
    lone="?",  # Whether nothing else was in flight meanwhile,
    may_probe="?",  # and no loss was being repaired.
)
"""What is known of each attempt."""


def new_flows(count: int) -> np.ndarray:
    flows = np.zeros(count, FLOW)
    flows["last_ack"] = flows["busy_until"] = flows["sampled"] = flows["round_began"] = -np.inf
    return flows


def follow(attempts: Attempts, flow: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """A `STEP` for each attempt. `flows` moves on."""
    steps = np.zeros(len(flow), STEP)
    _look_ahead(attempts, flow, _repairs(attempts, flow), flows, steps)
    _follow(attempts, flow, flows, steps)
    return steps


def _repairs(attempts: Attempts, flow: np.ndarray) -> np.ndarray:
    """Which attempts repeat one that is not known to have arrived."""
    repairs = attempts.retry_of != NO_SEQ
    repeated = attempts.retry_of[repairs]
    arrived = np.isin(attempts.seq, repeated) & ~np.isnan(attempts.acked)
    repairs[repairs] = find(flow[arrived], attempts.seq[arrived], flow[repairs], repeated) < 0
    return repairs


@borrowing_kernel
def _look_ahead(
    attempts: Attempts, flow_of: np.ndarray, repairs: np.ndarray, flows: np.ndarray, steps: np.ndarray
) -> None:
    """Round trips of first transmissions, but not of those whose ACK waited for a hole to be repaired."""
    for index in flow_of:
        flows[index].next_repair = flows[index].next_new = flows[index].next_resend = np.inf
    for number in range(len(steps) - 1, -1, -1):
        flow, step = flows[flow_of[number]], steps[number]
        sent, acked = attempts.sent[number], attempts.acked[number]
        step.sample, step.next_new, step.next_resend = np.nan, flow.next_new, flow.next_resend
        if attempts.retry_of[number] != NO_SEQ:
            flow.next_resend = sent
            if repairs[number] and sent < acked < flow.next_repair:
                flow.next_repair = acked
        else:
            flow.next_new = sent
            if sent < acked < flow.next_repair:
                step.sample = acked - sent


@inline
def _estimate(flow: np.record, sent: float, acked: float) -> None:
    """RFC 6298, as tcp_rtt_estimator has it: the margin rises at once, and falls only once a round trip."""
    sample = acked - sent
    flow.sampled, flow.earlier_trip, flow.earlier_margin = acked, flow.trip, flow.margin
    flow.least_trip = min(flow.least_trip, sample) if flow.trip else sample
    if flow.trip == 0:
        flow.trip, flow.deviation, flow.margin = sample, 2 * sample, 2 * sample
        return
    error = sample - flow.trip
    rise = abs(error) - flow.deviation / 4
    flow.trip += error / 8
    flow.deviation += rise / 8 if error < 0 < rise else rise
    flow.peak = max(flow.peak, flow.deviation)
    flow.margin = max(flow.margin, flow.peak)
    if sent >= flow.round_began:
        flow.margin -= (flow.margin - flow.peak) / 4
        flow.round_began, flow.peak = acked, 0.0


@borrowing_kernel
def _follow(attempts: Attempts, flow_of: np.ndarray, flows: np.ndarray, steps: np.ndarray) -> None:
    for number in range(len(steps)):
        flow, step = flows[flow_of[number]], steps[number]
        sent, acked, size = attempts.sent[number], attempts.acked[number], attempts.size[number]
        first = attempts.retry_of[number] == NO_SEQ
        flow.causes[attempts.cause[number]] += 1
        if attempts.cause[number] == Cause.KEEP_ALIVE.value:
            continue
        flow.sent_bytes += size
        # Attempts come in the order they were sent, so a resend may follow a sample that it did not know.
        known = first or flow.sampled <= sent
        step.trip = flow.trip if known else flow.earlier_trip
        step.margin = flow.margin if known else flow.earlier_margin
        # Bytes count at their first transmission. If that has no ACK, they count once a resend has one.
        if first:
            flow.unconfirmed += size if np.isnan(acked) else 0.0
            flow.delivered += 0.0 if np.isnan(acked) else size
        elif not np.isnan(acked):
            flow.delivered, flow.unconfirmed = flow.delivered + flow.unconfirmed, 0.0
        armed = max(sent, flow.busy_until)
        until = attempts.fired[number] if np.isnan(acked) else acked
        if not first and flow.busy_until > -np.inf:  # Its data has been in flight since an earlier copy left.
            flow.busy += armed - flow.busy_until
        flow.busy_until = until if until > armed else armed
        flow.busy += flow.busy_until - armed
        if acked > flow.last_ack:
            flow.last_ack = acked
        if (step.sample > 0 or (not first and acked > sent)) and acked > flow.sampled:
            if flow.trip and np.isnan(attempts.fired[number]):
                step.silence = acked - armed
                step.lone = step.next_new > max(armed, acked - 2 * flow.trip)
                step.may_probe = first and step.next_resend > armed
            _estimate(flow, sent, acked)
