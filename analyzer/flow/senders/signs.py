"""Signs that a log's senders do not keep the paper's rate. They are quick to test, and need no fit."""

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.flow.senders.messages import NONE, MessageLog
from analyzer.trace.rows import NO_SEQ

_CLOCKED = 0.5
"""Sends follow answers if they come after one within this share of the time that chance would give."""
_STEADY = 0.4
"""A node holds what is in flight steady if that varies by under this share of what its round trips do."""
_BUSY = 0.5
"""It must also have at least so many messages in flight on average."""
_LEAST_MESSAGES = 50
"""Fewer messages than this show no sign."""


def links_resends(log: MessageLog) -> bool:
    """Return whether the log names copies, which are sent as a timer fires."""
    attempts = log.attempts
    copies = np.flatnonzero(log.previous != NONE)
    reused = attempts.seq[copies] == attempts.seq[log.previous[copies]]
    return bool(((attempts.retry_of[copies] != NO_SEQ) | reused).any())


def follows_answers(log: MessageLog) -> bool:
    """Return whether most new messages are from nodes that send when an answer or a timeout makes room.

    Such a node sends soon after one, or else keeps the same number in flight while its round trips vary.
    """
    attempts = log.attempts
    chosen = log.opens
    if chosen.sum() < _LEAST_MESSAGES:
        return False
    node = attempts.node[chosen]
    count = int(attempts.node.max()) + 1
    messages = np.bincount(node, minlength=count)
    # The nodes are put end to end in time, so that one search serves them all.
    offset = 2 * (log.ended[chosen].max() - attempts.sent[0]) * node - attempts.sent[0]
    sent = attempts.sent[chosen] + offset
    answered = log.ended[chosen] + offset
    sends = np.sort(sent)
    answers = np.sort(answered)

    def mean(values: np.ndarray) -> np.ndarray:
        return ratio(np.bincount(node, values, count), messages)

    def variation(values: np.ndarray) -> np.ndarray:
        return ratio(mean(np.abs(values - mean(values)[node])), mean(values))

    def since_answer(times: np.ndarray) -> np.ndarray:
        since = times - answers[answers.searchsorted(times, "right") - 1]
        return mean(np.minimum(np.abs(since), answered - sent))

    by_chance = sent + (answered - sent) * np.random.default_rng(0).random(len(sent))
    clocked = since_answer(sent) < _CLOCKED * since_answer(by_chance)
    in_flight = sends.searchsorted(sent, "right") - answers.searchsorted(sent, "right")
    steady = variation(in_flight.astype(np.float64)) < _STEADY * variation(answered - sent)
    # A slow node of any kind has one message in flight at each send, since it is mostly idle.
    duration = attempts.sent[-1] - attempts.sent[0]
    steady &= np.bincount(node, answered - sent, count) > _BUSY * duration
    return bool(messages @ (clocked | steady) > messages.sum() / 2)
