"""A packet log held whole, with its packets joined into messages."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from analyzer.flow.model.senders import ENDLESS_RESENDS
from analyzer.flow.rebuild.resends import find_followers, fit_resends
from analyzer.trace.attempts import Attempts
from analyzer.trace.rows import NO_SEQ

NONE = -1
_AT_ONCE = 0.1
"""What happens within this share of a timer counts as happening at the same time."""
_MOSTLY = 0.85
"""The share of copies that must go as their timer fires, for that to be the sender's rule."""
_CROSSINGS = 0.2
"""The share of timers that may fire after their answer, as a busy sender has yet to read it."""


@dataclass(frozen=True)
class MessageLog:
    """Each array has an entry for each packet, in the order in which they were sent."""

    attempts: Attempts
    first: np.ndarray
    """The index of the first copy of the packet's message."""
    previous: np.ndarray
    """The index of the copy before it, or `NONE`."""
    one_way: np.ndarray
    """Whether it is of a kind that has no answer and no timer."""
    resends_at_once: bool
    """Whether a copy goes when the timer fires. If not, it waits its turn and counts as a new message."""
    late_answer_counts: bool

    @cached_property
    def opens(self) -> np.ndarray:
        """Whether the packet is the first copy of a message that expects an answer."""
        return (self.previous == NONE) & ~self.one_way

    @cached_property
    def fired(self) -> np.ndarray:
        return ~np.isnan(self.attempts.fired)

    @cached_property
    def single(self) -> np.ndarray:
        """Whether the packet is the only copy of its message."""
        return np.bincount(self.first, minlength=len(self.first))[self.first] == 1

    @cached_property
    def round(self) -> np.ndarray:
        """How many copies of its message came before the packet."""
        order = np.argsort(self.first, kind="stable")
        rounds = np.empty(len(order), np.int64)
        rounds[order] = np.arange(len(order)) - self.first[order].searchsorted(self.first[order])
        return rounds

    @cached_property
    def answered(self) -> np.ndarray:
        """When the packet's message got the answer that ended it; infinite if it never did."""
        counts = ~self.fired | self.late_answer_counts
        return _least_of_message(np.where(counts, self.attempts.acked, np.nan), self.first)

    @cached_property
    def ended(self) -> np.ndarray:
        """When the sender stopped waiting for the packet's message. A log may not show it give up, so that is
        taken to be after the longest wait that the log shows."""
        attempts = self.attempts
        waits = np.where(self.answered < np.inf, self.answered, attempts.fired) - attempts.sent
        given_up = np.where(self.fired, attempts.fired, attempts.sent + np.nanmax(waits, initial=0.0))
        last = -_least_of_message(-given_up, self.first)
        return np.where(self.answered < np.inf, self.answered, last)

    def delivered(self, nodes: int) -> np.ndarray:
        """Each node's bytes in answered messages, with each message counted once."""
        attempts = self.attempts
        return np.bincount(attempts.node, attempts.size * (self.opens & (self.answered < np.inf)), nodes)

    def most_resends(self) -> int | None:
        """After how many resends a message is given up, if the log shows that."""
        if not self.resends_at_once:
            return 0
        repeated = np.isin(np.arange(len(self.first)), self.previous)
        most = int(self.round.max())
        last = self.fired & (self.round == most) & (self.attempts.fired < self.attempts.sent[-1])
        return min(most, ENDLESS_RESENDS) if (last & ~repeated).any() else None


def join_messages(
    attempts: Attempts, one_way: np.ndarray, late_answer_counts: bool | None, never_resends: bool
) -> MessageLog:
    """The last two arguments are what was stated."""
    first, previous = _chains(_parents(attempts))
    copies = np.flatnonzero(previous != NONE)
    before = previous[copies]
    prompt = attempts.sent[copies] - attempts.fired[before] <= _AT_ONCE * attempts.timer[before]
    timeouts = np.count_nonzero(attempts.fired < attempts.sent[-1])
    timed = ~np.isnan(attempts.fired[before])
    at_once = prompt.sum() >= _MOSTLY * timed.sum() and prompt.sum() >= timeouts / 3 and not never_resends
    if not at_once:
        first, previous = np.arange(len(first)), np.full(len(first), NONE)
    if late_answer_counts is None:
        late_answer_counts = at_once and not _ignores_late_answers(attempts, first)
    return MessageLog(attempts, first, previous, one_way, bool(at_once), bool(late_answer_counts))


def _parents(attempts: Attempts) -> np.ndarray:
    """The index of a packet that each one repeats, or its own. A log shows that by `retry_of`, by using a
    `seq` again after its timeout, or else by always sending just as a timer fires."""
    index = np.arange(len(attempts.sent))
    linked = attempts.retry_of != NO_SEQ
    # Each packet asks for a seq, and then offers its own. What stands before a question answers it.
    seqs = np.c_[np.where(linked, attempts.retry_of, attempts.seq), attempts.seq].ravel()
    nodes = np.repeat(attempts.node, 2)
    order = np.lexsort((seqs, nodes))
    offers = order[np.maximum.accumulate(np.where(order % 2 == 1, np.arange(len(order)), 0))]
    found = np.empty(len(order), np.int64)
    found[order] = offers
    found = found[::2]
    parent = found // 2
    matches = (seqs[found] == seqs[::2]) & (nodes[found] == attempts.node) & (parent < index)
    matches &= linked | (attempts.fired[parent] <= attempts.sent) & ~(attempts.acked[parent] < attempts.sent)
    parents = np.where(matches, parent, index)
    timers = attempts.timer[~np.isnan(attempts.fired)]
    if not matches.any() and len(timers):
        within = _AT_ONCE**2 * float(np.median(timers))
        if fit_resends(attempts, np.full(attempts.node.max() + 1, np.nan), within) is not None:
            follower = find_followers(attempts, within)
            parents[follower[follower >= 0]] = index[follower >= 0]
    return parents


def _chains(parent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each packet's first copy, and the copy just before it."""
    first = parent
    while (first[first] != first).any():
        first = first[first]
    order = np.argsort(first, kind="stable")
    previous = np.empty(len(first), np.int64)
    previous[order] = np.where(first[order] == order, NONE, np.roll(order, 1))
    return first, previous


def _least_of_message(times: np.ndarray, first: np.ndarray) -> np.ndarray:
    least = np.full(len(first), np.inf)
    np.fmin.at(least, first, times)
    return least[first]


def _ignores_late_answers(attempts: Attempts, first: np.ndarray) -> bool:
    """Whether the timers of repeats fire though an earlier copy has been answered."""
    fired = ~np.isnan(attempts.fired) & (first != np.arange(len(first)))
    needless = fired & (attempts.fired > _least_of_message(attempts.acked, first) + _AT_ONCE * attempts.timer)
    return bool(needless.sum() > 1 + _CROSSINGS * fired.sum())
