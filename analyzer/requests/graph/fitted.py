"""A fitted graph, from which systems to replay are drawn: one for each account of what the traces leave
open."""

from dataclasses import dataclass

import numpy as np

from analyzer.requests.calls.log import Log
from analyzer.requests.fit.chance import Chance, Doubt
from analyzer.requests.fit.demand import Demand, fit_demand
from analyzer.requests.graph.calls import ANSWERED, FAILED, Graph
from analyzer.requests.graph.habits import UNKNOWN, Habits
from analyzer.requests.graph.plans import Plans, fit_plans
from analyzer.requests.graph.services import Services, fit_services, lost_share
from analyzer.requests.system.parts import EDGE, NO_LIMIT, REPLICA, SERVICE, Cancels, Conditions, System
from analyzer.requests.system.steps import Steps
from analyzer.trace.spans import NONE, of

_UNSEEN_POOLS = {np.inf: 4.0, 5.0: 2.0, 3.0: 2.0, 2.0: 1.5, 1.4: 0.5}
"""Where no limit shows: the pool as a factor on the most that were in progress, with its weight."""
_CANCELS = 0.2
"""The chance that a service stops work for a caller that left, if no service of the graph shows what it
does."""
_OPTIONAL = 0.15
"""The chance that a caller can do without a call which it never lost."""
_TAILS = {0.15: 1.0, 0.5: 1.0, 2.0: 1.0}
"""How much longer than it was seen work runs on average, if nothing that long was ever finished."""


@dataclass(frozen=True)
class Fitted:
    graph: Graph
    habits: Habits
    services: Services
    plans: Plans
    sources: np.ndarray
    """The operation that each source of work asks for. Each is one more edge of a system, after the
    graph's."""
    counted: np.ndarray
    """For each source, whether it is an entry. Others are messages, and fragments of traces."""
    requests: Log
    """The work of the sources, from `origin` on."""
    demand: Demand
    origin: float

    def sample(self, number: int) -> "Sample":
        return Sample(self, number)


def fit_graph(graph: Graph, habits: Habits, workers: np.ndarray) -> Fitted:
    services = fit_services(graph, habits, workers)
    stays = services.stays
    own = np.flatnonzero(~of(graph.waited_for, stays.attempt, False))
    own = own[np.argsort(stays.start[own], kind="stable")]
    entry = np.r_[graph.visits.entry, np.zeros(len(stays.start) - len(graph.service), bool)][own]
    keys, source = np.unique(2 * stays.operation[own] + ~entry, return_inverse=True)
    ending = np.where(
        of(graph.visits.ending, np.where(entry, own, NONE), ANSWERED) == ANSWERED, ANSWERED, FAILED
    )
    start, end, none = stays.start[own], stays.end[own], np.full(len(own), NONE)
    requests = Log(
        start, end, ending.astype(np.int8), end, source, none, none + 1, start, none, np.ones(len(own))
    ).since(start[0])
    return Fitted(
        graph=graph,
        habits=habits,
        services=services,
        plans=fit_plans(graph, services),
        sources=keys // 2,
        counted=keys % 2 == 0,
        requests=requests,
        demand=fit_demand(requests, len(keys)),
        origin=float(start[0]),
    )


class Sample:
    def __init__(self, fitted: Fitted, number: int) -> None:
        self.fitted, self.number, self.chance = fitted, number, Chance(number)
        self._generator = np.random.default_rng([number, 1])
        each, habits = fitted.services.each, fitted.habits
        sizes = np.array([len(service.pools) for service in each])
        self._services = SERVICE(
            len(each),
            first_replica=sizes.cumsum() - sizes,
            replicas=sizes,
            inherits=habits.inherits,
            cancels=self._cancels(),
            routing=[service.routing for service in each],
            switches=[service.switches for service in each],
        )
        scale = np.exp(fitted.plans.error * [self.chance.normal(f"work {at}") for at in range(len(each))])
        self._replicas = REPLICA(
            sizes.sum(),
            workers=np.concatenate([self._workers(at) for at in range(len(each))]),
            delay=np.repeat([service.delay for service in each], sizes),
            scale=np.repeat(scale, sizes),
        )
        self._conditions = tuple(
            Conditions(
                pool.spells.steps(
                    np.minimum(pool.spells.speed * self._noise(pool.spells.error), 1), fitted.origin
                ),
                Steps(np.maximum(service.refuses.time - fitted.origin, 0), service.refuses.value),
            )
            for service in each
            for pool in service.pools
        )
        work = fitted.plans.work
        self._work = work._replace(stages=self._stages(), links=self._links())
        self._loses = lost_share(fitted.graph, habits)

    def system(self, edges: np.ndarray, load: float) -> System:
        """`edges` are the policies of the graph's edges."""
        fitted, count = self.fitted, len(edges)
        edges = np.concatenate([edges, EDGE(len(fitted.sources), operation=fitted.sources)]).view(EDGE.dtype)
        edges["loses"][:count] += self._loses
        for source, loop in fitted.demand.loops.items():
            edge = edges[count + source]
            edge.think, edge.steady_think, edge.leaves = loop.think, loop.steady, loop.last
        start, sources = fitted.demand.draw(load, np.random.default_rng(self.number))
        return System(
            fitted.demand.duration,
            start,
            count + sources,
            edges,
            self._services,
            self._replicas,
            self._conditions,
            self._work,
        )

    def _noise(self, error: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(error * self._generator.standard_normal(len(error))))

    def _workers(self, service: int) -> np.ndarray:
        """Replicas of one service are taken to be alike where only some show their limit."""
        pools = self.fitted.services.each[service].pools
        workers, busiest = (
            np.array([getattr(pool, name) for pool in pools]) for name in ("workers", "busiest")
        )
        if (shown := workers < NO_LIMIT).any():
            return np.where(shown, workers, np.maximum(busiest, int(np.median(workers[shown]))))
        if service not in self.fitted.graph.callee:
            return workers
        factor = self.chance.pick(Doubt.WORKERS, _UNSEEN_POOLS, str(service))
        return np.full(len(pools), int(min(np.ceil(factor * max(busiest.max(), 1)) + 1, NO_LIMIT)))

    def _cancels(self) -> np.ndarray:
        cancels, graph = self.fitted.habits.cancels.copy(), self.fitted.graph
        known = cancels[cancels != UNKNOWN]
        chance = (_CANCELS + np.count_nonzero(known == Cancels.RUNNING)) / (1 + len(known))
        for service in np.flatnonzero(cancels == UNKNOWN):
            options = {Cancels.NOTHING: 1 - chance, Cancels.RUNNING: chance}
            cancels[service] = (
                self.chance.pick(Doubt.DROPS, options, str(service)) if service in graph.callee else 0
            )
        return cancels

    def _stages(self) -> np.ndarray:
        stages, open_ended = self.fitted.plans.work.stages, self.fitted.plans.open_ended
        if len(open_ended):
            stages = stages.copy()
            stages["work"][open_ended] *= 1 + self._generator.exponential(
                self.chance.pick(Doubt.TAIL, _TAILS), len(open_ended)
            )
        return stages

    def _links(self) -> np.ndarray:
        share, links = self.fitted.habits.optional, self.fitted.plans.work.links.copy()
        guess = [self.chance.uniform(f"optional {edge}") < _OPTIONAL for edge in range(len(share))]
        links["optional"] = np.where(np.isnan(share), guess, share > 0.5)[links["edge"]]
        return links
