"""Fits one hypothesis to the attempts at a server: its back ends, service times, refusals and errors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log, groups, in_flight, rank_correlation
from analyzer.requests.estimator import dead_work
from analyzer.requests.estimator.backend import Candidate, fewest_workers, fit_backend
from analyzer.requests.estimator.capacity import SPARE, kept_up
from analyzer.requests.estimator.disciplines.admission import Admission, Arrivals
from analyzer.requests.estimator.disciplines.bounded_queue import BoundedQueue
from analyzer.requests.estimator.disciplines.cache import Cache
from analyzer.requests.estimator.disciplines.discipline import Visits
from analyzer.requests.estimator.disciplines.single_thread import SingleThread
from analyzer.requests.estimator.failures import find_admission, fit_errors
from analyzer.requests.estimator.hypothesis import Host, Hypothesis
from analyzer.requests.estimator.locks import find_locks, in_place_of_spells
from analyzer.requests.estimator.sampled import BusyWorkers
from analyzer.requests.estimator.service import find_recurrence, fit_service_times, relative_sizes
from analyzer.requests.estimator.silences import find_silences
from analyzer.requests.regimes import chance_over_time
from analyzer.requests.system.parts import Cancels
from analyzer.requests.system.steps import Steps

_MOSTLY_TROUBLE = 0.3
"""If so many attempts usually time out, the calmest stretch stands for the usual state."""
_FEWEST_DEEP = 100
_EPISODE, _CALM_BETWEEN = 10, 50
"""An episode of trouble has so many timeouts, and so many other attempts part two of them."""


class Stated(NamedTuple):
    """What flags, metadata or spans say of each back end."""

    workers: int | None = None
    drops_expired: bool | None = None
    queue: int | None = None
    cancels: Cancels | None = None
    """Spans tell skipping from aborting, which `drops_expired` does not."""
    in_order: bool = False
    """Whether spans show attempts waiting their turn for a worker."""
    seen_busy: BusyWorkers | None = None
    """From a sample of spans."""


class ServerLog(NamedTuple):
    """The attempts that reached a back end which is alive, and what is assumed of them."""

    log: Log
    backend: np.ndarray
    request_class: np.ndarray
    classes: int
    stated: Stated
    tick: float
    """The step of the log's clock."""
    sampled: bool = False
    blurred: bool = False
    """Whether the starts are too coarse to show who waited for whom."""
    lost: np.ndarray | None = None
    """Which attempts never arrived."""
    cache: Cache | None = None
    leave_at_once: bool = False
    """Whether an attempt that timed out left the server then."""

    @property
    def served(self) -> np.ndarray:
        """Which attempts asked for a worker."""
        served = ~self.log.failed if self.lost is None else ~self.log.failed & ~self.lost
        return served if self.cache is None else served & ~self.cache.hit

    def places(self) -> list[np.ndarray]:
        """Those of each back end's visits."""
        return groups(np.where(self.served, self.backend, -1), int(self.backend.max()) + 1)

    def visits(self) -> list[Visits]:
        """For each back end."""
        log, size = self.log, self._sizes()[self.request_class]
        censored = np.isnan(log.reply)
        ends = np.where(censored, log.end, log.reply)
        released = ends if self.leave_at_once else np.full(log.count, np.nan)
        visits = Visits(log.start, ends, censored, log.number == 0, size, released)
        return [visits.take(own) for own in self.places()]

    def _sizes(self) -> np.ndarray:
        """The work of each class over that of all, from the answers that found the server least crowded."""
        log, answered = self.log, self.log.answered & self.served
        concurrency = in_flight(log.start, log.end, log.start)
        quiet = answered & (concurrency <= np.median(concurrency[answered]))
        unseen = np.bincount(self.request_class[quiet], minlength=self.classes) == 0
        quiet |= answered & unseen[self.request_class]
        return relative_sizes(log.latency[quiet], self.request_class[quiet], self.classes)


