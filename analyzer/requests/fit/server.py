"""The server as a whole: the kinds that explain the log, each with its back ends, service times and
errors."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from analyzer.requests.calls.clock import tick_of
from analyzer.requests.calls.log import Log, groups, in_flight, rank_correlation
from analyzer.requests.fit.backend import CLEAR, Backend, first_guess, fit_backend
from analyzer.requests.fit.chance import Chance, Doubt
from analyzer.requests.fit.dead_work import Dropping, if_it_drops
from analyzer.requests.fit.failures import Errors, find_bound, fit_errors
from analyzer.requests.fit.kinds import KINDS
from analyzer.requests.fit.kinds.kind import Kind, Visits
from analyzer.requests.fit.regimes import chance_over_time
from analyzer.requests.fit.service import Again, Services, fit_services, met_again
from analyzer.requests.system.parts import NO_LIMIT, REPLICA, SERVICE, Conditions, Work
from analyzer.requests.system.steps import Steps
from analyzer.results.requests import Server
from analyzer.support.threads import parallel_map

_USUALLY_WORKS_ON = 0.85
"""Most servers do not know that a client has left. This is the belief in that, where the log is silent."""
_NOISE = 0.002
"""Of the log-likelihood, for each attempt: the densities are estimates."""
_UNSEEN_LIMIT = 0.125
"""The belief that a server which showed no limit has one just above its busiest moment."""


class Stated(NamedTuple):
    """By flags or metadata, of each back end."""

    workers: int | None = None
    drops_expired: bool | None = None
    queue: int | None = None


@dataclass(frozen=True)
class ServerFit:
    """If the server is of this kind."""

    kind: Kind
    backends: tuple[Backend, ...]
    dropping: tuple[Dropping, ...]
    drops_chance: float
    bounds: tuple[int | None, ...]
    """The most attempts that each back end holds."""
    peaks: np.ndarray
    """The most that each was seen to hold."""
    rate: float
    """Attempts a second at a back end."""
    scales: np.ndarray
    scale_error: float
    crowding: float
    """The rank correlation of service times with the attempts in flight, which the model takes to be 0."""
    services: Services
    slow_again: Again
    rejected: np.ndarray
    """Which attempts a full queue refused."""
    errors: Errors
    losses: Steps

    def summary(self) -> Server:
        drops = None if 0 < self.drops_chance < 1 or not self.kind.in_order else self.drops_chance == 1
        spells = [
            (one.speed if drops else own.speed).spells()
            for one, own in zip(self.dropping, self.backends, strict=True)
        ]
        workers = [_within(one.workers, bound) for one, bound in zip(self.backends, self.bounds, strict=True)]
        queues = [bound - size for bound, size in zip(self.bounds, workers, strict=True) if bound is not None]
        return Server(
            kind=self.kind.name,
            workers=sum(workers) if max(workers) < NO_LIMIT else None,
            drops_expired=drops,
            queue=sum(queues) if queues else None,
            backends=len(self.backends),
            service=float(self.services.tables[0].shown.mean() * self.scales.mean())
            if len(self.services.tables[0].shown)
            else 0.0,
            slow_spells=sum(count for count, _ in spells),
            slow_seconds=sum(length for _, length in spells),
            slow_again=self.slow_again.share,
        )

    def draw(self, chance: Chance) -> dict[str, Any]:
        """The server's fields of a `System`."""
        drops = chance.pick(Doubt.DROPS, _weights({False: 1 - self.drops_chance, True: self.drops_chance}))
        unlimited = not self.kind.limited and self.bounds == (None,) * len(self.bounds)
        capped = unlimited and chance.pick(Doubt.WORKERS, {False: 1 - _UNSEEN_LIMIT, True: _UNSEEN_LIMIT})
        services = self.services.draw(chance, may_hang=unlimited and not capped)
        # A limit is above what was seen, with the work that went on unseen after its timeout.
        unseen = self.rate * np.maximum(services[0] - self.services.tables[0].edge, 0).mean()
        backends, speeds = REPLICA(len(self.backends)), []
        for record, one, dropping, bound, peak in zip(
            backends, self.backends, self.dropping, self.bounds, self.peaks, strict=True
        ):
            size = chance.pick(
                Doubt.WORKERS, {size: 1 + 2 * (size == one.workers) for size in one.plausible_workers}
            )
            record.workers = peak + 2 + round(unseen + 2 * unseen**0.5) if capped else _within(size, bound)
            record.queue = NO_LIMIT if bound is None else bound - record.workers
            record.delay = one.delay
            speed = dropping.speed if drops else one.speed
            abrupt = speed.abrupt.value.min() == 0 and chance.pick(Doubt.PAUSE, {True: 1, False: 1})
            speeds.append(speed.abrupt if abrupt else speed.between(chance.uniform("skipped") * drops))
        backends["scale"] = self.scales * np.exp(self.scale_error * chance.normal("service"))
        slow_again = self.slow_again.draw(
            chance, Doubt.SLOW_AGAIN, {0.0: 3, 1.0: 1} if self.kind.limited else {0.0: 1, 1.0: 1}
        )
        service = SERVICE(
            1,
            replicas=len(backends),
            sliced=self.kind.name == "sliced",
            cancels=drops,
            slow_again=slow_again,
            fails_again=self.errors.draw_again(chance),
            failure_latency=self.errors.latency,
        )
        return {
            "services": service,
            "replicas": backends,
            "conditions": tuple(Conditions(one, self.errors.chance, self.losses) for one in speeds),
            "work": Work.plain(list(services)),
        }


