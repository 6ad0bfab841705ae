"""Finds the exchanges of each connection: a request, and the response that follows it."""

import numpy as np

from analyzer.importers.capture.records import (
    LINUX,
    LONGEST_ACK_DELAY,
    USUAL_TIMER,
    Record,
    record_type,
)
from analyzer.support.jit import borrowing_kernel, inline, with_room
from analyzer.trace.causes import Cause
from analyzer.trace.rows import Event, Rows, concatenate, make_rows

_EXCHANGE = record_type(
    asked="f8",
    sent="f8",  # The response's last new data, or NaN.
    heard="f8",  # The last ACK that left some of it in flight.
    acked="f8",  # The ACK of all of it, or NaN.
    flow="i4",  # That asks.
    carried="?",  # That ACK came with data.
)
_TALK = record_type(
    last_seen="f8",
    exchange="i8",  # One more than the latest in which this flow asked.
)
_UNSEEN = record_type(time="f8", flow="i4")
"""A resend of data whose first copy was lost before the capture point."""
_LINUX_ACK_DELAY = (0.035, 0.05)
"""Linux delays an ACK by 40 ms, and by some ticks of its clock."""
_USUAL_MINIMUM = 0.2
_TOGETHER, _PART_OF_A_CYCLE = 0.005, 0.25
"""Requests are made together if each follows the last within this time, and within this part of a cycle."""
_REGULAR = 0.5


class Exchanges:
    def __init__(self) -> None:
        self._talks, self._found = np.zeros(0, _TALK), np.zeros(0, _EXCHANGE)
        self._unseen = [np.empty(0, _UNSEEN)]
        self._count = 0

    def add(self, segments: np.ndarray, senders: np.ndarray) -> None:
        """The tracker has been through the segments."""
        self._talks = with_room(self._talks, len(senders))
        self._found = with_room(self._found, self._count + len(segments))
        unseen = np.empty(len(segments), _UNSEEN)
        self._count, count = _follow(segments, senders, self._talks, self._found, self._count, unseen)
        self._unseen.append(unseen[:count].copy())

    def unseen_waits(self) -> Rows:
        """For the flow that waited for them. Their length is not seen, and is taken to be Linux's usual."""
        unseen = np.concatenate(self._unseen)
        return _waits(unseen["time"], unseen["flow"] ^ 1, np.full(len(unseen), _USUAL_MINIMUM), Cause.PEER)

    def rows(self, senders: np.ndarray, hosts: np.ndarray, repairs: np.ndarray, ack_lost: np.ndarray) -> Rows:
        """Two for each exchange. `repairs` are the resends that were not in vain, as `ack_lost` says why."""
        found = self._found[: self._count]
        found = found[~np.isnan(found["sent"])]
        found = found[np.argsort(found["flow"], kind="stable")]
        end = _ends(found, senders, repairs, ack_lost)
        found, end = found[~np.isnan(end)], end[~np.isnan(end)]
        flow, length, number = found["flow"], end - found["asked"], np.arange(len(found))
        ids = {"seq": number, "retry_of": _rounds(found["asked"], flow, hosts[flow])}
        return concatenate(
            [
                _waits(end, flow, length, Cause.REQUEST, **ids),
                _waits(end, flow ^ 1, length, Cause.RESPONSE, **ids),
            ]
        )


def _waits(time: np.ndarray, flow: np.ndarray, length: np.ndarray, cause: Cause, **ids: np.ndarray) -> Rows:
    events, causes = np.full(len(time), Event.WAIT), np.full(len(time), cause)
    return make_rows(time, events, node=flow, value=length, cause=causes, **ids)


