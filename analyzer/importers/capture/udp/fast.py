"""Tells fast resends from timeouts, where the protocol does not mark them.

A sender with fast resend repeats a message at its next flush, once a set number of answers have skipped it.
That number is an option, so it is read from the capture: it is the one that the resends follow promptly.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from analyzer.importers.capture.udp.attempts import Attempt
from analyzer.importers.capture.udp.copies import Exchange

_THRESHOLDS = (5, 4, 3, 2, 1)
"""Largest first, since resends that follow the second skip promptly often follow the first so too."""
_PROMPT_SHARE, _FEWEST_PROMPT = 0.8, 3
"""With fast resend all are prompt, but for a busy host. Without it, only those whose timer was about due."""
_SHORTEST_FLUSH = 0.01
"""Seconds. ikcp.c allows no shorter interval."""
_BURST = 0.002
"""Sendings within this time are of one flush."""
_SLACK = 1.25
"""A flush may be this much later than its interval, by the scheduler and by a clock of milliseconds."""


class _Resent(NamedTuple):
    copy: Attempt
    lags: np.ndarray
    """To its resend, from each answer that skipped it, in flush intervals."""


def mark_fast_resends(sessions: Sequence[Sequence[Exchange]]) -> None:
    """Take the timeout off each copy that was resent early."""
    resent = [found for exchanges in sessions for found in _resent(exchanges)]
    # Versions of KCP differ in which answers skip a later copy, and mere reordering skips one that arrives.
    lost_first = [skips for copy, skips in resent if not copy.before and copy.ended == inf]
    best, most = None, _FEWEST_PROMPT - 1
    for threshold in _THRESHOLDS:
        lags = [skips[threshold - 1] for skips in lost_first if len(skips) >= threshold]
        prompt = sum(lag <= _SLACK for lag in lags)
        if prompt > most and prompt >= _PROMPT_SHARE * len(lags):
            best, most = threshold, prompt
    for copy, skips in resent:
        if best and copy.after and len(skips) >= best and skips[-1] <= _SLACK:
            copy.fired = inf
            copy.after.fast = True


def _resent(exchanges: Sequence[Exchange]) -> Iterator[_Resent]:
    """The copies of one session that were sent again. The exchanges are in the order of their numbers."""
    if all(len(exchange.copies) == 1 for exchange in exchanges):
        return
    newest: dict[float, int] = {}
    for number, exchange in enumerate(exchanges):
        newest.update((copy.ended, number) for copy in exchange.copies)
    times = sorted(newest)
    answered_at, answered = np.array(times), np.array([newest[time] for time in times])
    interval = _flush_interval(exchanges)
    for number, exchange in enumerate(exchanges):
        for copy, resend in zip(exchange.copies, exchange.copies[1:], strict=False):
            between = slice(bisect_right(times, copy.sent), bisect_right(times, resend.sent))
            yield _Resent(copy, (resend.sent - answered_at[between][answered[between] > number]) / interval)


def _flush_interval(exchanges: Sequence[Exchange]) -> float:
    """A short gap between bursts. Most are longer, since a flush may have nothing to send."""
    gaps = np.diff(np.sort([copy.sent for exchange in exchanges for copy in exchange.copies]))
    gaps = gaps[gaps > _BURST]
    return max(float(np.quantile(gaps, 0.25)) if len(gaps) else 0, _SHORTEST_FLUSH)
