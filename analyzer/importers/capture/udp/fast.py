"""Tells fast resends from timeouts, where the protocol does not mark them.

A sender with fast resend repeats a message at its next flush, once a set number of answers have skipped it.
That number is an option, so it is read from the capture: it is the one that the resends follow promptly.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from analyzer.importers.capture.udp.attempts import UdpAttempt
from analyzer.importers.capture.udp.copies import MessageCopies

_THRESHOLDS = (5, 4, 3, 2, 1)
"""Largest first, since resends that follow the second skip promptly often follow the first so too."""
_FEWEST_PROMPT = 3
_PROMPT_SHARE = 0.8
"""With fast resend all are prompt, but for a busy host. Without it, only those whose timer was about due."""
_SHORTEST_FLUSH = 0.01
"""Seconds. ikcp.c allows no shorter interval."""
_BURST = 0.002
"""Sendings within this time are of one flush."""
_SLACK = 1.25
"""A flush may be this much later than its interval, by the scheduler and by a clock of milliseconds."""


class _Resent(NamedTuple):
    copy: UdpAttempt
    lags: np.ndarray
    """The time from each answer that skipped it to its resend, in flush intervals."""


def mark_fast_resends(sessions: Sequence[Sequence[MessageCopies]]) -> None:
    """Take the timeout off each copy that was resent early."""
    resent = [copy for messages in sessions for copy in _resent(messages)]
    threshold = _fast_resend_threshold(resent)
    for copy, lags in resent:
        if threshold and copy.next and len(lags) >= threshold and lags[-1] <= _SLACK:
            copy.fired = inf
            copy.next.fast = True


def _fast_resend_threshold(resent: Sequence[_Resent]) -> int | None:
    """Return the number of skips that most resends follow promptly, or None if fast resend is off."""
    # Versions of KCP differ in which answers skip a later copy, and mere reordering skips one that arrives.
    of_lost_originals = [lags for copy, lags in resent if not copy.previous and copy.ended == inf]
    best = None
    most_prompt = _FEWEST_PROMPT - 1
    for threshold in _THRESHOLDS:
        lags = [lags[threshold - 1] for lags in of_lost_originals if len(lags) >= threshold]
        prompt = sum(lag <= _SLACK for lag in lags)
        if prompt > most_prompt and prompt >= _PROMPT_SHARE * len(lags):
            best = threshold
            most_prompt = prompt
    return best


def _resent(messages: Sequence[MessageCopies]) -> Iterator[_Resent]:
    """Yield the copies of one session that were sent again. The messages are sorted by their numbers."""
    if all(len(message.copies) == 1 for message in messages):
        return
    newest: dict[float, int] = {}  # By its time, the newest message that an answer was for.
    for number, message in enumerate(messages):
        newest.update((copy.ended, number) for copy in message.copies)
    times = sorted(newest)
    answered_at = np.array(times)
    answered = np.array([newest[time] for time in times])
    interval = _flush_interval(messages)
    for number, message in enumerate(messages):
        for copy, resend in zip(message.copies, message.copies[1:], strict=False):
            between = slice(bisect_right(times, copy.sent), bisect_right(times, resend.sent))
            yield _Resent(copy, (resend.sent - answered_at[between][answered[between] > number]) / interval)


def _flush_interval(messages: Sequence[MessageCopies]) -> float:
    """Return a short gap between bursts. Most are longer, since a flush may have nothing to send."""
    gaps = np.diff(np.sort([copy.sent for message in messages for copy in message.copies]))
    gaps = gaps[gaps > _BURST]
    return max(float(np.quantile(gaps, 0.25)) if len(gaps) else 0, _SHORTEST_FLUSH)
