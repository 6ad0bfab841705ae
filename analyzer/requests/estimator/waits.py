"""Estimates a client's back-off: how long it waits before each retry."""

from typing import NamedTuple

import numpy as np

_AT_ONCE = 0.005
"""A wait of under this many seconds is only the client's overhead."""
_MOST_RETRIES = 12
"""Later retries of a request are not looked at."""
_LEAST_JITTER = 0.05
"""Less jitter than this is taken to be none."""
_FULL_JITTER = 0.9
"""More jitter than this is taken to be full jitter."""
_TIMER_ERROR = 0.02
"""The relative error of any wait, since a client's timers are not exact."""
_MOST_ERROR = 0.2
"""The mean of a retry's waits is used only if its relative standard error is at most this."""
_COMMON_GROWTHS = (1.0, 2.0)
_GROWTH_SIGMAS = 2.5
"""A growth within this many standard errors of a common one is taken to be that."""
_CAP_SIGMAS = 3
"""Waits that fall this many standard errors short of their growth have met a cap."""
_UNCAPPED = 4
"""Waits that grew to over this many times the first, and met no cap, are taken to have none."""


class RetryWaits(NamedTuple):
    """The fields are those of an `EDGE` record. Each is NaN if the log does not show it."""

    wait: float
    """The wait before the first retry, before jitter shortens it."""
    growth: float
    jitter: float
    """The share of a wait that is drawn at random."""
    longest_wait: float


def fit_waits(waits: np.ndarray, retry_number: np.ndarray) -> RetryWaits:
    """Return the back-off that gives these waits. A request's first retry has the number 1."""
    first_waits = waits[retry_number == 1]
    if not len(first_waits):
        return RetryWaits(np.nan, np.nan, np.nan, np.nan)
    if np.quantile(first_waits, 0.75) < _AT_ONCE:
        return RetryWaits(float(np.median(first_waits)), growth=1.0, jitter=0.0, longest_wait=np.inf)
    wait, jitter = _wait_and_jitter(first_waits)
    mean_share = 1 - jitter / 2
    relative_spread = jitter / np.sqrt(12) / mean_share
    growth = np.nan
    for number in range(2, min(int(retry_number.max()), _MOST_RETRIES) + 1):
        later_waits = waits[retry_number == number]
        error = relative_spread / np.sqrt(max(len(later_waits), 1)) + _TIMER_ERROR
        if not len(later_waits) or error > _MOST_ERROR:
            break
        before_jitter = float(later_waits.mean()) / mean_share
        if number == 2:
            growth = _rounded_growth(before_jitter / wait, error)
        elif before_jitter < wait * growth ** (number - 1) * (1 - _CAP_SIGMAS * error):
            return RetryWaits(wait, growth, jitter, longest_wait=before_jitter)

    longest_wait = np.nan
    doubling_would_show = retry_number.max() > 3 + np.log2(waits.max() / wait)
    if doubling_would_show and growth != 1:
        longest_wait = float(waits.max())
    elif growth > 1 and waits.max() > _UNCAPPED * wait:
        longest_wait = np.inf
    return RetryWaits(wait, growth, jitter, longest_wait)


def _wait_and_jitter(waits: np.ndarray) -> tuple[float, float]:
    """Return the top of the uniform distribution of these waits, and its width as a share of that."""
    # Its ends are extrapolated from its outer deciles, since a busy client is late at times.
    low, high = np.quantile(waits, (0.1, 0.9), method="weibull")
    margin = (high - low) * max(1 / 8, 1 / max(len(waits) - 1, 1))
    wait = float(min(high + margin, waits.max() + margin / 2))
    jitter = float(1 - (low - margin) / wait)
    if jitter < _LEAST_JITTER or jitter * wait < _AT_ONCE:
        return float(np.median(waits)), 0.0
    return wait, 1.0 if jitter > _FULL_JITTER else jitter


def _rounded_growth(measured: float, error: float) -> float:
    for growth in _COMMON_GROWTHS:
        if abs(measured / growth - 1) < _GROWTH_SIGMAS * error:
            return growth
    return max(measured, 1.0)
