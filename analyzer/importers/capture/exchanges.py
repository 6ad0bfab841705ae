"""Finds the exchanges of each connection: a request, and the response that follows it."""

import numpy as np

from analyzer.importers.capture.records import LINUX, LONGEST_ACK_DELAY, USUAL_TIMER, Record
from analyzer.importers.capture.resends import wait_rows
from analyzer.support.jit import borrowing_kernel, inline, record_type, with_room
from analyzer.trace.causes import Cause
from analyzer.trace.rows import Rows, concatenate

_EXCHANGE = record_type(
    requested="f8",
    responded="f8",  # When the response's last new data was sent, or NaN.
    partly_acked="f8",  # The last ACK that left some of it in flight.
    acked="f8",  # The ACK of all of it, or NaN.
    flow="i4",  # The client's.
    ack_had_data="?",
)
_FLOW_PROGRESS = record_type(
    last_seen="f8",
    exchange="i8",  # One more than the index of the latest in which this flow asked, or 0.
)
_UNSEEN_LOSS = record_type(time="f8", flow="i4")
"""A resend of data whose first copy was lost before the capture point."""
_SHORTEST_ACK_DELAY, _LINUX_LONGEST_ACK_DELAY = 0.035, 0.05
"""Linux delays an ACK by 40 ms, give or take some ticks of its clock."""
_LINUX_MIN_TIMEOUT = 0.2
_TOGETHER = 0.005
_SHARE_OF_CYCLE = 0.25
"""Requests are made together if each follows the last within that time, and within this share of a cycle."""


class ExchangeFinder:
    def __init__(self) -> None:
        self._progress = np.zeros(0, _FLOW_PROGRESS)
        self._exchanges = np.zeros(0, _EXCHANGE)
        self._count = 0
        self._unseen_losses = [np.empty(0, _UNSEEN_LOSS)]

    def add(self, segments: np.ndarray, senders: np.ndarray) -> None:
        """Follow segments that the tracker has been through."""
        self._progress = with_room(self._progress, len(senders))
        self._exchanges = with_room(self._exchanges, self._count + len(segments))
        losses = np.empty(len(segments), _UNSEEN_LOSS)
        self._count, loss_count = _follow(
            segments, senders, self._progress, self._exchanges, self._count, losses
        )
        self._unseen_losses.append(losses[:loss_count].copy())

    def unseen_waits(self) -> Rows:
        """Return a `wait` row for the peer of each loss before the capture point, with Linux's minimum."""
        losses = np.concatenate(self._unseen_losses)
        return wait_rows(
            losses["time"], losses["flow"] ^ 1, np.full(len(losses), _LINUX_MIN_TIMEOUT), Cause.PEER
        )

    def rows(self, senders: np.ndarray, hosts: np.ndarray, repairs: np.ndarray, ack_lost: np.ndarray) -> Rows:
        """Return two `wait` rows for each exchange, one for each side.

        `repairs` are the resends that were not in vain, and `ack_lost` marks those whose data had arrived.
        """
        exchanges = self._exchanges[: self._count]
        exchanges = exchanges[~np.isnan(exchanges["responded"])]
        exchanges = exchanges[np.argsort(exchanges["flow"], kind="stable")]
        end = _response_arrivals(exchanges, senders, repairs, ack_lost)
        exchanges = exchanges[~np.isnan(end)]
        end = end[~np.isnan(end)]
        client = exchanges["flow"]
        length = end - exchanges["requested"]
        ids = {"seq": np.arange(len(end)), "retry_of": _rounds(exchanges["requested"], client, hosts[client])}
        return concatenate(
            [
                wait_rows(end, client, length, Cause.REQUEST, **ids),
                wait_rows(end, client ^ 1, length, Cause.RESPONSE, **ids),
            ]
        )


