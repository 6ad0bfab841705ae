"""Fits each service of a graph.

A *leaf* is a service that calls no other. It is fitted just as the server of one hop is, from its callers'
attempts. Its spans add what a log cannot show: its workers, what it does when a caller leaves, and its late
answers. Every other service replays its own spans.
"""

import math
from dataclasses import dataclass

import numpy as np

from analyzer.requests.calls.clock import duration_resolution, with_least_latency
from analyzer.requests.calls.log import Log, indices_by_key
from analyzer.requests.estimator.callers import find_workers
from analyzer.requests.estimator.capacity import is_correlated
from analyzer.requests.estimator.ensemble import Ensemble, fit_ensemble
from analyzer.requests.estimator.likelihood import FEW_VISITS
from analyzer.requests.estimator.recurrence import Recurrence, find_recurrence
from analyzer.requests.estimator.routes import Routes, fit_routes, with_unknown_guessed
from analyzer.requests.estimator.sampled import BusyWorkers, SampledSpans, busy_while_waiting
from analyzer.requests.estimator.server import Stated
from analyzer.requests.estimator.traffic import filled_in
from analyzer.requests.graph.calls import ANSWERED, Graph
from analyzer.requests.graph.handling import UNKNOWN, FailureHandling, expired_in_queue
from analyzer.requests.graph.replicas import ReplicaFitter
from analyzer.requests.graph.server_spans import (
    UNQUEUED_QUANTILE,
    SpansToFit,
    Stages,
    find_server_spans,
    find_stages,
)
from analyzer.requests.regimes import chance_over_time
from analyzer.requests.system.parts import NO_LIMIT, Cancels, Routing
from analyzer.requests.system.steps import Steps
from analyzer.trace.spans import NONE, linked_values

_MOST_REPLICAS = 64
"""A service with more replicas is fitted as if it had one."""
_FEWEST_SPANS = 10
"""So is a service with fewer spans than this for each replica."""
_ALWAYS_FITTED = 6
"""This many of the busiest leaves get an ensemble."""
_MOST_FITTED = 16
"""Up to this many get one if their latency has slow spells. The rest replay their spans."""
_MOST_ODD_SPANS = 0.02
"""A leaf gets no ensemble if over this share of its spans has no caller, or fails after its work."""
_NEVER = Steps.constant(0.0)
_ROUND_ROBIN = Routes(Routing.IN_TURN)


@dataclass(frozen=True, kw_only=True)
class FittedService:
    workers: int
    """The likeliest workers of each replica, or NO_LIMIT if no limit shows."""
    speeds: list[Steps]
    """Each replica's speed over time."""
    delay: float
    """The part of an attempt's time that is neither a wait for a worker nor within its span."""
    workers_shown: int | None = None
    """The workers that its spans show, whatever was stated."""
    ensemble: Ensemble | None = None
    """If it has one, replays draw from that, and the fields below are not used."""
    sliced: bool = False
    fewest_workers: int = 1
    """The fewest workers that the spans allow, if they show no limit."""
    routes: Routes = _ROUND_ROBIN
    refuses: Steps = _NEVER
    """The chance over time that an attempt fails without a span."""
    fails_again: Recurrence | None = None

    @property
    def may_gain_from_workers(self) -> bool:
        """Whether its workers, and not its processors, a lock or a cache, are what attempts may wait for."""
        return not self.sliced and (self.ensemble is None or self.ensemble.workers_are_limit)


@dataclass(frozen=True, kw_only=True)
class FittedServices:
    fits: list[FittedService]
    server_spans: SpansToFit
    stages: Stages
    began: np.ndarray
    """For each span, when it got its worker, or NaN if it never did."""
    calm: np.ndarray
    """For each span, whether it began outside a slow spell."""
    work: np.ndarray
    """For each stage, its work at the usual speed."""
    stretch: np.ndarray
    """For each stage, its replica's speed at its start over that at its end."""


def fit_services(graph: Graph, handling: FailureHandling, workers: np.ndarray) -> FittedServices:
    """Return the fit of all services. `workers` is what is stated for each, or NaN."""
    spans = find_server_spans(graph, handling)
    stages = find_stages(graph, spans)
    replica_fitter = ReplicaFitter(spans, stages)
    fitter = _ServiceFitter(graph, handling, spans, replica_fitter)
    leaves = fitter.leaves_to_fit()
    fits = []
    for service, count in enumerate(workers):
        stated = None if np.isnan(count) else int(count)
        fits.append(
            fitter.fit_leaf(service, stated) if service in leaves else fitter.fit_spans(service, stated)
        )
    return FittedServices(
        fits=fits,
        server_spans=spans,
        stages=stages,
        began=replica_fitter.began,
        calm=replica_fitter.calm,
        work=replica_fitter.work,
        stretch=replica_fitter.stretch,
    )


