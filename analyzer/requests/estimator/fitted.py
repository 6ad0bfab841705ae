"""A fitted log of one hop: its demand, its policies and its server, from which systems to replay are
drawn."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from analyzer.requests.calls.clock import blur_of, spread_out, tick_of, with_least_latency
from analyzer.requests.calls.log import Edges, Log
from analyzer.requests.estimator.chance import Chance
from analyzer.requests.estimator.demand import Demand, fit_demand
from analyzer.requests.estimator.ensemble import Ensemble, fit_ensemble
from analyzer.requests.estimator.hypothesis import DrawnService, Hypothesis
from analyzer.requests.estimator.policies import EdgeTraits, Policies, fit_policies
from analyzer.requests.estimator.server import ServerLog, Stated
from analyzer.requests.estimator.service import ServiceTimes, table
from analyzer.requests.estimator.traffic import Traffic
from analyzer.requests.predict.measures import Observed, Scoring, as_requests, errors_over_time
from analyzer.requests.system.parts import REPLICA, SERVICE, Conditions, System, Work, joined
from analyzer.trace.spans import Ending


class LogFacts(NamedTuple):
    """What is known besides the attempts. The first five are of each edge."""

    edges: Edges
    timeouts: np.ndarray
    metadata: Sequence[Mapping[str, Any]]
    repeatable: np.ndarray
    aside: np.ndarray
    """Whether it takes no worker."""
    server: Stated
    linked: bool
    time_step: float | None


@dataclass(frozen=True, kw_only=True)
class Fitted:
    log: Log
    """To the server and the clients a client error is an answer, and so it is here."""
    traffic: Traffic
    known: LogFacts
    demand: Demand
    policies: Policies
    ensemble: Ensemble
    aside: dict[int, ServiceTimes]
    """The latencies of each class that takes no worker."""
    dead: np.ndarray
    """Which edges are of an endpoint that never answers."""
    scoring: Scoring
    blur: float
    """The step of the time stamps, if it hides which attempts overlapped."""

    @property
    def server(self) -> Hypothesis:
        return self.ensemble.likeliest

    @property
    def seen(self) -> ServerLog:
        return self.ensemble.seen

    @property
    def shows_limits(self) -> bool:
        return self.server.is_limited

    @cached_property
    def observed(self) -> Observed:
        log = self.log
        return Observed(as_requests(log), log.count, int((~log.answered).sum()), int(log.timed_out.sum()))

    def sample(self, chance: Chance) -> Callable[[np.ndarray, float], System]:
        server = self._with_aside(self.ensemble.draw(chance), chance)
        server = server._replace(work=server.work._replace(links=self.demand.links))

        def system(edges: np.ndarray, load: float) -> System:
            edges["operation"] = _classes(self.known.edges)
            self.demand.set_users(edges)
            firsts = self.demand.draw(load, np.random.default_rng(chance.number))
            parts: dict[str, Any] = {**server._asdict(), "shares": self.ensemble.routes.shares}
            return System(self.demand.duration, *firsts, edges, **parts)

        return system

    def _with_aside(self, server: DrawnService, chance: Chance) -> DrawnService:
        if not self.aside:
            return server
        own = Work.plain([times.draw(chance, may_hang=True) for times in self.aside.values()])
        return DrawnService(
            joined(server.services, SERVICE(1, first_replica=len(server.replicas), apart=True)),
            joined(server.replicas, REPLICA(1)),
            (*server.conditions, Conditions()),
            server.work.replaced([(np.array(list(self.aside)), 1, own)]),
        )


def _classes(edges: Edges) -> np.ndarray:
    """Requests that name no endpoint are one class, if others do."""
    return edges.endpoint + 1 if (edges.endpoint >= 0).any() else edges.client


def fit_log(traffic: Traffic, known: LogFacts) -> Fitted:
    log, classes = traffic.log, _classes(known.edges)
    denied = log.denied & log.last & (log.number == 0)
    log = log._replace(
        ending=np.where(denied, np.int8(Ending.ANSWERED), log.ending),
        reply=np.where(denied, log.end, log.reply),
    )
    blur, tick = blur_of(log, known.time_step), tick_of(log.latency[log.answered])
    log = with_least_latency(spread_out(log, blur) if blur else log, tick)
    policies = fit_policies(
        log, known.timeouts, known.metadata, known.linked, EdgeTraits(known.edges.client, known.repeatable)
    )
    apart = (
        log.take(classes[log.edge] == number)
        for number in np.unique(classes[log.edge[known.aside[log.edge]]])
    )
    # To the server, an attempt that a proxy gave up is one that timed out.
    cut = log.failed & (log.latency > 0.95 * policies.edges["cutoff"][log.edge])
    is_sent = ~known.aside[log.edge] & ~policies.refused
    sent = log._replace(ending=np.where(cut, np.int8(Ending.TIMED_OUT), log.ending)).take(is_sent)
    ensemble = fit_ensemble(
        sent,
        classes[sent.edge],
        int(classes.max()) + 1,
        stated=known.server,
        tick=tick,
        sampled=traffic.sampled,
        blurred=blur > 0,
        edges=policies.edges,
        by_endpoint=bool((known.edges.endpoint >= 0).any()),
    )
    dead = np.isin(classes, list(ensemble.dead_classes))
    demand = fit_demand(log, known.edges.client, known.aside | traffic.sampled)
    seen = ensemble.seen.log
    failed = np.r_[
        seen.start[ensemble.likeliest.errors.failed & (seen.number == 0)],
        log.start[dead[log.edge] & (log.number == 0)],
    ]
    errors = errors_over_time(failed, log.start[log.number == 0], demand.duration)
    return Fitted(
        log=log,
        traffic=traffic,
        known=known,
        demand=demand,
        policies=policies,
        ensemble=ensemble,
        aside={int(classes[own.edge[0]]): table(own.latency, own.timed_out) for own in apart},
        dead=dead,
        scoring=Scoring(
            demand.duration, known.edges.endpoint + 1, traffic.weights, log.valid_shares(len(classes)), errors
        ),
        blur=blur,
    )
