"""A fitted graph, from which systems to replay are drawn: one for each way to settle what the traces leave
open."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from analyzer.requests.estimator import priors
from analyzer.requests.estimator.capacity import draw_unseen_limit
from analyzer.requests.estimator.chance import Chance, Doubt
from analyzer.requests.estimator.demand import Demand, fit_demand
from analyzer.requests.estimator.hypothesis import DrawnService
from analyzer.requests.estimator.policies import Policies
from analyzer.requests.estimator.traffic import Traffic
from analyzer.requests.graph.calls import ANSWERED, FAILED, TIMED_OUT, Graph
from analyzer.requests.graph.handling import UNKNOWN, FailureHandling
from analyzer.requests.graph.history import Stretches, single_attempts
from analyzer.requests.graph.plans import Plans, fit_plans
from analyzer.requests.graph.services import Service, Services, fit_services, lost_share
from analyzer.requests.predict.measures import Observed, Scoring, as_requests, errors_over_time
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

_CALM = Conditions()


class _Policies(Policies):
    def _guess_timeouts(self, chance: Chance) -> np.ndarray:
        factors = priors.TIMEOUT_BETWEEN_SERVICES
        return np.asarray(chance.pick(Doubt.TIMEOUT, factors, harsh=max(factors)) * self.longest)


@dataclass(frozen=True)
class Fitted:
    """A replay's edges are the graph's, and then one for each of its sources."""

    graph: Graph
    """Of the `stretches`."""
    handling: FailureHandling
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
        timeouts = weight[attempts.ending == TIMED_OUT].sum()
        return Observed(as_requests(log), round(weight.sum()) + log.count, round(unanswered), round(timeouts))

    @cached_property
    def shows_limits(self) -> bool:
        leaves = np.setdiff1d(self.graph.callee, self.graph.caller)
        return all(self.services.each[leaf].workers < NO_LIMIT for leaf in leaves)

    @cached_property
    def replayed(self) -> DrawnService:
        """The services that replay their spans, but for what is drawn anew each time."""
        each, sizes = self.services.each, np.array([len(service.speeds) for service in self.services.each])
        workers = np.array([service.workers for service in each])
        outermost = ~np.isin(np.arange(len(each)), self.graph.callee)
        services = SERVICE(
            len(each),
            replicas=sizes,
            sliced=[service.sliced for service in each],
            # A service that nobody calls keeps to a deadline that is set on its entries.
            inherits=self.handling.inherits | outermost,
            apart=outermost & (workers == NO_LIMIT),
            **{
                name: [getattr(service.routes, name) for service in each]
                for name in ("routing", "switches", "heeds")
            },
        )
        delays = np.repeat([service.delay for service in each], sizes)
        replicas = REPLICA(sizes.sum(), workers=np.repeat(workers, sizes), delay=delays)
        conditions = tuple(own for service in each for own in self._conditions(service))
        return DrawnService(services, replicas, conditions, self.plans.work)

    def _conditions(self, service: Service) -> Iterator[Conditions]:
        for replica, speed in enumerate(service.speeds):
            absent = service.routes.absent.get(replica, _CALM.absent)
            yield self.stretches.conditions(Conditions(speed, service.refuses, absent=absent))

    def sample(self, chance: Chance) -> Callable[[np.ndarray, float], System]:
        return _Sample(self, chance).system


def fit_graph(whole: Graph, handling: FailureHandling, stretches: Stretches, workers: np.ndarray) -> Fitted:
    """`workers` is what the user says of each service, or NaN."""
    graph = Graph(stretches.spans, whole.pairs).with_client_errors_answered()
    handling = handling.of_part(stretches.attempts)
    services, (operations, entries) = fit_services(graph, handling, workers), whole.sources
    server_spans, count = services.server_spans, len(graph.names)
    own = np.flatnonzero(~of(graph.waited_for, server_spans.attempt, False))
    own = own[np.argsort(server_spans.start[own], kind="stable")]
    visit, asked = np.minimum(own, len(graph.service)), server_spans.operation[own]
    source = np.where(
        np.r_[graph.visits.entry, False][visit],
        operations[:entries].searchsorted(asked),
        entries + operations[entries:].searchsorted(asked),
    )
    ending = np.where(np.r_[graph.visits.ending, ANSWERED][visit] == ANSWERED, ANSWERED, FAILED)
    log = single_attempts(
        server_spans.start[own], server_spans.end[own], ending, count + source, server_spans.weight[own]
    )
    log = log._replace(denied=np.r_[graph.visits.denied, False][visit])
    traffic, places = stretches.traffic(log), np.arange(count + len(operations))
    group = np.where((places >= count) & (places < count + entries), places - count, -1)
    # The users of one program are a closed loop over all its entries.
    client = np.r_[np.zeros(count, np.int64), graph.spans.service_of[operations]]
    demand = fit_demand(traffic.log, client, (group < 0) | traffic.sampled)
    late = np.bincount(graph.root[graph.attempts.visit], graph.attempts.ending == TIMED_OUT, len(graph.root))
    entered = stretches.replayed(graph.visits.start[graph.visits.entry])
    failed = ((graph.visits.ending != ANSWERED) & (late == 0))[graph.visits.entry]
    errors = errors_over_time(entered[failed], entered, demand.duration)
    return Fitted(
        graph=graph,
        handling=handling,
        services=services,
        plans=fit_plans(graph, services),
        stretches=stretches,
        policies=_with_sources(handling.policies, operations, lost_share(graph, handling, services), whole),
        scoring=Scoring(
            demand.duration, group, traffic.weights, traffic.log.valid_shares(len(group)), errors
        ),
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
        self._services, self._replicas, conditions, work = fitted.replayed
        self._services, self._replicas = self._services.copy(), self._replicas.copy()
        self._draw_replayed()
        work = work._replace(stages=self._stages(), links=joined(self._links(), fitted.demand.links))
        cuts = self._services["replicas"].cumsum()
        firsts = cuts - self._services["replicas"]
        replicas = [self._replicas[first:cut] for first, cut in zip(firsts, cuts, strict=True)]
        of_services = [conditions[first:cut] for first, cut in zip(firsts, cuts, strict=True)]
        own_work = []
        for number, service in enumerate(fitted.services.each):
            if service.ensemble:
                drawn = service.ensemble.draw(chance.scoped(f"service {number} "))
                drawn.replicas["delay"] += service.delay
                if np.isfinite(drawn.services["flushed"][0]):
                    drawn.services["flushed"] = fitted.stretches.replayed(drawn.services["flushed"])
                self._services[number], replicas[number] = drawn.services[0], drawn.replicas
                of_services[number] = tuple(map(fitted.stretches.conditions, drawn.conditions))
                own_work.append((np.flatnonzero(fitted.graph.spans.service_of == number), number, drawn.work))
        self._services["first_replica"] = self._services["replicas"].cumsum() - self._services["replicas"]
        self._replicas, self._work = joined(*replicas), work.replaced(own_work)
        self._conditions = tuple(own for each in of_services for own in each)

    def system(self, edges: np.ndarray, load: float) -> System:
        fitted, count = self.fitted, len(self.fitted.graph.names)
        edges["loses"][count:] = 0
        fitted.demand.set_users(edges)
        edges["first_next"] += len(fitted.plans.work.links)
        start, edge = fitted.demand.draw(load, np.random.default_rng(self.chance.number))
        parts = self._services, self._replicas, self._conditions, self._work
        return System(fitted.demand.duration, start, edge, edges, *parts)

    def _draw_replayed(self) -> None:
        """What the spans leave open of the services that replay them."""
        fitted, services, replicas = self.fitted, self._services, self._replicas
        each, sizes = fitted.services.each, services["replicas"]
        replicas["scale"] = np.repeat(
            np.exp(fitted.plans.error * self._generator.standard_normal(len(each))), sizes
        )
        open_limit = np.array([service.workers == NO_LIMIT and not service.ensemble for service in each])
        open_limit &= ~services["apart"]
        if open_limit.any() and (factor := draw_unseen_limit(self.chance)) < np.inf:
            guesses = np.ceil(factor * np.array([service.fewest_workers for service in each]))
            replicas["workers"] = np.where(
                np.repeat(open_limit, sizes), np.repeat(guesses, sizes), replicas["workers"]
            )
        cancels = fitted.handling.cancels
        if (unknown := (cancels == UNKNOWN) & ~services["apart"]).any():
            # The services of one system are often built alike.
            known = cancels[cancels != UNKNOWN]
            stops = (1 - priors.WORKS_ON + np.count_nonzero(known == Cancels.RUNNING)) / (1 + len(known))
            options = {Cancels.NOTHING: 1 - stops, Cancels.RUNNING: stops}
            cancels = np.where(
                unknown, self.chance.pick(Doubt.DROPS, options, harsh=Cancels.NOTHING), cancels
            )
        services["cancels"] = np.maximum(cancels, Cancels.NOTHING)
        for record, service in zip(services, each, strict=True):
            if service.fails_again:
                record["fails_again"] = service.fails_again.draw(
                    self.chance, Doubt.FAILS_AGAIN, priors.EITHER
                )

    def _stages(self) -> np.ndarray:
        stages, open_ended = self.fitted.plans.work.stages, self.fitted.plans.open_ended
        if len(open_ended):
            stages = stages.copy()
            stages["work"][open_ended] *= 1 + self._generator.exponential(
                self.chance.pick(Doubt.TAIL, priors.CUT_OFF_WORK), len(open_ended)
            )
        return stages

    def _links(self) -> np.ndarray:
        share, links = self.fitted.handling.optional, self.fitted.plans.work.links.copy()
        guess = self._generator.random(len(share)) < priors.OPTIONAL
        links["optional"] = np.where(np.isnan(share), guess, share > 0.5)[links["edge"]]
        return links
