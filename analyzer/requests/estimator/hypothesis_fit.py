"""Fits one hypothesis to the attempts at a server: its back ends, service times, refusals and errors."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from analyzer.requests.calls.log import rank_correlation
from analyzer.requests.estimator.backend import BackendFit, Candidate, fewest_workers, fit_backend
from analyzer.requests.estimator.capacity import LEAST_SPARE, SustainedLoad, sustained_load
from analyzer.requests.estimator.dead_work import find_dead_work, weigh_cancels
from analyzer.requests.estimator.disciplines.admission import Admission, Arrivals
from analyzer.requests.estimator.disciplines.bounded_queue import BoundedQueue
from analyzer.requests.estimator.disciplines.discipline import Visits
from analyzer.requests.estimator.disciplines.single_thread import SingleThread
from analyzer.requests.estimator.failures import find_admission, fit_errors
from analyzer.requests.estimator.hypothesis import FittedHost, Hypothesis
from analyzer.requests.estimator.locks import find_locks, replace_spells
from analyzer.requests.estimator.recurrence import find_recurrence
from analyzer.requests.estimator.server import ServerLog
from analyzer.requests.estimator.service_times import fit_service_times
from analyzer.requests.estimator.silences import find_silences
from analyzer.requests.regimes import chance_over_time
from analyzer.requests.system.parts import Cancels
from analyzer.requests.system.steps import Steps

_FEWEST_TYPICAL = 10
"""With fewer typical answers, service times are estimated from all answers."""
_MOST_SCALE_ERROR = 0.2
_MOSTLY_TROUBLE = 0.3
"""If over this share of the attempts usually times out, the log is mostly trouble."""
_CALMEST_QUANTILE = 0.05
"""In such a log, this quantile of the chance of a timeout stands for the usual chance."""
_DEEP_QUANTILE = 0.75
"""A queue is deep from this quantile of the concurrency on."""
_FEWEST_IN_DEEP_QUEUE = 100
_LEAST_DEEP_QUEUE_FACTOR = 0.5
_EPISODE_TIMEOUTS = 10
"""An episode of trouble has at least this many timeouts."""
_EPISODE_GAP = 50
"""Two episodes are separated by over this many attempts."""


def fit_hypothesis(
    server_log: ServerLog, candidates: list[Candidate], threads: list[SingleThread | None] | None = None
) -> Hypothesis:
    """Return the full fit. `candidates` has the discipline and the size of each back end."""
    log = server_log.log
    request_class = server_log.request_class
    discipline = candidates[0].discipline
    threads = threads or [None] * len(candidates)
    per_backend = zip(candidates, server_log.visits(), server_log.rows_by_backend(), threads, strict=True)
    hosts = [
        _fit_host(server_log, candidate, visits, rows, thread)
        for candidate, visits, rows, thread in per_backend
    ]

    def per_attempt(column_of: Callable[[FittedHost], np.ndarray], otherwise: float) -> np.ndarray:
        """Return a column of all back ends' visits, in the order of the log."""
        values = np.concatenate([column_of(host) for host in hosts])
        column = np.full(log.count, otherwise, values.dtype)
        column[np.concatenate([host.rows for host in hosts])] = values
        return column

    censored = server_log.censored
    typical = per_attempt(lambda host: host.backend.typical, False)
    losses = Steps.constant(0.0 if server_log.lost is None else server_log.lost.mean())
    if not discipline.limited:
        rows = np.flatnonzero(typical)
        losses = _extra_losses(log.start[rows], censored[rows])
        typical[rows[losses.at(log.start[rows]) > 0]] = False
    if (typical & ~censored).sum() < _FEWEST_TYPICAL:
        typical = server_log.served & ~censored
    measured = typical & ~censored

    service = per_attempt(lambda host: host.backend.served.service, 0)
    size = per_attempt(lambda host: host.visits.size, 1)
    scales = _backend_scales(service, size, [host.rows[typical[host.rows]] for host in hosts])
    service /= scales[server_log.backend]
    concurrency = per_attempt(lambda host: host.visits.concurrency, 0)[measured]
    waited = per_attempt(lambda host: host.backend.served.waited & ~host.visits.amid_timeouts, False)
    waited &= discipline.limited and not server_log.sampled
    factor, error = _deep_queue_factor(service[measured], size[measured], concurrency, waited[measured])

    slow_by_itself = typical & log.timed_out & (service > log.latency / 2)
    # A rare class may have no visit outside the slow spells. Then all its answers are used.
    unmeasured_class = np.bincount(request_class[measured], minlength=server_log.classes) == 0
    used = typical | (log.answered & server_log.served & unmeasured_class[request_class])
    arrivals = Arrivals(
        log,
        server_log.backend,
        leaves=per_attempt(lambda host: host.backend.served.leaves, np.nan),
    )
    admission = _admission(arrivals, hosts, server_log.stated.queue)
    cancels = _cancels(server_log, hosts)
    is_stated = server_log.stated.drops_expired is not None or server_log.stated.cancels is not None
    surely_saves_work = Cancels.NOTHING not in cancels and (is_stated or _count_episodes(censored) > 1)
    return Hypothesis(
        discipline=discipline,
        hosts=tuple(hosts),
        cancels=cancels,
        may_work_on=not surely_saves_work,
        rate=server_log.served.sum() / max(float(log.start[-1]), 1e-9) / len(hosts),
        mean=float(service[measured].mean() * factor),
        scales=scales * factor,
        deep_queue_factor=factor,
        scale_error=min(error, _MOST_SCALE_ERROR) * discipline.limited,
        concurrency_correlation=rank_correlation(service[measured] / size[measured], concurrency),
        service_times=fit_service_times(
            service[used], censored[used], request_class[used], server_log.classes
        ),
        slow_again=find_recurrence(log, happened=log.timed_out, after=slow_by_itself),
        admission=admission,
        errors=fit_errors(
            log,
            admission,
            backend=server_log.backend,
            request_class=request_class,
            classes=server_log.classes,
        ),
        losses=losses,
        loses_stragglers=server_log.lost is not None,
        cache=server_log.cache,
    )


