"""The ensemble of hypotheses that the attempts at one service leave open.

A log of one hop has one such service. A call graph has one for each service that calls no other.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from analyzer.requests.calls.causes import never_answered
from analyzer.requests.calls.log import Log
from analyzer.requests.estimator.chance import Chance, Doubt, Stance
from analyzer.requests.estimator.disciplines import pool
from analyzer.requests.estimator.disciplines.cache import Cache, find_cache
from analyzer.requests.estimator.hypothesis import DrawnService, Hypothesis
from analyzer.requests.estimator.routes import DeadBackends, Routes, find_backends, fit_dead, fit_routes
from analyzer.requests.estimator.selection import Weighted, fit_without_queue, select_hypotheses
from analyzer.requests.estimator.server import ServerLog, Stated
from analyzer.requests.system.parts import Cancels, joined
from analyzer.results.requests import Server

_QUESTIONS: dict[Doubt, Callable[[Hypothesis], Hashable]] = {
    Doubt.CACHE: lambda hypothesis: hypothesis.cache is not None,
    Doubt.LIMIT: lambda hypothesis: hypothesis.discipline.limited,
    Doubt.LOST: lambda hypothesis: hypothesis.loses_stragglers,
    Doubt.KIND: lambda hypothesis: hypothesis.discipline.name,
    Doubt.ABORTS: lambda hypothesis: list(hypothesis.cancels) == [Cancels.RUNNING],
    Doubt.POOL: lambda hypothesis: hypothesis.hosts[0].backend.workers,
}
"""The questions on which hypotheses differ. A replay settles them one by one, so that a verdict can name the
one that matters."""


@dataclass(frozen=True, kw_only=True)
class Ensemble:
    server_log: ServerLog
    hypotheses: Weighted
    """The likeliest comes first."""
    routes: Routes
    dead_backends: DeadBackends
    dead_classes: dict[int, float]
    """For each request class that is never answered, the share of its attempts that fail. The rest hang."""

    @property
    def likeliest(self) -> Hypothesis:
        return self.hypotheses[0][0]

    @property
    def cache(self) -> Cache | None:
        """The cache that the log shows or hints at, if any."""
        return next((hypothesis.cache for hypothesis, _ in self.hypotheses if hypothesis.cache), None)

    @property
    def workers_are_limit(self) -> bool:
        """Whether the log shows attempts queueing for workers, and nothing else that they may wait for."""
        return not self.server_log.sampled and all(
            hypothesis.discipline is pool.DISCIPLINE and not (hypothesis.cache or hypothesis.hosts[0].locks)
            for hypothesis, _ in self.hypotheses
        )

    def summary(self, plausible: set[Cancels]) -> Server:
        """Return the server as a result. `plausible` has the ways to treat dead work that replays allow."""
        return replace(
            self.likeliest.summary(plausible),
            cache_hits=self.cache.hit_share if self.cache else None,
            replicas_change=bool(self.routes.absent),
        )

    def draw(self, chance: Chance) -> DrawnService:
        """Return one service to replay, with its routing and its dead back ends."""
        hypothesis = self._pick(chance)
        drawn = hypothesis.draw(chance)
        for request_class, failure_share in self.dead_classes.items():
            drawn.work.operations["fails"][request_class] = failure_share
            drawn.work.operations["loses"][request_class] = 1.0
        if hypothesis.cache:  # All replicas share the server behind the cache, so routing does not matter.
            return drawn
        drawn.services["routing"] = self.routes.routing
        drawn.services["switches"] = self.routes.switches
        drawn.services["heeds"] = self.routes.follows_rule
        drawn.services["replicas"] += len(self.dead_backends.replicas)
        conditions = list(drawn.conditions + self.dead_backends.conditions)
        for backend, absent in self.routes.absent.items():
            conditions[backend] = conditions[backend]._replace(absent=absent)
        replicas = joined(drawn.replicas, self.dead_backends.replicas)
        return drawn._replace(replicas=replicas, conditions=tuple(conditions))

    def _pick(self, chance: Chance) -> Hypothesis:
        if chance.stance == Stance.IGNORES_LOAD:
            return self._without_queue
        if chance.stance == Stance.NEAR_LIMIT:
            return self._most_fragile(with_cache=bool(chance.number % 2))
        remaining = self.hypotheses
        for doubt, answer_of in _QUESTIONS.items():
            weights: dict[Hashable, float] = {}
            for hypothesis, weight in remaining:
                answer = answer_of(hypothesis)
                weights[answer] = weights.get(answer, 0.0) + weight
            picked = chance.pick(doubt, weights, "hypothesis")
            remaining = [
                (hypothesis, weight) for hypothesis, weight in remaining if answer_of(hypothesis) == picked
            ]
        return remaining[0][0]

    def _most_fragile(self, with_cache: bool) -> Hypothesis:
        """Return the hypothesis that load harms most. `with_cache` counts only if the log allows both."""
        hypotheses = [hypothesis for hypothesis, _ in self.hypotheses]
        matching = [hypothesis for hypothesis in hypotheses if bool(hypothesis.cache) == with_cache]
        return max(
            matching or hypotheses,
            key=lambda hypothesis: (hypothesis.discipline.limited, hypothesis.may_work_on),
        )

    @cached_property
    def _without_queue(self) -> Hypothesis:
        return fit_without_queue(self.server_log._replace(stated=Stated()))


def fit_ensemble(
    log: Log,
    request_class: np.ndarray,
    classes: int,
    *,
    stated: Stated,
    tick: float,
    sampled: bool,
    blurred: bool = False,
    edges: np.ndarray | None = None,
    by_endpoint: bool = True,
) -> Ensemble:
    """Return the ensemble for the attempts that were sent to one service.

    `edges` has the `EDGE` records of the callers, if they call no other service. `by_endpoint` says whether
    the request classes are endpoints, rather than clients.
    """
    unanswered = never_answered(log, request_class).tolist() if by_endpoint else []
    dead_classes = {number: float(log.failed[request_class == number].mean()) for number in unanswered}
    in_live_class = ~np.isin(request_class, unanswered)
    log = log.take(in_live_class)
    request_class = request_class[in_live_class]
    backend, live_backends = find_backends(log)
    reached = backend < live_backends
    server_log = ServerLog(
        log=log.take(reached),
        backend=backend[reached],
        request_class=request_class[reached],
        classes=classes,
        stated=stated,
        tick=tick,
        sampled=sampled,
        blurred=blurred,
    )
    cache = find_cache(server_log.log, server_log.backend, server_log.request_class, classes, tick)
    return Ensemble(
        server_log=server_log,
        hypotheses=select_hypotheses(server_log, cache),
        routes=fit_routes(log, backend, None if edges is None else len(edges)),
        dead_backends=fit_dead(log, backend - live_backends, edges),
        dead_classes=dead_classes,
    )
