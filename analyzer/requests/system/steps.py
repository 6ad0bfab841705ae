"""Functions of time that change in steps."""

from typing import NamedTuple

import numpy as np

NEVER = 1e12
"""Seconds. It stands for infinity where that would be subtracted from itself."""


class Steps(NamedTuple):
    """A function of time that has `value[i]` from `time[i]` on."""

    time: np.ndarray
    value: np.ndarray

    @staticmethod
    def constant(value: float) -> "Steps":
        return Steps(np.zeros(1), np.full(1, float(value)))

    def at(self, times: np.ndarray) -> np.ndarray:
        return self.value[np.maximum(self.time.searchsorted(times, "right") - 1, 0)]

    def knots(self) -> tuple[np.ndarray, np.ndarray]:
        """Return its times, and its integral up to each. One more time is added, beyond any run."""
        time = np.r_[self.time, NEVER]
        return time, np.r_[0.0, np.cumsum(self.value * np.diff(time))]

    def integral(self, times: np.ndarray) -> np.ndarray:
        step = np.maximum(self.time.searchsorted(times, "right") - 1, 0)
        return self.knots()[1][step] + self.value[step] * (times - self.time[step])

    def with_value(self, start: float, end: float, value: float) -> "Steps":
        """Return the function with that value from `start` to `end`."""
        before = self.time < start
        after = self.time > end
        return Steps(
            np.r_[self.time[before], start, end, self.time[after]],
            np.r_[self.value[before], value, self.at(np.array([end])), self.value[after]],
        )
