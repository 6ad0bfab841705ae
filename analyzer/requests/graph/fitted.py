"""A fitted graph, from which systems to replay are drawn: one for each account of what the traces leave
open."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from analyzer.requests.fit.chance import Chance, Doubt
from analyzer.requests.fit.demand import Demand, fit_demand
from analyzer.requests.fit.policies import Policies
from analyzer.requests.fit.traffic import Traffic
from analyzer.requests.graph.calls import ANSWERED, FAILED, Graph
from analyzer.requests.graph.course import Stretches, single_attempts
from analyzer.requests.graph.habits import UNKNOWN, Habits
from analyzer.requests.graph.plans import Plans, fit_plans
from analyzer.requests.graph.services import Services, fit_services, lost_share
from analyzer.requests.graph.spells import Spells
from analyzer.requests.predict.measures import Observed, Scoring, as_requests
from analyzer.requests.system.parts import (
    EDGE,
    NO_LIMIT,
    REPLICA,
    SERVICE,
    Cancels,
    Conditions,
    System,
    joined,
)
from analyzer.trace.spans import of

_TIMEOUT_OVER_LONGEST = {1.5: 1.0, 3.0: 2.0, 10.0: 3.0, 100.0: 3.0}
"""For timeouts that never fired. Between services most are a library's default, far above any answer."""
_UNSEEN_POOLS = {np.inf: 4.0, 5.0: 2.0, 3.0: 2.0, 2.0: 1.5, 1.4: 0.5}
"""Where no limit shows: the pool as a factor on the most that were in progress, with its weight."""
_CANCELS = 0.2
"""The chance that a service stops work for a caller that left, if no service of the graph shows what it
does."""
_OPTIONAL = 0.15
"""The chance that a caller can do without a call which it never lost."""
_TAILS = {0.15: 1.0, 0.5: 1.0, 2.0: 1.0}
"""How much longer than it was seen work runs on average, if nothing that long was ever finished."""


class _Policies(Policies):
    def _guess_timeouts(self, chance: Chance) -> np.ndarray:
        return np.asarray(chance.pick(Doubt.TIMEOUT, _TIMEOUT_OVER_LONGEST) * self.longest)


@dataclass(frozen=True)
class Fitted:
    """A replay's edges are the graph's, and then one for each of its sources."""

    graph: Graph
    """Of the `stretches`."""
    habits: Habits
    services: Services
    plans: Plans
    stretches: Stretches
    policies: Policies
    scoring: Scoring
    traffic: Traffic
    """The work of the sources."""
    demand: Demand

    @cached_property
    def observed(self) -> Observed:
        log, attempts = self.traffic.log, self.graph.attempts
        weight = self.graph.visits.weight[attempts.visit] * self.graph.waited_for
        unanswered = weight[attempts.ending != ANSWERED].sum() + np.count_nonzero(log.ending)
        return Observed(as_requests(log), round(weight.sum()) + log.count, round(unanswered))

    def sample(self, chance: Chance) -> Callable[[np.ndarray, float], System]:
        return _Sample(self, chance).system


def fit_graph(whole: Graph, habits: Habits, stretches: Stretches, workers: np.ndarray) -> Fitted:
    """`workers` is what the user says of each service, or NaN."""
    graph, habits = Graph(stretches.spans, whole.pairs), habits.of_part(stretches.attempts)
    services, (operations, entries) = fit_services(graph, habits, workers), whole.sources
    stays, count = services.stays, len(graph.names)
    own = np.flatnonzero(~of(graph.waited_for, stays.attempt, False))
    own = own[np.argsort(stays.start[own], kind="stable")]
    visit, asked = np.minimum(own, len(graph.service)), stays.operation[own]
    source = np.where(
        np.r_[graph.visits.entry, False][visit],
        operations[:entries].searchsorted(asked),
        entries + operations[entries:].searchsorted(asked),
    )
    ending = np.where(np.r_[graph.visits.ending, ANSWERED][visit] == ANSWERED, ANSWERED, FAILED)
    log = single_attempts(stays.start[own], stays.end[own], ending, count + source, stays.weight[own])
    traffic, places = stretches.traffic(log), np.arange(count + len(operations))
    group = np.where((places >= count) & (places < count + entries), places - count, -1)
    # The users of one program are a closed loop over all its entries.
    client = np.r_[np.zeros(count, np.int64), graph.spans.service_of[operations]]
    demand = fit_demand(traffic.log, client, (group < 0) | traffic.sampled)
    return Fitted(
        graph=graph,
        habits=habits,
        services=services,
        plans=fit_plans(graph, services),
        stretches=stretches,
        policies=_with_sources(habits.policies, operations, lost_share(graph, habits), whole),
        scoring=Scoring(demand.duration, group, traffic.weights),
        traffic=traffic,
        demand=demand,
    )


