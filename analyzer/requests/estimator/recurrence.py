"""Whether a retry meets the same fate as the attempt that it repeats, such as being slow or failing."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log
from analyzer.requests.estimator.chance import Chance, Doubt

_NEIGHBOURS = 8
"""A retry is compared with this many first attempts on each side."""
_FEWEST_INFORMATIVE = 3
"""Only a retry that chance alone would have spared says anything, and this many are needed."""


class Recurrence(NamedTuple):
    retries: int
    same: int
    """How many of them met the same fate as the attempt before."""
    by_chance: float
    """How many would have met it by chance alone."""

    @property
    def share(self) -> float | None:
        """The share of retries that inherit their fate, or None if too few show it."""
        informative = self.retries - self.by_chance
        if informative < _FEWEST_INFORMATIVE:
            return None
        return min(max((self.same - self.by_chance) / informative, 0.0), 1.0)

    def draw(self, chance: Chance, doubt: Doubt, prior: Mapping[float, float]) -> float:
        """Return the share with its sampling error added, or a draw from the `prior` if it is unknown."""
        share = self.share
        if share is None:
            return chance.pick(doubt, prior)
        variance = (self.same + 0.5) * (self.retries - self.same + 0.5) / (self.retries + 1)
        error = np.sqrt(variance) / (self.retries - self.by_chance)
        return min(max(share + error * chance.normal(doubt.name), 0.0), 1.0)


def find_recurrence(log: Log, *, happened: np.ndarray, after: np.ndarray) -> Recurrence:
    """Return how often something `happened` to the retries of the attempts in `after`, and how often to the
    first attempts around those retries."""
    retries = np.flatnonzero((log.previous >= 0) & after[log.previous])
    firsts = np.flatnonzero(log.number == 0)
    if not len(firsts):
        return Recurrence(0, 0, 0.0)
    so_far = np.r_[0, happened[firsts].cumsum()]
    position = firsts.searchsorted(retries)
    low = np.maximum(position - _NEIGHBOURS, 0)
    high = np.minimum(position + _NEIGHBOURS, len(firsts))
    chance_nearby = (so_far[high] - so_far[low]) / (high - low)
    return Recurrence(len(retries), same=int(happened[retries].sum()), by_chance=float(chance_nearby.sum()))