def fit_hypothesis(
    seen: ServerLog, candidates: list[Candidate], threads: list[SingleThread | None] | None = None
) -> Hypothesis:
    """`candidates` has the discipline and the size of each back end."""
    log, discipline = seen.log, candidates[0].discipline
    hosts = [
        _fit_host(seen, *each)
        for each in zip(
            candidates, seen.visits(), seen.places(), threads or [None] * len(candidates), strict=True
        )
    ]

    def gathered(columns: list[np.ndarray], otherwise: float) -> np.ndarray:
        whole = np.full(log.count, otherwise, columns[0].dtype)
        whole[np.concatenate([host.places for host in hosts])] = np.concatenate(columns)
        return whole

    served = [host.backend.served for host in hosts]
    service, size = (
        gathered([own.service for own in served], 0),
        gathered([host.visits.size for host in hosts], 1),
    )
    typical, censored = (
        gathered([host.backend.typical for host in hosts], 0),
        seen.served & np.isnan(log.reply),
    )
    begins, leaves = (
        gathered([getattr(own, name) for own in served], np.nan) for name in ("begins", "leaves")
    )
    losses = Steps.constant(0.0 if seen.lost is None else seen.lost.mean())
    if not discipline.limited:
        counted = np.flatnonzero(typical)
        losses, unusual = _losses(log.start[counted], censored[counted])
        typical[counted[unusual]] = False
    if (typical & ~censored).sum() < 10:
        typical = seen.served & ~censored
    scales = _backend_scales(service, size, [host.places[typical[host.places]] for host in hosts])
    service /= scales[seen.backend]
    shown = typical & ~censored
    concurrency = gathered([in_flight(*host.visits[:2], host.visits.start) for host in hosts], 0)[shown]
    waited = gathered([own.waited for own in served], 0) & (discipline.limited and not seen.sampled)
    waited &= ~gathered([host.visits.amid_timeouts for host in hosts], 0)
    factor, error = _when_crowded(service[shown], size[shown], concurrency, waited[shown])
    straggled = typical & log.timed_out & (service > log.latency / 2)
    # A rare class may have no visit outside the slow spells.
    unseen = np.bincount(seen.request_class[shown], minlength=seen.classes) == 0
    typical = typical | (log.answered & seen.served & unseen[seen.request_class])
    admission = _admission(Arrivals(log, seen.backend, begins, leaves), hosts, seen.stated)
    cancels = _cancels(seen, hosts)
    is_stated = seen.stated.drops_expired is not None or seen.stated.cancels is not None
    return Hypothesis(
        discipline=discipline,
        hosts=tuple(hosts),
        cancels=cancels,
        may_work_on=Cancels.NOTHING in cancels or not (is_stated or _episodes(censored) > 1),
        rate=seen.served.sum() / max(float(log.start[-1]), 1e-9) / len(hosts),
        mean=float(service[shown].mean() * factor),
        scales=scales * factor,
        crowded_factor=factor,
        scale_error=min(error, 0.2) * discipline.limited,
        crowding=rank_correlation(service[shown] / size[shown], concurrency),
        services=fit_service_times(
            service[typical], censored[typical], seen.request_class[typical], seen.classes
        ),
        slow_again=find_recurrence(log, log.timed_out, straggled),
        admission=admission,
        errors=fit_errors(log, admission, seen.backend, seen.request_class, seen.classes),
        losses=losses,
        loses_stragglers=seen.lost is not None,
        cache=seen.cache,
    )


def _fit_host(
    seen: ServerLog, candidate: Candidate, visits: Visits, places: np.ndarray, thread: SingleThread | None
) -> Host:
    backend = fit_backend(candidate, visits, seen.tick)
    work = dead_work.find_dead_work(backend, visits)
    found = [] if seen.sampled else find_locks(backend, visits)  # The copies in a sample overtake at random.
    locks = {cancels: in_place_of_spells(found, speed) for cancels, speed in work.speeds.items() if found}
    if found:
        clear = locks[Cancels.RUNNING][0].at(backend.served.begins) == 0
        backend = replace(backend, typical=backend.typical & clear)
        work = work._replace(saves=max(work.saves, 0.0))
    if thread:
        served = backend.served._replace(service=visits.end - visits.start)
        backend = replace(backend, served=served, typical=thread.calm & visits.first)
    most, fewest = kept_up(visits, backend.served.service), backend.workers
    if not backend.discipline.limited:
        fewest = int(np.ceil(SPARE * most.workers + 1e-9))
        if seen.blurred or seen.sampled:
            fewest += round(2 * most.workers**0.5)
        else:
            fewest = fewest_workers(visits.on_clock(backend.speed.even.integral), seen.tick, fewest)
        if seen.stated.workers:
            backend = replace(backend, workers=seen.stated.workers, plausible_workers=(seen.stated.workers,))
    return Host(backend, visits, places, work, locks, thread, find_silences(backend, visits), most, fewest)


