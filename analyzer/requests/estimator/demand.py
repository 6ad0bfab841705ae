"""Demand: open requests, which come whatever happens, and closed loops of users."""

from dataclasses import dataclass

import numpy as np

from analyzer.requests.calls.log import Log, indices_by_key
from analyzer.requests.estimator.closed_loop import (
    FEWEST_REQUESTS,
    ClosedLoop,
    fit_closed_loop,
    is_paced,
)
from analyzer.requests.regimes import deviance, find_regimes
from analyzer.requests.system.parts import LINK
from analyzer.requests.system.steps import Steps

_CONVINCING = 6.0
"""The log-likelihood ratio with which a closed loop is believed."""
_MIX = 256
"""This many of a closed loop's requests stand for its mix of endpoints."""
_NEIGHBOURS = 20
"""An added request takes the edge of one of this many recorded ones before it."""
_RATE_FACTORS = 2 ** np.r_[0, -12, -4:0:0.5, 0.5:5:0.5]
"""The factors on the usual rate that are tried for a burst or a lull."""
_PER_BIN = 8
"""The mean requests in a bin, and the bins in a block. The median block gives the usual rate."""
_MOSTLY_THREADS = 0.9
"""The clients are a load tester's threads if this share of them fits a loop of one user."""


@dataclass(frozen=True)
class Demand:
    start: np.ndarray
    """The start of each open request."""
    edge: np.ndarray
    """The edge of each open request."""
    rate: Steps | None
    """The rate of open requests, with its bursts but without noise. It is None if they are evenly paced."""
    loops: dict[int, ClosedLoop]
    """The closed loop of each client that has one."""
    mixes: dict[int, np.ndarray]
    """For each client with a loop, the edges from which its users draw their next."""
    duration: float

    @property
    def links(self) -> np.ndarray:
        """The `LINK` records of all mixes, end to end."""
        edges = np.concatenate([np.zeros(0, int), *self.mixes.values()])
        return LINK(len(edges), edge=edges)

    def set_users(self, edges: np.ndarray) -> None:
        """Write each closed loop into its `EDGE` records."""
        first_link = 0
        for client, loop in self.loops.items():
            mix = self.mixes[client]
            edges["first_next"][mix] = first_link
            edges["nexts"][mix] = len(mix)
            edges["think"][mix] = loop.think
            edges["steady_think"][mix] = loop.steady
            edges["arrives"][mix] = loop.joins[0]
            edges["leaves"][mix] = loop.last
            first_link += len(mix)

    def draw(self, load: float, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return the start and the edge of each open request and of each user's first, in order."""
        start, edge = self._draw_open(load, generator)
        if not self.loops:
            return start, edge
        starts, edges = [start], [edge]
        for client, loop in self.loops.items():
            users = loop.users if load == 1 else int(loop.users * load + generator.random())
            starts.append(np.interp(np.arange(users) / load, np.arange(loop.users), loop.joins))
            edges.append(np.full(users, self.mixes[client][0]))
        start = np.concatenate(starts)
        order = np.argsort(start, kind="stable")
        return start[order], np.concatenate(edges)[order].astype(np.int32)

    def _draw_open(self, load: float, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        count = len(self.start)
        if load == 1 or not count:
            return self.start, self.edge
        if self.rate is None:
            places = np.arange(0, count - 1 + 1e-9, 1 / load)
            shuffled = self.edge[generator.permutation(count)]
            return np.interp(places, np.arange(count), self.start), shuffled[places.astype(int)]
        if load < 1:
            kept = generator.random(count) < load
            return self.start[kept], self.edge[kept]
        times = np.r_[self.rate.time, self.start[-1]]
        totals = self.rate.integral(times)
        added = np.interp(np.sort(generator.random(round((load - 1) * count))) * totals[-1], totals, times)
        places = self.start.searchsorted(added)
        neighbours = (places - 1 - generator.integers(_NEIGHBOURS, size=len(places))).clip(0)
        return np.insert(self.start, places, added), np.insert(self.edge, places, self.edge[neighbours])


def fit_demand(log: Log, client_of: np.ndarray, surely_open: np.ndarray) -> Demand:
    """Return the demand that the log shows. Both arrays have a value for each edge."""
    first, _, latency = log.requests()
    order = np.argsort(log.opened[first], kind="stable")
    order = order[log.opened[first[order]] >= 0]
    start = log.opened[first[order]]
    end = start + latency[order]
    edge = log.edge[first[order]]
    client = np.where(surely_open[edge], -1, client_of[edge])
    by_client = indices_by_key(client, int(client_of.max()) + 1)
    loops = _convincing_loops(start, end, by_client)
    mixes = {number: _mix(edge[by_client[number]]) for number in loops}
    duration = max(float(start[-1]), 1e-9)
    is_open = np.ones(len(start), bool)
    for number, loop in loops.items():
        is_open[by_client[number][loop.ramp :]] = False
    rate = None if is_paced(start[is_open]) else _rate(start[is_open])
    return Demand(start[is_open], edge[is_open], rate=rate, loops=loops, mixes=mixes, duration=duration)


def _convincing_loops(
    start: np.ndarray, end: np.ndarray, by_client: list[np.ndarray]
) -> dict[int, ClosedLoop]:
    """Return the closed loop of each client whose requests clearly show one."""
    tried = {
        client: fit_closed_loop(start[requests], end[requests])
        for client, requests in enumerate(by_client)
        if len(requests) >= FEWEST_REQUESTS
    }
    loops = {client: loop for client, loop in tried.items() if loop}
    # A load tester's threads are one user each, and speak for a closed loop together.
    are_threads = len(loops) >= _MOSTLY_THREADS * len(tried) and all(
        loop.users == 1 for loop in loops.values()
    )
    if are_threads and sum(loop.likelihood_ratio for loop in loops.values()) > _CONVINCING:
        return loops
    least = _CONVINCING + np.log(max(len(tried), 1))
    return {client: loop for client, loop in loops.items() if loop.likelihood_ratio > least}


def _mix(edges: np.ndarray) -> np.ndarray:
    """Return an evenly spaced sample of the edges, or just one if they are all the same."""
    mix = edges[np.linspace(0, len(edges) - 1, _MIX, dtype=int)]
    return mix if np.ptp(mix) else mix[:1]


def _rate(start: np.ndarray) -> Steps:
    """Return the rate of these starts, with a step wherever it changes by more than chance."""
    duration = max(float(start.max(initial=0.0)), 1e-9)
    counts, edges = np.histogram(start, max(len(start) // _PER_BIN, 1), (0, duration))
    blocks = np.array_split(counts, max(len(counts) // _PER_BIN, 1))
    usual = max(float(np.median([block.mean() for block in blocks])), 0.5)
    regimes = find_regimes(deviance(counts[:, None], usual * _RATE_FACTORS))
    lengths = np.diff(np.r_[edges[regimes.first], duration])
    return Steps(edges[regimes.first], np.add.reduceat(counts, regimes.first) / lengths)