def _within(workers: int, bound: int | None) -> int:
    return workers if bound is None else max(min(workers, bound), 1)


def _weights(weights: dict[Any, float]) -> dict[Any, float]:
    return {option: weight for option, weight in weights.items() if weight > 0}


def fit_server(
    log: Log, backend: np.ndarray, clients: int, stated: Stated, blurred: bool
) -> dict[str, tuple[ServerFit, float]]:
    """The kinds that the log cannot tell apart, likeliest first, each with its weight. Where the
    starts are `blurred`, no queue can be seen."""
    owns = groups(np.where(log.failed, -1, backend), int(backend.max()) + 1)
    ends = np.where(np.isnan(log.reply), log.end, log.reply)
    visits = [
        Visits(log.start[own], ends[own], np.isnan(log.reply[own]), log.number[own] == 0) for own in owns
    ]
    tick = tick_of(log.latency[log.answered])
    kinds = [
        kind
        for kind in KINDS.values()
        if (not kind.limited if blurred else kind.limited or stated.workers is None)
    ]

    def fit_each_kind(some: Visits) -> list[Backend]:
        guesses = list(parallel_map(lambda kind: first_guess(kind, some, stated.workers, tick), kinds))
        speeds = [one.speed for one in guesses]
        return list(
            parallel_map(
                lambda pair: fit_backend(pair[0], some, stated.workers, tick, pair[1], speeds),
                list(zip(kinds, guesses, strict=True)),
            )
        )

    fits = [list(backends) for backends in zip(*map(fit_each_kind, visits), strict=True)]
    scores = np.array([sum(one.likelihood for one in backends) for backends in fits])
    clear = CLEAR + _NOISE * log.count
    plausible = (
        [0]
        if not kinds[0].limited and scores[0] > scores.max() - clear
        else np.argsort(-scores, kind="stable")
    )
    return {
        kinds[place].name: (
            _complete(fits[place], visits, owns, log, backend, clients, stated),
            float(np.exp(2 * (scores[place] - scores.max()) / clear)),
        )
        for place in plausible
        if scores[place] > scores.max() - clear
    }


