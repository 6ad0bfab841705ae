"""Hands each service of a graph to the estimator, and gathers the work that each stage took.

A service that calls no other is fitted just as the server of one hop is, from its callers' attempts. Its
spans add what a log cannot show: its workers, what it does when a caller leaves, and its late answers.
"""

from dataclasses import dataclass

import numpy as np

from analyzer.requests.calls.clock import tick_of, with_least_latency
from analyzer.requests.calls.log import Log, groups
from analyzer.requests.estimator import callers
from analyzer.requests.estimator.capacity import is_correlated
from analyzer.requests.estimator.disciplines.discipline import Visits
from analyzer.requests.estimator.ensemble import Ensemble, fit_ensemble
from analyzer.requests.estimator.routes import Routes, fit_routes, with_unknown_guessed
from analyzer.requests.estimator.sampled import SampledSpans, busy_while_waiting
from analyzer.requests.estimator.server import Stated
from analyzer.requests.estimator.service import Recurrence, find_recurrence
from analyzer.requests.estimator.traffic import filled_in
from analyzer.requests.graph.calls import ANSWERED, TIMED_OUT, Graph
from analyzer.requests.graph.handling import UNKNOWN, FailureHandling, expired_in_queue
from analyzer.requests.graph.server_spans import ServerSpans, Stages, find_server_spans, find_stages
from analyzer.requests.regimes import chance_over_time
from analyzer.requests.system.parts import NO_LIMIT, Cancels, Routing
from analyzer.requests.system.steps import Steps
from analyzer.trace.spans import NONE, of

MOST_REPLICAS = 64
"""A service with more, or with hardly any spans on each, is taken as one."""
_FEWEST_SPANS = 10
_DEEPEST_CLASS = 3
"""The stages of an operation from this one on are taken to have one distribution."""
_ALWAYS_FITTED, _MOST_FITTED = 6, 16
"""Of the services that call no other, so many of the busiest get an ensemble, and up to so many if their
latency has spells. The rest replay their spans, as those that call others do."""
_FEW = 0.02
"""A service gets no ensemble if over this share of its spans has no caller, or fails after its work."""
_STEADY, _NEVER, _IN_TURN = Steps.constant(1.0), Steps.constant(0.0), Routes(Routing.IN_TURN)


@dataclass(frozen=True, kw_only=True)
class Service:
    workers: int
    """Of each replica, most likely. NO_LIMIT if none shows."""
    speeds: list[Steps]
    """For each replica."""
    delay: float
    """The time of an attempt that is neither a wait for a worker nor part of its span."""
    workers_shown: int | None = None
    """By its spans, whatever was stated."""
    ensemble: Ensemble | None = None
    """If it has one, replays draw from that, and the fields below are not used."""
    sliced: bool = False
    fewest_workers: int = 1
    """That the spans allow, if they show no limit."""
    routes: Routes = _IN_TURN
    refuses: Steps = _NEVER
    """The chance that an attempt fails without a span."""
    fails_again: Recurrence | None = None


@dataclass(frozen=True)
class Services:
    each: list[Service]
    server_spans: ServerSpans
    stages: Stages
    began: np.ndarray
    """When each span got its worker, or NaN."""
    work: np.ndarray
    """Of each stage, at the usual speed."""
    stretch: np.ndarray
    """Of each stage, its replica's speed at its start over that at its end."""
    calm: np.ndarray
    """For each span, whether it began outside a slow spell."""


def fit_services(graph: Graph, handling: FailureHandling, workers: np.ndarray) -> Services:
    """`workers` is what the user says of each service, or NaN."""
    fitter = _Fitter(graph, handling)
    stated = [None if np.isnan(count) else int(count) for count in workers]
    leaves = fitter.leaves()
    each = [
        fitter.fit_leaf(service, count) if service in leaves else fitter.fit_caller(service, count)
        for service, count in enumerate(stated)
    ]
    return Services(
        each, fitter.server_spans, fitter.stages, fitter.began, fitter.work, fitter.stretch, fitter.calm
    )


