"""How much more load, and how long a pause of the server, would start a storm."""

from collections.abc import Callable

import numpy as np

from analyzer.requests.predict.replay import Replayer
from analyzer.requests.system.settings import LONGEST_PAUSE
from analyzer.results.base import Interval
from analyzer.results.requests import Headroom
from analyzer.support.threads import parallel_map

MOST_LOAD, _LEAST_LOAD = 4.0, 0.1
_LOAD_STEP, _PAUSE_STEP, _LONGEST_STRIDE = 2 ** (1 / 32), 3 ** (1 / 16), 16
_SCOUTS = 2
"""So many runs search from scratch. The others start from what those found."""


def find_headroom(replayer: Replayer) -> Headroom:
    """Each run has its own threshold. Their median is where a storm has an even chance, and their range is
    the interval."""
    today, longest = replayer.today, LONGEST_PAUSE * replayer.model.scoring.duration
    coarse = 1 + replayer.large
    load_step, pause_step = _LOAD_STEP**coarse, _PAUSE_STEP**coarse
    guess = float(np.clip(replayer.observed.p99, longest / 64, longest))

    def thresholds(place: int, near: np.ndarray | None = None) -> tuple[float, float]:
        def storms(**change: float) -> bool:
            return replayer.measures(place, today._replace(**change))[0].storm  # type: ignore[arg-type]

        if not replayer.samples[place].limited and not replayer.observed.storm:
            return np.inf, np.inf
        (load, pause), stride = ((1.0, guess), _LONGEST_STRIDE) if near is None else (near, 4)
        stride //= coarse
        load = _threshold(lambda load: storms(load=load), load, load_step, stride, _LEAST_LOAD, MOST_LOAD)
        if load <= 1:
            return load, 0.0
        return load, _threshold(
            lambda pause: storms(pause=pause), pause, pause_step, stride, longest / 1000, longest
        )

    places = range(min(max(len(replayer.samples) // 3, 12), len(replayer.samples)))
    found = list(parallel_map(thresholds, places[:_SCOUTS]))
    near = np.min(found, axis=0)
    found += parallel_map(lambda place: thresholds(place, np.where(near > 0, near, guess)), places[_SCOUTS:])
    loads, pauses = np.array(found).T
    return Headroom(_interval(loads, MOST_LOAD), _interval(pauses, longest), MOST_LOAD, longest)


def _threshold(
    storms: Callable[[float], bool], start: float, step: float, stride: int, least: float, most: float
) -> float:
    """To within a factor of `step`, or infinite if there is no storm up to `most`. It sets out in strides of
    so many steps, which double."""
    low = high = min(start, most)
    if storms(high):
        while low > least and storms(low := max((high := low) / step**stride, least)):
            stride = min(2 * stride, _LONGEST_STRIDE)
    else:
        while high < most and not storms(high := min((low := high) * step**stride, most)):
            low, stride = high, min(2 * stride, _LONGEST_STRIDE)
        if low >= most:
            return np.inf
    while high / low > 1.001 * step:
        middle = (low * high) ** 0.5
        low, high = (low, middle) if storms(middle) else (middle, high)
    return float(low * high) ** 0.5


def _interval(thresholds: np.ndarray, most: float) -> Interval | None:
    if np.isinf(np.quantile(thresholds, 0.5, method="lower")):
        return None
    return Interval(*np.quantile(np.minimum(thresholds, most), (0.5, 0.025, 0.975)).tolist())
