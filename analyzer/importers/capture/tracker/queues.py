"""Room for the senders' retransmission queues. They share one array, each sender's originals side by side."""

import numpy as np

from analyzer.importers.capture.records import ORIGINAL, Record
from analyzer.support.jit import borrowing_kernel

_HISTORY = 256
_HISTORY_WHEN_OVER = 2
"""Acknowledged originals that are kept, to recognise a resend of one: while a flow is alive, and after."""
_IDLE = 30.0
_IDLE_WHEN_CLOSED = 1.0
"""The seconds without a segment after which a flow is taken to be over."""
_MOST_IN_FLIGHT = 2**20
_MOST_WITHOUT_ACKS = 2**10
"""Unacknowledged originals that are kept: of any flow, and of one whose ACKs are not in the capture."""
_SPARE_BATCHES = 8
"""A new array has room for so many batches more, so that it is seldom made."""


class RetransmitQueues:
    def __init__(self) -> None:
        self.originals = np.empty(0, ORIGINAL)
        self._used = 0

    def make_room(self, senders: np.ndarray, segments: np.ndarray, flows: np.ndarray) -> None:
        """Let every segment become an original. These `flows` have counted theirs in `incoming`."""
        now = float(segments["time"][0])
        old = self.originals
        cramped = flows[senders["stop"][flows] + senders["incoming"][flows] > senders["limit"][flows]]
        moving = cramped[: _compact(senders, cramped, old, now)]
        if self._used + _room_needed(senders, moving, now) > len(old):
            moving = np.flatnonzero((senders["limit"] > 0) | (senders["incoming"] > 0))
            size = 2 * _room_needed(senders, moving, now) + _SPARE_BATCHES * len(segments)
            self.originals = np.empty(size, ORIGINAL)
            self._used = 0
        self._used = _move(senders, moving, old, self.originals, self._used, now)
        senders["incoming"][flows] = 0


@borrowing_kernel
def _plan(sender: Record, now: float) -> tuple[int, int]:
    """Return how many originals the sender keeps, and the room that it gets."""
    is_over = now - sender.last_seen > (_IDLE_WHEN_CLOSED if sender.closed else _IDLE)
    history = min(sender.head - sender.oldest, _HISTORY_WHEN_OVER if is_over else _HISTORY)
    kept = min(
        sender.stop - sender.head + history, _MOST_IN_FLIGHT if sender.has_acks else _MOST_WITHOUT_ACKS
    )
    spare = kept // 2 + sender.incoming if kept and sender.incoming else 0  # Only for a flow that goes on.
    return kept, kept + sender.incoming + spare


@borrowing_kernel
def _room_needed(senders: np.ndarray, flows: np.ndarray, now: float) -> int:
    total = 0
    for flow in flows:
        total += _plan(senders[flow], now)[1]
    return total


@borrowing_kernel
def _keep_newest(sender: Record, kept: int, old: np.ndarray, new: np.ndarray, at: int) -> None:
    """Put the sender's newest originals at `new[at:]`, and forget the others."""
    first = sender.stop - kept
    if first > sender.oldest:
        sender.forgotten_below = max(sender.forgotten_below, old[first - 1].end)
        sender.watched_from = max(sender.watched_from, sender.forgotten_below)
    for number in range(kept):
        new[at + number] = old[first + number]
    sender.oldest = at
    sender.head = at + max(sender.head - first, 0)
    sender.stop = at + kept


@borrowing_kernel
def _compact(senders: np.ndarray, flows: np.ndarray, originals: np.ndarray, now: float) -> int:
    """Make room in place where forgetting frees enough. List the other flows first. Return their count."""
    remaining = 0
    for flow in flows:
        sender = senders[flow]
        kept = _plan(sender, now)[0]
        if kept + kept // 4 + sender.incoming <= sender.limit - sender.oldest:
            _keep_newest(sender, kept, originals, originals, int(np.int64(sender.oldest)))
        else:
            flows[remaining] = flow
            remaining += 1
    return remaining


@borrowing_kernel
def _move(
    senders: np.ndarray, flows: np.ndarray, old: np.ndarray, new: np.ndarray, at: int, now: float
) -> int:
    """Move these flows' queues to `new[at:]`, and return where the last one's room ends."""
    for flow in flows:
        kept, room = _plan(senders[flow], now)
        _keep_newest(senders[flow], kept, old, new, at)
        at += room
        senders[flow].limit = at
    return at
