"""Follows each sender's estimate of its round trip, its bytes, and how long it waited for each ACK."""

from math import gcd

import numpy as np

from analyzer.support.jit import borrowing_kernel, inline, record_type
from analyzer.tcp.lookup import MISSING, find
from analyzer.trace.attempts import Attempts
from analyzer.trace.causes import Cause
from analyzer.trace.rows import NO_SEQ

_SMALLEST_USUAL_MSS = 1200
"""IPv6 requires a path to carry 1,280 bytes, and hardly any path of IPv4 carries less."""
_ACK_CLOCKED = 0.001
"""A segment that leaves within this time of an ACK was waiting for the window, and not for data."""

FLOW_STATE = record_type(
    sent_bytes="f8",
    delivered="f8",
    unconfirmed="f8",  # Bytes whose first copy got no ACK, and that count as delivered once a resend does.
    busy="f8",  # Seconds with data in flight.
    busy_until="f8",
    last_ack="f8",
    app_limited="f8",  # Seconds in which it had data in flight, and no more to send.
    ran_dry_at="f8",  # When its last new segment left, if that was short and no resend followed, or NaN.
    last_size="i8",  # These two are of its new segments.
    largest_size="i8",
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
    oldest_unacked="i8",  # Its first attempt of the batch whose ACK is yet to come, or MISSING.
    segments_by_cause=f"({len(Cause)},)i8",
)
ATTEMPT_STATE = record_type(
    rtt="f8",  # NaN if the attempt gives no sample.
    next_new="f8",  # When its flow next sent new data.
    next_resend="f8",
    next_attempt="i8",  # The index of its flow's next in the batch, or MISSING.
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
    flows["ran_dry_at"] = np.nan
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
        flows[index].oldest_unacked = MISSING
    for number in range(len(states) - 1, -1, -1):
        flow = flows[flow_of[number]]
        state = states[number]
        sent, acked = attempts.sent[number], attempts.acked[number]
        state.rtt = np.nan
        state.next_attempt = flow.oldest_unacked
        flow.oldest_unacked = number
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


@inline
def _follows_ack(flow: np.record, number: int, attempts: Attempts, states: np.ndarray) -> bool:
    """Return whether the flow sent this attempt just as an ACK came."""
    sent = attempts.sent[number]
    follows = False
    while flow.oldest_unacked < number and not attempts.acked[flow.oldest_unacked] > sent:
        follows |= sent - attempts.acked[flow.oldest_unacked] <= _ACK_CLOCKED
        flow.oldest_unacked = states[flow.oldest_unacked].next_attempt
    return follows


@inline
def _count_app_limited_time(flow: np.record, sent: float, size: int, is_new: bool, follows_ack: bool) -> None:
    """A sender with a backlog fills its segments, unless the receiver's window ends. So after a short one it
    waits either for an ACK or for its application.

    With offload, full segments are multiples of the MSS, which then divides any two of them.
    """
    if not is_new:
        flow.ran_dry_at = np.nan
        return
    if sent > flow.ran_dry_at and not follows_ack:
        flow.app_limited += min(sent - flow.ran_dry_at, flow.srtt)
    flow.largest_size = max(flow.largest_size, size)
    is_full = gcd(size, flow.last_size) >= min(flow.largest_size, _SMALLEST_USUAL_MSS)
    flow.ran_dry_at = np.nan if is_full else sent
    flow.last_size = size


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
        follows_ack = _follows_ack(flow, number, attempts, states)
        _count_app_limited_time(flow, sent, int(attempts.size[number]), is_new, follows_ack)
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
