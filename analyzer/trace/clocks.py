"""A trace's time of day, and two ways in which plain numbers fail to be the seconds that they seem to be."""

from datetime import UTC, datetime, timedelta, timezone
from typing import NamedTuple

import numpy as np

from analyzer.support.units import SECONDS_PER_UNIT, show_duration

_EPOCH_SECONDS = (1e9, 2.5e9)
"""The years 2001 to 2049. Numbers in this range, or 1,000 times it and so on, look like time since 1970."""
EARLIEST_DATE = 1e8
"""Seconds, in 1973. A smaller time counts from the start of a run, not from 1970."""
NOTICED_STEP = 0.0009
"""If the times that a float32 can hold are so many seconds apart, that gets a warning."""
USELESS_STEP = 1.0
"""From this step on, the file is refused."""


class WallClock(NamedTuple):
    epoch: float
    """Seconds since 1970 at the trace's time 0."""
    utc_offset: int | None
    """Seconds by which the log's own times are ahead of UTC. None if they name no zone: then `epoch` reads
    them as UTC."""

    def at(self, time: float) -> datetime:
        """Return a time of the trace as the log would write it."""
        moment = datetime.fromtimestamp(0, UTC) + timedelta(seconds=self.epoch + time)
        if self.utc_offset is None:
            return moment.replace(tzinfo=None)
        return moment.astimezone(timezone(timedelta(seconds=self.utc_offset)))


def epoch_unit(typical: float) -> str | None:
    """Return the unit in which this number is a recent time since 1970, or None if there is none."""
    low, high = _EPOCH_SECONDS
    units = ("s", "ms", "us", "ns")
    return next((unit for unit in units if low <= typical * SECONDS_PER_UNIT[unit] <= high), None)


def float32_step(largest: float) -> float:
    """Return the step between float32 values of this size."""
    return float(np.spacing(np.float32(largest))) if np.isfinite(largest) else 0.0


def too_coarse(step: float) -> str:
    return (
        f"stored as float32, in which times this large step by {show_duration(step)}; save the times as "
        "float64, or as timestamps"
    )
