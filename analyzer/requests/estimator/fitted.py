"""The fit of a log of one hop: its demand, its clients' policies and its server. Replays draw systems from
it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from analyzer.requests.calls.clock import (
    coarse_timestamp_step,
    duration_resolution,
    spread_out,
    with_least_latency,
)
from analyzer.requests.calls.log import Edges, Log
from analyzer.requests.estimator.chance import Chance
from analyzer.requests.estimator.demand import Demand, fit_demand
from analyzer.requests.estimator.ensemble import Ensemble, fit_ensemble
from analyzer.requests.estimator.hypothesis import DrawnService, Hypothesis
from analyzer.requests.estimator.policies import Policies
from analyzer.requests.estimator.policy_fit import fit_policies
from analyzer.requests.estimator.server import ServerLog, Stated
from analyzer.requests.estimator.service_times import ServiceTimes, kaplan_meier
from analyzer.requests.estimator.traffic import Traffic
from analyzer.requests.predict.measures import Observed, Scoring, as_requests, errors_over_time
from analyzer.requests.system.parts import REPLICA, SERVICE, Conditions, System, Work, joined
from analyzer.trace.spans import Ending

_AT_CUTOFF = 0.95
"""An attempt that failed after this share of a proxy's timer was ended by that timer."""


class LogFacts(NamedTuple):
    """What is known besides the attempts. The first five fields have an entry for each edge."""

    edges: Edges
    timeouts: np.ndarray
    """The stated timeout, or NaN."""
    metadata: Sequence[Mapping[str, Any]]
    repeatable: np.ndarray
    aside: np.ndarray
    """Whether its requests are set aside because they take no worker, as a health check's do."""
    server: Stated
    linked: bool
    """Whether the log says which attempts are retries."""
    time_step: float | None


@dataclass(frozen=True, kw_only=True)
class FittedHop:
    log: Log
    """The attempts. A client error counts as an answer here, as it does to the server and its clients."""
    traffic: Traffic
    facts: LogFacts
    demand: Demand
    policies: Policies
    ensemble: Ensemble
    aside: dict[int, ServiceTimes]
    """The latencies of each request class that takes no worker."""
    dead: np.ndarray
    """Which edges go to an endpoint that never answers."""
    scoring: Scoring
    blur: float
    """The step of the time stamps, if it hides which attempts overlapped. Otherwise 0."""

    @property
    def server(self) -> Hypothesis:
        return self.ensemble.likeliest

    @property
    def server_log(self) -> ServerLog:
        return self.ensemble.server_log

    @property
    def shows_limits(self) -> bool:
        return self.server.is_limited

    @cached_property
    def observed(self) -> Observed:
        log = self.log
        return Observed(
            requests=as_requests(log),
            attempts=log.count,
            unanswered=int((~log.answered).sum()),
            timeouts=int(log.timed_out.sum()),
        )

    def sample(self, chance: Chance) -> Callable[[np.ndarray, float], System]:
        """Draw a server, and return a function that builds its system from `EDGE` records and a load
        factor."""
        server = self._with_aside(self.ensemble.draw(chance), chance)
        server = server._replace(work=server.work._replace(links=self.demand.links))
        request_class = _request_classes(self.facts.edges)

        def build(edges: np.ndarray, load: float) -> System:
            edges["operation"] = request_class
            self.demand.set_users(edges)
            return server.system(edges, self.demand, load, chance, shares=self.ensemble.routes.shares)

        return build

    def _with_aside(self, server: DrawnService, chance: Chance) -> DrawnService:
        """Return the server with a second service, which has no queue, for the classes that take no
        worker."""
        if not self.aside:
            return server
        work = Work.plain([times.draw(chance, may_hang=True) for times in self.aside.values()])
        return DrawnService(
            services=joined(server.services, SERVICE(1, first_replica=len(server.replicas), apart=True)),
            replicas=joined(server.replicas, REPLICA(1)),
            conditions=(*server.conditions, Conditions()),
            work=server.work.replaced([(np.array(list(self.aside)), 1, work)]),
        )


