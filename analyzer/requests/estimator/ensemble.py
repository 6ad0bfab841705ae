"""The hypotheses that the attempts at one service leave open. A log of one hop has one such service, and a
graph has one for each service that calls no other."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.causes import never_answered
from analyzer.requests.calls.incidents import MOST
from analyzer.requests.calls.log import Log, groups, in_flight
from analyzer.requests.estimator import priors
from analyzer.requests.estimator.backend import Candidate, clear_lead, rank_disciplines
from analyzer.requests.estimator.chance import Chance, Doubt, Stance
from analyzer.requests.estimator.disciplines import DISCIPLINES
from analyzer.requests.estimator.disciplines.cache import Cache, find_cache
from analyzer.requests.estimator.disciplines.discipline import Discipline
from analyzer.requests.estimator.disciplines.single_thread import find_single_thread
from analyzer.requests.estimator.hypothesis import DrawnService, Hypothesis
from analyzer.requests.estimator.routes import DeadBackends, Routes, find_backends, fit_dead, fit_routes
from analyzer.requests.estimator.sampled import pool_sizes
from analyzer.requests.estimator.server import ServerLog, Stated, fit_hypothesis
from analyzer.requests.regimes import chance_over_time
from analyzer.requests.system.parts import Cancels, joined
from analyzer.results.requests import Server
from analyzer.support.threads import parallel_map

Weighted = list[tuple[Hypothesis, float]]

_NO_QUEUE, _POOL = DISCIPLINES["no_queue"], DISCIPLINES["workers"]
_FEWEST_STRAGGLERS, _NEIGHBOURS = 3, 4
_OUTAGE = 30
"""So many timeouts are enough to matter to what else the server did."""
_STEADY = 4.0
"""Stragglers that come so many times as often as usual have a cause in the server, such as a lock."""
_QUESTIONS: dict[Doubt, Callable[[Hypothesis], Hashable]] = {
    Doubt.CACHE: lambda hypothesis: hypothesis.cache is not None,
    Doubt.LIMIT: lambda hypothesis: hypothesis.discipline.limited,
    Doubt.LOST: lambda hypothesis: hypothesis.loses_stragglers,
    Doubt.KIND: lambda hypothesis: hypothesis.discipline.name,
    Doubt.ABORTS: lambda hypothesis: list(hypothesis.cancels) == [Cancels.RUNNING],
    Doubt.POOL: lambda hypothesis: hypothesis.hosts[0].backend.workers,
}
"""What tells hypotheses apart. A replay settles these in turn, so that a verdict can name the one that
matters."""


@dataclass(frozen=True)
class Ensemble:
    seen: ServerLog
    hypotheses: Weighted
    """The likeliest comes first."""
    routes: Routes
    dead: DeadBackends
    dead_classes: dict[int, float]
    """Those that never answer, whatever the timeout. Each has the share of its attempts that fail."""

    @property
    def likeliest(self) -> Hypothesis:
        return self.hypotheses[0][0]

    @property
    def cache(self) -> Cache | None:
        """The one that the log shows, or hints at."""
        return next((hypothesis.cache for hypothesis, _ in self.hypotheses if hypothesis.cache), None)

    @property
    def workers_are_limit(self) -> bool:
        """Whether the log shows attempts queueing for workers, and nothing else that they may wait for."""
        return not self.seen.sampled and all(
            hypothesis.discipline is _POOL and not (hypothesis.cache or hypothesis.hosts[0].locks)
            for hypothesis, _ in self.hypotheses
        )

    def summary(self, standing: set[Cancels]) -> Server:
        hits = self.cache and self.cache.hit_share
        return replace(
            self.likeliest.summary(standing), cache_hits=hits, replicas_change=bool(self.routes.absent)
        )

    def draw(self, chance: Chance) -> DrawnService:
        hypothesis = self._pick(chance)
        drawn = hypothesis.draw(chance)
        for number, fails in self.dead_classes.items():
            drawn.work.operations["fails"][number], drawn.work.operations["loses"][number] = fails, 1.0
        if hypothesis.cache:  # All replicas share what is behind it.
            return drawn
        for name in ("routing", "switches", "heeds"):
            drawn.services[name] = getattr(self.routes, name)
        drawn.services["replicas"] += len(self.dead.replicas)
        conditions = list(drawn.conditions + self.dead.conditions)
        for backend, absent in self.routes.absent.items():
            conditions[backend] = conditions[backend]._replace(absent=absent)
        return drawn._replace(
            replicas=joined(drawn.replicas, self.dead.replicas), conditions=tuple(conditions)
        )

    def _pick(self, chance: Chance) -> Hypothesis:
        if chance.stance == Stance.IGNORES_LOAD:
            return self._without_queue
        left = self.hypotheses
        if chance.stance == Stance.NEAR_LIMIT:
            # With a cache and without it in turn, where both are open.
            left = [pair for pair in left if bool(pair[0].cache) == bool(chance.number % 2)] or left
            return max(left, key=lambda pair: (pair[0].discipline.limited, pair[0].may_work_on))[0]
        for doubt, answer_of in _QUESTIONS.items():
            weights: dict[Hashable, float] = {}
            for hypothesis, weight in left:
                weights[answer_of(hypothesis)] = weights.get(answer_of(hypothesis), 0.0) + weight
            answer = chance.pick(doubt, weights, "hypothesis")
            left = [pair for pair in left if answer_of(pair[0]) == answer]
        return left[0][0]

    @cached_property
    def _without_queue(self) -> Hypothesis:
        seen = self.seen._replace(stated=Stated())
        return fit_hypothesis(seen, _ranked(seen, [_NO_QUEUE])[0])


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
    """From the attempts that were sent to one service. `edges` has the `EDGE` records of their callers, if
    they call no other. Unless the classes are `by_endpoint`, they are clients."""
    silent = never_answered(log, request_class).tolist() if by_endpoint else []
    dead_classes = {number: float(log.failed[request_class == number].mean()) for number in silent}
    working = ~np.isin(request_class, silent)
    log, request_class = log.take(working), request_class[working]
    backend, alive = find_backends(log)
    reached = backend < alive
    seen = ServerLog(
        log.take(reached), backend[reached], request_class[reached], classes, stated, tick, sampled, blurred
    )
    cache = find_cache(seen.log, seen.backend, seen.request_class, classes, tick)
    hypotheses = _with_cache(seen, cache) if cache else _open_hypotheses(seen)
    routes = fit_routes(log, backend, 0 if edges is None else len(edges))
    return Ensemble(seen, hypotheses, routes, fit_dead(log, backend - alive, edges), dead_classes)


def _with_cache(seen: ServerLog, cache: Cache) -> Weighted:
    """A cache that the log only hints at stands beside the hypotheses without one."""
    workers = seen.stated.workers and seen.stated.workers * (int(seen.backend.max()) + 1)
    shared = seen._replace(
        backend=0 * seen.backend, cache=cache, stated=seen.stated._replace(workers=workers, seen_busy=None)
    )
    cached = _open_hypotheses(shared)
    if cache.is_shown or _hits_pass_queue(seen.log, cached[0][0], cache):
        return cached
    return _scaled(_open_hypotheses(seen), 1 - priors.HINTED_CACHE) + _scaled(cached, priors.HINTED_CACHE)


def _hits_pass_queue(log: Log, behind: Hypothesis, cache: Cache) -> bool:
    """Whether quick answers went on while the slow ones queued. Quick work on the same workers would not."""
    (host,) = behind.hosts
    if not behind.discipline.limited:
        return False
    full = in_flight(host.visits.start, host.backend.served.leaves, log.start) > host.backend.workers
    return bool(cache.hit[full].sum() >= max(0.1 * full.sum(), 20))


def _scaled(hypotheses: Weighted, total: float) -> Weighted:
    weights = sum(weight for _, weight in hypotheses)
    return [(hypothesis, total * weight / weights) for hypothesis, weight in hypotheses]


class _Fit(NamedTuple):
    seen: ServerLog
    candidates: list[Candidate]
    """For each back end."""

    @property
    def likelihood(self) -> float:
        return sum(candidate.likelihood for candidate in self.candidates)

    @property
    def shows_limit(self) -> bool:
        return bool(self.seen.stated.workers) or any(candidate.shows_limit for candidate in self.candidates)


def _open_hypotheses(seen: ServerLog) -> Weighted:
    """Those that the likelihood cannot tell apart. A limit comes first only if it clearly fits better."""
    if seen.blurred:
        return [(fit_hypothesis(seen, _ranked(seen, [_NO_QUEUE])[0]), 1.0)]
    stragglers = _stragglers(seen)
    lossy = [seen._replace(lost=stragglers)] if stragglers.sum() >= _FEWEST_STRAGGLERS else []
    if seen.sampled:
        return _of_sample([seen, *lossy])
    clear, (plain, fits) = clear_lead(seen.log.count), _fits(seen, lossy)
    shown = [fit for fit in fits if fit.shows_limit]
    if plain is None:
        return _weighed(shown, clear)
    lead = max((fit.likelihood for fit in shown), default=-np.inf) - plain.likelihood
    # A limit that shows only under the guess that the server aborts rules out nothing else.
    if all(fit.seen.stated.cancels != seen.stated.cancels for fit in shown):
        lead = min(lead, clear)
    threads = [find_single_thread(visits, lead > clear) for visits in seen.visits()]
    if all(threads):
        return [(fit_hypothesis(*plain, threads), 1.0)]
    if lead > clear:
        return _weighed(shown, clear)
    no_queue = [(fit_hypothesis(*plain), 1.0)]
    # A server without a queue explains an outage only as bad luck. One with a limit may have brought it on.
    if np.count_nonzero(no_queue[0][0].losses.at(seen.log.start) > MOST) >= _OUTAGE:
        return no_queue + _scaled(_weighed(fits, clear), priors.OVERLOAD_OVER_OUTAGE)
    if lead > 0:
        return no_queue + _scaled(_weighed(shown, clear), np.exp(lead / clear))
    # A queue that fits better with no evidence of its own is open, unless it would be full all the time.
    if better := [fit for fit in fits if fit.likelihood > plain.likelihood + clear]:
        if seen.log.timed_out.mean() > MOST:  # Then it may well have been.
            return _weighed(better, clear)
        roomy = [pair for pair in _weighed(better, clear) if pair[0].has_room]
        return no_queue + _scaled(roomy, priors.QUEUE_WITHOUT_EVIDENCE)
    return no_queue


def _fits(seen: ServerLog, lossy: list[ServerLog]) -> tuple[_Fit | None, list[_Fit]]:
    """The fit without a queue, unless workers are stated; and those with a limit."""
    limited = [discipline for discipline in DISCIPLINES.values() if discipline.limited]
    if seen.stated.in_order:
        limited = [discipline for discipline in limited if discipline.in_order]
    fits = [
        _Fit(seen, each) for each in _ranked(seen, limited if seen.stated.workers else [_NO_QUEUE, *limited])
    ]
    plain = None if seen.stated.workers else fits.pop(0)
    fits += [_Fit(variant, each) for variant in lossy for each in _ranked(variant, limited)]
    # Where attempts share the server, each one's work hangs on whether those that timed out stayed.
    stated = (
        seen.stated.drops_expired if seen.stated.cancels is None else seen.stated.cancels == Cancels.RUNNING
    )
    if stated is not False and (seen.served & np.isnan(seen.log.reply)).sum() >= _OUTAGE:
        shared = [fit for fit in fits if fit.candidates[0].discipline.sliced]
        aborting = seen._replace(stated=seen.stated._replace(cancels=Cancels.RUNNING), leave_at_once=True)
        fits = [fit for fit in fits if not (stated and fit.candidates[0].discipline.sliced)]
        fits += [_Fit(aborting, _ranked(aborting, [fit.candidates[0].discipline])[0]) for fit in shared[:1]]
    return plain, fits


def _weighed(fits: list[_Fit], clear: float) -> Weighted:
    """Those within a `clear` lead of the best, likeliest first. That a shared server works on after a timeout
    is left for replays to rule out: its likelihood suffers from not knowing for how long it did."""
    best, weighted = max(fit.likelihood for fit in fits), []
    aborting = max((fit.likelihood for fit in fits if fit.seen.leave_at_once), default=-np.inf)
    for fit in fits:
        likelihood = max(fit.likelihood, aborting) if fit.candidates[0].discipline.sliced else fit.likelihood
        if likelihood > best - clear:
            prior = 1 - priors.WORKS_ON if fit.seen.leave_at_once else 1.0
            weighted.append((fit_hypothesis(*fit), prior * float(np.exp(2 * (likelihood - best) / clear))))
    return sorted(weighted, key=lambda pair: -pair[1])


def _ranked(
    seen: ServerLog, disciplines: list[Discipline], workers: int | None = None
) -> list[list[Candidate]]:
    """For each discipline, a candidate for each back end."""
    workers = workers or seen.stated.workers
    each = (rank_disciplines(disciplines, visits, workers, seen.tick) for visits in seen.visits())
    return [_made_alike(list(candidates)) for candidates in zip(*each, strict=True)]


def _made_alike(candidates: list[Candidate]) -> list[Candidate]:
    """Replicas are mostly alike, so one that shows no limit gets that of the others, if its log allows."""
    shown = [candidate.workers for candidate in candidates if candidate.shows_limit]
    usual = int(np.bincount(shown).argmax()) if shown else 0
    return [
        candidate._replace(workers=usual, plausible_workers=(usual,))
        if not candidate.shows_limit and usual >= min(candidate.plausible_workers)
        else candidate
        for candidate in candidates
    ]


def _stragglers(seen: ServerLog) -> np.ndarray:
    """The attempts that timed out here and there, while those around them were answered in half the time.
    Either they held a worker all along, or they were lost on the way."""
    log, found = seen.log, np.zeros(seen.log.count, bool)
    for own in groups(np.where(seen.served, seen.backend, -1), int(seen.backend.max()) + 1):
        latency = np.pad(np.where(log.answered[own], log.latency[own], np.inf), _NEIGHBOURS, "reflect")
        censored = np.flatnonzero(log.timed_out[own] & np.isnan(log.reply[own]))
        around = latency[censored[:, None] + np.arange(2 * _NEIGHBOURS + 1)]
        quick = around < log.latency[own[censored], None] / 2
        found[own[censored]] = quick[:, :_NEIGHBOURS].any(axis=1) & (quick[:, _NEIGHBOURS:].sum(axis=1) >= 2)
    chance, _ = chance_over_time(log.start, found)
    usual = np.median(chance.at(log.start))
    return found & (chance.at(log.start) <= _STEADY * usual)


def _of_sample(variants: list[ServerLog]) -> Weighted:
    """A sample does not show who waited for whom, or what becomes of attempts that timed out. All sizes of
    pool that it allows are kept, and replays discard those that are unlike the log."""
    seen, stated = variants[0], variants[0].stated
    served = seen.log.take(seen.served)
    sizes = (
        {stated.workers: 1.0}
        if stated.workers
        else pool_sizes(served, seen.backend[seen.served], stated.seen_busy)
    )
    if not sizes:
        return [(fit_hypothesis(seen, _ranked(seen, [_NO_QUEUE])[0]), 1.0)]

    def fit(pair: tuple[ServerLog, int]) -> tuple[Hypothesis, float]:
        variant, size = pair
        return fit_hypothesis(variant, _ranked(variant, [_POOL], size)[0]), sizes[size]

    return list(parallel_map(fit, [(variant, size) for size in sizes for variant in variants]))
