"""How much more load, and how long a pause of the server, would start a storm."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from analyzer.requests.predict.replay import Replayer
from analyzer.requests.system.settings import LONGEST_PAUSE, Settings
from analyzer.results.base import Interval
from analyzer.results.requests import Headroom
from analyzer.support.threads import parallel_map

MOST_LOAD = 4.0
_LEAST_LOAD = 0.1
_LOAD_STEP = 2 ** (1 / 32)
_PAUSE_STEP = 3 ** (1 / 16)
"""A threshold is found to within these factors, or for a large log their fourth powers."""
_SCOUTS = 2
"""So many runs search from scratch, in long strides. The others start from what those found, in short
ones."""
_LONG_STRIDE = 16
_SHORT_STRIDE = 4
_FEWEST_RUNS = 12


class _Scale(NamedTuple):
    """The values among which a threshold is looked for."""

    least: float
    most: float
    step: float


def find_headroom(replayer: Replayer) -> Headroom:
    """Return the load and the pause at which a storm has an even chance. Each run has its own thresholds, and
    their range is the interval."""
    today = replayer.today
    longest = LONGEST_PAUSE * replayer.model.scoring.duration
    coarseness = 4 if replayer.large else 1
    loads = _Scale(_LEAST_LOAD, MOST_LOAD, _LOAD_STEP**coarseness)
    pauses = _Scale(longest / 1000, longest, _PAUSE_STEP**coarseness)
    first_guess = np.array([1.0, np.clip(replayer.observed.p99, longest / 64, longest)])

    def thresholds(place: int, guess: np.ndarray, stride: int) -> tuple[float, float]:
        def storms(settings: Settings) -> bool:
            return replayer.measures(place, settings)[0].storm

        if not replayer.samples[place].limited and not replayer.observed.storm:
            return np.inf, np.inf
        if replayer.large:
            stride //= 2
        load = _threshold(lambda load: storms(today._replace(load=load)), loads, guess[0], stride)
        if load <= 1:
            return load, 0.0
        return load, _threshold(lambda pause: storms(today._replace(pause=pause)), pauses, guess[1], stride)

    places = range(len(replayer.samples))[: max(len(replayer.samples) // 3, _FEWEST_RUNS)]
    found = list(parallel_map(lambda place: thresholds(place, first_guess, _LONG_STRIDE), places[:_SCOUTS]))
    scouted = np.min(found, axis=0)
    guess = np.where(scouted > 0, scouted, first_guess)
    found += parallel_map(lambda place: thresholds(place, guess, _SHORT_STRIDE), places[_SCOUTS:])
    load, pause = np.array(found).T
    return Headroom(_interval(load, MOST_LOAD), _interval(pause, longest), MOST_LOAD, longest)


def _threshold(storms: Callable[[float], bool], scale: _Scale, guess: float, stride: int) -> float:
    """Return the least value that starts a storm, or infinity if none on the scale does. The search sets out
    from the guess in strides of so many steps, which double, and then bisects."""
    low = high = min(guess, scale.most)
    if storms(high):
        while low > scale.least:
            high = low
            low = max(high / scale.step**stride, scale.least)
            if not storms(low):
                break
            stride = min(2 * stride, _LONG_STRIDE)
    else:
        while True:
            if high >= scale.most:
                return np.inf
            low = high
            high = min(low * scale.step**stride, scale.most)
            if storms(high):
                break
            stride = min(2 * stride, _LONG_STRIDE)
    while high / low > 1.001 * scale.step:
        middle = (low * high) ** 0.5
        if storms(middle):
            high = middle
        else:
            low = middle
    return float(low * high) ** 0.5


def _interval(thresholds: np.ndarray, most: float) -> Interval | None:
    """Return their median and range, or None if most runs had no storm."""
    if np.isinf(np.quantile(thresholds, 0.5, method="lower")):
        return None
    return Interval(*np.quantile(np.minimum(thresholds, most), (0.5, 0.025, 0.975)).tolist())
