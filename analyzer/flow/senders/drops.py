"""Finds which packets the queue served, and whether a full buffer explains the others.

A packet with no answer may have been served all the same: it may be of a kind that has none, or repeat a
message that the receiver had. Such a packet is taken to be served if the buffer had room for it.
"""

from typing import NamedTuple

import numpy as np

from analyzer.flow.fit.queueing import FULL
from analyzer.flow.fit.unanswered import OVERTAKEN
from analyzer.flow.senders.messages import MessageLog
from analyzer.support.jit import borrowing_kernel

_ANSWERED, _LOST, _UNSURE = range(3)
_CANDIDATES = np.geomspace(0.1, 1.0, 48)
"""The buffers that are tried, as shares of the largest backlog that there would have been with none."""
_LEAST_LOG_RATIO = 8.0
"""The log-likelihood ratio by which a buffer must explain the losses better than chance alone."""
_FIRST_LOSSES = 5
"""So many losses at the start of each overflow show the buffer."""
_LIKELIER = 5.0
"""A full buffer loses packets at least so many times as often as one that is not."""
_SELDOM_ANSWERED = 0.1
"""If fewer of the repeats than this share were answered, the receiver is taken to ignore them all."""


class Drops(NamedTuple):
    served: np.ndarray
    """Whether each packet passed the queue."""
    buffer: float
    """Infinite unless it was stated, or losses show it."""
    loss: float
    """The share of packets that were lost though the buffer had room."""
    longest_backlog: float


def find_drops(
    log: MessageLog,
    left: np.ndarray,
    work: np.ndarray,
    ignores_repeat: np.ndarray,
    buffer: float,
    tolerance: float,
) -> Drops:
    """Return which packets were served, with the buffer and the random loss that explain the rest.

    `left` is when each answered packet left the queue. Where `ignores_repeat`, a packet gets no answer if its
    message has had one. `buffer` is infinite unless it is stated. A backlog may be misread by `tolerance`
    bytes.
    """
    fate = _fates(log, ignores_repeat)
    known = fate != _UNSURE
    lost = fate[known] == _LOST

    def backlogs(size: float) -> np.ndarray:
        backlog_met = np.empty(len(fate))
        _fill_backlogs(
            log.attempts.sent, left, work, fate, np.flatnonzero(fate == _ANSWERED), size, backlog_met
        )
        return backlog_met

    backlog_met = backlogs(buffer)
    if buffer == np.inf and lost.any():
        sizes = _CANDIDATES * backlog_met.max()
        log_ratios = [_log_ratio_of_buffer(lost, backlogs(size)[known] / size) for size in sizes]
        if max(log_ratios) > _LEAST_LOG_RATIO:
            rough = sizes[np.argmax(log_ratios)]
            backlog_met = backlogs(rough)
            overflows = np.flatnonzero((fate == _LOST) & (backlog_met >= FULL * rough))
            # Once packets of unsure fate overflow, the backlog is what it was assumed to be. So only the
            # first losses of each overflow count.
            opening = np.diff(overflows, prepend=-np.inf) > rough / work.mean()
            early = np.convolve(opening, np.ones(_FIRST_LOSSES))[: len(opening)] > 0
            # A lost packet did not fit, so it overshot the buffer by half of itself on average.
            buffer = float(np.median(backlog_met[overflows[early]]) - work.mean() / 2)
            backlog_met = backlogs(buffer)
    had_room = backlog_met[known] < min(FULL * buffer, buffer - tolerance)
    served = (fate == _ANSWERED) | ((fate == _UNSURE) & (backlog_met <= buffer))
    longest = float(backlog_met[served].max(initial=0.0))
    return Drops(served, buffer, float(lost[had_room].mean()) if had_room.any() else 0.0, longest)


def _fates(log: MessageLog, ignores_repeat: np.ndarray) -> np.ndarray:
    """Return `_ANSWERED`, `_LOST` or `_UNSURE` for each packet."""
    attempts = log.attempts
    answered = ~np.isnan(attempts.acked)
    earliest_answered = np.full(len(answered), len(answered))
    np.minimum.at(earliest_answered, log.first[answered], np.flatnonzero(answered))
    repeats = earliest_answered[log.first] < np.arange(len(answered))
    if (repeats & ~ignores_repeat).any() and answered[repeats & ~ignores_repeat].mean() < _SELDOM_ANSWERED:
        ignores_repeat = np.ones(len(answered), bool)
    shows_late = bool((attempts.acked > attempts.fired).any())
    overtaken = attempts.next_ack < (np.inf if shows_late else attempts.fired - OVERTAKEN * attempts.timer)
    # Had a packet been merely late, the next to be answered would have met nearly as long a queue.
    round_trips = np.r_[(attempts.acked - attempts.sent)[answered], np.inf]
    overtaken |= round_trips[np.cumsum(answered)] < attempts.timer / 2
    # If no copy of a message was answered, the receiver may have ignored them all.
    missed = (log.fired & log.single) | (log.answered < np.inf)
    lost = overtaken & missed & ~log.one_way & ~(repeats & ignores_repeat)
    return np.where(answered, _ANSWERED, np.where(lost, _LOST, _UNSURE))


def _log_ratio_of_buffer(lost: np.ndarray, fullness: np.ndarray) -> float:
    """Return the log-likelihood ratio of one probability of loss for a full buffer and another for the rest,
    against one probability for all."""
    full = fullness >= FULL
    if full.all() or not full.any() or lost[full].mean() < _LIKELIER * lost[~full].mean():
        return 0.0

    def log_likelihood(outcomes: np.ndarray) -> float:
        counts = np.bincount(outcomes)
        return float(counts @ np.log(np.maximum(counts, 1) / len(outcomes)))

    return log_likelihood(lost[full]) + log_likelihood(lost[~full]) - log_likelihood(lost)


@borrowing_kernel
def _fill_backlogs(
    sent: np.ndarray,
    left: np.ndarray,
    work: np.ndarray,
    fate: np.ndarray,
    answered: np.ndarray,
    buffer: float,
    backlog_met: np.ndarray,
) -> None:
    """Write the work that the queue would hold with each packet in it. The link is known to be done with
    all that came before the last answered packet which has left."""
    gone = 0
    backlog = 0.0
    oldest = 0
    for index in range(len(sent)):
        while gone < len(answered) and answered[gone] < index and left[answered[gone]] <= sent[index]:
            while oldest <= answered[gone]:
                if fate[oldest] == _ANSWERED or (fate[oldest] == _UNSURE and backlog_met[oldest] <= buffer):
                    backlog -= work[oldest]
                oldest += 1
            gone += 1
        backlog_met[index] = backlog + work[index]
        if fate[index] == _ANSWERED or (fate[index] == _UNSURE and backlog_met[index] <= buffer):
            backlog += work[index]
