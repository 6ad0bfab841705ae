"""Several back ends behind a proxy: which they are, and how attempts are spread over them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log, groups, in_flight
from analyzer.requests.estimator.backend import CLEAR
from analyzer.requests.system.parts import REPLICA, Conditions, Routing
from analyzer.requests.system.steps import NEVER, Steps

_USUAL_ANSWERS, _FEWEST_ANSWERS = 100, 15
"""Back ends are told apart if they have so many answers on average, and each of them so many."""
_FEWEST_ATTEMPTS, _FEWEST_TIMEOUTS = 20, 5
_ABSENCE = 20
"""A back end was absent if it got nothing for so many of its usual turns."""
_DEAD = 0.02
"""A back end is dead if it answered under this share."""
_HEEDS = np.linspace(0, 0.99, 12)
_TURNS = 4
"""Turns are counted over so many rounds, since attempts swap places on their way to the balancer."""


class Routes(NamedTuple):
    routing: Routing
    shares: np.ndarray | None = None
    """For each edge, the running sum of the back ends' shares."""
    switches: float = 0.0
    """The chance that a retry avoids the back end of the attempt before it."""
    heeds: float = 1.0
    absent: Mapping[int, Steps] = {}
    """For each back end that came or went: 1 while it was sent nothing."""


class DeadBackends(NamedTuple):
    """The back ends that answered nothing."""

    replicas: np.ndarray
    conditions: tuple[Conditions, ...]


def find_backends(log: Log) -> tuple[np.ndarray, int]:
    """Each attempt's back end, from 0, and how many are alive. The dead come last. If the log shows too
    little of some, all that are alive count as one server."""
    names, place = np.unique(log.server, return_inverse=True)
    answers, attempts = np.bincount(place, log.answered), np.bincount(place)
    alive = (answers >= _FEWEST_ANSWERS) & (names >= 0)
    dead = (answers < _DEAD * attempts) & (attempts >= _FEWEST_ATTEMPTS) & (names >= 0) & ~alive
    # An error often names no server, and takes no worker's time.
    if (
        alive.sum() < 2
        or answers[alive].mean() < _USUAL_ANSWERS
        or np.mean(~(alive | dead)[place] & ~log.failed) > 0.02
    ):
        alive[:] = False
    count = max(int(alive.sum()), 1)
    named = np.where(dead, count + dead.cumsum() - 1, alive.cumsum() - 1)[place]
    backend = np.where(alive[place], named, -1)
    return np.where(dead[place], named, with_unknown_guessed(backend)), count


def with_unknown_guessed(backend: np.ndarray) -> np.ndarray:
    """Return each attempt's back end. Those that name none (-1) are spread over the back ends of the attempts
    just before them, since others may not have been running then."""
    known, unknown = np.flatnonzero(backend >= 0), np.flatnonzero(backend < 0)
    if not len(known):
        return np.zeros_like(backend)
    back = 1 + np.arange(len(unknown)) % (int(backend.max()) + 1)
    guessed = backend.copy()
    guessed[unknown] = backend[known[np.maximum(known.searchsorted(unknown) - back, 0)]]
    return guessed


def fit_dead(log: Log, dead: np.ndarray, edges: np.ndarray | None) -> DeadBackends:
    """`dead` is each attempt's back end among them, or negative. If their timeouts were retried less than the
    others', the `edges` get the others' chance: no timeout may seem to win back what they lose."""
    refuses = [float(log.failed[dead == one].mean()) for one in range(dead.max() + 1)]
    retried = 1.0 if edges is None else _retried_less(log, dead >= 0, edges)
    conditions = (Conditions(fails=Steps.constant(share), loses=Steps.constant(1)) for share in refuses)
    return DeadBackends(REPLICA(len(refuses), retried=retried), tuple(conditions))


def _retried_less(log: Log, dead: np.ndarray, edges: np.ndarray) -> float:
    could = log.timed_out & (log.number + 1 < edges["attempts"][log.edge])
    sides = (could & dead, could & ~dead)
    if min(map(np.sum, sides)) < _FEWEST_TIMEOUTS:
        return 1.0
    own, others = (float(np.mean(~log.last[side])) for side in sides)
    if own >= others / 2:
        return 1.0
    edges["after_timeout"][edges["after_timeout"] > 0] = others
    return own / others


