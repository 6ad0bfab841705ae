"""Which packets the queue served, and whether a full buffer explains the others.

A packet with no answer may have been served all the same: it may be of a kind that has none, or repeat a
message that the receiver had. Such a packet is taken to be served if the buffer had room for it.
"""

from typing import NamedTuple

import numpy as np

from analyzer.flow.rebuild.segments import OVERTAKEN
from analyzer.flow.senders.messages import MessageLog
from analyzer.support.jit import borrowing_kernel

_ANSWERED, _LOST, _UNSURE = range(3)
_FULL = 0.85
"""A packet met a full buffer if the backlog was at least this share of it. Answers' jitter blurs the rest."""
_CANDIDATES = np.geomspace(0.1, 1.0, 48)
"""Buffers, as shares of the backlog that there would have been with none."""
_EVIDENCE = 8.0
"""The log-likelihood ratio by which a buffer must explain the losses better than chance alone."""
_FIRST_LOSSES = 5
"""Of each overflow, which show the buffer."""
_LIKELIER = 5.0
"""A full buffer loses packets at least so many times as often as one that is not."""


class Drops(NamedTuple):
    served: np.ndarray
    """For each packet."""
    buffer: float
    """Infinite unless it was stated, or losses show it."""
    loss: float
    """The share of packets that were lost though the buffer had room."""
    longest_backlog: float


def find_drops(
    log: MessageLog, left: np.ndarray, work: np.ndarray, silent: np.ndarray, buffer: float, blur: float
) -> Drops:
    """`left` is when each answered packet left the queue. A `silent` one is not answered if its message has
    been. `buffer` is infinite unless it is stated. A backlog may be misread by `blur` bytes."""
    fate = _fates(log, silent)
    known = fate != _UNSURE
    lost = fate[known] == _LOST

    def backlogs(size: float) -> np.ndarray:
        met = np.empty(len(fate))
        _meet_backlogs(log.attempts.sent, left, work, fate, np.flatnonzero(fate == _ANSWERED), size, met)
        return met

    met = backlogs(buffer)
    if buffer == np.inf and lost.any():
        sizes = _CANDIDATES * met.max()
        evidence = [_evidence_of_buffer(lost, backlogs(size)[known] / size) for size in sizes]
        if max(evidence) > _EVIDENCE:
            rough = sizes[np.argmax(evidence)]
            met = backlogs(rough)
            overflows = np.flatnonzero((fate == _LOST) & (met >= _FULL * rough))
            # Once packets of unsure fate overflow, the backlog is what it was assumed to be. So only the
            # first losses of each overflow count.
            opening = np.diff(overflows, prepend=-np.inf) > rough / work.mean()
            early = np.convolve(opening, np.ones(_FIRST_LOSSES))[: len(opening)] > 0
            # A lost packet did not fit, so it overshot the buffer by half of itself on average.
            buffer = float(np.median(met[overflows[early]]) - work.mean() / 2)
            met = backlogs(buffer)
    roomy = met[known] < min(_FULL * buffer, buffer - blur)
    served = (fate == _ANSWERED) | ((fate == _UNSURE) & (met <= buffer))
    longest = float(met[served].max(initial=0.0))
    return Drops(served, buffer, float(lost[roomy].mean()) if roomy.any() else 0.0, longest)


def _fates(log: MessageLog, silent: np.ndarray) -> np.ndarray:
    attempts = log.attempts
    answered = ~np.isnan(attempts.acked)
    earliest_answered = np.full(len(answered), len(answered))
    np.minimum.at(earliest_answered, log.first[answered], np.flatnonzero(answered))
    repeats = earliest_answered[log.first] < np.arange(len(answered))
    if (repeats & ~silent).any() and answered[repeats & ~silent].mean() < 0.1:
        silent = np.ones(len(answered), bool)
    shows_late = bool((attempts.acked > attempts.fired).any())
    overtaken = attempts.next_ack < (np.inf if shows_late else attempts.fired - OVERTAKEN * attempts.timer)
    # Had a packet been merely late, the next to be answered would have met nearly as long a queue.
    trips = np.r_[(attempts.acked - attempts.sent)[answered], np.inf]
    overtaken |= trips[np.cumsum(answered)] < attempts.timer / 2
    # If no copy of a message was answered, the receiver may have ignored them all.
    missed = (log.fired & log.single) | (log.answered < np.inf)
    lost = overtaken & missed & ~log.one_way & ~(repeats & silent)
    return np.where(answered, _ANSWERED, np.where(lost, _LOST, _UNSURE))


def _evidence_of_buffer(lost: np.ndarray, fullness: np.ndarray) -> float:
    """The log-likelihood ratio of one chance of loss for a full buffer and another for the rest, against one
    chance for all."""
    full = fullness >= _FULL
    if full.all() or not full.any() or lost[full].mean() < _LIKELIER * lost[~full].mean():
        return 0.0

    def log_likelihood(outcomes: np.ndarray) -> float:
        counts = np.bincount(outcomes)
        return float(counts @ np.log(np.maximum(counts, 1) / len(outcomes)))

    return log_likelihood(lost[full]) + log_likelihood(lost[~full]) - log_likelihood(lost)


@borrowing_kernel
def _meet_backlogs(
    sent: np.ndarray,
    left: np.ndarray,
    work: np.ndarray,
    fate: np.ndarray,
    answered: np.ndarray,
    buffer: float,
    met: np.ndarray,
) -> None:
    """Write the work that the queue would hold with each packet in it. The link is known to be done with
    all that came before the last answered packet which has left."""
    gone, backlog, oldest = 0, 0.0, 0
    for index in range(len(sent)):
        while gone < len(answered) and answered[gone] < index and left[answered[gone]] <= sent[index]:
            while oldest <= answered[gone]:
                if fate[oldest] == _ANSWERED or (fate[oldest] == _UNSURE and met[oldest] <= buffer):
                    backlog -= work[oldest]
                oldest += 1
            gone += 1
        met[index] = backlog + work[index]
        if fate[index] == _ANSWERED or (fate[index] == _UNSURE and met[index] <= buffer):
            backlog += work[index]
