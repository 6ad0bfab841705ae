"""Fits the queue behind a packet log: how it serves, from the first batch, and its buffer, from all."""

from typing import NamedTuple

import numpy as np

from analyzer.flow.fit import ack_gaps
from analyzer.flow.fit.cross_traffic import fit_cross_traffic
from analyzer.flow.fit.given import GivenParameters
from analyzer.flow.fit.link import Link, calibrate, without_delays
from analyzer.flow.fit.unanswered import find_expired, find_lost, logs_late_acks
from analyzer.support.jit import frozen
from analyzer.trace.attempts import Attempts

FULL = 0.85
"""A packet met a full buffer if the backlog was at least this share of it. Jitter blurs the rest."""
_SAMPLE = 2**16
"""So many attempts are enough to tell how the queue serves."""
_SKIPS = 0.75
"""If the link did less than this share of the unanswered work, the queue skips what has expired."""
_SERVES = 0.92
"""If it did more than this share, it does not. Between the two, the log does not tell."""
_MOSTLY_EXPIRED = 0.9
"""With late ACKs in the log, the queue skips if this share of the lost packets had expired."""
_SKIPPED_PER_SERVED = 10
"""Those must also be so many times as many as the expired packets that were served, and so many at least."""
_FALSE_LOSSES = 0.002
"""Where the queue only skips what has expired, no packet is lost before its time. Noise may fake this
share."""
_LEAST_LOSSES = 3
_LEAST_LOST = 0.002
"""The share of timeouts that must be losses for a buffer to matter. Replay allows for a rarer one."""
_FIRST_LOSSES = 0.1
"""Without late ACKs, lost packets that look merely late swell the backlog. Only the first losses of an
overflow have it right, and they are found at this quantile."""
_LEAST_BUFFER = 0.4
"""That backlog is a buffer only if it is at least this share of the largest."""
_MOST_LOSSES = 2**12
"""So many losses are kept from each batch."""
_STRIDE = 16
"""Of a large batch, only one packet in so many has its backlog measured."""
_BACKLOG_QUANTILES = np.linspace(0, 1, 2001)
"""These stand for all the backlogs of a batch."""


class QueueFit(NamedTuple):
    buffer: float
    """Infinite unless it was given, or losses showed it."""
    least_buffer: float
    """The largest backlog that the log proves."""
    unexplained: float
    """The share of the packets that timed out which were lost, though the buffer was not full."""
    explained: float
    """The share of the lost packets that the buffer or their expiry accounts for."""
    reordering: float | None
    """As in `Diagnostics`, net of the nodes' base delays. None if those are equal."""


def first_sample(attempts: Attempts) -> Attempts:
    return Attempts(*(column[:_SAMPLE] for column in attempts))


