"""The queue behind a packet log: its habits, told from the first batch, and its buffer, told from all."""

from typing import NamedTuple

import numpy as np

from analyzer.flow.rebuild import habits
from analyzer.flow.rebuild.given import Given
from analyzer.flow.rebuild.link import Link, calibrate
from analyzer.support.jit import frozen
from analyzer.trace.attempts import Attempts

_SKIPS, _SERVES = 0.75, 0.92
"""Shares of unanswered work that was done. Between the two, the log does not tell whether the queue skips
it."""
_STRAY = 0.002
"""Where the queue only skips what has expired, no packet is lost before its time; but noise may fake this
share."""
_FULL = 0.85
"""A packet met a full buffer if the backlog was at least this share of the buffer."""
_LEAST_LOSSES = 3
_LEAST_LOST = 0.002
"""The share of timeouts that must be losses for a buffer to matter. Replay allows for a rarer one."""
_MOST_LOSSES = 2**12
"""Kept from each batch."""
_STRIDE = 16


class Queue(NamedTuple):
    buffer: float
    """Infinite unless losses showed it."""
    least_buffer: float
    """The largest backlog that the log proves."""
    unexplained: float
    """The share of the packets that timed out which were lost, though the buffer was not full."""
    explained: float
    """The share of the lost packets that the buffer or their expiry accounts for."""
    disorder: float | None
    """As in `Evidence`, net of the nodes' base delays. None if those are equal."""