def _last_sent(
    exchanges: np.ndarray, repairs: np.ndarray, ack_lost: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return when each response's last byte that had to be sent was sent, and whether its ACK was lost."""
    sent = exchanges["responded"].copy()
    last_ack_lost = np.zeros(len(exchanges), bool)
    if len(exchanges) and len(repairs):
        client = repairs["flow"] ^ 1
        span = max(exchanges["requested"].max(), repairs["sent"].max()) + 1  # One key sorts by flow and time.
        keys = exchanges["flow"] * span + exchanges["requested"]
        exchange = keys.searchsorted(client * span + repairs["sent"]) - 1
        of_response = (exchange >= 0) & (exchanges["flow"][exchange] == client) & ~repairs["already_acked"]
        data_lost = of_response & ~ack_lost
        np.maximum.at(sent, exchange[data_lost], repairs["sent"][data_lost])
        last_ack_lost[exchange[of_response & ack_lost & (repairs["sent"] > sent[exchange])]] = True
    return sent, last_ack_lost


def _response_arrivals(
    exchanges: np.ndarray, senders: np.ndarray, repairs: np.ndarray, ack_lost: np.ndarray
) -> np.ndarray:
    """Return when each response had arrived: at its ACK, unless that was delayed or lost. NaN is never."""
    client = exchanges["flow"]
    server = client ^ 1
    acked = exchanges["acked"]
    sent, last_ack_lost = _last_sent(exchanges, repairs, ack_lost)
    last_event = np.maximum(sent, exchanges["partly_acked"])
    soonest = np.maximum(sent + senders["min_rtt"][server], last_event)
    longest_delay = np.where(senders["stack"][client] == LINUX, _LINUX_LONGEST_ACK_DELAY, LONGEST_ACK_DELAY)
    ack_delayed = acked - soonest >= _SHORTEST_ACK_DELAY
    ack_delayed &= acked - last_event <= longest_delay + senders["srtt"][server]
    asks_again = np.r_[client[1:] == client[:-1], False][: len(client)]
    ack_tells_little = (
        last_ack_lost | ack_delayed | exchanges["ack_had_data"] | (np.isnan(acked) & asks_again)
    )
    return np.where(ack_tells_little, np.fmin(soonest, acked), acked)


def _rounds(requested: np.ndarray, flow: np.ndarray, host: np.ndarray) -> np.ndarray:
    """Return the first exchange of each one's round. The exchanges are sorted by flow, and then by time.

    An aggregator is a host that asks on several connections at once, and most often on the same ones again.
    """
    index = np.arange(len(requested))
    with_next = np.flatnonzero(flow[1:] == flow[:-1])  # The exchanges that another follows on the same flow.
    if not len(with_next):
        return index
    cycle = float(np.median(np.diff(requested)[with_next]))
    order = np.lexsort((requested, host))
    apart = np.diff(requested[order]) > min(_TOGETHER, _SHARE_OF_CYCLE * cycle)
    starts_round = np.r_[True, apart | (np.diff(host[order]) != 0)]
    first = np.empty(len(index), np.int64)
    first[order] = order[starts_round][starts_round.cumsum() - 1]

    # A step from one round to the next is regular if several flows take it. Each host's steps vote.
    this_round, next_round = first[with_next], first[with_next + 1]
    _, step, flows = np.unique(this_round * len(index) + next_round, return_inverse=True, return_counts=True)
    regular = (flows[step] > 1) & (this_round != next_round)
    is_aggregator = np.bincount(host[with_next], np.where(regular, 1, -1), host.max() + 1) > 0
    return np.where(is_aggregator[host], first, index)


@inline
def _is_client(sender: Record, peer: Record, segment: Record) -> bool:
    """The client is the end that opened the connection, or else the one with the higher port."""
    if sender.opened != peer.opened:
        return bool(sender.opened)
    return bool(segment.source_port > segment.target_port)


@borrowing_kernel
def _follow(
    segments: np.ndarray,
    senders: np.ndarray,
    progresses: np.ndarray,
    exchanges: np.ndarray,
    count: int,
    unseen_losses: np.ndarray,
) -> tuple[int, int]:
    """Append to the `count` exchanges and to `unseen_losses`, and return the new counts of both."""
    loss_count = 0
    for segment in segments:
        flow = segment.flow
        progress = progresses[flow]
        if segment.acks_new_data and progress.exchange:
            exchange = exchanges[progress.exchange - 1]
            if segment.acks_all_data:
                exchange.acked = segment.time
                exchange.ack_had_data = segment.payload > 0
            else:
                exchange.partly_acked = segment.time
        if segment.has_new_data:
            # The packet that is missing was no ACK, since nothing awaited one.
            skips_data = segment.skips_ip_id and not segment.acks_new_data
            if skips_data and segment.time - progress.last_seen > USUAL_TIMER:
                unseen_losses[loss_count].time = segment.time
                unseen_losses[loss_count].flow = flow
                loss_count += 1
            if not _is_client(senders[flow], senders[flow ^ 1], segment):
                if progresses[flow ^ 1].exchange:
                    exchange = exchanges[progresses[flow ^ 1].exchange - 1]
                    exchange.responded = segment.time
                    exchange.acked = np.nan
                    exchange.ack_had_data = False
            elif not progress.exchange or not np.isnan(exchanges[progress.exchange - 1].responded):
                exchange = exchanges[count]
                exchange.requested = segment.time
                exchange.responded = exchange.acked = np.nan
                exchange.flow = flow
                count += 1
                progress.exchange = count
        progress.last_seen = segment.time
    return count, loss_count
