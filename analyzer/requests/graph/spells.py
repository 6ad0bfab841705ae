"""A replica's slow spells: stretches in which its busy workers finished less work than chance explains."""

from typing import NamedTuple

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.requests.fit.speed import pooled_speeds
from analyzer.requests.system.steps import Steps
from analyzer.support.jit import kernel

_SPEEDS = np.array([1, 0.7, 0.5, 0.35, 0.24, 0.15, 0.08, 0.01])
_BIN, _MOST_BINS = 0.025, 20_000
_SWITCH = 6.0
"""What a change of speed costs, in log likelihood. A spell takes two, so calm traces of hours show hardly
any."""
_STEADIEST = 0.1
"""The least squared variation that is assumed of work, so that a slight drift makes no spell."""
_FEWEST, _ROUNDS = 30, 3
_GAP, _DISTINCT = 3, 20
"""In lengths of a piece: the shortest calm between two spells, and the shortest change of speed within
one."""
_SURE, _STRIKING = 5.0, 4.0
"""In standard deviations: how much longer a spell's pieces are together, and the most that one counts for."""
_PAUSED = 0.04


class Pieces(NamedTuple):
    """Of a replica's own work."""

    start: np.ndarray
    end: np.ndarray
    kind: np.ndarray
    """Pieces of one kind have one distribution."""
    done: np.ndarray
    """False for one that was cut off."""