def _fit_host(
    server_log: ServerLog, candidate: Candidate, visits: Visits, rows: np.ndarray, thread: SingleThread | None
) -> FittedHost:
    backend = fit_backend(candidate, visits, server_log.tick)
    dead_work = find_dead_work(backend, visits)
    # The copies that fill in a sample overtake each other at random, which would look like locks.
    held = [] if server_log.sampled else find_locks(backend, visits)
    locks = {}
    if held:
        locks = {cancels: replace_spells(held, speed) for cancels, speed in dead_work.speeds.items()}
        is_unlocked = locks[Cancels.RUNNING].lock_chance.at(backend.served.begins) == 0
        backend = replace(backend, typical=backend.typical & is_unlocked)
        dead_work = dead_work._replace(saving_ratio=max(dead_work.saving_ratio, 0.0))
    if thread:
        served = backend.served._replace(service=visits.latency)
        backend = replace(backend, served=served, typical=thread.calm & visits.first)
    sustained = sustained_load(visits, backend.served.service)
    fewest = backend.workers
    if not backend.discipline.limited:
        fewest = _fewest_unseen_workers(server_log, backend, visits, sustained)
        if stated := server_log.stated.workers:
            backend = replace(backend, workers=stated, plausible_workers=(stated,))
    return FittedHost(
        backend=backend,
        visits=visits,
        rows=rows,
        dead_work=dead_work,
        locks=locks,
        thread=thread,
        silences=find_silences(backend, visits),
        sustained=sustained,
        fewest_workers=fewest,
    )


def _fewest_unseen_workers(
    server_log: ServerLog, backend: BackendFit, visits: Visits, sustained: SustainedLoad
) -> int:
    """Return the fewest workers that a back end can have if it showed no queue."""
    least = int(np.ceil(LEAST_SPARE * sustained.workers + 1e-9))
    if server_log.blurred or server_log.sampled:  # Waits would not show, so allow two standard deviations.
        return least + round(2 * sustained.workers**0.5)
    return fewest_workers(visits.on_clock(backend.speed.even.integral), server_log.tick, least)