class _Fitter:
    """Its arrays are those of `Services`. Each service that it fits fills in its own part of them."""

    def __init__(self, graph: Graph, handling: FailureHandling) -> None:
        self._graph, self._handling, count = graph, handling, len(graph.spans.services)
        self.server_spans = server_spans = find_server_spans(graph, handling)
        self.stages = stages = find_stages(graph, server_spans)
        self._first = stages.first
        self._last = np.r_[self._first[1:], len(stages.span)] - 1
        self.began, self.calm = server_spans.start.copy(), np.ones(len(server_spans.start), bool)
        self.work, self.stretch = stages.end - stages.start, np.ones(len(stages.span))
        self._log, self._sampled = graph.log(handling.ending), bool((server_spans.weight > 1).any())
        self._expired = expired_in_queue(graph)
        self._sent = groups(graph.callee[graph.edge], count)
        self._span_of = np.full(len(graph.edge) + 1, NONE)
        self._span_of[server_spans.attempt] = np.arange(len(server_spans.start))
        by_start = np.argsort(server_spans.start, kind="stable")
        self._members = [by_start[own] for own in groups(server_spans.service[by_start], count)]
        for members in self._members:
            distinct, replica = np.unique(server_spans.replica[members], return_inverse=True)
            too_many = len(distinct) > min(MOST_REPLICAS, max(len(members) // _FEWEST_SPANS, 1))
            server_spans.replica[members] = 0 if too_many else replica

    def leaves(self) -> set[int]:
        """The services that get an ensemble."""
        graph, server_spans, count = self._graph, self.server_spans, len(self._members)
        odd = (server_spans.fails & ~graph.unseen[server_spans.service]) | ~of(
            graph.waited_for, server_spans.attempt, False
        )
        able = np.bincount(server_spans.service, odd, count) <= _FEW * np.bincount(
            server_spans.service, minlength=count
        )
        able &= graph.per_callee(self._log.answered) >= callers.FEWEST_VISITS
        able[graph.caller] = False
        held = np.bincount(server_spans.service, server_spans.end - server_spans.arrived, count)
        busiest = [int(service) for service in np.argsort(-held, kind="stable") if able[service]]
        others = (
            each for each in busiest[_ALWAYS_FITTED:] if is_correlated(self._visits(self._members[each]))
        )
        return set([*busiest[:_ALWAYS_FITTED], *others][:_MOST_FITTED])

    def fit_leaf(self, service: int, stated: int | None) -> Service:
        graph, sent, delay = self._graph, self._sent[service], self._delay(service)
        log, cancels = self._attempts_at(service), self._handling.cancels[service]
        span = self._span_of[sent]
        late = ~log.answered & ~log.failed & ~of(self.server_spans.cut, span, True)
        took = of(self.server_spans.end - self.server_spans.arrived, span, np.nan)
        end = np.where(log.answered, np.maximum(log.end - delay, log.start + log.latency / 10), log.end)
        tick = tick_of(log.latency[log.answered])
        log = log._replace(
            end=end, reply=np.where(log.answered, end, np.where(late, log.start + took, np.nan))
        )
        # An operation stands in for the edge, so that it is kept when a sample is filled in.
        operations = np.flatnonzero(graph.spans.service_of == service)
        log = with_least_latency(
            log._replace(edge=operations.searchsorted(graph.attempts.operation[sent])), tick
        )
        if cancels == Cancels.WAITING:  # What it skipped took none of its time.
            log = log.take(~self._expired[sent])
        log = filled_in(log, None) if self._sampled else log
        shown = self._workers_shown(service)
        server_spans = self.server_spans
        columns = server_spans.arrived, server_spans.start, server_spans.end, server_spans.weight
        sampled = [SampledSpans(*(column[spans] for column in columns)) for spans in self._replicas(service)]
        known = Stated(
            workers=stated or shown,
            in_order=shown is not None,
            cancels=None if cancels == UNKNOWN else Cancels(cancels),
            seen_busy=busy_while_waiting(sampled) if self._sampled else None,
        )
        ensemble = fit_ensemble(
            log,
            log.edge,
            len(operations),
            stated=known,
            tick=tick,
            sampled=self._sampled,
        )
        likeliest, replicas = ensemble.likeliest, self._replicas(service)
        total = None if self._sampled and not stated else likeliest.summary(set()).workers
        speeds = [host.trouble(likeliest.likeliest_cancels(set()))[1].even for host in likeliest.hosts]
        size = NO_LIMIT if total is None else max(round(total / len(speeds)), 1)
        for own, speed in zip(
            replicas, speeds if len(speeds) == len(replicas) else speeds[:1] * len(replicas), strict=True
        ):
            if total and likeliest.discipline.in_order and not likeliest.cache:
                self._find_beginnings(own, -(-total // len(replicas)))
            self._note_speed(own, speed)
        return Service(workers=size, speeds=speeds, delay=delay, workers_shown=shown, ensemble=ensemble)

    def fit_caller(self, service: int, stated: int | None) -> Service:
        server_spans, replicas = self.server_spans, self._replicas(service)
        if not replicas:
            return Service(workers=NO_LIMIT, speeds=[_STEADY], delay=0.0, refuses=self._refusals(service))
        shown = self._workers_shown(service)
        workers = stated or shown
        if workers is None and not self._sampled:
            workers = _usual([callers.find_workers(self._visits(own)) for own in replicas])
        if workers:
            for own in replicas:
                self._find_beginnings(own, workers)
        fits = [self._fit_own_work(own, may_share=not (workers or self._sampled)) for own in replicas]
        processors = _usual([fit.processors for fit in fits])
        log = self._attempts_at(service)
        failed = of(server_spans.fails, self._span_of[self._sent[service]], False)
        return Service(
            workers=workers or processors or NO_LIMIT,
            speeds=[fit.speed for fit in fits],
            delay=self._delay(service),
            workers_shown=shown,
            sliced=processors is not None,
            fewest_workers=max(map(self._fewest_workers, replicas)),
            routes=fit_routes(log, log.server, 0)
            if len(replicas) > 1 and log.count
            else Routes(Routing.IN_TURN),
            refuses=self._refusals(service),
            fails_again=find_recurrence(log, failed, failed) if failed.any() else None,
        )

    def _replicas(self, service: int) -> list[np.ndarray]:
        """The spans of each, in the order of their starts."""
        members = self._members[service]
        replica = self.server_spans.replica[members]
        return [members[own] for own in groups(replica, int(replica.max(initial=-1)) + 1)]

    def _attempts_at(self, service: int) -> Log:
        """Return the attempts that were sent to the service, each with its replica."""
        sent = self._sent[service]
        log, replica = self._log.take(sent), of(self.server_spans.replica, self._span_of[sent], NONE)
        return log._replace(server=with_unknown_guessed(replica))

    def _visits(self, own: np.ndarray) -> Visits:
        """From each span's arrival to the end of its first work, in the order of those arrivals."""
        server_spans = self.server_spans
        own = own[np.argsort(server_spans.arrived[own], kind="stable")]
        cut = server_spans.cut[own] & (self._first[own] == self._last[own])
        worked = self.stages.end[self._first[own]]
        return callers.as_visits(
            server_spans.arrived[own], worked, cut, server_spans.operation[own], server_spans.end[own]
        )

    def _workers_shown(self, service: int) -> int | None:
        server_spans, replicas = self.server_spans, [] if self._sampled else self._replicas(service)
        return _usual(
            [
                callers.workers_shown(
                    server_spans.arrived[own], server_spans.start[own], server_spans.end[own]
                )
                for own in replicas
            ]
        )

    def _fewest_workers(self, own: np.ndarray) -> int:
        server_spans = self.server_spans
        if not self._sampled:
            return int(callers.in_progress(server_spans.start[own], server_spans.end[own]).max()) + 1
        rate = server_spans.weight[own].sum() / max(float(np.ptp(server_spans.start[own])), 1e-9)
        busy = min(
            rate * float(np.median(server_spans.end[own] - server_spans.start[own])),
            len(own) * server_spans.weight[own].max(),
        )
        return int(busy + 2 * busy**0.5) + 2

    def _find_beginnings(self, own: np.ndarray, workers: int) -> None:
        """If more spans are open at once than there are workers, they include the wait for one."""
        server_spans = self.server_spans
        if (
            not self._sampled
            and callers.in_progress(server_spans.start[own], server_spans.end[own]).max() > workers + 1
        ):
            own = own[np.argsort(server_spans.arrived[own], kind="stable")]
            self.began[own] = np.maximum(
                callers.beginnings(self._visits(own), workers), server_spans.start[own]
            )

    def _stages_of(self, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The stages of these spans, and when the work of each began."""
        parts = ranges(self._first[own], self._last[own] + 1)
        span = self.stages.span[parts]
        return parts, np.where(parts == self._first[span], self.began[span], self.stages.start[parts])

    def _fit_own_work(self, own: np.ndarray, may_share: bool) -> callers.OwnWork:
        server_spans, stages, (parts, start) = self.server_spans, self.stages, self._stages_of(own)
        span = stages.span[parts]
        depth = np.minimum(parts - self._first[span], _DEEPEST_CLASS)
        piece_class = (server_spans.operation[span] * (_DEEPEST_CLASS + 1) + depth) * 2 + (
            stages.calls[parts] > 0
        )
        cut = server_spans.cut[span] & (parts == self._last[span])
        # After a lost call a service does other work than usual, if any.
        usable = (server_spans.whole[span] | (stages.calls[parts] > 0) | (cut & (depth == 0))) & (
            start <= stages.end[parts]
        )
        fit = callers.fit_own_work(
            start[usable], stages.end[parts[usable]], cut[usable], piece_class[usable], may_share
        )
        self.work[parts] = np.fmax(stages.end[parts] - start, 0)
        self.work[parts[usable]] = fit.work
        self._note_speed(own, fit.speed)
        return fit

    def _note_speed(self, own: np.ndarray, speed: Steps) -> None:
        if len(speed.time) > 1:
            parts, start = self._stages_of(own)
            speeds = (np.maximum(speed.at(times), 1e-3) for times in (start, self.stages.end[parts]))
            self.calm[own], self.stretch[parts] = speed.at(self.began[own]) >= 1, np.divide(*speeds)

    def _delay(self, service: int) -> float:
        graph, server_spans, members = self._graph, self.server_spans, self._members[service]
        own = members[server_spans.attempt[members] != NONE]
        own = own[graph.attempts.ending[server_spans.attempt[own]] == ANSWERED]
        around = graph.length[server_spans.attempt[own]] - (server_spans.end[own] - server_spans.arrived[own])
        gap = server_spans.start[own] - server_spans.arrived[own]
        return max(float(np.median(around) + np.quantile(gap, 0.25)), 0.0) if len(own) else 0.0

    def _refusals(self, service: int) -> Steps:
        sent = self._sent[service]
        return chance_over_time(
            self._log.start[sent], self._log.failed[sent] & (self._span_of[sent] == NONE)
        )[0]


def _usual(sizes: list[int | None]) -> int | None:
    """Replicas of one service are taken to be alike where only some show their limit."""
    shown = [size for size in sizes if size]
    return round(np.median(shown)) if shown else None


def ranges(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """All the numbers from each start to before its stop, end to end."""
    sizes = stops - starts
    return np.asarray(np.arange(sizes.sum()) + np.repeat(starts - (sizes.cumsum() - sizes), sizes))


def lost_share(graph: Graph, handling: FailureHandling, services: Services) -> np.ndarray:
    """For each edge, the share of attempts that never arrived at a service which begins all that does. An
    ensemble accounts for its own."""
    unspanned = graph.served == NONE
    keeps_all = (handling.cancels <= 0) & ~graph.unseen
    keeps_all &= graph.per_callee(unspanned & (handling.ending == ANSWERED)) == 0
    keeps_all &= np.array([service.ensemble is None for service in services.each])
    lost = graph.per_edge(unspanned & (handling.ending == TIMED_OUT))
    attempts = np.maximum(np.bincount(graph.edge, minlength=len(lost)), 1)
    return np.asarray(keeps_all[graph.callee] * lost / attempts)
