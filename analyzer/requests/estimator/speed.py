"""A server's speed over time, as a share of its usual speed.

`queue_speed` and `concurrent_speed` fit it. Both keep only the slow spells that chance cannot explain: a
replay draws fresh service times, so keeping every slow stretch would count chance twice.
"""

from dataclasses import dataclass, replace

import numpy as np

from analyzer.requests.system.steps import Steps

STOPPED = 1e-3
"""The speed in a pause. It is above 0 so that a clock which runs at this speed can be inverted."""
SHORTEST_QUICK_SPELL = 500
"""Servers seldom speed up for a moment, so a quick stretch of fewer attempts is put down to luck."""


@dataclass(frozen=True, kw_only=True)
class Speed:
    """Three readings of the speed. They differ only where timeouts hide how the server spent its time."""

    even: Steps
    """There, a spell that was under way goes on. Otherwise the lost time is spread evenly."""
    abrupt: Steps
    """There, the server pauses and then runs at full speed."""
    slowest: Steps
    """Like `even`, if the server skipped every attempt that it may have skipped."""
    penalty: float
    """The log-likelihood that the changes of speed cost."""
    mean: float
    """The mean seconds of work for an attempt, at the usual speed."""
    misfit: float = 0.0
    """The log-likelihood lost against a perfect fit of the work, including the `penalty`."""
    overwork: float = 0.0
    """The log-likelihood lost where attempts timed out and answers came too soon for all the work."""

    def without(self, explained: Steps) -> "Speed":
        """Return the speed without the slow spells that touch a time at which `explained` is not 0."""

        def cleared(speed: Steps) -> Steps:
            slow = speed.value < 1
            spell = np.cumsum(slow & ~np.r_[False, slow[:-1]])
            overlap = np.diff(explained.integral(speed.knots()[0]))
            is_explained = slow & (np.bincount(spell, slow * overlap)[spell] > 0)
            return speed_steps(speed.time, np.where(is_explained, 1.0, speed.value))

        return replace(
            self, even=cleared(self.even), abrupt=cleared(self.abrupt), slowest=cleared(self.slowest)
        )

    def between(self, share: float) -> Steps:
        """Return a blend of two readings: `even` at a share of 0, and `slowest` at 1."""
        times = np.union1d(self.even.time, self.slowest.time)
        return Steps(times, self.even.at(times) * (1 - share) + self.slowest.at(times) * share)


def count_spells(speed: Steps) -> tuple[int, float]:
    """Return how many slow spells there were, and their total length."""
    slow = speed.value[:-1] < 1
    spells = np.count_nonzero(np.diff(slow, prepend=False) & slow)
    return int(spells), float(np.diff(speed.time)[slow].sum())


def speed_steps(time: np.ndarray, value: np.ndarray) -> Steps:
    """Return these speeds as steps, with the usual speed before the first time and with repeats merged."""
    time = np.r_[min(time[0], 0.0) - 1, time]
    value = np.r_[1.0, value]
    changes = np.diff(value, prepend=np.nan) != 0
    return Steps(time[changes], value[changes])