class QueueMeter:
    def __init__(self, first: Attempts, given: GivenParameters, link: Link | None = None) -> None:
        """Tell from the `first` batch how the queue serves. A `link` replaces the calibration on it."""
        sample = first_sample(first)
        count = len(given.policies.cost)
        self.delay = given.extras.delay
        if self.delay is None and not given.extras.proportional:
            self.delay = ack_gaps.fit_delays(sample, count)
        first = without_delays(first, self.delay)
        sample = without_delays(sample, self.delay)
        self.link = link or calibrate(first, given.base_delay, given.policies.cost)
        self._given = given
        self._late_acks = logs_late_acks(first, count)

        lost = find_lost(sample, self._late_acks)
        self._fit_skipping(sample, lost)
        self.slowdown = ack_gaps.fit_slowdown(
            self._served(sample, lost), self.link.base_delay, self.link.cost
        )
        self.cross_traffic = fit_cross_traffic(sample, self.link.cost, bool(self._late_acks.any()))
        self._backlogs_at_loss = [np.empty(0)]
        self._backlogs = [np.zeros(1)]
        self._lost = self._expired = self._timeouts = self._batches = 0
        self._overtaken_waiting = self._waiting = 0.0

    def _fit_skipping(self, sample: Attempts, lost: np.ndarray) -> None:
        """Decide whether the queue skips packets that have timed out, and whether the log can tell."""
        link = self.link
        answered = ~np.isnan(sample.acked)
        unseen = ~answered & ~lost & (sample.next_ack < np.inf)
        self._served_share, share_of_singles = ack_gaps.served_share(sample, unseen, link.cost)
        turn = np.r_[-np.inf, np.fmax.accumulate(sample.acked)[:-1]] - link.base_delay
        served_expired = (answered & (sample.fired < turn - link.margin - link.packet_time / 2)).sum()
        really_loses = lost.sum() > unseen.sum() * _FALSE_LOSSES
        is_given = "drops_expired" in self._given.sources
        if is_given:
            self.drops_expired = self._given.extras.drops_expired
        elif lost.sum() > unseen.sum():
            enough = max(_MOSTLY_EXPIRED * lost.sum(), _SKIPPED_PER_SERVED * max(served_expired, 1))
            self.drops_expired = bool(find_expired(sample, link.base_delay).sum() > enough)
        else:
            skips_work = self._served_share < _SKIPS and not share_of_singles > _SKIPS
            self.drops_expired = bool(skips_work and not really_loses)
        is_settled = self.drops_expired or is_given or self._served_share >= _SERVES
        self.may_drop_expired = bool(unseen.sum() > max(lost.sum(), served_expired) and not is_settled)
        if self.drops_expired or (really_loses and self._served_share < _SERVES):
            self.link = link._replace(serves_unseen=False)

    def add(self, attempts: Attempts) -> Attempts:
        """Return the attempts that were or may have been served, with the work that each was as its size."""
        attempts = without_delays(attempts, self.delay)
        if self.delay is not None:
            self._overtaken_waiting += np.nansum(np.maximum(attempts.acked - attempts.next_ack, 0))
            self._waiting += np.nansum(attempts.acked - attempts.sent)
        unanswered = np.isnan(attempts.acked)
        lost = find_lost(attempts, self._late_acks) if unanswered.any() else unanswered
        self._timeouts += len(lost) - int(np.count_nonzero(np.isnan(attempts.fired)))
        served = self._served(attempts, lost)
        if self.drops_expired:
            expired = lost & find_expired(attempts, self.link.base_delay)
            self._expired += int(np.count_nonzero(expired))
            lost = lost & ~expired
        self._batches += 1
        if lost.any() or self._batches.bit_count() == 1:  # Ever fewer batches of a long log are enough.
            self._measure_backlogs(served, attempts.sent[lost])
        if not self.slowdown:
            return served
        slower = 1 + self.slowdown * ack_gaps.waiting_behind(served, self.link.base_delay)
        return served._replace(size=frozen(served.size * slower))

    def finish(self) -> QueueFit:
        at_loss = np.concatenate(self._backlogs_at_loss)
        backlogs = np.concatenate(self._backlogs)
        # The largest are spoiled by pauses of the host, and without late ACKs by packets that may be lost.
        largest = float(np.quantile(backlogs, 0.999 if self._late_acks.any() else 0.99, method="higher"))
        buffer = self._given.extras.buffer
        if buffer == np.inf and self._lost >= _LEAST_LOST * self._timeouts and len(at_loss) >= _LEAST_LOSSES:
            buffer = self._fit_buffer(at_loss, backlogs, largest)
        unexplained = self._lost * (np.mean(at_loss < FULL * buffer) if len(at_loss) else 0.0)
        reordering = float(self._overtaken_waiting / (self._waiting or 1.0))
        return QueueFit(
            buffer=buffer,
            least_buffer=largest,
            unexplained=float(unexplained / max(self._timeouts, 1)),
            explained=float(1 - unexplained / max(self._lost + self._expired, 1)),
            reordering=None if self.delay is None else reordering,
        )

    def _fit_buffer(self, at_loss: np.ndarray, backlogs: np.ndarray, largest: float) -> float:
        """Return the backlog at which packets were lost, or infinity unless that was among the largest."""
        if not self._late_acks.any():
            buffer = float(np.quantile(at_loss, _FIRST_LOSSES))
            return buffer if buffer >= _LEAST_BUFFER * largest else np.inf
        high = at_loss[at_loss >= FULL * np.quantile(backlogs, 0.99)]
        enough = len(high) >= max(_LEAST_LOSSES, len(at_loss) / 4)
        return float(np.median(high)) if enough and np.median(high) >= FULL * largest else np.inf

    def _served(self, attempts: Attempts, lost: np.ndarray) -> Attempts:
        if self.drops_expired:
            lost = lost | find_expired(attempts, self.link.base_delay)
        return Attempts(*(frozen(column[~lost]) for column in attempts)) if lost.any() else attempts

    def _measure_backlogs(self, served: Attempts, loss_times: np.ndarray) -> None:
        """Keep the backlog at each loss, and the distribution of the backlogs that served packets met."""
        self._lost += len(loss_times)
        answered = np.flatnonzero(~np.isnan(served.acked))
        if not len(answered):
            return
        total = np.cumsum(served.size * self.link.cost[served.node])
        left = np.fmin(served.acked, served.next_ack)[answered] - self.link.base_delay
        if len(answered) < len(total):
            left = np.interp(np.arange(len(total)), answered, left)

        def backlog(times: np.ndarray, arrived: np.ndarray) -> np.ndarray:
            gone = np.minimum(left.searchsorted(times, "right"), arrived)
            return np.where(arrived > 0, total[arrived - 1], 0.0) - np.where(gone > 0, total[gone - 1], 0.0)

        admitted = np.arange(answered[-1]) if self._served_share >= _SERVES else answered
        chosen = admitted[:: _STRIDE if len(admitted) > _STRIDE * _MOST_LOSSES / 2 else 1]
        if len(chosen):
            self._backlogs.append(np.quantile(backlog(served.sent[chosen], chosen + 1), _BACKLOG_QUANTILES))
        times = loss_times[:: len(loss_times) // _MOST_LOSSES + 1]
        self._backlogs_at_loss.append(backlog(times, served.sent.searchsorted(times, "right")))