def fit_log(traffic: Traffic, facts: LogFacts) -> FittedHop:
    """Return the fit of one hop's traffic."""
    log = _with_client_errors_answered(traffic.log)
    blur = coarse_timestamp_step(log, facts.time_step)
    tick = duration_resolution(log.latency[log.answered])
    log = with_least_latency(spread_out(log, blur) if blur else log, tick)
    policies = fit_policies(
        log,
        timeouts=facts.timeouts,
        metadata=facts.metadata,
        linked=facts.linked,
        client=facts.edges.client,
        repeatable=facts.repeatable,
    )
    class_of_edge = _request_classes(facts.edges)
    sent = _sent_to_workers(log, policies, facts.aside)
    ensemble = fit_ensemble(
        sent,
        class_of_edge[sent.edge],
        int(class_of_edge.max()) + 1,
        stated=facts.server,
        tick=tick,
        sampled=traffic.sampled,
        blurred=blur > 0,
        edges=policies.edges,
        by_endpoint=bool((facts.edges.endpoint >= 0).any()),
    )
    dead = np.isin(class_of_edge, list(ensemble.dead_classes))
    demand = fit_demand(log, facts.edges.client, surely_open=facts.aside | traffic.sampled)
    scoring = Scoring(
        duration=demand.duration,
        group=facts.edges.endpoint + 1,
        weights=traffic.weights,
        valid=log.valid_shares(len(class_of_edge)),
        errors=_errors_at_any_load(log, ensemble, dead, demand.duration),
    )
    return FittedHop(
        log=log,
        traffic=traffic,
        facts=facts,
        demand=demand,
        policies=policies,
        ensemble=ensemble,
        aside=_latencies_aside(log, class_of_edge[log.edge], facts.aside[log.edge]),
        dead=dead,
        scoring=scoring,
        blur=blur,
    )


def _request_classes(edges: Edges) -> np.ndarray:
    """Return each edge's class. If some requests name an endpoint, those that name none are one class."""
    return edges.endpoint + 1 if (edges.endpoint >= 0).any() else edges.client


def _with_client_errors_answered(log: Log) -> Log:
    """Return the log with each client error that was not retried counted as an answer."""
    denied = log.denied & log.last & (log.number == 0)
    return log._replace(
        ending=np.where(denied, np.int8(Ending.ANSWERED), log.ending),
        reply=np.where(denied, log.end, log.reply),
    )


def _sent_to_workers(log: Log, policies: Policies, aside: np.ndarray) -> Log:
    """Return the attempts as the server saw them. To it, one that a proxy gave up on has timed out."""
    cut_by_proxy = log.failed & (log.latency > _AT_CUTOFF * policies.edges["cutoff"][log.edge])
    ending = np.where(cut_by_proxy, np.int8(Ending.TIMED_OUT), log.ending)
    return log._replace(ending=ending).take(~aside[log.edge] & ~policies.refused)


def _latencies_aside(log: Log, request_class: np.ndarray, is_aside: np.ndarray) -> dict[int, ServiceTimes]:
    """Return the distribution of latency of each class that takes no worker."""
    return {
        int(number): kaplan_meier(
            log.latency[request_class == number], log.timed_out[request_class == number]
        )
        for number in np.unique(request_class[is_aside])
    }


def _errors_at_any_load(log: Log, ensemble: Ensemble, dead: np.ndarray, duration: float) -> np.ndarray | None:
    """Return over time the share of requests that fail for reasons other than load."""
    reached = ensemble.server_log.log
    is_first = log.number == 0
    failure_times = np.r_[
        reached.start[ensemble.likeliest.errors.failed & (reached.number == 0)],
        log.start[dead[log.edge] & is_first],
    ]
    return errors_over_time(failure_times, log.start[is_first], duration)