class QueueMeter:
    def __init__(self, first: Attempts, given: Given, link: Link | None = None) -> None:
        """`link` replaces what `first` would show of it."""
        sample, count = habits.first_few(first), len(given.policies.cost)
        self.delay = given.extras.delay
        if self.delay is None and not given.extras.proportional:
            self.delay = habits.fit_delays(sample, count)
        first, sample = (habits.without_delays(one, self.delay) for one in (first, sample))
        self.link = link or calibrate(first, given.base_delay, given.policies.cost)
        self._given, self._late_acks = given, habits.logs_late_acks(first, count)
        base_delay, cost = self.link.base_delay, self.link.cost

        lost, expired = habits.find_lost(sample, self._late_acks), habits.find_expired(sample, base_delay)
        unseen = np.isnan(sample.acked) & ~lost & (sample.next_ack < np.inf)
        self._share, brief = habits.served_share(sample, unseen, cost)
        served_late = (
            sample.fired
            < np.r_[-np.inf, np.fmax.accumulate(sample.acked)[:-1]]
            - base_delay
            - self.link.margin
            - self.link.packet_time / 2
        )
        served_late &= ~np.isnan(sample.acked)
        if "drops_expired" in given.sources:
            self.drops_expired = given.extras.drops_expired
        elif lost.sum() > unseen.sum():
            self.drops_expired = bool(expired.sum() > max(0.9 * lost.sum(), 10 * served_late.sum(), 10))
        else:
            self.drops_expired = bool(
                self._share < _SKIPS and lost.sum() <= unseen.sum() * _STRAY and not brief > _SKIPS
            )
        self.may_drop_expired = bool(
            unseen.sum() > max(lost.sum(), served_late.sum())
            and not (self.drops_expired or "drops_expired" in given.sources or self._share >= _SERVES)
        )
        if self.drops_expired or (unseen.sum() * _STRAY < lost.sum() and self._share < _SERVES):
            self.link = self.link._replace(serves_unseen=False)
        self.slowdown = habits.fit_slowdown(self._served(sample, lost), base_delay, cost)
        self.foreign_share = habits.foreign_share(sample, cost)
        self._losses, self._backlogs = [np.empty(0)], [np.zeros(1)]
        self._lost = self._expired = self._timeouts = self._batches = 0
        self._waiting = np.zeros(2)

    def add(self, attempts: Attempts) -> Attempts:
        """Return the attempts that were or may have been served, with the work that each was as its size."""
        attempts = habits.without_delays(attempts, self.delay)
        if self.delay is not None:
            self._waiting += np.nansum(
                [np.maximum(attempts.acked - attempts.next_ack, 0), attempts.acked - attempts.sent], axis=1
            )
        missing = np.isnan(attempts.acked)
        lost = habits.find_lost(attempts, self._late_acks) if missing.any() else missing
        self._timeouts += len(lost) - int(np.count_nonzero(np.isnan(attempts.fired)))
        served = self._served(attempts, lost)
        if self.drops_expired:
            self._expired += int(
                np.count_nonzero(expired := lost & habits.find_expired(attempts, self.link.base_delay))
            )
            lost = lost & ~expired
        self._batches += 1
        if lost.any() or self._batches.bit_count() == 1:  # Ever fewer batches of a long log are enough.
            self._note_backlogs(served, attempts, np.flatnonzero(lost))
        if not self.slowdown:
            return served
        slower = 1 + self.slowdown * habits.waiting_behind(served, self.link.base_delay)
        return served._replace(size=frozen(served.size * slower))

    def finish(self) -> Queue:
        met, backlogs = np.concatenate(self._losses), np.concatenate(self._backlogs)
        buffer = self._given.extras.buffer
        # The largest are spoiled by pauses of the host, and without late ACKs by packets that may be lost.
        least = float(np.quantile(backlogs, 0.999 if self._late_acks.any() else 0.99, method="higher"))
        sought = buffer == np.inf and self._lost >= _LEAST_LOST * self._timeouts
        if sought and self._late_acks.any():
            high = met[met >= _FULL * np.quantile(backlogs, 0.99)]
            if len(high) >= max(_LEAST_LOSSES, len(met) / 4) and np.median(high) >= _FULL * least:
                buffer = float(np.median(high))
        elif sought and len(met) >= _LEAST_LOSSES and np.quantile(met, 0.1) >= 0.4 * least:
            # Lost packets that look merely late swell the count, so only the first of an overflow have it
            # right.
            buffer = float(np.quantile(met, 0.1))
        stray = self._lost * (np.mean(met < _FULL * buffer) if len(met) else 0.0)
        return Queue(
            buffer,
            least,
            float(stray / max(self._timeouts, 1)),
            float(1 - stray / max(self._lost + self._expired, 1)),
            None if self.delay is None else float(self._waiting[0] / (self._waiting[1] or 1.0)),
        )

    def _served(self, attempts: Attempts, lost: np.ndarray) -> Attempts:
        if self.drops_expired:
            lost = lost | habits.find_expired(attempts, self.link.base_delay)
        return Attempts(*(frozen(column[~lost]) for column in attempts)) if lost.any() else attempts

    def _note_backlogs(self, served: Attempts, attempts: Attempts, lost: np.ndarray) -> None:
        """The backlog that the lost packets met, and some of the others."""
        self._lost += len(lost)
        answered = np.flatnonzero(~np.isnan(served.acked))
        if not len(answered):
            return
        total = np.cumsum(
            served.size * self.link.cost[served.node] if (self.link.cost != 1).any() else served.size
        )
        left = np.fmin(served.acked, served.next_ack)[answered] - self.link.base_delay
        if len(answered) < len(total):
            left = np.interp(np.arange(len(total)), answered, left)

        def backlog(times: np.ndarray, ahead: np.ndarray) -> np.ndarray:
            gone = np.minimum(left.searchsorted(times, "right"), ahead)
            return np.where(ahead > 0, total[ahead - 1], 0.0) - np.where(gone > 0, total[gone - 1], 0.0)

        proven = answered if not self._share >= _SERVES else np.arange(answered[-1])
        chosen = proven[:: _STRIDE if len(proven) > _STRIDE * _MOST_LOSSES / 2 else 1]
        if len(chosen):
            self._backlogs.append(
                np.quantile(backlog(served.sent[chosen], chosen + 1), np.linspace(0, 1, 2001))
            )
        times = attempts.sent[lost[:: len(lost) // _MOST_LOSSES + 1]]
        self._losses.append(backlog(times, served.sent.searchsorted(times, "right")))