def _ends(found: np.ndarray, senders: np.ndarray, repairs: np.ndarray, ack_lost: np.ndarray) -> np.ndarray:
    """When each response had arrived: at its ACK, unless that was held back or lost. NaN if it never did."""
    flow, sent, lost = found["flow"], found["sent"].copy(), np.zeros(len(found), bool)
    if len(found) and len(repairs):
        span = max(found["asked"].max(), repairs["sent"].max()) + 1
        within = (flow * span + found["asked"]).searchsorted(
            (repairs["flow"] ^ 1) * span + repairs["sent"]
        ) - 1
        belongs = (within >= 0) & (flow[within] == repairs["flow"] ^ 1) & ~repairs["already_acked"]
        np.maximum.at(sent, within[belongs & ~ack_lost], repairs["sent"][belongs & ~ack_lost])
        lost[within[belongs & ack_lost & (repairs["sent"] > sent[within])]] = True
    last = np.maximum(sent, found["heard"])
    soonest = np.maximum(sent + senders["least_trip"][flow ^ 1], last)
    delay = found["acked"] - last
    longest = np.where(senders["stack"][flow] == LINUX, _LINUX_ACK_DELAY[1], LONGEST_ACK_DELAY)
    delayed = (found["acked"] - soonest >= _LINUX_ACK_DELAY[0]) & (
        delay <= longest + senders["trip"][flow ^ 1]
    )
    followed = np.r_[flow[1:] == flow[:-1], False][: len(flow)]
    unanswered = np.isnan(found["acked"]) & followed
    return np.where(
        lost | delayed | found["carried"] | unanswered, np.fmin(soonest, found["acked"]), found["acked"]
    )


def _rounds(asked: np.ndarray, flow: np.ndarray, host: np.ndarray) -> np.ndarray:
    """For each exchange, the first of its round. The exchanges are sorted by flow, and then by time.

    An aggregator is a host that asks on several connections at once, and most often on the same ones again.
    """
    own = np.arange(len(asked))
    again = np.flatnonzero(flow[1:] == flow[:-1])
    if not len(again):
        return own
    order = np.lexsort((asked, host))
    near = min(_TOGETHER, _PART_OF_A_CYCLE * float(np.median(np.diff(asked)[again])))
    starts = np.r_[True, (np.diff(asked[order]) > near) | (np.diff(host[order]) != 0)]
    first = np.empty(len(own), np.int64)
    first[order] = order[starts][starts.cumsum() - 1]
    _, pair, alike = np.unique(
        first[again] * len(own) + first[again + 1], return_inverse=True, return_counts=True
    )
    regular = (alike[pair] > 1) & (first[again] != first[again + 1])
    votes = np.bincount(host[again], regular - _REGULAR, host.max() + 1)
    return np.where(votes[host] > 0, first, own)


@inline
def _asks(sender: Record, peer: Record, segment: Record) -> bool:
    """The end that opened the connection, or else the one with the higher port."""
    if sender.opened != peer.opened:
        return bool(sender.opened)
    return bool(segment.source_port > segment.target_port)


@borrowing_kernel
def _follow(
    segments: np.ndarray,
    senders: np.ndarray,
    talks: np.ndarray,
    found: np.ndarray,
    count: int,
    unseen: np.ndarray,
) -> tuple[int, int]:
    hidden = 0
    for segment in segments:
        talk, time = talks[segment.flow], segment.time
        if segment.advances and talk.exchange:
            exchange = found[talk.exchange - 1]
            if segment.settles:
                exchange.acked, exchange.carried = time, segment.payload > 0
            else:
                exchange.heard = time
        if segment.fresh:
            # The packet that is missing was no ACK, since nothing awaited one.
            if segment.skips_id and not segment.advances and time - talk.last_seen > USUAL_TIMER:
                unseen[hidden].time, unseen[hidden].flow = time, segment.flow
                hidden += 1
            if not _asks(senders[segment.flow], senders[segment.flow ^ 1], segment):
                if talks[segment.flow ^ 1].exchange:
                    exchange = found[talks[segment.flow ^ 1].exchange - 1]
                    exchange.sent, exchange.acked, exchange.carried = time, np.nan, False
            elif not talk.exchange or not np.isnan(found[talk.exchange - 1].sent):
                exchange = found[count]
                exchange.asked, exchange.sent, exchange.acked, exchange.flow = (
                    time,
                    np.nan,
                    np.nan,
                    segment.flow,
                )
                count += 1
                talk.exchange = count
        talk.last_seen = time
    return count, hidden
