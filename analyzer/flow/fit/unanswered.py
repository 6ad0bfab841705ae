"""Tells why an attempt has no ACK: it was lost, it was skipped, or the log leaves late ACKs out."""

import numpy as np

from analyzer.trace.attempts import Attempts

OVERTAKEN = 0.1
"""A late packet was overtaken if a later one was answered with this share of its timer still to run."""
_CLEARLY_LATE = 0.01
"""An ACK that came this share of the timer after the timeout did not merely cross with it."""


def logs_late_acks(attempts: Attempts, count: int) -> np.ndarray:
    """Return whether each node logs late ACKs. One that was never late is taken to do as the others do."""
    late = attempts.acked > attempts.fired + _CLEARLY_LATE * attempts.timer
    shows = np.bincount(attempts.node[late], minlength=count) > 0
    next_was_late = (attempts.next_ack > attempts.fired + OVERTAKEN * attempts.timer) & (
        attempts.next_ack < np.inf
    )
    omits = np.bincount(attempts.node[np.isnan(attempts.acked) & next_was_late], minlength=count) > 0
    return shows | (shows.any() & ~omits)


def find_lost(attempts: Attempts, late_acks: np.ndarray) -> np.ndarray:
    """Return which attempts were never served: the log would have shown their ACK before a later one's."""
    overtaken = attempts.next_ack < attempts.fired - OVERTAKEN * attempts.timer
    return np.isnan(attempts.acked) & (overtaken | (late_acks[attempts.node] & (attempts.next_ack < np.inf)))


def find_expired(attempts: Attempts, base_delay: float) -> np.ndarray:
    """Return which unanswered attempts had timed out before their turn in the queue came."""
    turn = np.fmax.accumulate(attempts.acked) - base_delay
    return np.isnan(attempts.acked) & (attempts.fired <= turn)
