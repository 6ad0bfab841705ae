"""How long a client waits before a retry."""

import numpy as np

_AT_ONCE = 0.005


def fit_waits(waits: np.ndarray, numbers: np.ndarray) -> tuple[float, float, float, float]:
    """The longest first wait, the growth, the jitter and the longest wait of all."""
    levels = [waits[numbers == number] for number in range(1, min(int(numbers.max(initial=0)), 12) + 1)]
    if not levels or not len(first := levels[0]):
        return np.nan, np.nan, np.nan, np.nan
    if np.quantile(first, 0.75) < _AT_ONCE:
        return float(np.median(first)), 1.0, 0.0, np.inf
    # The ends of a uniform distribution, from its tenths: a busy client is late at times.
    low, high = np.quantile(first, (0.1, 0.9), method="weibull")
    margin = (high - low) * max(1 / 8, 1 / max(len(first) - 1, 1))
    wait = float(min(high + margin, first.max() + margin / 2))
    jitter = float(1 - (low - margin) / wait)
    if jitter < 0.05 or jitter * wait < _AT_ONCE:
        wait, jitter = float(np.median(first)), 0.0
    jitter = 1.0 if jitter > 0.9 else jitter
    noise = jitter / np.sqrt(12) / (1 - jitter / 2)
    growth, longest = np.nan, np.nan
    for power, level in enumerate(levels[1:], 1):
        error = noise / np.sqrt(max(len(level), 1)) + 0.02
        if not len(level) or error > 0.2:
            break
        top = float(level.mean()) / (1 - jitter / 2)
        if power == 1:
            growth = next(
                (plain for plain in (1.0, 2.0) if abs(top / wait / plain - 1) < 2.5 * error),
                max(top / wait, 1.0),
            )
        elif top < wait * growth**power * (1 - 3 * error):
            return wait, growth, jitter, top
    if numbers.max() > 3 + np.log2(waits.max() / wait) and growth != 1:  # Doubling would have shown.
        longest = float(waits.max())
    elif growth > 1 and waits.max() > 4 * wait:
        longest = np.inf
    return wait, growth, jitter, longest
