"""The server as a whole: the kinds that explain the log, each with its back ends, service times and
errors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.clock import tick_of
from analyzer.requests.calls.log import Log, groups, in_flight, rank_correlation
from analyzer.requests.fit import dead_work
from analyzer.requests.fit.account import Account, Host
from analyzer.requests.fit.backend import CLEAR, Backend, Candidate, first_guess, fit_backend, rank_kind
from analyzer.requests.fit.failures import find_bound, fit_errors
from analyzer.requests.fit.kinds import KINDS
from analyzer.requests.fit.kinds.kind import Kind, Visits
from analyzer.requests.fit.locks import find_locks, in_place_of_spells
from analyzer.requests.fit.regimes import chance_over_time
from analyzer.requests.fit.service import fit_services, met_again, relative_sizes
from analyzer.requests.fit.silences import find_silences
from analyzer.requests.fit.single_thread import SingleThread, find_single_thread
from analyzer.requests.system.parts import Cancels
from analyzer.requests.system.steps import Steps
from analyzer.support.threads import parallel_map

_NOISE = 0.002
"""Of the log-likelihood, for each attempt: the densities are estimates."""
_ROOM, _USUAL_ROOM = (1.15, 1.5, 2, 2.5, 3, 4, 6), 2.5
"""Factors on the busy workers of a sampled log, for the sizes of pool that are tried."""


class Stated(NamedTuple):
    """By flags or metadata, of each back end."""

    workers: int | None = None
    drops_expired: bool | None = None
    queue: int | None = None


class Seen(NamedTuple):
    """The attempts that reached a back end which is alive."""

    log: Log
    backend: np.ndarray
    sort: np.ndarray
    sorts: int
    stated: Stated


def fit_server(seen: Seen, blurred: bool, sampled: bool) -> list[tuple[Account, float]]:
    """The accounts that the log cannot tell apart, likeliest first, each with its weight. Where the starts
    are `blurred`, no queue can be seen."""
    log, stated = seen.log, seen.stated
    owns = groups(np.where(log.failed, -1, seen.backend), int(seen.backend.max()) + 1)
    ends, size = np.where(np.isnan(log.reply), log.end, log.reply), _first_sizes(seen)[seen.sort]
    visits = [
        Visits(log.start[own], ends[own], np.isnan(log.reply[own]), log.number[own] == 0, size[own])
        for own in owns
    ]
    tick, clear = tick_of(log.latency[log.answered]), CLEAR + _NOISE * log.count
    if sampled and not blurred:
        return _of_sample(seen, visits, owns, tick)
    kinds = [
        kind
        for kind in KINDS.values()
        if (not kind.limited if blurred else kind.limited or stated.workers is None)
    ]
    each = (_rank_kinds(kinds, some, stated.workers, tick) for some in visits)
    fits = [list(backends) for backends in zip(*each, strict=True)]
    scores = np.array([sum(one.likelihood for one in backends) for backends in fits])
    plain = not kinds[0].limited and scores[0] > scores.max() - clear
    if not kinds[0].limited and not blurred:
        threads = [find_single_thread(some, not plain) for some in visits]
        if all(threads):
            return [(_complete(seen, fits[0], visits, owns, tick, threads), 1.0)]
    return [
        (
            _complete(seen, fits[place], visits, owns, tick),
            float(np.exp(2 * (scores[place] - scores.max()) / clear)),
        )
        for place in ([0] if plain else np.argsort(-scores, kind="stable"))
        if scores[place] > scores.max() - clear
    ]


def _first_sizes(seen: Seen) -> np.ndarray:
    """From the answers that found the server least crowded."""
    log = seen.log
    crowd = in_flight(log.start, log.end, log.start)
    quiet = log.answered & (crowd <= np.median(crowd[log.answered]))
    quiet |= log.answered & (np.bincount(seen.sort[quiet], minlength=seen.sorts) == 0)[seen.sort]
    return relative_sizes(log.latency[quiet], seen.sort[quiet], seen.sorts)


def _rank_kinds(kinds: list[Kind], visits: Visits, workers: int | None, tick: float) -> list[Candidate]:
    guesses = list(parallel_map(lambda kind: first_guess(kind, visits, workers, tick), kinds))
    speeds, pairs = [one.speed for one in guesses], list(zip(kinds, guesses, strict=True))
    return list(parallel_map(lambda pair: rank_kind(pair[0], visits, workers, tick, pair[1], speeds), pairs))


def _of_sample(
    seen: Seen, visits: list[Visits], owns: list[np.ndarray], tick: float
) -> list[tuple[Account, float]]:
    """A sample does not show who waited for whom, so no fit can rank the sizes of pool, or tell what becomes
    of attempts that timed out. All are kept, and replays discard those that do not give back the log."""
    log = seen.log
    crowd = float(np.median(in_flight(log.start, log.end, log.start)) + 0.5) / len(visits)
    sizes = [seen.stated.workers] if seen.stated.workers else sorted({int(one * crowd) + 1 for one in _ROOM})

    def fit(size: int) -> Account:
        candidates = [_rank_kinds([KINDS["workers"]], some, size, tick)[0] for some in visits]
        return _complete(seen, candidates, visits, owns, tick, sampled=True)

    sizes.sort(key=lambda size: abs(np.log(size / crowd / _USUAL_ROOM)))
    return [(account, 1.0) for account in parallel_map(fit, sizes)]


def _host(backend: Backend, visits: Visits, thread: SingleThread | None) -> Host:
    accounts, found = dead_work.find_accounts(backend, visits), find_locks(backend, visits)
    locks = {cancels: in_place_of_spells(found, speed) for cancels, speed in accounts.speeds.items() if found}
    if found:
        clear = locks[Cancels.RUNNING][0].at(backend.served.begins) == 0
        backend = replace(backend, typical=backend.typical & clear)
        accounts = accounts._replace(saves=max(accounts.saves, 0.0))
    if thread:
        served = backend.served._replace(service=visits.end - visits.start)
        backend = replace(backend, served=served, typical=thread.calm & visits.first)
    peak = int(in_flight(visits.start, visits.end, visits.start).max())
    return Host(backend, visits, accounts, locks, thread, find_silences(backend, visits), peak)


def _complete(
    seen: Seen,
    candidates: list[Candidate],
    visits: list[Visits],
    owns: list[np.ndarray],
    tick: float,
    threads: list[SingleThread | None] | None = None,
    sampled: bool = False,
) -> Account:
    log, backend, sort, sorts, stated = seen
    backends = [fit_backend(one, some, tick) for one, some in zip(candidates, visits, strict=True)]
    kind, hosts = backends[0].kind, list(map(_host, backends, visits, threads or [None] * len(backends)))
    rejected, typical, waited = (np.zeros(log.count, bool) for _ in range(3))
    service, crowd, size = np.zeros(log.count), np.zeros(log.count), np.ones(log.count)
    for number, (some, own) in enumerate(zip(visits, owns, strict=True)):
        one, failed = hosts[number].backend, np.flatnonzero(log.failed & (backend == number))
        bound, rejected[failed] = find_bound(some.start, one.served.leaves, log.start[failed])
        bound = bound if stated.queue is None or not kind.limited else one.workers + stated.queue
        hosts[number] = hosts[number]._replace(bound=bound)
        service[own], typical[own], waited[own] = one.served.service, one.typical, one.served.waited
        crowd[own], size[own] = in_flight(some.start, some.end, some.start), some.size
    hidden, losses = ~log.failed & np.isnan(log.reply), Steps.constant(0.0)
    if not kind.limited:
        counted = np.flatnonzero(typical)
        losses, unusual = _losses(log.start[counted], hidden[counted])
        typical[counted[unusual]] = False
    if (typical & ~hidden).sum() < 10:
        typical = ~log.failed
    picks = [own[typical[own]] if typical[own].any() else own for own in owns]
    means = np.array([service[own].sum() / size[own].sum() for own in picks]).clip(1e-9)
    scales = means / means.mean()
    service /= scales[backend]
    shown = typical & ~hidden
    relative = service[shown] / size[shown]
    waited &= kind.limited and not sampled
    factor, error = _when_crowded(service[shown], size[shown], crowd[shown], waited[shown])
    straggled = typical & log.timed_out & (service > log.latency / 2)
    # A rare sort may have no visit outside the slow spells.
    typical |= log.answered & (np.bincount(sort[shown], minlength=sorts) == 0)[sort]
    return Account(
        kind,
        tuple(hosts),
        dead_work.weigh([one.accounts for one in hosts if not sampled], kind.in_order, stated.drops_expired)
        if kind.limited or threads
        else {Cancels.NOTHING: 1.0},
        log.count / max(float(log.start[-1]), 1e-9) / len(backends),
        float(service[shown].mean() * factor),
        scales * factor,
        min(error, 0.2) * kind.limited,
        rank_correlation(relative, crowd[shown]),
        fit_services(service[typical], hidden[typical], sort[typical], sorts),
        met_again(log, log.timed_out, straggled),
        rejected,
        fit_errors(log, rejected, backend, sort, sorts),
        losses,
    )


def _when_crowded(
    service: np.ndarray, size: np.ndarray, crowd: np.ndarray, waited: np.ndarray
) -> tuple[float, float]:
    """A factor on the service times, and its standard error. Capacity is what a server does when it is most
    crowded, and that may differ a little from what it does when calm."""
    deep = waited & (crowd >= np.quantile(crowd, 0.75))
    mean = max(float(service.sum() / size.sum()), 1e-9)
    spread = float((service / mean - size).std() / size.mean())
    if deep.sum() < 100:
        return 1.0, spread / np.sqrt(len(service))
    gap, error = float(service[deep].sum() / size[deep].sum()) / mean - 1, spread / np.sqrt(deep.sum())
    belief = max(1 - (error / gap) ** 2, 0.0) if gap else 0.0
    return max(1 + belief * gap, 0.5), float(np.sqrt(belief * error**2 + spread**2 / len(service)))


def _losses(start: np.ndarray, hidden: np.ndarray) -> tuple[Steps, np.ndarray]:
    """The chance of no answer on top of the usual one, and which attempts lie where there is any."""
    chance, unusual = chance_over_time(start, hidden)
    usual = hidden[~unusual].mean() if not unusual.all() else 0.0
    more = chance._replace(value=np.maximum(chance.value - usual, 0) / max(1 - usual, 1e-9))
    return more, more.at(start) > 0