def _admission(arrivals: Arrivals, hosts: list[FittedHost], stated_queue: int | None) -> Admission | None:
    """Return the rule by which the server refuses attempts. A stated queue overrides what the log shows."""
    found = find_admission(arrivals)
    if stated_queue is None or not hosts[0].backend.discipline.limited:
        return found
    return BoundedQueue(
        refused=found.refused if found else np.zeros(arrivals.log.count, bool),
        likelihood_ratio=np.inf,
        bounds=np.array([host.backend.workers + stated_queue for host in hosts]),
    )


def _cancels(server_log: ServerLog, hosts: list[FittedHost]) -> dict[Cancels, float]:
    """Return the probability of each way to treat dead work. A sampled log gives no evidence of it."""
    stated = server_log.stated
    if stated.cancels is not None:
        return {stated.cancels: 1.0}
    evidence = [] if server_log.sampled else [host.dead_work for host in hosts]
    return weigh_cancels(evidence, in_order=hosts[0].backend.discipline.in_order, stated=stated.drops_expired)


def _count_episodes(timed_out: np.ndarray) -> int:
    rows = np.flatnonzero(timed_out)
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > _EPISODE_GAP) + 1)
    return sum(len(run) >= _EPISODE_TIMEOUTS for run in runs)


def _beyond_chance(gap: float, error: float) -> float:
    """Return the part of a measured gap that is to be believed: none within two standard errors, and nearly
    all far beyond them."""
    return gap * max(1 - (2 * error / gap) ** 2, 0.0) if gap else 0.0


def _backend_scales(service: np.ndarray, size: np.ndarray, rows_by_backend: list[np.ndarray]) -> np.ndarray:
    """Return each back end's mean service time relative to that of all."""
    all_rows = np.concatenate(rows_by_backend)
    mean = max(float(service[all_rows].sum() / size[all_rows].sum()), 1e-9)
    spread = float((service[all_rows] / mean - size[all_rows]).std())
    scales = np.ones(len(rows_by_backend))
    for backend, rows in enumerate(rows_by_backend):
        if len(rows):
            gap = service[rows].sum() / size[rows].sum() / mean - 1
            scales[backend] += _beyond_chance(gap, spread / np.sqrt(len(rows)))
    return scales.clip(1e-3)


def _deep_queue_factor(
    service: np.ndarray, size: np.ndarray, concurrency: np.ndarray, waited: np.ndarray
) -> tuple[float, float]:
    """Return a factor on the service times, and its standard error. Capacity is what a server does when its
    queue is deepest, and that may differ a little from what it does when calm."""
    deep = waited & (concurrency >= np.quantile(concurrency, _DEEP_QUANTILE))
    mean = max(float(service.sum() / size.sum()), 1e-9)
    spread = float((service / mean - size).std() / size.mean())
    error_of_mean = spread / np.sqrt(len(service))
    if deep.sum() < _FEWEST_IN_DEEP_QUEUE:
        return 1.0, error_of_mean
    gap = float(service[deep].sum() / size[deep].sum()) / mean - 1
    error = spread / np.sqrt(deep.sum())
    believed = _beyond_chance(gap, error)
    doubt = min(abs(gap - believed), error)
    return max(1 + believed, _LEAST_DEEP_QUEUE_FACTOR), float(np.hypot(doubt, error_of_mean))


def _extra_losses(start: np.ndarray, censored: np.ndarray) -> Steps:
    """Return the chance over time that an attempt gets no answer, on top of the usual chance."""
    chance, is_unusual = chance_over_time(start, censored)
    usual = censored[~is_unusual].mean() if not is_unusual.all() else 0.0
    if usual > _MOSTLY_TROUBLE:
        usual = float(np.quantile(chance.at(start), _CALMEST_QUANTILE))
    return chance._replace(value=np.maximum(chance.value - usual, 0) / max(1 - usual, 1e-9))
