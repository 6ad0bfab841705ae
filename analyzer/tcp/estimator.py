"""Follows each sender's estimate of its round trip, its bytes, and how long it waited for each ACK."""

import numpy as np

from analyzer.support.jit import borrowing_kernel, inline, record_type
from analyzer.tcp.lookup import MISSING, find
from analyzer.trace.attempts import Attempts
from analyzer.trace.causes import Cause
from analyzer.trace.rows import NO_SEQ

FLOW_STATE = record_type(
    sent_bytes="f8",
    delivered="f8",
    unconfirmed="f8",  # Bytes whose first copy got no ACK, and that count as delivered once a resend does.
    busy="f8",  # Seconds with data in flight.
    busy_until="f8",
    last_ack="f8",
    # Linux's estimator, as it would stand with a minimum of 0.
    srtt="f8",
    mdev="f8",
    mdev_max="f8",
    rttvar="f8",
    min_rtt="f8",
    sampled_at="f8",
    round_began="f8",
    earlier_srtt="f8",  # These two stood before the latest sample.
    earlier_rttvar="f8",
    # For the pass backwards: when the flow next has a repair acknowledged, sends new data, and resends.
    next_repair="f8",
    next_new="f8",
    next_resend="f8",
    segments_by_cause=f"({len(Cause)},)i8",
)
ATTEMPT_STATE = record_type(
    rtt="f8",  # NaN if the attempt gives no sample.
    next_new="f8",  # When its flow next sent new data.
    next_resend="f8",
    srtt="f8",  # These two are the flow's, as they stood when the attempt's timer started.
    rttvar="f8",
    ack_wait="f8",  # How long that timer ran until the ACK, if it did not fire.
    lone="?",  # Nothing else was in flight meanwhile.
    may_probe="?",  # No loss was being repaired meanwhile.
)


def new_flows(count: int) -> np.ndarray:
    """Return the `FLOW_STATE` of flows that have sent nothing."""
    flows = np.zeros(count, FLOW_STATE)
    flows["last_ack"] = flows["busy_until"] = flows["sampled_at"] = flows["round_began"] = -np.inf
    return flows


def follow(attempts: Attempts, flow: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """Return an `ATTEMPT_STATE` for each attempt, and bring `flows` up to date."""
    states = np.zeros(len(flow), ATTEMPT_STATE)
    _look_ahead(attempts, flow, _repairs(attempts, flow), flows, states)
    _follow(attempts, flow, flows, states)
    return states


def _repairs(attempts: Attempts, flow: np.ndarray) -> np.ndarray:
    """Return which attempts repeat one that is not known to have arrived."""
    repairs = attempts.retry_of != NO_SEQ
    repeated = attempts.retry_of[repairs]
    arrived = np.isin(attempts.seq, repeated) & ~np.isnan(attempts.acked)
    repairs[repairs] = find(flow[arrived], attempts.seq[arrived], flow[repairs], repeated) == MISSING
    return repairs


@borrowing_kernel
def _look_ahead(
    attempts: Attempts, flow_of: np.ndarray, repairs: np.ndarray, flows: np.ndarray, states: np.ndarray
) -> None:
    """Fill in what each flow sent next, and the round trip of first copies whose ACK waited for no repair."""
    for index in flow_of:
        flows[index].next_repair = flows[index].next_new = flows[index].next_resend = np.inf
    for number in range(len(states) - 1, -1, -1):
        flow = flows[flow_of[number]]
        state = states[number]
        sent, acked = attempts.sent[number], attempts.acked[number]
        state.rtt = np.nan
        state.next_new, state.next_resend = flow.next_new, flow.next_resend
        if attempts.retry_of[number] != NO_SEQ:
            flow.next_resend = sent
            if repairs[number] and sent < acked < flow.next_repair:
                flow.next_repair = acked
        else:
            flow.next_new = sent
            if sent < acked < flow.next_repair:
                state.rtt = acked - sent


@inline
def _on_rtt_sample(flow: np.record, sent: float, acked: float) -> None:
    """RFC 6298, as tcp_rtt_estimator has it: rttvar rises at once, and falls only once a round trip."""
    rtt = acked - sent
    flow.sampled_at = acked
    flow.earlier_srtt, flow.earlier_rttvar = flow.srtt, flow.rttvar
    if flow.srtt == 0:
        flow.srtt = flow.min_rtt = rtt
        flow.mdev = flow.rttvar = 2 * rtt
        return
    flow.min_rtt = min(flow.min_rtt, rtt)
    error = rtt - flow.srtt
    rise = abs(error) - flow.mdev / 4
    flow.srtt += error / 8
    flow.mdev += rise / 8 if error < 0 and rise > 0 else rise  # A falling round trip hardly raises it.
    flow.mdev_max = max(flow.mdev_max, flow.mdev)
    flow.rttvar = max(flow.rttvar, flow.mdev_max)
    if sent >= flow.round_began:
        flow.rttvar -= (flow.rttvar - flow.mdev_max) / 4
        flow.round_began = acked
        flow.mdev_max = 0.0


@inline
def _count_bytes(flow: np.record, size: float, is_new: bool, has_ack: bool) -> None:
    """Bytes are delivered with their first copy or, if that has no ACK, once a resend has one."""
    flow.sent_bytes += size
    if is_new and has_ack:
        flow.delivered += size
    elif is_new:
        flow.unconfirmed += size
    elif has_ack:
        flow.delivered += flow.unconfirmed
        flow.unconfirmed = 0.0


@inline
def _count_busy_time(flow: np.record, armed: float, until: float, is_new: bool) -> None:
    """`until` is when the attempt's ACK came or its timer fired, or NaN."""
    if not is_new and flow.busy_until > -np.inf:  # Its data has been in flight since an earlier copy left.
        flow.busy += armed - flow.busy_until
    flow.busy_until = until if until > armed else armed
    flow.busy += flow.busy_until - armed


@borrowing_kernel
def _follow(attempts: Attempts, flow_of: np.ndarray, flows: np.ndarray, states: np.ndarray) -> None:
    for number in range(len(states)):
        flow = flows[flow_of[number]]
        state = states[number]
        flow.segments_by_cause[attempts.cause[number]] += 1
        if attempts.cause[number] == Cause.KEEP_ALIVE.value:
            continue
        sent, acked, fired = attempts.sent[number], attempts.acked[number], attempts.fired[number]
        is_new = attempts.retry_of[number] == NO_SEQ
        has_ack = not np.isnan(acked)

        # Attempts come in the order they were sent, so a resend may follow a sample that it did not know.
        knew_sample = is_new or flow.sampled_at <= sent
        state.srtt = flow.srtt if knew_sample else flow.earlier_srtt
        state.rttvar = flow.rttvar if knew_sample else flow.earlier_rttvar

        _count_bytes(flow, attempts.size[number], is_new, has_ack)
        armed = max(sent, flow.busy_until)
        _count_busy_time(flow, armed, acked if has_ack else fired, is_new)
        if acked > flow.last_ack:
            flow.last_ack = acked
        gives_sample = state.rtt > 0 or (not is_new and acked > sent)
        if gives_sample and acked > flow.sampled_at:
            if flow.srtt and np.isnan(fired):
                state.ack_wait = acked - armed
                state.lone = state.next_new > max(armed, acked - 2 * flow.srtt)
                state.may_probe = is_new and state.next_resend > armed
            _on_rtt_sample(flow, sent, acked)
