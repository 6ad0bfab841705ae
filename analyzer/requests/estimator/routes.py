"""Several back ends behind a load balancer: which they are, and how attempts are spread over them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log, in_flight, indices_by_key
from analyzer.requests.estimator.likelihood import DECISIVE
from analyzer.requests.system.parts import REPLICA, Conditions, Routing
from analyzer.requests.system.steps import NEVER, Steps

_FEWEST_MEAN_ANSWERS = 100
"""Back ends are fitted separately only if they have this many answers on average."""
_FEWEST_ANSWERS = 15
"""A back end counts as alive if it has this many answers."""
_MOST_UNASSIGNED = 0.02
"""Back ends are not fitted separately if over this share of the attempts belongs to none of them."""
_FEWEST_ATTEMPTS = 20
"""A back end that got fewer attempts is never taken to be dead."""
_DEAD = 0.02
"""A back end is dead if it answered under this share of its attempts."""
_FEWEST_TIMEOUTS = 5
_ABSENCE = 20
"""A back end was absent if it got nothing for this many of its usual turns."""
_FOLLOWS_RULE = np.linspace(0, 0.99, 12)
"""The chances that are tried for a balancer following its rule. The last stands for always."""
_ROUNDS = 4
"""Turns are counted over this many rounds, since attempts swap places on their way to the balancer."""
_ROUND_ROBIN_VARIANCE = 0.08
"""Under round robin, the counts of those turns have under this share of the variance of random routing."""
_ALWAYS_SWITCHES = 0.9
"""If over this share of the retries avoids the last back end, retries are taken to be outside the
rotation."""


class Routes(NamedTuple):
    routing: Routing
    shares: np.ndarray | None = None
    """For each edge, the running sum of the back ends' shares."""
    switches: float = 0.0
    """The chance that a retry avoids the back end of the attempt before it."""
    follows_rule: float = 1.0
    """The chance that the balancer follows its rule. Otherwise it picks at random."""
    absent: Mapping[int, Steps] = {}
    """For each back end that came or went: 1 while it was sent nothing."""


class DeadBackends(NamedTuple):
    """The back ends that answered nothing."""

    replicas: np.ndarray
    conditions: tuple[Conditions, ...]


def find_backends(log: Log) -> tuple[np.ndarray, int]:
    """Return each attempt's back end, numbered from 0, and how many are alive. The dead ones come last.

    If the log shows too little of some live ones, they all count as one server.
    """
    servers, server = np.unique(log.server, return_inverse=True)
    answers = np.bincount(server, log.answered)
    attempts = np.bincount(server)
    is_named = servers >= 0
    alive = is_named & (answers >= _FEWEST_ANSWERS)
    dead = is_named & ~alive & (answers < _DEAD * attempts) & (attempts >= _FEWEST_ATTEMPTS)
    # An error often names no server, and takes no worker's time.
    unassigned = np.mean(~(alive | dead)[server] & ~log.failed)
    if alive.sum() < 2 or answers[alive].mean() < _FEWEST_MEAN_ANSWERS or unassigned > _MOST_UNASSIGNED:
        alive[:] = False
    count = max(int(alive.sum()), 1)
    number = np.where(dead, count + dead.cumsum() - 1, alive.cumsum() - 1)[server]
    live_backend = with_unknown_guessed(np.where(alive[server], number, -1))
    return np.where(dead[server], number, live_backend), count


def with_unknown_guessed(backend: np.ndarray) -> np.ndarray:
    """Return each attempt's back end. Those that name none (-1) are spread over the back ends of the attempts
    just before them, since others may not have been running then."""
    known = np.flatnonzero(backend >= 0)
    unknown = np.flatnonzero(backend < 0)
    if not len(known):
        return np.zeros_like(backend)
    steps_back = 1 + np.arange(len(unknown)) % (int(backend.max()) + 1)
    guessed = backend.copy()
    guessed[unknown] = backend[known[np.maximum(known.searchsorted(unknown) - steps_back, 0)]]
    return guessed


def fit_dead(log: Log, dead_backend: np.ndarray, edges: np.ndarray | None) -> DeadBackends:
    """Return the dead back ends. `dead_backend` is each attempt's number among them, or negative."""
    failure_shares = [
        float(log.failed[dead_backend == number].mean()) for number in range(dead_backend.max() + 1)
    ]
    retried = 1.0 if edges is None else _split_retry_chance(log, dead_backend >= 0, edges)
    conditions = (
        Conditions(fails=Steps.constant(share), loses=Steps.constant(1)) for share in failure_shares
    )
    return DeadBackends(REPLICA(len(failure_shares), retried=retried), tuple(conditions))


def _split_retry_chance(log: Log, at_dead: np.ndarray, edges: np.ndarray) -> float:
    """Return how often timeouts at dead back ends were retried, relative to other timeouts.

    If that is far less often, the `edges` are given the chance of the others. Otherwise a new timeout could
    seem to win back what the dead back ends lose.
    """
    could_retry = log.timed_out & (log.number + 1 < edges["attempts"][log.edge])
    retried_at_dead = ~log.last[could_retry & at_dead]
    retried_elsewhere = ~log.last[could_retry & ~at_dead]
    if min(len(retried_at_dead), len(retried_elsewhere)) < _FEWEST_TIMEOUTS:
        return 1.0
    chance_at_dead = float(retried_at_dead.mean())
    chance_elsewhere = float(retried_elsewhere.mean())
    if chance_at_dead >= chance_elsewhere / 2:
        return 1.0
    edges["after_timeout"][edges["after_timeout"] > 0] = chance_elsewhere
    return chance_at_dead / chance_elsewhere


