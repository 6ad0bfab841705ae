"""How much more load, and how long a pause of the server, would start a storm."""

from collections.abc import Callable

import numpy as np

from analyzer.requests.predict.replay import Replayer
from analyzer.requests.system.settings import LONGEST_PAUSE
from analyzer.results.base import Interval
from analyzer.results.requests import Headroom
from analyzer.support.threads import parallel_map

MOST_LOAD, _LEAST_LOAD = 4.0, 0.1
_HALVINGS = 4


def find_headroom(replayer: Replayer) -> Headroom:
    """Each run has its own threshold. Their median is where a storm has an even chance, and their range is
    the interval."""
    today, longest = replayer.today, LONGEST_PAUSE * replayer.model.scoring.duration
    guess = float(np.clip(replayer.observed.p99, longest / 64, longest))

    def thresholds(place: int) -> tuple[float, float]:
        def storms(**change: float) -> bool:
            return replayer.measures(place, today._replace(**change))[0].storm  # type: ignore[arg-type]

        if not replayer.samples[place].limited and not replayer.observed.storm:
            return np.inf, np.inf
        load = _threshold(lambda load: storms(load=load), 1.0, 2**0.5, _LEAST_LOAD, MOST_LOAD)
        if load <= 1:
            return load, 0.0
        return load, _threshold(lambda pause: storms(pause=pause), guess, 3.0, longest / 1000, longest)

    places = range(min(max(len(replayer.samples) // 3, 12), len(replayer.samples)))
    loads, pauses = np.array(list(parallel_map(thresholds, places))).T
    return Headroom(_interval(loads, MOST_LOAD), _interval(pauses, longest), MOST_LOAD, longest)


def _threshold(
    storms: Callable[[float], bool], start: float, step: float, least: float, most: float
) -> float:
    """Infinite if there is no storm up to `most`."""
    low = high = start
    if storms(start):
        while low > least and storms(low := max((high := low) / step, least)):
            pass
    else:
        while not storms(high := min((low := high) * step, most)):
            if high >= most:
                return np.inf
    for _ in range(_HALVINGS):
        middle = (low * high) ** 0.5
        low, high = (low, middle) if storms(middle) else (middle, high)
    return (low * high) ** 0.5


def _interval(thresholds: np.ndarray, most: float) -> Interval | None:
    if np.isinf(np.quantile(thresholds, 0.5, method="lower")):
        return None
    return Interval(*np.quantile(np.minimum(thresholds, most), (0.5, 0.025, 0.975)).tolist())
