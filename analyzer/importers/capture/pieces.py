"""Room for what the senders have in flight. All their pieces share one array, each sender's side by side."""

import numpy as np

from analyzer.importers.capture.records import PIECE, Record
from analyzer.support.jit import borrowing_kernel

_HISTORY, _SHORT_HISTORY = 256, 2
"""Acknowledged pieces that are kept, to recognise a resend of one: while a flow is alive, and after."""
_IDLE, _IDLE_WHEN_CLOSED = 30.0, 1.0
_MOST_IN_FLIGHT, _MOST_UNHEARD = 2**20, 2**10
"""Unacknowledged pieces that are kept: of any flow, and of one whose ACKs are not in the capture."""


class Pieces:
    def __init__(self) -> None:
        self.array = np.empty(0, PIECE)
        self._used = 0

    def make_room(self, senders: np.ndarray, segments: np.ndarray, flows: np.ndarray) -> None:
        """Let every segment become a piece. The `flows` with payload have counted theirs in `expected`."""
        now = float(segments["time"][0])
        cramped = flows[senders["stop"][flows] + senders["expected"][flows] > senders["limit"][flows]]
        old = self.array
        cramped = cramped[: _slide(senders, cramped, old, now)]
        if self._used + _room_needed(senders, cramped, now) > len(old):
            cramped = np.flatnonzero((senders["limit"] > 0) | (senders["expected"] > 0))
            self.array = np.empty(2 * _room_needed(senders, cramped, now) + 8 * len(segments), PIECE)
            self._used = 0
        self._used = _move(senders, cramped, old, self.array, self._used, now)
        senders["expected"][flows] = 0


@borrowing_kernel
def _plan(sender: Record, now: float) -> tuple[int, int]:
    """How many pieces the sender keeps, and the room that it gets."""
    over = now - sender.last_seen > (_IDLE_WHEN_CLOSED if sender.closed else _IDLE)
    history = min(sender.head - sender.oldest, _SHORT_HISTORY if over else _HISTORY)
    kept = min(sender.stop - sender.head + history, _MOST_IN_FLIGHT if sender.heard else _MOST_UNHEARD)
    return kept, kept + sender.expected + (kept // 2 + sender.expected if kept and sender.expected else 0)


@borrowing_kernel
def _room_needed(senders: np.ndarray, flows: np.ndarray, now: float) -> int:
    total = 0
    for flow in flows:
        total += _plan(senders[flow], now)[1]
    return total


@borrowing_kernel
def _keep(sender: Record, kept: int, old: np.ndarray, new: np.ndarray, at: int) -> None:
    """Put the sender's newest pieces at `new[at:]`, and forget the others."""
    first = sender.stop - kept
    if first > sender.oldest:
        sender.forgotten = max(sender.forgotten, old[first - 1].end)
        sender.watched = max(sender.watched, sender.forgotten)
    for number in range(kept):
        new[at + number] = old[first + number]
    sender.oldest, sender.head, sender.stop = at, at + max(sender.head - first, 0), at + kept


@borrowing_kernel
def _slide(senders: np.ndarray, flows: np.ndarray, pieces: np.ndarray, now: float) -> int:
    """Make room in place where forgetting frees enough. The other flows go to the front, and are counted."""
    left = 0
    for flow in flows:
        sender = senders[flow]
        kept = _plan(sender, now)[0]
        if kept + kept // 4 + sender.expected <= sender.limit - sender.oldest:
            _keep(sender, kept, pieces, pieces, int(np.int64(sender.oldest)))
        else:
            flows[left] = flow
            left += 1
    return left


@borrowing_kernel
def _move(
    senders: np.ndarray, flows: np.ndarray, old: np.ndarray, new: np.ndarray, at: int, now: float
) -> int:
    for flow in flows:
        kept, room = _plan(senders[flow], now)
        _keep(senders[flow], kept, old, new, at)
        at += room
        senders[flow].limit = at
    return at