def _complete(
    backends: list[Backend],
    visits: list[Visits],
    owns: list[np.ndarray],
    log: Log,
    backend: np.ndarray,
    clients: int,
    stated: Stated,
) -> ServerFit:
    kind = backends[0].kind
    dropping = tuple(map(if_it_drops, backends, visits))
    lead = sum(one.lead for one in dropping)
    odds = (1 / _USUALLY_WORKS_ON - 1) * np.exp(np.clip(lead, 1, CLEAR) - 1)
    drops = float(lead > 0) if abs(lead) > CLEAR else min(float(odds / (1 + odds)), _USUALLY_WORKS_ON)
    drops = (
        0.0 if not kind.in_order else drops if stated.drops_expired is None else float(stated.drops_expired)
    )

    rejected, bounds = np.zeros(log.count, bool), []
    service, typical, waited = np.zeros(log.count), np.zeros(log.count, bool), np.zeros(log.count, bool)
    for number, (one, some, own) in enumerate(zip(backends, visits, owns, strict=True)):
        failed = np.flatnonzero(log.failed & (backend == number))
        bound, rejected[failed] = find_bound(some.start, one.served.leaves, log.start[failed])
        bounds.append(bound if stated.queue is None or not kind.limited else one.workers + stated.queue)
        service[own], typical[own], waited[own] = one.served.service, one.typical, one.served.waited
    hidden, losses = log.timed_out & np.isnan(log.reply), Steps.constant(0.0)
    if not kind.limited:
        counted = np.flatnonzero(typical)
        losses, unusual = _losses(log.start[counted], hidden[counted])
        typical[counted[unusual]] = False
    if (typical & ~hidden).sum() < 10:
        typical = ~log.failed
    means = np.array(
        [np.mean(service[own][typical[own]] if typical[own].any() else service[own]) for own in owns]
    ).clip(1e-9)
    scales = means / means.mean()
    service /= scales[backend]
    crowd = np.zeros(log.count)
    for some, own in zip(visits, owns, strict=True):
        crowd[own] = in_flight(some.start, some.end, some.start)
    seen = typical & ~hidden
    factor, error = _when_crowded(service[seen], crowd[seen], waited[seen]) if kind.limited else (1.0, 0.0)
    straggled = typical & log.timed_out & (service > log.latency / 2)
    return ServerFit(
        kind,
        tuple(backends),
        dropping,
        drops,
        tuple(bounds),
        np.array([in_flight(some.start, some.end, some.start).max() for some in visits]),
        log.count / max(float(log.start[-1]), 1e-9) / len(backends),
        scales * factor,
        min(error, 0.2),
        rank_correlation(service[seen], crowd[seen]),
        fit_services(service[typical], hidden[typical], log.edge[typical], clients),
        met_again(log, log.timed_out, straggled),
        rejected,
        fit_errors(log, rejected),
        losses,
    )


def _when_crowded(service: np.ndarray, crowd: np.ndarray, waited: np.ndarray) -> tuple[float, float]:
    """A factor on the service times, and its standard error. Capacity is what a server does when it is most
    crowded, and that may differ a little from what it does when calm."""
    deep = waited & (crowd >= np.quantile(crowd, 0.75))
    mean = max(float(service.mean()), 1e-9)
    spread = float(service.std()) / mean
    if deep.sum() < 100:
        return 1.0, spread / np.sqrt(len(service))
    gap, error = float(service[deep].mean()) / mean - 1, spread / np.sqrt(deep.sum())
    belief = max(1 - (error / gap) ** 2, 0.0) if gap else 0.0
    return max(1 + belief * gap, 0.5), float(np.sqrt(belief * error**2 + spread**2 / len(service)))


def _losses(start: np.ndarray, hidden: np.ndarray) -> tuple[Steps, np.ndarray]:
    """The chance of no answer on top of the usual one, and which attempts lie where there is any."""
    chance, unusual = chance_over_time(start, hidden)
    usual = hidden[~unusual].mean() if not unusual.all() else 0.0
    more = chance._replace(value=np.maximum(chance.value - usual, 0) / max(1 - usual, 1e-9))
    return more, more.at(start) > 0
