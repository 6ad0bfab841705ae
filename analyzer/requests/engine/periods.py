"""A replica's clock of work, which is slow in a slow spell and stands still in a pause."""

from typing import Any

import numpy as np

from analyzer.support.jit import inline


@inline
def work_by(periods: np.ndarray, host: Any, now: float) -> float:
    """Return what one worker could have done by `now`, and move the replica on to that period."""
    while periods[host.period + 1].time <= now:
        host.period += 1
    period = periods[host.period]
    return period.work + (now - period.time) * period.speed


@inline
def time_of(periods: np.ndarray, place: int, work: float) -> float:
    """Return the earliest time by which one worker could have done that `work`, from the period at
    `place`."""
    while periods[place + 1].work < work:
        place += 1
    return periods[place].time + (work - periods[place].work) / max(periods[place].speed, 1e-12)
