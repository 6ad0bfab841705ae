"""Change-point detection: finds the stretches in which a rate differed from the usual by more than chance."""

from typing import NamedTuple

import numpy as np

from analyzer.requests.system.steps import Steps
from analyzer.support.jit import borrowing_kernel

_SWITCH_COST = 0.7
"""A change of regime must gain this many times the logarithm of the number of bins, in log-likelihood."""
_FEWEST_BINS_COUNTED = 100
"""A shorter series pays for a change as if it had this many bins."""
_ATTEMPTS_PER_BLOCK = 400
"""The usual chance of an event is the median over blocks of this size, so that an outage does not raise
it."""
_OTHER_CHANCES = (1e-4, 0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.99)
"""The chances that are tried for a stretch, besides the usual one."""


class Regimes(NamedTuple):
    """Consecutive stretches of bins, each with one rate."""

    first: np.ndarray
    """The first bin of each regime."""
    usual: np.ndarray
    """Whether each regime has the usual rate."""
    penalty: float
    """The log-likelihood that all the changes cost."""


def deviance(count: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return the log-likelihood that Poisson counts lose if their means are `expected`, not the counts."""
    expected = np.maximum(expected, 1e-9)
    return expected - count + count * np.log(np.maximum(count, 1e-9) / expected)


def find_regimes(costs: np.ndarray, switch: float | None = None) -> Regimes:
    """Return the cheapest path through a cost for each bin (row) and level (column), by Viterbi's algorithm.

    The first level is the usual one. `switch` is what a change of level costs.
    """
    switch = switch or float(_SWITCH_COST * np.log(max(len(costs), _FEWEST_BINS_COUNTED)))
    level = np.empty(len(costs), np.int64)
    totals = np.where(np.arange(costs.shape[1]) == 0, 0.0, switch)
    _cheapest_path(np.ascontiguousarray(costs, float), switch, totals, np.empty(costs.shape, np.int8), level)
    first = np.flatnonzero(np.diff(level, prepend=-1))
    changes = len(first) - (level[0] == 0)
    return Regimes(first, usual=level[first] == 0, penalty=float(switch * changes))


@borrowing_kernel
def _cheapest_path(
    costs: np.ndarray, switch: float, totals: np.ndarray, came_from: np.ndarray, level: np.ndarray
) -> None:
    """Write each bin's level on the cheapest path into `level`."""
    best = 0
    for row in range(len(costs)):
        by_switch = totals[best] + switch
        next_best = 0
        for column in range(len(totals)):
            came_from[row, column] = column if totals[column] <= by_switch else best
            totals[column] = min(totals[column], by_switch) + costs[row, column]
            if totals[column] < totals[next_best]:
                next_best = column
        best = next_best
    for row in range(len(costs) - 1, -1, -1):
        level[row] = best
        best = came_from[row, best]


def chance_over_time(times: np.ndarray, happened: np.ndarray) -> tuple[Steps, np.ndarray]:
    """Return the chance over time that an event happens to an attempt, and which attempts lie in a stretch
    where that chance is unusual."""
    if not happened.any():
        return Steps.constant(0.0), np.zeros(len(times), bool)
    blocks = np.array_split(happened, max(len(happened) // _ATTEMPTS_PER_BLOCK, 1))
    usual = np.clip(np.median([block.mean() for block in blocks]), 0.5 / len(times), 0.999)
    levels = np.r_[usual, _OTHER_CHANCES]
    regimes = find_regimes(-np.log(np.where(happened[:, None], levels, 1 - levels)))
    sizes = np.diff(regimes.first, append=len(times))
    chance = np.add.reduceat(happened, regimes.first, dtype=float) / sizes
    is_unusual = np.repeat(~regimes.usual, sizes)
    if not is_unusual.all():
        chance[regimes.usual] = happened[~is_unusual].mean()
    return Steps(times[regimes.first], chance), is_unusual