def _admission(arrivals: Arrivals, hosts: list[Host], stated: Stated) -> Admission | None:
    found = find_admission(arrivals)
    if stated.queue is None or not hosts[0].backend.discipline.limited:
        return found
    refused = found.refused if found else np.zeros(arrivals.log.count, bool)
    return BoundedQueue(refused, np.inf, np.array([host.backend.workers + stated.queue for host in hosts]))


def _cancels(seen: ServerLog, hosts: list[Host]) -> dict[Cancels, float]:
    if seen.stated.cancels is not None:
        return {seen.stated.cancels: 1.0}
    evidence = [host.dead_work for host in hosts if not seen.sampled]
    return dead_work.weigh(evidence, hosts[0].backend.discipline.in_order, seen.stated.drops_expired)


def _episodes(timed_out: np.ndarray) -> int:
    places = np.flatnonzero(timed_out)
    runs = np.split(places, np.flatnonzero(np.diff(places) > _CALM_BETWEEN) + 1)
    return sum(len(run) >= _EPISODE for run in runs)


def _beyond_chance(gap: float, error: float) -> float:
    """Return the part of a measured gap that is to be believed: none within two standard errors, and nearly
    all far beyond them."""
    return gap * max(1 - (2 * error / gap) ** 2, 0.0) if gap else 0.0


def _backend_scales(service: np.ndarray, size: np.ndarray, backends: list[np.ndarray]) -> np.ndarray:
    """Return each back end's service time over that of all. `backends` has the places of their visits."""
    every = np.concatenate(backends)
    mean = max(float(service[every].sum() / size[every].sum()), 1e-9)
    spread = float((service[every] / mean - size[every]).std())
    scales = np.ones(len(backends))
    for number, visits in enumerate(backends):
        if len(visits):
            gap = service[visits].sum() / size[visits].sum() / mean - 1
            scales[number] += _beyond_chance(gap, spread / np.sqrt(len(visits)))
    return scales.clip(1e-3)


def _when_crowded(
    service: np.ndarray, size: np.ndarray, concurrency: np.ndarray, waited: np.ndarray
) -> tuple[float, float]:
    """Return a factor on the service times, and its standard error. Capacity is what a server does when its
    queue is deepest, and that may differ a little from what it does when calm."""
    deep = waited & (concurrency >= np.quantile(concurrency, 0.75))
    mean = max(float(service.sum() / size.sum()), 1e-9)
    spread = float((service / mean - size).std() / size.mean())
    error_of_mean = spread / np.sqrt(len(service))
    if deep.sum() < _FEWEST_DEEP:
        return 1.0, error_of_mean
    gap = float(service[deep].sum() / size[deep].sum()) / mean - 1
    error = spread / np.sqrt(deep.sum())
    believed = _beyond_chance(gap, error)
    doubt = min(abs(gap - believed), error)
    return max(1 + believed, 0.5), float(np.hypot(doubt, error_of_mean))


def _losses(start: np.ndarray, censored: np.ndarray) -> tuple[Steps, np.ndarray]:
    """The chance of no answer on top of the usual one, and which attempts lie where there is any."""
    chance, unusual = chance_over_time(start, censored)
    usual = censored[~unusual].mean() if not unusual.all() else 0.0
    if usual > _MOSTLY_TROUBLE:
        usual = float(np.quantile(chance.at(start), 0.05))
    more = chance._replace(value=np.maximum(chance.value - usual, 0) / max(1 - usual, 1e-9))
    return more, more.at(start) > 0