def fit_routes(log: Log, backend: np.ndarray, edges: int) -> Routes:
    """If back ends come and go, the rule is that of the longest stretch in which none did. With 0 `edges`,
    all callers are taken to spread their attempts evenly."""
    if not edges:
        return fit_routes(log._replace(edge=0 * log.edge), backend, 1)._replace(shares=None)
    named = log.server >= 0  # An error often names none, which is no sign that all were absent.
    owns = enumerate(groups(backend[named], int(backend.max()) + 1) if backend.any() else ())
    absent = {number: steps for number, own in owns if (steps := _absences(log.take(named), own))}
    if not absent:
        return _fit_rule(log, backend, edges)
    changes = np.unique(np.concatenate([steps.time for steps in absent.values()]))
    stretch = changes.searchsorted(log.start, "right")
    steady = named & (stretch == np.bincount(stretch[named]).argmax())
    rule = _fit_rule(log.take(steady), np.unique(backend[steady], return_inverse=True)[1], edges)
    return rule._replace(shares=None, absent=absent)


def _absences(log: Log, own: np.ndarray) -> Steps | None:
    """When the back end with these attempts was not yet started, drained or gone. One that a balancer shuns
    after a timeout is not absent, since other timeouts would change that."""
    if len(own) < 2:
        return None
    places = np.r_[-1, own, log.count]
    gaps = np.diff(places)
    long = gaps > _ABSENCE * max(np.mean(np.sort(gaps)[: -len(gaps) // 10]), 1)
    long[1:-1] &= ~log.timed_out[own[:-1]]
    if not long.any():
        return None
    steps, times = Steps.constant(0.0), np.r_[-1.0, log.start[own], NEVER / 2]
    for gap in np.flatnonzero(long):
        steps = steps.with_value(max(times[gap] + 1e-6, 0.0), times[gap + 1] - 1e-6, 1.0)
    return steps


def _fit_rule(log: Log, backend: np.ndarray, edges: int) -> Routes:
    count = int(backend.max()) + 1
    if count == 1:
        return Routes(Routing.IN_TURN)
    first, retries = log.number == 0, np.flatnonzero(log.previous >= 0)
    uses = np.bincount(log.edge[first] * count + backend[first], minlength=edges * count).reshape(
        edges, count
    )
    overall = uses.sum(axis=0) / max(uses.sum(), 1)
    stays = np.mean(backend[retries] == backend[log.previous[retries]]) if len(retries) else 0.0
    switches = float(np.clip(1 - stays / (overall @ overall), 0, 1))
    if _in_turn(backend[first] if switches > 0.9 else backend, backend, count):
        return Routes(Routing.IN_TURN, None, switches)
    routing, heeds = _preference(log, backend, count, overall)
    shares = (uses + overall) / (uses.sum(axis=1, keepdims=True) + 1)
    return Routes(routing, shares.cumsum(axis=1) if routing == Routing.RANDOM else None, switches, heeds)


def _in_turn(firsts: np.ndarray, everyone: np.ndarray, count: int) -> bool:
    """Whether each back end gets its share of a few rounds, far more exactly than any other rule gives it."""

    def scatter(backend: np.ndarray) -> float:
        size = _TURNS * count
        rounds = backend[: len(backend) // size * size].reshape(-1, size)
        off = np.array([(rounds == one).sum(axis=1) - _TURNS for one in range(count)])
        return float(np.mean(off**2) / (_TURNS * (1 - 1 / count))) if len(rounds) else 1.0

    return min(scatter(firsts), scatter(everyone)) < 0.08


def _preference(log: Log, backend: np.ndarray, count: int, shares: np.ndarray) -> tuple[Routing, float]:
    """The likeliest rule that prefers the less busy, and how often it is followed."""
    first = np.flatnonzero(log.number == 0)
    owns = [backend == one for one in range(count)]
    busy = np.array([in_flight(log.start[own], log.end[own], log.start[first]) for own in owns])
    own = busy[backend[first], np.arange(len(first))]
    busier, equal = (busy > own).sum(axis=0), (busy == own).sum(axis=0)
    rules = {
        Routing.LEAST_BUSY: (busier + equal == count) / equal,
        Routing.TWO_CHOICES: (2 * busier + equal) / count**2,
    }
    scores = {(Routing.RANDOM, 1.0): float(np.log(shares[backend[first]]).sum()) + CLEAR}
    for rule, chance in rules.items():
        scores |= {(rule, heeds): np.log(heeds * chance + (1 - heeds) / count).sum() for heeds in _HEEDS}
    routing, heeds = max(scores, key=lambda one: scores[one])
    return routing, float(heeds / _HEEDS[-1] if routing != Routing.RANDOM else heeds)
