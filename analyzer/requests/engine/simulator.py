"""Runs a system once."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log
from analyzer.requests.engine.heap import ENTRY
from analyzer.requests.engine.loop import run
from analyzer.requests.engine.state import (
    ATTEMPT,
    CALL,
    CALLER,
    COUNTS,
    PERIOD,
    REPLICA_STATE,
    REQUEST,
    ROW,
    EngineState,
)
from analyzer.requests.system.parts import Conditions, System, warm_keys
from analyzer.support.jit import frozen, with_room
from analyzer.trace.spans import Ending

MOST_ATTEMPTS = 100
"""At one call."""
MOST_SIMULATED = 50_000_000
"""Attempts in one run."""
RUNAWAY_ATTEMPTS = 10
"""At one call, once a run has run away. So many keep any storm going."""
_FIRST_ROOM = 1024


class TooManyAttemptsError(Exception):
    def __str__(self) -> str:
        return f"a run would take more attempts than the limit of {MOST_SIMULATED:,}"


class Run(NamedTuple):
    requests: np.ndarray
    """`REQUEST` records. Their attempts are those over the edge by which they entered."""
    edges: np.ndarray
    """`CALLER` records, with each edge's `calls`, `answered_calls`, and its attempts by their `endings`."""
    attempts: np.ndarray
    """`ROW` records, in the order of their starts. Empty unless they were asked for."""
    cut: bool = False
    """Whether it ran away, and some callers were held to fewer attempts."""

    def log(self) -> Log:
        """Return the recorded attempts as their callers would have logged them."""
        rows = self.attempts
        start, end, ending, edge, number, previous = (
            rows[name].copy() for name in ("start", "end", "ending", "edge", "number", "previous")
        )
        reply = np.where(ending == Ending.ANSWERED, end, np.nan)
        server = rows["replica"].astype(np.int8)
        opened = self.requests["opened"][rows["request"]]
        weight = np.ones(len(start))
        denied = np.zeros(len(start), bool)
        return Log(start, end, ending, reply, edge, server, number, opened, previous, weight, denied)


def simulate(system: System, seed: int, record: bool = False, runaway: int = MOST_SIMULATED) -> Run:
    """Return one run. After `runaway` attempts, no call makes more than `RUNAWAY_ATTEMPTS`."""
    state = _start(system, seed, record)
    cut = False
    most = (
        min(runaway, MOST_SIMULATED)
        if (system.edges["attempts"] > RUNAWAY_ATTEMPTS).any()
        else MOST_SIMULATED
    )
    counts = state.counts[0]
    margin = 8 + int(system.work.stages["links"].max())
    while not run(state, margin, min(len(state.rows) or most, most)):
        if counts.sent >= MOST_SIMULATED:
            raise TooManyAttemptsError
        if counts.sent >= most:
            edges = state.edges.copy()
            edges["attempts"] = np.minimum(edges["attempts"], RUNAWAY_ATTEMPTS)
            state = state._replace(edges=frozen(edges))
            most = MOST_SIMULATED
            cut = True
        else:
            state = _grown(state, margin)
    return Run(state.requests[: counts.requests], state.callers, state.rows[: counts.sent], cut)


def _start(system: System, seed: int, record: bool) -> EngineState:
    edges = system.edges.copy()
    services = system.services.copy()
    firsts = len(system.first_start)
    edges["owner"] = np.where(edges["owner"] < 0, np.arange(len(edges)), edges["owner"])
    services["first_key"] = services["keys"].cumsum() - services["keys"]
    periods = list(map(_periods, map(_Identical, system.conditions)))
    sizes = np.array(list(map(len, periods)))
    sliced = np.zeros(len(periods), bool)
    for service in services[services["sliced"]]:
        sliced[service.first_replica : service.first_replica + service.replicas] = True
    given = (
        np.asarray(system.first_start, np.float64),
        np.asarray(system.first_edge, np.int32),
        edges,
        services,
        system.replicas,
        np.ascontiguousarray(np.concatenate(periods)).view(PERIOD).ravel(),
        *system.work,
        np.empty((0, 0)) if system.shares is None else system.shares,
    )
    written = (
        COUNTS(1, seed=seed * 0x2545F4914F6CDD1D % 2**63, requests=firsts),
        CALLER(len(edges), tokens=edges["most_tokens"]),
        REPLICA_STATE(len(periods), period=sizes.cumsum() - sizes, heap=sliced.cumsum() - 1),
        np.concatenate([[], *(_warm_cache(service, seed) for service in services[services["keys"] > 0])]),
        np.empty(_FIRST_ROOM, ENTRY),
        np.zeros(_FIRST_ROOM, CALL),
        np.zeros(_FIRST_ROOM, ATTEMPT),
        np.empty((sliced.sum(), _FIRST_ROOM), ENTRY),
        np.empty(firsts + 1, REQUEST),
        np.empty((firsts * 5 // 4 + 1) * record, ROW),
    )
    return EngineState._make((*map(frozen, given), *written))


def _warm_cache(service: np.record, seed: int) -> np.ndarray:
    """Return when each key was filled, before the run."""
    _, present = warm_keys(service["keys"], service["skew"], service["lookups"])
    return np.asarray(-service["ttl"] * np.random.default_rng(seed).random(len(present)) / present)


def _grown(state: EngineState, margin: int) -> EngineState:
    """Return the state with more room in whichever array has run out."""
    counts = state.counts[0]
    room = len(state.agenda)
    if max(counts.agenda, counts.calls, counts.attempts, counts.fullest) > room - margin:
        room = 4 * room + margin
        heaps = np.empty((len(state.heaps), room), ENTRY)
        heaps[:, : counts.fullest] = state.heaps[:, : counts.fullest]
        grown = {name: with_room(getattr(state, name), room) for name in ("agenda", "calls", "attempts")}
        return state._replace(heaps=heaps, **grown)
    if counts.requests >= len(state.requests):
        return state._replace(requests=with_room(state.requests, 2 * counts.requests + _FIRST_ROOM))
    return state._replace(rows=with_room(state.rows, 2 * counts.sent + _FIRST_ROOM))


class _Identical:
    """Makes an object its own key."""

    def __init__(self, conditions: Conditions) -> None:
        self.conditions = conditions

    def __hash__(self) -> int:
        return id(self.conditions)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identical) and other.conditions is self.conditions


@lru_cache(maxsize=4096)
def _periods(key: _Identical) -> np.ndarray:
    """Return rows with the fields of `PERIOD`, of which the last is never reached. A search runs the same
    conditions hundreds of times."""
    conditions = key.conditions
    speed = conditions.speed
    locks = conditions.locks
    time = np.unique(np.concatenate([steps.time for steps in conditions]))
    unlocked = locks.time[np.minimum(locks.time.searchsorted(time, "right"), len(locks.time) - 1)]
    columns = (time, speed.integral(time), *(steps.at(time) for steps in conditions))
    rows = np.array([*columns, speed.integral(np.maximum(unlocked, time))]).T
    return np.vstack([rows, np.full(rows.shape[1], np.inf)])
