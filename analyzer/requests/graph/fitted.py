"""The fit of a call graph. Replays draw systems from it, one for each way to settle what the traces leave
open."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from analyzer.requests.calls.log import Log
from analyzer.requests.estimator import priors
from analyzer.requests.estimator.capacity import draw_unseen_limit
from analyzer.requests.estimator.chance import Chance, Doubt
from analyzer.requests.estimator.demand import Demand, fit_demand
from analyzer.requests.estimator.hypothesis import DrawnService
from analyzer.requests.estimator.policies import Policies
from analyzer.requests.estimator.traffic import Traffic
from analyzer.requests.graph.calls import ANSWERED, FAILED, TIMED_OUT, Graph, Sources
from analyzer.requests.graph.handling import UNKNOWN, FailureHandling
from analyzer.requests.graph.history import Stretches, single_attempts
from analyzer.requests.graph.plans import Plans, fit_plans
from analyzer.requests.graph.server_spans import SpansToFit
from analyzer.requests.graph.services import FittedServices, fit_services
from analyzer.requests.predict.measures import Observed, Scoring, as_requests, errors_over_time
from analyzer.requests.system.parts import (
    EDGE,
    NO_LIMIT,
    REPLICA,
    SERVICE,
    Cancels,
    Conditions,
    System,
    Work,
    joined,
)
from analyzer.trace.spans import NONE, linked_values

_NEVER_ABSENT = Conditions().absent


class _GraphPolicies(Policies):
    def _guess_timeouts(self, chance: Chance) -> np.ndarray:
        factors = priors.TIMEOUT_BETWEEN_SERVICES
        return np.asarray(chance.pick(Doubt.TIMEOUT, factors, near_limit=max(factors)) * self.longest)


@dataclass(frozen=True, kw_only=True)
class FittedGraph:
    """A replay has the graph's edges, and then one more edge for each of the graph's sources."""

    graph: Graph
    """The graph of the `stretches`."""
    handling: FailureHandling
    services: FittedServices
    plans: Plans
    stretches: Stretches
    policies: Policies
    scoring: Scoring
    traffic: Traffic
    """The requests to the sources."""
    demand: Demand

    @cached_property
    def observed(self) -> Observed:
        log = self.traffic.log
        attempts = self.graph.attempts
        weight = self.graph.visits.weight[attempts.visit] * self.graph.waited_for
        return Observed(
            requests=as_requests(log),
            attempts=round(weight.sum()) + log.count,
            unanswered=round(weight[attempts.ending != ANSWERED].sum() + np.count_nonzero(~log.answered)),
            timeouts=round(weight[attempts.ending == TIMED_OUT].sum()),
        )

    @cached_property
    def shows_limits(self) -> bool:
        leaves = np.setdiff1d(self.graph.callee, self.graph.caller)
        return all(self.services.fits[leaf].workers < NO_LIMIT for leaf in leaves)

    def sample(self, chance: Chance) -> Callable[[np.ndarray, float], System]:
        """Draw the services, and return a function that builds their system from `EDGE` records and a load
        factor."""
        generator = np.random.default_rng([chance.number, 1])
        # Records are copied with `joined`, which is several times quicker than `copy`.
        services = joined(self._template.services)
        replicas = joined(self._template.replicas)
        self._draw_replicas(services, replicas, chance, generator)
        self._draw_failure_handling(services, chance)
        work = self._draw_work(chance, generator)
        drawn = self._with_ensembles(
            DrawnService(services, replicas, self._template.conditions, work), chance
        )

        def build(edges: np.ndarray, load: float) -> System:
            edges["loses"][len(self.graph.names) :] = 0
            self.demand.set_users(edges)
            edges["first_next"] += len(self.plans.work.links)
            return drawn.system(edges, self.demand, load, chance)

        return build

    @cached_property
    def _template(self) -> DrawnService:
        """All services as they replay their spans, before anything is drawn."""
        fits = self.services.fits
        sizes = np.array([len(service.speeds) for service in fits])
        workers = np.array([service.workers for service in fits])
        is_outermost = ~np.isin(np.arange(len(fits)), self.graph.callee)
        services = SERVICE(
            len(fits),
            replicas=sizes,
            sliced=[service.sliced for service in fits],
            # A service that nobody calls keeps to a deadline that is set on its entries.
            inherits=self.handling.inherits_deadline | is_outermost,
            apart=is_outermost & (workers == NO_LIMIT),
            routing=[service.routes.routing for service in fits],
            switches=[service.routes.switches for service in fits],
            heeds=[service.routes.follows_rule for service in fits],
        )
        delays = np.repeat([service.delay for service in fits], sizes)
        replicas = REPLICA(sizes.sum(), workers=np.repeat(workers, sizes), delay=delays)
        conditions = (
            Conditions(speed, fails=service.refuses, absent=service.routes.absent.get(replica, _NEVER_ABSENT))
            for service in fits
            for replica, speed in enumerate(service.speeds)
        )
        return DrawnService(
            services, replicas, tuple(map(self.stretches.conditions, conditions)), self.plans.work
        )

    def _draw_replicas(
        self, services: np.ndarray, replicas: np.ndarray, chance: Chance, generator: np.random.Generator
    ) -> None:
        """Write a drawn speed into the `replicas`, and drawn workers where the spans show no limit."""
        fits = self.services.fits
        sizes = services["replicas"]
        replicas["scale"] = np.repeat(np.exp(self.plans.error * generator.standard_normal(len(fits))), sizes)
        limit_is_open = np.array([service.workers == NO_LIMIT and not service.ensemble for service in fits])
        limit_is_open &= ~services["apart"]
        if limit_is_open.any() and (factor := draw_unseen_limit(chance)) < np.inf:
            guesses = np.ceil(factor * np.array([service.fewest_workers for service in fits]))
            replicas["workers"] = np.where(
                np.repeat(limit_is_open, sizes), np.repeat(guesses, sizes), replicas["workers"]
            )

    def _draw_failure_handling(self, services: np.ndarray, chance: Chance) -> None:
        """Write into the `services` whether they stop work for callers that left, and whether errors
        recur."""
        cancels = self.handling.cancels
        is_open = (cancels == UNKNOWN) & ~services["apart"]
        if is_open.any():
            # The services of one system are often built alike.
            known = cancels[cancels != UNKNOWN]
            stops = (1 - priors.WORKS_ON + np.count_nonzero(known == Cancels.RUNNING)) / (1 + len(known))
            options = {Cancels.NOTHING: 1 - stops, Cancels.RUNNING: stops}
            cancels = np.where(
                is_open, chance.pick(Doubt.DROPS, options, near_limit=Cancels.NOTHING), cancels
            )
        services["cancels"] = np.where(cancels == UNKNOWN, Cancels.NOTHING, cancels)
        for number, service in enumerate(self.services.fits):
            if service.fails_again:
                services["fails_again"][number] = service.fails_again.draw(
                    chance, Doubt.FAILS_AGAIN, priors.EITHER
                )

    def _draw_work(self, chance: Chance, generator: np.random.Generator) -> Work:
        """Return the plans, with draws for how long aborted work would have run and which calls are
        optional."""
        work = self.plans.work
        stages = work.stages
        open_ended = self.plans.open_ended
        if len(open_ended):
            stages = joined(stages)
            mean_extension = chance.pick(Doubt.TAIL, priors.CUT_OFF_WORK)
            stages["work"][open_ended] *= 1 + generator.exponential(mean_extension, len(open_ended))
        guessed = generator.random(len(self.graph.names)) < priors.OPTIONAL
        is_optional = np.where(np.isnan(self.handling.optional), guessed, self.handling.is_optional)
        links = joined(work.links, self.demand.links)
        links["optional"][: len(work.links)] = is_optional[work.links["edge"]]
        return work._replace(stages=stages, links=links)

    def _with_ensembles(self, drawn: DrawnService, chance: Chance) -> DrawnService:
        """Return the services, where each that has an ensemble is replaced by a draw from it."""
        services = drawn.services
        stops = services["replicas"].cumsum()
        starts = stops - services["replicas"]
        replicas = []
        conditions: list[Conditions] = []
        new_work = []
        for number, service in enumerate(self.services.fits):
            if not service.ensemble:
                replicas.append(drawn.replicas[starts[number] : stops[number]])
                conditions += drawn.conditions[starts[number] : stops[number]]
                continue
            leaf = service.ensemble.draw(chance.scoped(f"service {number} "))
            leaf.replicas["delay"] += service.delay
            if np.isfinite(leaf.services["flushed"][0]):
                leaf.services["flushed"] = self.stretches.replay_times(leaf.services["flushed"])
            services[number] = leaf.services[0]
            replicas.append(leaf.replicas)
            conditions += map(self.stretches.conditions, leaf.conditions)
            new_work.append((np.flatnonzero(self.graph.spans.service_of == number), number, leaf.work))
        services["first_replica"] = services["replicas"].cumsum() - services["replicas"]
        return DrawnService(services, joined(*replicas), tuple(conditions), drawn.work.replaced(new_work))


def fit_graph(
    whole: Graph, handling: FailureHandling, stretches: Stretches, workers: np.ndarray
) -> FittedGraph:
    """Return the fit of some `stretches` of a graph. `workers` is what is stated for each service, or NaN."""
    graph = Graph(stretches.spans, whole.pairs).with_client_errors_answered()
    handling = handling.of_part(stretches.attempts)
    services = fit_services(graph, handling, workers)
    sources = whole.sources
    count = len(graph.names)
    traffic = stretches.traffic(_source_log(graph, services.server_spans, sources))
    entry_of_edge = np.full(count + len(sources.operations), -1)
    entry_of_edge[count : count + sources.entries] = np.arange(sources.entries)
    # The users of one program are a closed loop over all its entries.
    client = np.r_[np.zeros(count, np.int64), graph.spans.service_of[sources.operations]]
    demand = fit_demand(traffic.log, client, surely_open=(entry_of_edge < 0) | traffic.sampled)
    scoring = Scoring(
        duration=demand.duration,
        group=entry_of_edge,
        weights=traffic.weights,
        valid=traffic.log.valid_shares(len(entry_of_edge)),
        errors=_errors_at_any_load(graph, stretches, demand.duration),
    )
    return FittedGraph(
        graph=graph,
        handling=handling,
        services=services,
        plans=fit_plans(graph, services),
        stretches=stretches,
        policies=_with_sources(handling.policies, whole, _lost_share(graph, handling, services)),
        scoring=scoring,
        traffic=traffic,
        demand=demand,
    )


def _source_log(graph: Graph, spans: SpansToFit, sources: Sources) -> Log:
    """Return the spans that no caller waited for, as requests over the edges of their sources."""
    rows = np.flatnonzero(~linked_values(graph.waited_for, spans.attempt, False))
    rows = rows[np.argsort(spans.start[rows], kind="stable")]
    visit = np.where(rows < len(graph.service), rows, NONE)
    entries, others = np.split(sources.operations, [sources.entries])
    source = np.where(
        linked_values(graph.visits.entry, visit, False),
        entries.searchsorted(spans.operation[rows]),
        len(entries) + others.searchsorted(spans.operation[rows]),
    )
    return single_attempts(
        start=spans.start[rows],
        end=spans.end[rows],
        ending=np.where(linked_values(graph.visits.ending, visit, ANSWERED) == ANSWERED, ANSWERED, FAILED),
        edge=len(graph.names) + source,
        weight=spans.weight[rows],
        denied=linked_values(graph.visits.denied, visit, False),
    )


def _errors_at_any_load(graph: Graph, stretches: Stretches, duration: float) -> np.ndarray:
    """Return over time the share of requests that failed with no timeout anywhere in their trace."""
    visits = graph.visits
    timeouts = np.bincount(
        graph.root[graph.attempts.visit], graph.attempts.ending == TIMED_OUT, len(graph.root)
    )
    failed = ((visits.ending != ANSWERED) & (timeouts == 0))[visits.entry]
    opened = stretches.replay_times(visits.start[visits.entry])
    return errors_over_time(opened[failed], opened, duration)


def _lost_share(graph: Graph, handling: FailureHandling, services: FittedServices) -> np.ndarray:
    """Return for each edge the share of attempts that never arrived.

    That shows only at a service that has a span for all that does arrive. An ensemble models its own losses.
    """
    no_span = graph.served_by == NONE
    spans_everything = np.isin(handling.cancels, (UNKNOWN, Cancels.NOTHING)) & ~graph.lacks_spans
    spans_everything &= graph.per_callee(no_span & (handling.ending == ANSWERED)) == 0
    shows_losses = spans_everything & np.array([service.ensemble is None for service in services.fits])
    lost = graph.per_edge(no_span & (handling.ending == TIMED_OUT))
    attempts = np.maximum(np.bincount(graph.edge, minlength=len(lost)), 1)
    return np.asarray(shows_losses[graph.callee] * lost / attempts)


def _with_sources(policies: Policies, graph: Graph, lost_share: np.ndarray) -> Policies:
    """Return the policies of a replay's edges: the graph's, and then one for each source."""
    count = len(policies.edges)
    operations = graph.sources.operations
    sources = len(operations)
    edges = joined(policies.edges, EDGE(sources, operation=operations, owner=count + np.arange(sources)))
    edges["loses"][:count] = lost_share
    calls = graph.per_edge(graph.first, graph.visits.weight[graph.attempts.visit])
    longest = policies.longest.copy()
    np.maximum.at(longest, graph.edge, graph.length)
    return _GraphPolicies(
        edges=edges,
        attempts_known=np.r_[policies.attempts_known, np.ones(sources, bool)],
        repeatable=np.r_[policies.repeatable, np.zeros(sources, bool)],
        longest=np.r_[longest, np.ones(sources)],
        timer_spread=np.r_[policies.timer_spread, np.zeros(sources)],
        rate=np.r_[calls / max(float(np.ptp(graph.attempts.start)), 1e-9), np.zeros(sources)],
        refused=policies.refused,
    )