class Spells(NamedTuple):
    start: np.ndarray
    end: np.ndarray
    speed: np.ndarray
    error: np.ndarray
    """The standard error of the speed's logarithm."""

    def steps(self, speed: np.ndarray | None = None) -> Steps:
        speed = self.speed if speed is None else speed
        time = np.maximum(np.r_[0.0, np.column_stack([self.start, self.end]).ravel()], 0)
        value = np.r_[1.0, np.column_stack([speed, np.ones(len(speed))]).ravel()]
        kept = np.r_[time[1:] > time[:-1], True]
        return Steps(time[kept], value[kept])

    def work(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """What was done between these times, in seconds at the usual speed."""
        if not len(self.start):
            return end - start
        steps = self.steps()
        return np.asarray(steps.integral(end) - steps.integral(start))

    def slow(self, times: np.ndarray) -> np.ndarray:
        return np.asarray(self.start.searchsorted(times, "right") > self.end.searchsorted(times, "right"))


CALM = Spells(*np.empty((4, 0)))


def find_spells(pieces: Pieces) -> Spells:
    start, end, kind, done = pieces
    length, spells = end - start, CALM
    if done.sum() < _FEWEST or length[done].sum() <= 0:
        return CALM
    width = max(_BIN, (end.max() - start.min()) / _MOST_BINS)
    edges = np.arange(start.min(), end.max() + 2 * width, width)
    busy, bins = (
        np.diff(_time_before(start, edges) - _time_before(end, edges)),
        edges.searchsorted(end, "right") - 1,
    )
    # At first the longest are cut down, or a spell would pass for the usual spread.
    work, calm = np.minimum(length, np.quantile(length, 0.98)), np.ones(len(start), bool)
    for _ in range(_ROUNDS if done.all() else 2 * _ROUNDS):
        judged = calm & done
        usual = ratio(np.bincount(kind, work * judged), np.bincount(kind, judged))
        usual = np.maximum(
            np.where(np.isnan(usual), np.bincount(kind, work) / np.bincount(kind), usual), 1e-6
        )[kind]
        if judged.sum() < _FEWEST:
            break
        spread = (
            max(((work - usual)[judged] ** 2).sum(), _STEADIEST * (usual[judged] ** 2).sum())
            / usual[judged].sum()
        )
        typical, share = float((usual**2).sum() / usual.sum()), work / usual
        # A piece that was cut off is credited with all but what such a piece has left to do, on average.
        credit = np.where(done, 1.0, np.maximum(1 - _left(share[judged], share), 0)) * usual
        finished = np.bincount(bins, credit, len(busy))
        firsts, slow = _runs(_likeliest(finished / spread, busy / spread, _SPEEDS, _SWITCH), typical / width)
        done_by, held = (np.add.reduceat(each, firsts) for each in (finished, busy))
        spells = _measured(edges[np.r_[firsts, len(busy)]], done_by, held, spread)
        spells = Spells(*(each[slow] for each in spells))
        spells = Spells(*(each[_beyond_chance(spells, pieces, usual, judged)] for each in spells))
        work, calm = spells.work(start, end), ~spells.slow(start) & ~spells.slow(end)
        if not len(spells.start):
            break
    return _pooled(spells)


def _left(sample: np.ndarray, reached: np.ndarray) -> np.ndarray:
    """The mean by which the sample's values beyond each of `reached` exceed it."""
    sample = np.sort(sample)
    place = np.minimum(sample.searchsorted(reached), len(sample) - 1)
    return np.asarray(np.maximum(sample[::-1].cumsum()[::-1][place] / (len(sample) - place) - reached, 0))


def _time_before(times: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """At each edge, the sum of the time that has passed since each of the `times`."""
    times = np.sort(times)
    count = times.searchsorted(edges)
    return np.asarray(count * edges - np.r_[0.0, times.cumsum()][count])


@kernel
def _likeliest(finished: np.ndarray, busy: np.ndarray, speeds: np.ndarray, switch: float) -> np.ndarray:
    """Viterbi's path of speeds, where the work finished in a bin is Poisson with the mean speed times
    busy."""
    score, logs = np.full(len(speeds), -switch), np.log(speeds)
    score[0], came = 0.0, np.empty((len(busy), len(speeds)), np.int8)
    for at in range(len(busy)):
        best = np.argmax(score)
        floor = score[best] - switch
        for state in range(len(speeds)):
            came[at, state] = state if score[state] >= floor else best
            score[state] = max(score[state], floor) + finished[at] * logs[state] - busy[at] * speeds[state]
            score[state] -= 1e-6 * (state > 0)  # An idle replica is taken to be well.
    path, state = np.empty(len(busy), np.int8), int(np.argmax(score))
    for at in range(len(busy) - 1, -1, -1):
        path[at], state = state, came[at, state]
    return path


def _runs(path: np.ndarray, typical: float) -> tuple[np.ndarray, np.ndarray]:
    """The first bin of each stretch of one speed, and whether it is slow. `typical` is a piece's length, in
    bins.

    Work ends more evenly than Poisson has it, so a short stretch beside a slow one says nothing of its own.
    """
    firsts = np.flatnonzero(np.diff(path, prepend=-1))
    lengths, slow = np.diff(np.r_[firsts, len(path)]), path[firsts] > 0
    slow[1:-1] |= lengths[1:-1] < _GAP * typical
    short = lengths < _DISTINCT * typical
    kept = np.r_[True, ~(slow[1:] & slow[:-1] & (short[1:] | short[:-1]))]
    return firsts[kept], slow[kept]


def _measured(bounds: np.ndarray, work: np.ndarray, time: np.ndarray, spread: float) -> Spells:
    speed = np.minimum(work / np.maximum(time, 1e-9), 1.0)
    return Spells(
        bounds[:-1],
        bounds[1:],
        np.where(speed < _PAUSED, 0.0, speed),
        np.sqrt(spread / np.maximum(work, spread)),
    )


def _beyond_chance(spells: Spells, pieces: Pieces, usual: np.ndarray, judged: np.ndarray) -> np.ndarray:
    """Whether the pieces that each spell met were longer than any stretch of calm ones would be."""
    logs = np.log(np.maximum((pieces.end - pieces.start) / usual, 0.01))
    weight = usual / usual.max()
    mean = np.average(logs[judged], weights=weight[judged])
    spread = max(np.sqrt(np.average((logs[judged] - mean) ** 2, weights=weight[judged])), np.sqrt(_STEADIEST))
    # One very slow request is no slow replica. One that was cut off early shows nothing.
    score = np.clip((logs - mean) / spread, np.where(pieces.done, -np.inf, 0), _STRIKING) * weight
    weight = weight * (pieces.done | (score > 0))

    def met(values: np.ndarray) -> np.ndarray:
        sums = []
        for times, bound in ((pieces.start, spells.end), (pieces.end, spells.start)):
            order = np.argsort(times)
            sums.append(np.r_[0.0, values[order].cumsum()][times[order].searchsorted(bound)])
        return np.asarray(sums[0] - sums[1])

    return np.asarray(met(score) > _SURE * np.sqrt(np.maximum(met(weight**2), 1e-12)))


def _pooled(spells: Spells) -> Spells:
    speed, error, moving = spells.speed.copy(), spells.error.copy(), spells.speed > 0
    speed[moving], error[moving] = pooled_speeds(speed[moving], error[moving])
    return spells._replace(speed=speed, error=error)
