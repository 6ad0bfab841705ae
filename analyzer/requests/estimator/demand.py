"""Demand: requests that come whatever happens, or a closed loop of users who each wait for their answer."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log, groups
from analyzer.requests.regimes import deviance, find_regimes
from analyzer.requests.system.parts import LINK
from analyzer.requests.system.steps import Steps

_CLOSED = 6.0
"""The lead in log-likelihood with which a closed loop is believed."""
_REGULAR = 0.8
"""Gaps between requests that vary by less than this share of their mean are not those of independent
callers."""
_FEW = 20
_MIX = 256
"""So many of a closed loop's requests stand for its mix of endpoints."""
_LEVELS = 2 ** np.r_[0, -12, -4:0:0.5, 0.5:5:0.5]


class ClosedLoop(NamedTuple):
    users: int
    think: float
    steady: bool
    """Whether each pause is the same. If not, they are taken as exponential."""
    first: float
    last: float
    lead: float


@dataclass(frozen=True)
class Demand:
    start: np.ndarray
    """Of each request of open demand."""
    edge: np.ndarray
    rate: Steps | None
    """Theirs, with its bursts and without chance. None if they are evenly paced."""
    loops: dict[int, ClosedLoop]
    """By client, as are the edges that its users ask over."""
    mixes: dict[int, np.ndarray]
    duration: float

    @property
    def links(self) -> np.ndarray:
        edges = np.concatenate([np.zeros(0, int), *self.mixes.values()])
        return LINK(len(edges), edge=edges)

    def set_users(self, edges: np.ndarray) -> None:
        if self.loops:
            sizes = np.array(list(map(len, self.mixes.values())))
            columns = {"first_next": sizes.cumsum() - sizes, "nexts": sizes}
            for name, field in (("think", "think"), ("steady_think", "steady"), ("leaves", "last")):
                columns[name] = np.array([getattr(loop, field) for loop in self.loops.values()])
            for name, column in columns.items():
                edges[name][np.concatenate(list(self.mixes.values()))] = np.repeat(column, sizes)

    def draw(self, load: float, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The start and the edge of each open request, and of each user's first."""
        start, client = self._open(load, generator)
        if not self.loops:
            return start, client
        loops = list(self.loops.values())
        users = np.floor(
            np.array([loop.users for loop in loops]) * load + generator.random(len(loops)) * (load != 1)
        ).astype(int)
        first, think, whose = (
            np.repeat(column, users)
            for column in (
                [one.first for one in loops],
                [one.think for one in loops],
                [mix[0] for mix in self.mixes.values()],
            )
        )
        start, client = np.r_[start, first + think * generator.random(len(first))], np.r_[client, whose]
        order = np.argsort(start, kind="stable")
        return start[order], client[order].astype(np.int32)

    def _open(self, load: float, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        count = len(self.start)
        if load == 1 or not count:
            return self.start, self.edge
        if self.rate is None:
            places = np.arange(0, count - 1 + 1e-9, 1 / load)
            return np.interp(places, np.arange(count), self.start), self.edge[generator.permutation(count)][
                places.astype(int)
            ]
        if load < 1:
            kept = generator.random(count) < load
            return self.start[kept], self.edge[kept]
        times = np.r_[self.rate.time, self.duration]
        totals = self.rate.integral(times)
        more = np.interp(np.sort(generator.random(round((load - 1) * count))) * totals[-1], totals, times)
        places = self.start.searchsorted(more)
        like = (places - 1 - generator.integers(_FEW, size=len(places))).clip(0)
        return np.insert(self.start, places, more), np.insert(self.edge, places, self.edge[like])


def fit_demand(log: Log, client_of: np.ndarray, surely_open: np.ndarray) -> Demand:
    """Both arrays are of each edge."""
    first, _, latency = log.requests()
    first, latency = first[kept := log.opened[first] >= 0], latency[kept]
    first, latency = first[order := np.argsort(log.opened[first], kind="stable")], latency[order]
    start, end, edge = log.opened[first], log.opened[first] + latency, log.edge[first]
    client = np.where(surely_open[edge], -1, client_of[edge])
    owns = groups(client, int(client_of.max()) + 1)
    found = {whose: _loop(start[own], end[own]) for whose, own in enumerate(owns) if len(own) >= _FEW}
    fitted = {whose: loop for whose, loop in found.items() if loop}
    # A load tester's threads are one user each, and speak for a closed loop together.
    threads = len(fitted) >= 0.9 * len(found) and all(loop.users == 1 for loop in fitted.values())
    together = threads and sum(loop.lead for loop in fitted.values()) > _CLOSED
    loops = {
        whose: loop for whose, loop in fitted.items() if together or loop.lead > _CLOSED + np.log(len(found))
    }
    is_open, duration = ~np.isin(client, list(loops)), max(float(start[-1]), 1e-9)
    mixes = {
        whose: edge[owns[whose]][np.linspace(0, len(owns[whose]) - 1, _MIX, dtype=int)] for whose in loops
    }
    mixes = {whose: mix if np.ptp(mix) else mix[:1] for whose, mix in mixes.items()}
    start = start[is_open]
    rate = None if _is_paced(start) else _rate(start, duration)
    return Demand(start, edge[is_open], rate, loops, mixes, duration)


def _is_paced(start: np.ndarray) -> bool:
    gaps = np.diff(start)
    return len(gaps) >= _FEW and bool(gaps.std() < _REGULAR * gaps.mean())


def _loop(start: np.ndarray, end: np.ndarray) -> ClosedLoop | None:
    """With U users of whom n await an answer, requests start at a rate in proportion to U - n."""
    span, ends = start[-1] - start[0], np.sort(end)
    waiting = np.maximum(np.arange(len(start)) - ends.searchsorted(start, "right"), 0)
    if span <= 0:
        return None
    mean = (np.minimum(end, start[-1]) - start).sum() / span
    sizes = np.unique(np.rint((waiting.max() + 1) * np.geomspace(1, 8, 40)))
    counts = np.bincount(waiting)
    leads = np.log(sizes[:, None] - np.arange(len(counts))) @ counts - len(start) * np.log(
        np.maximum(sizes - mean, 1e-9)
    )
    users = int(sizes[leads.argmax()])
    if 2 * users > len(start):
        return None
    # Evenly paced requests also find few in flight. But there a slow answer shortens the pause after it.
    pauses, cycles = start[users:] - ends[:-users], start[users:] - start[:-users]
    if _is_paced(start) and pauses.var() >= cycles.var():
        return None
    think = max((users - mean) * span / len(start), 1e-6)
    steady = bool(pauses.std() < 0.3 * think / np.sqrt(users))
    return ClosedLoop(users, think, steady, float(start[0]), float(start[-1]), float(leads.max()))


def _rate(start: np.ndarray, duration: float) -> Steps:
    counts, edges = np.histogram(start, max(len(start) // 8, 1), (0, duration))
    usual = max(
        float(np.median([block.mean() for block in np.array_split(counts, max(len(counts) // 8, 1))])), 0.5
    )
    regimes = find_regimes(deviance(counts[:, None], usual * _LEVELS))
    lengths = np.diff(np.r_[edges[regimes.first], duration])
    return Steps(edges[regimes.first], np.add.reduceat(counts, regimes.first) / lengths)
