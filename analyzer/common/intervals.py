"""95% intervals for what replays estimate, with no distribution assumed of the link."""

from typing import NamedTuple

import numpy as np

_Z = 1.959964
"""The 97.5% point of the normal distribution."""
BURST_NOISE = 0.25
"""Requests are lost in bursts, whose cost differs from run to run by about this share of itself."""
_NEAR_END_SHARE = 0.25
"""An interval of known sign reaches at most to this share of where a logarithmic scale would end it."""


class Estimate(NamedTuple):
    value: np.ndarray
    half_width: np.ndarray
    """Half the width of the interval."""


def ends(found: Estimate, one_sign: bool = False) -> tuple[float, float, float]:
    """Return the value, and the low and high end of its interval.

    If the quantity is known to have `one_sign`, the interval stops short of 0.
    """
    value, half_width = map(float, found)
    if not one_sign or value == 0:
        return value, value - half_width, value + half_width
    far = value + np.copysign(half_width, value)
    logarithmic_near = abs(value**2 / far)
    near = np.copysign(max(abs(value) - half_width, _NEAR_END_SHARE * logarithmic_near), value)
    low, high = sorted((float(near), float(far)))
    return value, low, high


def student_quantile(freedom: int) -> float:
    """Return the 97.5% point of Student's t, by Fisher's expansion above 3 degrees of freedom."""
    if freedom <= 3:
        return (12.706, 4.303, 3.182)[freedom - 1]
    terms = (
        (_Z**3 + _Z) / 4,
        (5 * _Z**5 + 16 * _Z**3 + 3 * _Z) / 96,
        (3 * _Z**7 + 19 * _Z**5 + 17 * _Z**3 - 15 * _Z) / 384,
    )
    return _Z + sum(term / freedom**power for power, term in enumerate(terms, 1))


def estimate(samples: np.ndarray, hides: bool, model_error: np.ndarray | float) -> Estimate:
    """Return the mean of samples by repeat (axis 0) and block of time (axis 1), with its interval.

    Four independent errors add in squares:

    - the trace is finite: its blocks differ, as another stretch of the link would (batch means);
    - replays differ by their starting phase and pacing;
    - if idle time `hides` some capacity, even and odd repeats take two hypotheses about it;
    - the model differs from the system, by `model_error`.
    """
    repeats, blocks = samples.shape[:2]
    by_repeat = samples.mean(axis=1)
    squared_error = student_quantile(blocks - 1) ** 2 * samples.mean(axis=0).var(axis=0, ddof=1) / blocks
    squared_error += _Z**2 * by_repeat.var(axis=0, ddof=1) / repeats
    if hides:
        squared_error += (by_repeat[::2].mean(axis=0) - by_repeat[1::2].mean(axis=0)) ** 2
    return Estimate(by_repeat.mean(axis=0), np.sqrt(squared_error + np.square(model_error)))
