"""Finds the stretches in which a rate was another than usual, by more than chance explains."""

from typing import NamedTuple

import numpy as np

from analyzer.requests.system.steps import Steps
from analyzer.support.jit import borrowing_kernel

_SWITCH = 0.7
"""A change of regime must gain this many times the logarithm of the number of bins, in log-likelihood."""


class Regimes(NamedTuple):
    first: np.ndarray
    """The first bin of each."""
    usual: np.ndarray
    """Whether it has the usual rate."""
    penalty: float
    """In log-likelihood, for all the changes."""


def deviance(count: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The log-likelihood that Poisson counts lose if their means are `expected`, and not the counts."""
    expected = np.maximum(expected, 1e-9)
    return expected - count + count * np.log(np.maximum(count, 1e-9) / expected)


def find_regimes(costs: np.ndarray, switch: float | None = None) -> Regimes:
    """The cheapest path through a cost for each bin (row) and level (column), by Viterbi's algorithm. The
    first level is the usual one, and `switch` is what a change of level costs."""
    switch = switch or float(_SWITCH * np.log(max(len(costs), 100)))
    level = np.empty(len(costs), np.int64)
    totals = np.where(np.arange(costs.shape[1]) == 0, 0.0, switch)
    _cheapest_path(np.ascontiguousarray(costs, float), switch, totals, np.empty(costs.shape, np.int8), level)
    first = np.flatnonzero(np.diff(level, prepend=-1))
    return Regimes(first, level[first] == 0, float(switch * (len(first) - (level[0] == 0))))


@borrowing_kernel
def _cheapest_path(
    costs: np.ndarray, switch: float, totals: np.ndarray, came: np.ndarray, level: np.ndarray
) -> None:
    best = 0
    for row in range(len(costs)):
        by_switch, next_best = totals[best] + switch, 0
        for column in range(len(totals)):
            came[row, column] = column if totals[column] <= by_switch else best
            totals[column] = min(totals[column], by_switch) + costs[row, column]
            if totals[column] < totals[next_best]:
                next_best = column
        best = next_best
    for row in range(len(costs) - 1, -1, -1):
        level[row] = best
        best = came[row, best]


def chance_over_time(times: np.ndarray, happened: np.ndarray) -> tuple[Steps, np.ndarray]:
    """The chance of something that befalls attempts, and which of them lie in a stretch of unusual chance."""
    if not happened.any():
        return Steps.constant(0.0), np.zeros(len(times), bool)
    blocks = np.array_split(happened, max(len(happened) // 400, 1))
    usual = np.clip(np.median([block.mean() for block in blocks]), 0.5 / len(times), 0.999)
    levels = np.r_[usual, 1e-4, 0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.99]
    regimes = find_regimes(-np.log(np.where(happened[:, None], levels, 1 - levels)))
    sizes = np.diff(regimes.first, append=len(times))
    chance, unusual = (
        np.add.reduceat(happened, regimes.first, dtype=float) / sizes,
        np.repeat(~regimes.usual, sizes),
    )
    if not unusual.all():
        chance[regimes.usual] = happened[~unusual].mean()
    return Steps(times[regimes.first], chance), unusual