def _with_sources(policies: Policies, operations: np.ndarray, loses: np.ndarray, graph: Graph) -> Policies:
    count, more = len(policies.edges), len(operations)
    edges = joined(policies.edges, EDGE(more, operation=operations, owner=count + np.arange(more)))
    edges["loses"][:count] = loses
    calls = graph.per_edge(graph.first, graph.visits.weight[graph.attempts.visit])
    longest = policies.longest.copy()
    np.maximum.at(longest, graph.edge, graph.length)
    return _Policies(
        edges=edges,
        attempts_known=np.r_[policies.attempts_known, np.ones(more, bool)],
        repeatable=np.r_[policies.repeatable, np.zeros(more, bool)],
        longest=np.r_[longest, np.ones(more)],
        timer_spread=np.r_[policies.timer_spread, np.zeros(more)],
        rate=np.r_[calls / max(float(np.ptp(graph.attempts.start)), 1e-9), np.zeros(more)],
        refused=policies.refused,
    )


class _Sample:
    def __init__(self, fitted: Fitted, chance: Chance) -> None:
        self.fitted, self.chance = fitted, chance
        self._generator = np.random.default_rng([chance.number, 1])
        each, habits = fitted.services.each, fitted.habits
        sizes = np.array([len(service.pools) for service in each])
        outermost = ~np.isin(np.arange(len(each)), fitted.graph.callee)
        self._services = SERVICE(
            len(each),
            first_replica=sizes.cumsum() - sizes,
            replicas=sizes,
            # A service that nobody calls keeps to a deadline that is set on its entries.
            inherits=habits.inherits | outermost,
            apart=outermost & np.array([service.pools[0].workers == NO_LIMIT for service in each]),
            cancels=self._cancels(),
            routing=[service.routing for service in each],
            switches=[service.switches for service in each],
        )
        scale = np.exp(fitted.plans.error * [self.chance.normal(f"work {at}") for at in range(len(each))])
        drawn = [self._pools(at) for at in range(len(each))]
        self._replicas = REPLICA(
            sizes.sum(),
            workers=[workers for pools in drawn for workers, _ in pools],
            delay=np.repeat([service.delay for service in each], sizes),
            scale=np.repeat(scale, sizes),
        )
        replayed = fitted.stretches.steps
        self._conditions = tuple(
            Conditions(
                replayed(spells.steps(np.minimum(spells.speed * self._noise(spells.error), 1))),
                replayed(service.refuses),
            )
            for service, pools in zip(each, drawn, strict=True)
            for _, spells in pools
        )
        work, users = fitted.plans.work, fitted.demand.links
        self._work = work._replace(stages=self._stages(), links=joined(self._links(), users))

    def system(self, edges: np.ndarray, load: float) -> System:
        fitted, count = self.fitted, len(self.fitted.graph.names)
        edges["loses"][count:] = 0
        fitted.demand.set_users(edges)
        edges["first_next"] += len(fitted.plans.work.links)
        start, edge = fitted.demand.draw(load, np.random.default_rng(self.chance.number))
        parts = self._services, self._replicas, self._conditions, self._work
        return System(fitted.demand.duration, start, edge, edges, *parts)

    def _noise(self, error: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(error * self._generator.standard_normal(len(error))))

    def _pools(self, service: int) -> list[tuple[int, Spells]]:
        pools = self.fitted.services.each[service].pools
        if pools[0].hidden and service in self.fitted.graph.callee:
            return [pool.hidden.draw(self.chance, str(service)) for pool in pools if pool.hidden]
        return list(zip(self._workers(service).tolist(), (pool.spells for pool in pools), strict=True))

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
