"""A packet log held whole, with its packets joined into messages."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from analyzer.flow.fit.resends import find_followers, fit_resends
from analyzer.flow.model.senders import ENDLESS_RESENDS
from analyzer.trace.attempts import Attempts
from analyzer.trace.rows import NO_SEQ

NONE = -1
_AT_ONCE = 0.1
"""What happens within this share of a timer counts as happening at the same time."""
_MOSTLY = 0.85
"""The share of copies that must go as their timer fires, for that to be the sender's rule."""
_CROSSINGS = 0.2
"""The share of timers that may fire after their answer, as a busy sender has yet to read it."""
_LEAST_RESENT = 1 / 3
"""The share of all timeouts that such a copy must follow. After the others, the message was given up."""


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
        """Return each node's bytes in answered messages, with each message counted once."""
        attempts = self.attempts
        return np.bincount(attempts.node, attempts.size * (self.opens & (self.answered < np.inf)), nodes)

    def most_resends(self) -> int | None:
        """Return after how many resends a message is given up, or None if the log does not show it."""
        if not self.resends_at_once:
            return 0
        repeated = np.isin(np.arange(len(self.first)), self.previous)
        most = int(self.round.max())
        last = self.fired & (self.round == most) & (self.attempts.fired < self.attempts.sent[-1])
        return min(most, ENDLESS_RESENDS) if (last & ~repeated).any() else None


def join_messages(
    attempts: Attempts, one_way: np.ndarray, late_answer_counts: bool | None, never_resends: bool
) -> MessageLog:
    """Return the log with its copies joined into messages. The last two arguments are what was stated."""
    first, previous = _chains(_parents(attempts))
    copies = np.flatnonzero(previous != NONE)
    before = previous[copies]
    prompt = attempts.sent[copies] - attempts.fired[before] <= _AT_ONCE * attempts.timer[before]
    timeouts = np.count_nonzero(attempts.fired < attempts.sent[-1])
    timed = ~np.isnan(attempts.fired[before])
    is_rule = prompt.sum() >= max(_MOSTLY * timed.sum(), _LEAST_RESENT * timeouts)
    at_once = is_rule and not never_resends
    if not at_once:
        first, previous = np.arange(len(first)), np.full(len(first), NONE)
    if late_answer_counts is None:
        late_answer_counts = at_once and not _ignores_late_answers(attempts, first)
    return MessageLog(attempts, first, previous, one_way, bool(at_once), bool(late_answer_counts))


def _parents(attempts: Attempts) -> np.ndarray:
    """Return the index of the packet that each one repeats, or else its own.

    A log shows a repeat by `retry_of`, by using a `seq` again after its timeout, or else by always sending
    just as a timer fires.
    """
    index = np.arange(len(attempts.sent))
    linked = attempts.retry_of != NO_SEQ
    # Each packet has two entries: the seq that it looks for, and its own. Sorted, a match stands just before.
    seqs = np.c_[np.where(linked, attempts.retry_of, attempts.seq), attempts.seq].ravel()
    nodes = np.repeat(attempts.node, 2)
    order = np.lexsort((seqs, nodes))
    latest_own = order[np.maximum.accumulate(np.where(order % 2 == 1, np.arange(len(order)), 0))]
    match = np.empty(len(order), np.int64)
    match[order] = latest_own
    match = match[::2]
    parent = match // 2
    matches = (seqs[match] == seqs[::2]) & (nodes[match] == attempts.node) & (parent < index)
    had_timed_out = (attempts.fired[parent] <= attempts.sent) & ~(attempts.acked[parent] < attempts.sent)
    matches &= linked | had_timed_out
    parents = np.where(matches, parent, index)
    timers = attempts.timer[~np.isnan(attempts.fired)]
    if not matches.any() and len(timers):
        within = _AT_ONCE**2 * float(np.median(timers))
        if fit_resends(attempts, np.full(attempts.node.max() + 1, np.nan), within) is not None:
            follower = find_followers(attempts, within)
            parents[follower[follower >= 0]] = index[follower >= 0]
    return parents


def _chains(parent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the index of each packet's first copy, and of the copy just before it."""
    first = parent
    while (first[first] != first).any():
        first = first[first]
    order = np.argsort(first, kind="stable")
    previous = np.empty(len(first), np.int64)
    previous[order] = np.where(first[order] == order, NONE, np.roll(order, 1))
    return first, previous


def _least_of_message(times: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Return, for each packet, the least of the times of its message's copies."""
    least = np.full(len(first), np.inf)
    np.fmin.at(least, first, times)
    return least[first]


def _ignores_late_answers(attempts: Attempts, first: np.ndarray) -> bool:
    """Return whether the timers of repeats fire though an earlier copy has been answered."""
    fired = ~np.isnan(attempts.fired) & (first != np.arange(len(first)))
    needless = fired & (attempts.fired > _least_of_message(attempts.acked, first) + _AT_ONCE * attempts.timer)
    return bool(needless.sum() > 1 + _CROSSINGS * fired.sum())