class _ServiceFitter:
    def __init__(
        self, graph: Graph, handling: FailureHandling, spans: SpansToFit, replica_fitter: ReplicaFitter
    ) -> None:
        """This renumbers the replicas in `spans`, from 0 within each service."""
        self._graph = graph
        self._handling = handling
        self._spans = spans
        self._replica_fitter = replica_fitter
        self._sampled = replica_fitter.sampled
        self._log = graph.log(handling.ending)
        self._expired = expired_in_queue(graph)
        count = len(graph.spans.services)
        self._attempts_to = indices_by_key(graph.callee[graph.edge], count)
        self._span_of_attempt = np.full(len(graph.edge) + 1, NONE)
        self._span_of_attempt[spans.attempt] = np.arange(len(spans.start))
        by_start = np.argsort(spans.start, kind="stable")
        self._spans_at = [by_start[rows] for rows in indices_by_key(spans.service[by_start], count)]
        for rows in self._spans_at:
            distinct, replica = np.unique(spans.replica[rows], return_inverse=True)
            too_many = len(distinct) > min(_MOST_REPLICAS, max(len(rows) // _FEWEST_SPANS, 1))
            spans.replica[rows] = 0 if too_many else replica

    def leaves_to_fit(self) -> set[int]:
        """Return the services that get an ensemble."""
        graph = self._graph
        spans = self._spans
        count = len(graph.spans.services)
        has_caller = linked_values(graph.waited_for, spans.attempt, False)
        fails_after_work = spans.fails & ~graph.lacks_spans[spans.service]
        odd_spans = np.bincount(spans.service, fails_after_work | ~has_caller, count)
        is_eligible = odd_spans <= _MOST_ODD_SPANS * np.bincount(spans.service, minlength=count)
        is_eligible &= graph.per_callee(self._log.answered) >= FEW_VISITS
        is_eligible[graph.caller] = False
        total_time = np.bincount(spans.service, spans.end - spans.arrived, count)
        busiest = [int(service) for service in np.argsort(-total_time, kind="stable") if is_eligible[service]]
        with_spells = [
            service
            for service in busiest[_ALWAYS_FITTED:]
            if is_correlated(self._replica_fitter.visits(self._spans_at[service]))
        ]
        return set((busiest[:_ALWAYS_FITTED] + with_spells)[:_MOST_FITTED])

    def fit_leaf(self, service: int, stated: int | None) -> FittedService:
        """Return the fit of a leaf, with an ensemble. `stated` is its workers, if the user gave them."""
        replicas = self._spans_by_replica(service)
        shown = _usual_size([self._replica_fitter.workers_shown(rows) for rows in replicas])
        cancels = self._handling.cancels[service]
        known = Stated(
            workers=stated or shown,
            in_order=shown is not None,
            cancels=None if cancels == UNKNOWN else Cancels(cancels),
            seen_busy=self._busy_workers(replicas) if self._sampled else None,
        )
        operations = np.flatnonzero(self._graph.spans.service_of == service)
        delay = self._delay(service)
        log, tick = self._leaf_log(service, operations, delay)
        ensemble = fit_ensemble(
            log, log.edge, len(operations), stated=known, tick=tick, sampled=self._sampled
        )

        likeliest = ensemble.likeliest
        total_workers = None if self._sampled and not stated else likeliest.summary(set()).workers
        speeds = [
            host.locks_and_speed(likeliest.likeliest_cancels(set())).speed.even for host in likeliest.hosts
        ]
        fitted_as_one = len(speeds) != len(replicas)
        for replica, rows in enumerate(replicas):
            if total_workers and likeliest.discipline.in_order and not likeliest.cache:
                self._replica_fitter.note_waits(rows, math.ceil(total_workers / len(replicas)))
            self._replica_fitter.note_speed(rows, speeds[0 if fitted_as_one else replica])
        workers = NO_LIMIT if total_workers is None else max(round(total_workers / len(speeds)), 1)
        return FittedService(
            workers=workers, speeds=speeds, delay=delay, workers_shown=shown, ensemble=ensemble
        )

    def fit_spans(self, service: int, stated: int | None) -> FittedService:
        """Return the fit of a service that replays its spans. `stated` is its workers, if the user gave
        them."""
        fitter = self._replica_fitter
        replicas = self._spans_by_replica(service)
        refuses = self._refusals(service)
        if not replicas:
            return FittedService(workers=NO_LIMIT, speeds=[Steps.constant(1.0)], delay=0.0, refuses=refuses)
        shown = _usual_size([fitter.workers_shown(rows) for rows in replicas])
        workers = stated or shown
        if workers is None and not self._sampled:
            workers = _usual_size([find_workers(fitter.visits(rows)) for rows in replicas])
        if workers:
            for rows in replicas:
                fitter.note_waits(rows, workers)
        local_work = [
            fitter.fit_local_work(rows, may_share=not (workers or self._sampled)) for rows in replicas
        ]
        processors = _usual_size([fit.processors for fit in local_work])
        log = self._attempts_at(service)
        failed = linked_values(self._spans.fails, self._span_of_attempt[self._attempts_to[service]], False)
        return FittedService(
            workers=workers or processors or NO_LIMIT,
            speeds=[fit.speed for fit in local_work],
            delay=self._delay(service),
            workers_shown=shown,
            sliced=processors is not None,
            fewest_workers=max(map(fitter.fewest_workers, replicas)),
            routes=fit_routes(log, log.server) if len(replicas) > 1 and log.count else _ROUND_ROBIN,
            refuses=refuses,
            fails_again=find_recurrence(log, happened=failed, after=failed) if failed.any() else None,
        )

    def _spans_by_replica(self, service: int) -> list[np.ndarray]:
        """Return the rows of each replica's spans, in the order of their starts."""
        rows = self._spans_at[service]
        replica = self._spans.replica[rows]
        return [rows[members] for members in indices_by_key(replica, int(replica.max(initial=-1)) + 1)]

    def _attempts_at(self, service: int) -> Log:
        """Return the attempts that were sent to the service, each with its replica."""
        sent = self._attempts_to[service]
        replica = linked_values(self._spans.replica, self._span_of_attempt[sent], NONE)
        return self._log.take(sent)._replace(server=with_unknown_guessed(replica))

    def _leaf_log(self, service: int, operations: np.ndarray, delay: float) -> tuple[Log, float]:
        """Return the attempts at a leaf as a log of one hop, and the resolution of its clock.

        The `delay` is taken off each answer, and the late answers that spans show are added.
        """
        spans = self._spans
        sent = self._attempts_to[service]
        log = self._attempts_at(service)
        span = self._span_of_attempt[sent]
        answered_late = ~log.answered & ~log.failed & ~linked_values(spans.cut, span, True)
        late_reply = np.where(
            answered_late, log.start + linked_values(spans.end - spans.arrived, span, np.nan), np.nan
        )
        end = np.where(log.answered, np.maximum(log.end - delay, log.start + log.latency / 10), log.end)
        tick = duration_resolution(log.latency[log.answered])
        log = log._replace(
            end=end,
            reply=np.where(log.answered, end, late_reply),
            # The operation stands in for the edge, so that it is kept when a sample is filled in.
            edge=operations.searchsorted(self._graph.attempts.operation[sent]),
        )
        log = with_least_latency(log, tick)
        if self._handling.cancels[service] == Cancels.WAITING:  # What it skipped took none of its time.
            log = log.take(~self._expired[sent])
        return filled_in(log) if self._sampled else log, tick

    def _busy_workers(self, replicas: list[np.ndarray]) -> BusyWorkers | None:
        spans = self._spans
        return busy_while_waiting(
            [
                SampledSpans(spans.arrived[rows], spans.start[rows], spans.end[rows], spans.weight[rows])
                for rows in replicas
            ]
        )

    def _delay(self, service: int) -> float:
        """Return the usual time that an answered attempt spends outside the service's queue and span."""
        spans = self._spans
        rows = self._spans_at[service]
        rows = rows[spans.attempt[rows] != NONE]
        rows = rows[self._graph.attempts.ending[spans.attempt[rows]] == ANSWERED]
        if not len(rows):
            return 0.0
        outside = self._graph.length[spans.attempt[rows]] - (spans.end[rows] - spans.arrived[rows])
        before_span = spans.start[rows] - spans.arrived[rows]
        return max(float(np.median(outside) + np.quantile(before_span, UNQUEUED_QUANTILE)), 0.0)

    def _refusals(self, service: int) -> Steps:
        """Return the chance over time that an attempt fails without reaching the service."""
        sent = self._attempts_to[service]
        refused = self._log.failed[sent] & (self._span_of_attempt[sent] == NONE)
        return chance_over_time(self._log.start[sent], refused)[0]


def _usual_size(sizes: list[int | None]) -> int | None:
    """Return the median of the sizes that replicas show, if any do. The others are taken to be alike."""
    shown = [size for size in sizes if size]
    return round(np.median(shown)) if shown else None
