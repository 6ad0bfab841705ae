"""Runs a system once."""

from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Ending, Log
from analyzer.requests.engine.loop import ATTEMPT, OUT_OF_ROOM, REQUEST, Inputs, State
from analyzer.requests.engine.steps import ENTRY, Clocks
from analyzer.requests.system.parts import System

MOST_ATTEMPTS = 100
"""At one request."""
MOST_SIMULATED = 50_000_000
"""Attempts in one run."""


class TooManyAttemptsError(Exception):
    def __str__(self) -> str:
        return f"a run would take more attempts than the limit of {MOST_SIMULATED:,}"


class Run(NamedTuple):
    requests: np.ndarray
    attempts: np.ndarray
    """In the order of their ends. Empty unless they were asked for."""

    def log(self) -> Log:
        attempts = self.attempts.take(np.argsort(self.attempts["start"], kind="stable"))
        start, end, request = (attempts[name].copy() for name in ("start", "end", "request"))
        order = np.argsort(request, kind="stable")
        number, previous = np.empty(len(order), np.int32), np.empty(len(order), np.int64)
        number[order] = np.arange(len(order)) - request[order].searchsorted(request[order])
        previous[order] = np.where(number[order] > 0, np.roll(order, 1), -1)
        ending, own = attempts["ending"].astype(np.int8), self.requests.take(request)
        reply = np.where(ending == Ending.ANSWERED, end, np.nan)
        server = attempts["backend"].astype(np.int8)
        return Log(
            start, end, ending, reply, own["client"].copy(), server, number, own["opened"].copy(), previous
        )


def simulate(system: System, seed: int, record: bool = False) -> Run:
    failures, routes, knots = system.failures, system.routes, [speed.knots() for speed in system.speeds]
    regimes = np.union1d(failures.chance.time, system.losses.time)
    given = Inputs(
        seed * 0x2545F4914F6CDD1D % 2**63,
        system.first_start,
        system.first_client,
        system.services,
        float(system.slow_again),
        regimes,
        failures.chance.at(regimes),
        system.losses.at(regimes),
        float(failures.again),
        float(failures.latency),
        int(routes.routing),
        routes.shares,
        float(routes.switches),
    )
    clocks = Clocks(*map(np.concatenate, zip(*knots, strict=True)))
    backends = system.backends.copy()
    backends["knots"] = [len(time) for time, _ in knots]
    backends["first_knot"], backends["due"] = backends["knots"].cumsum() - backends["knots"], np.inf
    requests = len(system.first_start) + 1 + _users_requests(system)
    most = int(system.clients["attempts"].max())
    while requests <= MOST_SIMULATED:
        room = min(requests * most, MOST_SIMULATED) + 2
        state = State(
            system.clients.copy(),
            backends.copy(),
            np.empty(2 * room, ENTRY),  # Pages that are never touched cost nothing.
            np.empty((len(backends), room), ENTRY),
            np.empty((len(backends), room)),
            np.empty(requests, REQUEST),
            np.empty(room * record, ATTEMPT),
        )
        if (count := system.loop(given, clocks, state)) != OUT_OF_ROOM:
            done = state.requests[:count]
            return Run(done, state.attempts[: int(done["attempts"].sum()) * record])
        if room > MOST_SIMULATED:
            break
        requests *= 2
    raise TooManyAttemptsError


def _users_requests(system: System) -> int:
    """A guess that is seldom too low."""
    think = system.clients["think"][system.first_client]
    cycle = (
        think[think >= 0] + system.services[0, len(system.services[0]) // 4] + system.backends["delay"].min()
    )
    return int(min(1.2 * (system.duration / np.maximum(cycle, 1e-9)).sum(), MOST_SIMULATED / 4))
