"""How many workers a replica has, and when each stay got one."""

import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import in_flight
from analyzer.requests.graph.samples import Hidden
from analyzer.requests.graph.spells import Spells
from analyzer.requests.graph.stays import passed
from analyzer.requests.system.parts import NO_LIMIT
from analyzer.support.jit import kernel

_WAIT = 0.002
"""Seconds. A shorter gap before a span is no sign of a queue."""
HANDOVER = 0.002
"""Seconds by which a span may end after its worker has begun the next."""
_FEWEST_WAITS, _FEWEST_QUEUED = 3, 12
_LOW = 0.1
"""The share of ordinary work that counts as short."""
_LONGER, _SURE = 0.1, 2.5
"""Of stays that queued, this share more than half outlast the others' median, and so many standard errors."""


class Load(NamedTuple):
    """The stays of one replica, in the order of their starts."""

    arrived: np.ndarray
    start: np.ndarray
    worked: np.ndarray
    """The end of the work of the first stage."""
    end: np.ndarray
    operation: np.ndarray
    cut: np.ndarray


class Pool(NamedTuple):
    workers: int
    """NO_LIMIT if no limit shows."""
    busiest: int
    """The most that were in progress at once."""
    began: np.ndarray
    """NaN for a stay that left before it got a worker."""
    spells: Spells
    hidden: Hidden | None = None
    """Of a sample, in place of the workers and the spells."""


def find_pool(load: Load, spells_of: Callable[[np.ndarray], Spells], stated: int | None) -> Pool:
    """`spells_of` gives the spells if the stays began at such times."""
    freed = load.end - np.minimum(HANDOVER, (load.end - load.start) / 10)
    present = in_flight(load.start, freed, load.start) + 1
    busiest = int(present.max())
    if stated is not None:
        began = (
            _first_come(load.start, load.worked, load.end, load.cut, stated)
            if busiest > stated + 1
            else load.start
        )
        return Pool(stated, busiest, began, spells_of(began))
    if workers := _plateau(load, present):
        return Pool(workers, busiest, load.start, spells_of(load.start))
    counts = np.sort(passed(load.worked, load.end)[~load.cut])
    least = int(counts[int(0.999 * (len(counts) - 1))]) + 1 if len(counts) else busiest
    for workers in sorted({*range(least, least + 4), *(round(least * more) for more in (1.25, 1.5, 2))}):
        if np.count_nonzero(present > workers) < _FEWEST_QUEUED:
            break
        began = _first_come(load.start, load.worked, load.end, load.cut, workers)
        if _is_ordinary(load, began, None) and _is_ordinary(load, began, spells := spells_of(began)):
            return Pool(workers, busiest, began, spells)
    return Pool(NO_LIMIT, busiest, load.start, spells_of(load.start))


def _plateau(load: Load, present: np.ndarray) -> int:
    """Where a span starts with its worker, those in progress stop at a number, and what arrives then
    waits."""
    waited = load.start - load.arrived > _WAIT
    met = in_flight(load.start, load.end, load.arrived)
    for workers in range(int(present.max()), max(int(present.max()) - 3, 0), -1):
        held, through = (
            np.count_nonzero(waited & (met == workers)),
            np.count_nonzero(~waited & (met >= workers)),
        )
        if held >= _FEWEST_WAITS and held > 2 * through and held > 10 * np.count_nonzero(present > workers):
            return workers
    return 0


@kernel
def _first_come(
    start: np.ndarray, worked: np.ndarray, end: np.ndarray, cut: np.ndarray, workers: int
) -> np.ndarray:
    began, free = np.empty(len(start)), [-np.inf] * min(workers, len(start))
    for stay in range(len(start)):
        began[stay] = max(start[stay], free[0])
        if began[stay] > worked[stay] and cut[stay]:
            began[stay] = np.nan
        else:
            began[stay] = min(began[stay], worked[stay])
            heapq.heapreplace(free, max(end[stay], free[0]))
    return began


def _is_ordinary(load: Load, began: np.ndarray, spells: Spells | None) -> bool:
    """Whether the stays that would have queued are left with work like the others', and took longer in all.

    Too small a pool explains too much as waiting, and leaves too many with hardly any work.
    """
    whole = ~load.cut & ~np.isnan(began)
    began, start, worked, operation = (
        began[whole],
        load.start[whole],
        load.worked[whole],
        load.operation[whole],
    )
    work, queued = worked - began if spells is None else spells.work(began, worked), began > start
    if min(queued.sum(), (~queued).sum()) < _FEWEST_QUEUED:
        return False
    usual = np.bincount(operation, work * ~queued) / np.maximum(np.bincount(operation, ~queued), 1)
    usual = np.where(usual > 0, usual, work[~queued].mean())[operation]
    share, count = work / np.maximum(usual, 1e-9), int(queued.sum())
    short = np.count_nonzero(share[queued] <= np.quantile(share[~queued], _LOW))
    noise = np.sqrt(count * _LOW * (1 + count / (~queued).sum()))
    took = ((worked - start) / np.maximum(usual, 1e-9))[queued]
    longer = np.mean(took > np.median(share[~queued])) > 0.5 + max(_LONGER, _SURE * 0.5 / np.sqrt(count))
    return bool(short <= 1.3 * _LOW * count + _SURE * noise and longer)
