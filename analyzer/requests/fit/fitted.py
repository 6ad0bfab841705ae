"""A fitted log of one hop: its demand, its policies and its server, from which systems to replay are
drawn."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from analyzer.requests.calls.clock import blur_of, spread_out
from analyzer.requests.calls.log import Edges, Log
from analyzer.requests.fit.account import Account, Drawn
from analyzer.requests.fit.chance import Chance, Doubt
from analyzer.requests.fit.demand import Demand, fit_demand
from analyzer.requests.fit.policies import Kin, Policies, fit_policies
from analyzer.requests.fit.routes import Dead, Routes, find_backends, fit_dead, fit_routes
from analyzer.requests.fit.server import Seen, Stated, fit_server
from analyzer.requests.fit.service import Table, table
from analyzer.requests.fit.traffic import Traffic
from analyzer.requests.predict.measures import Observed, Scoring, as_requests
from analyzer.requests.system.parts import (
    OPERATION,
    REPLICA,
    SERVICE,
    SERVICE_POINTS,
    Conditions,
    System,
    Work,
    joined,
)
from analyzer.trace.spans import Ending


class Known(NamedTuple):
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


@dataclass(frozen=True)
class Fitted:
    log: Log
    traffic: Traffic
    known: Known
    seen: Seen
    demand: Demand
    policies: Policies
    accounts: list[tuple[Account, float]]
    routes: Routes
    dead: Dead
    aside: dict[int, Table]
    """The latencies of each sort that takes no worker."""
    blur: float
    """The step of the time stamps, if it hides which attempts overlapped."""

    @property
    def server(self) -> Account:
        """The likeliest."""
        return self.accounts[0][0]

    @cached_property
    def scoring(self) -> Scoring:
        return Scoring(self.demand.duration, self.known.edges.endpoint + 1, self.traffic.weights)

    @cached_property
    def observed(self) -> Observed:
        return Observed(as_requests(self.log), self.log.count, int(np.count_nonzero(~self.log.answered)))

    def sample(self, chance: Chance) -> Callable[[np.ndarray, float], System]:
        account = self.accounts[
            chance.pick(Doubt.KIND, dict(enumerate(weight for _, weight in self.accounts)))
        ][0]
        server = self._with_aside(self._with_balancer(account.draw(chance)), chance)
        server = server._replace(work=server.work._replace(links=self.demand.links))

        def system(edges: np.ndarray, load: float) -> System:
            edges["operation"] = _sorts(self.known.edges)
            self.demand.set_users(edges)
            firsts = self.demand.draw(load, np.random.default_rng(chance.number))
            parts: dict[str, Any] = {**server._asdict(), "shares": self.routes.shares}
            return System(self.demand.duration, *firsts, edges, **parts)

        return system

    def _with_balancer(self, server: Drawn) -> Drawn:
        for name in ("routing", "switches", "heeds"):
            server.services[name] = getattr(self.routes, name)
        server.services["replicas"] += len(self.dead.replicas)
        replicas = joined(server.replicas, self.dead.replicas)
        return server._replace(replicas=replicas, conditions=server.conditions + self.dead.conditions)

    def _with_aside(self, server: Drawn, chance: Chance) -> Drawn:
        if not self.aside:
            return server
        work, own = server.work, Work.plain([one.draw(chance, may_hang=True) for one in self.aside.values()])
        first = len(work.plans) + own.operations["first_plan"]
        work.operations[list(self.aside)] = OPERATION(
            len(first), service=1, first_plan=first, plans=SERVICE_POINTS
        )
        stages = joined(work.stages, own.stages)
        service = SERVICE(1, first_replica=len(server.replicas), apart=True)
        return Drawn(
            joined(server.services, service),
            joined(server.replicas, REPLICA(1)),
            (*server.conditions, Conditions()),
            work._replace(plans=np.arange(len(stages)), stages=stages),
        )


def _sorts(edges: Edges) -> np.ndarray:
    """Requests that name no endpoint are one sort, if others do."""
    return edges.endpoint + 1 if (edges.endpoint >= 0).any() else edges.client


def fit_log(traffic: Traffic, known: Known) -> Fitted:
    log, sorts = traffic.log, _sorts(known.edges)
    log = spread_out(log, blur) if (blur := blur_of(log, known.time_step)) else log
    kin = Kin(known.edges.client, known.repeatable)
    policies = fit_policies(log, known.timeouts, known.metadata, known.linked, kin)
    aside = known.aside[log.edge]
    # To the server, an attempt that a proxy gave up is one that timed out.
    cut = log.failed & (log.latency > 0.95 * policies.edges["cutoff"][log.edge])
    sent = log._replace(ending=np.where(cut, np.int8(Ending.TIMED_OUT), log.ending)).take(
        ~aside & ~policies.refused
    )
    backend, alive = find_backends(sent)
    reached = sent.take(backend < alive)
    seen = Seen(reached, backend[backend < alive], sorts[reached.edge], int(sorts.max()) + 1, known.server)
    apart = (np.flatnonzero(aside & (sorts[log.edge] == one)) for one in np.unique(sorts[log.edge[aside]]))
    return Fitted(
        log,
        traffic,
        known,
        seen,
        fit_demand(log, known.edges.client, known.aside | traffic.sampled),
        policies,
        fit_server(seen, blur > 0, traffic.sampled),
        fit_routes(sent, backend, len(sorts)),
        fit_dead(sent, backend - alive, policies.edges),
        {int(sorts[log.edge[own[0]]]): table(log.latency[own], log.timed_out[own]) for own in apart},
        blur,
    )
