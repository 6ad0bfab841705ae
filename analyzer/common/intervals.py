"""95% intervals for what replays estimate, with no distribution assumed of the link."""

from typing import NamedTuple

import numpy as np

_Z = 1.959964
_OF_LOGARITHMIC = 0.25


class Estimate(NamedTuple):
    value: np.ndarray
    reach: np.ndarray
    """Half the width of the interval."""


def ends(found: Estimate, one_sign: bool = False) -> tuple[float, float, float]:
    """The value, and the low and high end of its interval. Where the quantity is known to have `one_sign`,
    the end nearer to 0 stops short of it: at a part of where a logarithmic scale would put it."""
    value, reach = map(float, found)
    if not one_sign or value == 0:
        return value, value - reach, value + reach
    far = value + np.copysign(reach, value)
    near = np.copysign(max(abs(value) - reach, _OF_LOGARITHMIC * abs(value**2 / far)), value)
    low, high = sorted((float(near), float(far)))
    return value, low, high


def student_quantile(freedom: int) -> float:
    """The 97.5% point of Student's t: tabled for the fewest degrees of freedom, then Fisher's expansion."""
    if freedom <= 3:
        return (12.706, 4.303, 3.182)[freedom - 1]
    terms = (
        (_Z**3 + _Z) / 4,
        (5 * _Z**5 + 16 * _Z**3 + 3 * _Z) / 96,
        (3 * _Z**7 + 19 * _Z**5 + 17 * _Z**3 - 15 * _Z) / 384,
    )
    return _Z + sum(term / freedom**power for power, term in enumerate(terms, 1))


def estimate(samples: np.ndarray, hides: bool, model_error: np.ndarray | float) -> Estimate:
    """The mean of samples by repeat (axis 0) and block of time (axis 1). Independent doubts add in squares:

    - the trace is finite: its blocks differ, as another stretch of the link would (batch means);
    - replays differ by their starting phase and pacing;
    - idle time hid some capacity, and even and odd repeats take two accounts of it;
    - the model is not the system, by `model_error`.
    """
    repeats, blocks = samples.shape[:2]
    by_repeat = samples.mean(axis=1)
    square = student_quantile(blocks - 1) ** 2 * samples.mean(axis=0).var(axis=0, ddof=1) / blocks
    square += _Z**2 * by_repeat.var(axis=0, ddof=1) / repeats
    if hides:
        square += (by_repeat[::2].mean(axis=0) - by_repeat[1::2].mean(axis=0)) ** 2
    return Estimate(by_repeat.mean(axis=0), np.sqrt(square + np.square(model_error)))