def fit_routes(log: Log, backend: np.ndarray, edges: int | None = None) -> Routes:
    """Return how attempts are routed. Without the number of `edges`, all callers spread theirs evenly.

    If back ends come and go, the rule is fitted to the longest stretch in which none did.
    """
    if not edges:
        return fit_routes(log._replace(edge=np.zeros_like(log.edge)), backend, 1)._replace(shares=None)
    names_server = log.server >= 0  # An error often names none, which is no sign that all were absent.
    absent = {}
    if backend.any():
        named = log.take(names_server)
        for number, rows in enumerate(indices_by_key(backend[names_server], int(backend.max()) + 1)):
            if absences := _absences(named, rows):
                absent[number] = absences
    if not absent:
        return _fit_rule(log, backend, edges)
    changes = np.unique(np.concatenate([steps.time for steps in absent.values()]))
    stretch = changes.searchsorted(log.start, "right")
    steady = names_server & (stretch == np.bincount(stretch[names_server]).argmax())
    rule = _fit_rule(log.take(steady), np.unique(backend[steady], return_inverse=True)[1], edges)
    return rule._replace(shares=None, absent=absent)


def _absences(log: Log, rows: np.ndarray) -> Steps | None:
    """Return when the back end with these attempts was not yet started, drained or gone, if ever.

    One that a balancer avoids after a timeout is not absent, since other timeouts would change that.
    """
    if len(rows) < 2:
        return None
    gaps = np.diff(np.r_[-1, rows, log.count])
    without_longest_tenth = np.sort(gaps)[: -len(gaps) // 10]
    is_absence = gaps > _ABSENCE * max(np.mean(without_longest_tenth), 1)
    is_absence[1:-1] &= ~log.timed_out[rows[:-1]]
    if not is_absence.any():
        return None
    absent = Steps.constant(0.0)
    times = np.r_[-1.0, log.start[rows], NEVER / 2]
    for gap in np.flatnonzero(is_absence):
        absent = absent.with_value(max(times[gap] + 1e-6, 0.0), times[gap + 1] - 1e-6, 1.0)
    return absent


def _fit_rule(log: Log, backend: np.ndarray, edges: int) -> Routes:
    count = int(backend.max()) + 1
    if count == 1:
        return Routes(Routing.IN_TURN)
    is_first = log.number == 0
    pair = log.edge[is_first] * count + backend[is_first]
    uses = np.bincount(pair, minlength=edges * count).reshape(edges, count)
    overall_shares = uses.sum(axis=0) / max(uses.sum(), 1)
    retries = np.flatnonzero(log.previous >= 0)
    stays = np.mean(backend[retries] == backend[log.previous[retries]]) if len(retries) else 0.0
    stays_by_chance = overall_shares @ overall_shares
    switches = float(np.clip(1 - stays / stays_by_chance, 0, 1))
    may_leave_out_retries = switches > _ALWAYS_SWITCHES
    if _is_round_robin(backend, count) or (
        may_leave_out_retries and _is_round_robin(backend[is_first], count)
    ):
        return Routes(Routing.IN_TURN, switches=switches)
    routing, follows_rule = _likeliest_rule(log, backend, overall_shares)
    shares = (uses + overall_shares) / (uses.sum(axis=1, keepdims=True) + 1)
    return Routes(
        routing,
        shares=shares.cumsum(axis=1) if routing == Routing.RANDOM else None,
        switches=switches,
        follows_rule=follows_rule,
    )


def _is_round_robin(backend: np.ndarray, count: int) -> bool:
    """Return whether each back end gets its share of a few rounds far more exactly than by any other rule."""
    size = _ROUNDS * count
    blocks = backend[: len(backend) // size * size].reshape(-1, size)
    if not len(blocks):
        return False
    surplus = np.array([(blocks == number).sum(axis=1) - _ROUNDS for number in range(count)])
    variance_if_random = _ROUNDS * (1 - 1 / count)
    return bool(np.mean(surplus**2) / variance_if_random < _ROUND_ROBIN_VARIANCE)


def _likeliest_rule(log: Log, backend: np.ndarray, shares: np.ndarray) -> tuple[Routing, float]:
    """Return the likeliest rule, and how often it is followed. Routing is random, by the `shares`, unless a
    rule that prefers the less busy back ends fits decisively better."""
    count = len(shares)
    firsts = np.flatnonzero(log.number == 0)
    busy = np.array(
        [
            in_flight(log.start[rows], log.end[rows], log.start[firsts])
            for rows in indices_by_key(backend, count)
        ]
    )
    busy_at_chosen = busy[backend[firsts], np.arange(len(firsts))]
    busier = (busy > busy_at_chosen).sum(axis=0)
    as_busy = (busy == busy_at_chosen).sum(axis=0)
    chance_of_choice = {
        Routing.LEAST_BUSY: (busier + as_busy == count) / as_busy,
        Routing.TWO_CHOICES: (2 * busier + as_busy) / count**2,
    }
    scores = {(Routing.RANDOM, 1.0): float(np.log(shares[backend[firsts]]).sum()) + DECISIVE}
    for rule, chance in chance_of_choice.items():
        for follows in _FOLLOWS_RULE:
            scores[rule, follows] = np.log(follows * chance + (1 - follows) / count).sum()
    routing, follows = max(scores, key=scores.__getitem__)
    return routing, float(follows if routing == Routing.RANDOM else follows / _FOLLOWS_RULE[-1])
