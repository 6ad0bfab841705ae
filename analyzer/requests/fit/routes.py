"""Several back ends behind a proxy: which they are, and how attempts are spread over them."""

from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log, in_flight
from analyzer.requests.system.parts import Routing

_FEWEST_ANSWERS = 100
_MOSTLY = 0.9


class Routes(NamedTuple):
    routing: Routing
    shares: np.ndarray
    """For each edge, the running sum of the back ends' shares."""
    switches: float = 0.0
    """The chance that a retry avoids the back end of the attempt before it."""


def find_backends(log: Log) -> np.ndarray:
    """Each attempt's back end, from 0. If the log shows too little of some, all count as one server."""
    names, backend = np.unique(log.server, return_inverse=True)
    real = (np.bincount(backend, log.answered) >= _FEWEST_ANSWERS) & (names >= 0)
    # An error often names no server, or one that was down, and takes no worker's time.
    if real.sum() < 2 or np.mean(~real[backend] & ~log.failed) > 0.02:
        return np.zeros(log.count, np.int64)
    return np.maximum(real.cumsum() - 1, 0)[backend]


def fit_routes(log: Log, backend: np.ndarray, clients: int) -> Routes:
    count = int(backend.max()) + 1
    if count == 1:
        return Routes(Routing.RANDOM, np.ones((clients, 1)))
    first, retries = log.number == 0, np.flatnonzero(log.previous >= 0)
    uses = np.bincount(log.edge[first] * count + backend[first], minlength=clients * count).reshape(
        clients, count
    )
    overall = uses.sum(axis=0) / max(uses.sum(), 1)
    shares = (uses + overall) / (uses.sum(axis=1, keepdims=True) + 1)
    stays = np.mean(backend[retries] == backend[log.previous[retries]]) if len(retries) else 0.0
    switches = float(np.clip(1 - stays / (overall @ overall), 0, 1))
    return Routes(_routing(log, backend, count), shares.cumsum(axis=1), switches)


def _routing(log: Log, backend: np.ndarray, count: int) -> Routing:
    owns = [backend == one for one in range(count)]
    busy = np.array([in_flight(log.start[own], log.end[own], log.start) for own in owns])
    uneven = (np.ptp(busy, axis=0) > 1) & (log.number == 0)
    least = busy[backend, np.arange(log.count)] == busy.min(axis=0)
    if uneven.sum() < 0.01 * log.count or least[uneven].mean() > _MOSTLY:
        return (
            Routing.LEAST_BUSY
            if (np.ptp(busy, axis=0) > 0).any() and least.mean() > 0.97
            else Routing.IN_TURN
        )
    return (
        Routing.IN_TURN
        if np.mean(backend[count:] == backend[:-count]) > (1 + 1 / count) / 2
        else Routing.RANDOM
    )
