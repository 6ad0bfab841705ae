"""Model selection: which hypotheses of a server its log leaves open, and how much weight each gets."""

from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.incidents import OUTAGE_SHARE
from analyzer.requests.calls.log import Log, in_flight
from analyzer.requests.estimator import priors
from analyzer.requests.estimator.backend import Candidate, rank_disciplines
from analyzer.requests.estimator.disciplines import DISCIPLINES, no_queue, pool
from analyzer.requests.estimator.disciplines.cache import Cache
from analyzer.requests.estimator.disciplines.discipline import Discipline
from analyzer.requests.estimator.disciplines.single_thread import find_single_thread
from analyzer.requests.estimator.hypothesis import Hypothesis
from analyzer.requests.estimator.hypothesis_fit import fit_hypothesis
from analyzer.requests.estimator.likelihood import decisive_ratio
from analyzer.requests.estimator.sampled import pool_sizes
from analyzer.requests.estimator.server import ServerLog
from analyzer.requests.regimes import chance_over_time
from analyzer.requests.system.parts import Cancels
from analyzer.support.threads import parallel_map

Weighted = list[tuple[Hypothesis, float]]

_FEWEST_STRAGGLERS = 3
_NEIGHBOURS = 4
"""A straggler is compared with this many attempts on each side."""
_STRAGGLER_BURST = 4.0
"""Stragglers that come this many times as often as usual have a cause in the server, such as a lock."""
_MANY_TIMEOUTS = 30
"""This many timeouts are enough to affect what else the server did."""
_FEWEST_PASSING_HITS = 20
"""Hits pass a queue only if this many of them found all workers busy."""
_LEAST_PASSING_SHARE = 0.1
"""They must also be this share of all the attempts that did."""


class _RankedFit(NamedTuple):
    """One discipline at all back ends, under the assumptions in `server_log`."""

    server_log: ServerLog
    candidates: list[Candidate]
    """One for each back end."""

    @property
    def discipline(self) -> Discipline:
        return self.candidates[0].discipline

    @property
    def likelihood(self) -> float:
        return sum(candidate.likelihood for candidate in self.candidates)

    @property
    def shows_limit(self) -> bool:
        is_stated = bool(self.server_log.stated.workers)
        return is_stated or any(candidate.shows_limit for candidate in self.candidates)

    def hypothesis(self) -> Hypothesis:
        return fit_hypothesis(self.server_log, self.candidates)


def select_hypotheses(server_log: ServerLog, cache: Cache | None) -> Weighted:
    """Return the open hypotheses with their weights. If the log only hints at the `cache`, there are
    hypotheses with it and without it."""
    if not cache:
        return _open_hypotheses(server_log)
    stated = server_log.stated
    total_workers = stated.workers and stated.workers * server_log.backends
    behind_cache = server_log._replace(
        backend=np.zeros_like(server_log.backend),
        cache=cache,
        stated=stated._replace(workers=total_workers, seen_busy=None),
    )
    with_cache = _open_hypotheses(behind_cache)
    if cache.is_shown or _hits_pass_queue(server_log.log, with_cache[0][0], cache):
        return with_cache
    without_cache = _open_hypotheses(server_log)
    return _scaled(without_cache, 1 - priors.HINTED_CACHE) + _scaled(with_cache, priors.HINTED_CACHE)


def fit_without_queue(server_log: ServerLog) -> Hypothesis:
    """Return the hypothesis that attempts never hold each other up."""
    return _rank(server_log, [no_queue.DISCIPLINE])[0].hypothesis()


def _hits_pass_queue(log: Log, behind_cache: Hypothesis, cache: Cache) -> bool:
    """Return whether quick answers went on while the slow ones queued. Quick work on the same workers would
    have queued too."""
    if not behind_cache.discipline.limited:
        return False
    (host,) = behind_cache.hosts
    found_queue = in_flight(host.visits.start, host.backend.served.leaves, log.start) > host.backend.workers
    enough = max(_LEAST_PASSING_SHARE * found_queue.sum(), _FEWEST_PASSING_HITS)
    return bool(cache.hit[found_queue].sum() >= enough)


def _scaled(hypotheses: Weighted, total: float) -> Weighted:
    """Return the hypotheses with weights that add up to `total`."""
    old_total = sum(weight for _, weight in hypotheses)
    return [(hypothesis, total * weight / old_total) for hypothesis, weight in hypotheses]


def _open_hypotheses(server_log: ServerLog) -> Weighted:
    """Return the hypotheses that the likelihood cannot tell apart. One with a limit on the workers comes
    first only if it fits decisively better."""
    if server_log.blurred:
        return [(fit_without_queue(server_log), 1.0)]
    stragglers = _stragglers(server_log)
    with_losses = [server_log._replace(lost=stragglers)] if stragglers.sum() >= _FEWEST_STRAGGLERS else []
    if server_log.sampled:
        return _hypotheses_of_sample([server_log, *with_losses])

    log = server_log.log
    decisive = decisive_ratio(log.count)
    unlimited_fit, limited_fits = _rank_all(server_log, with_losses)
    evidenced = [fit for fit in limited_fits if fit.shows_limit]
    if unlimited_fit is None:
        return _weighed(evidenced, decisive)
    ratio = max((fit.likelihood for fit in evidenced), default=-np.inf) - unlimited_fit.likelihood
    # A limit that shows only under the guess that the server aborts rules out nothing else.
    if all(fit.server_log.stated.cancels != server_log.stated.cancels for fit in evidenced):
        ratio = min(ratio, decisive)
    threads = [find_single_thread(visits, queue_fits=ratio > decisive) for visits in server_log.visits()]
    if all(threads):
        return [(fit_hypothesis(server_log, unlimited_fit.candidates, threads), 1.0)]
    if ratio > decisive:
        return _weighed(evidenced, decisive)

    unlimited = unlimited_fit.hypothesis()
    hypotheses = [(unlimited, 1.0)]
    # A server without a queue explains an outage only as bad luck. One with a limit may have brought it on.
    if np.count_nonzero(unlimited.losses.at(log.start) > OUTAGE_SHARE) >= _MANY_TIMEOUTS:
        return hypotheses + _scaled(_weighed(limited_fits, decisive), priors.OVERLOAD_OVER_OUTAGE)
    if ratio > 0:
        return hypotheses + _scaled(_weighed(evidenced, decisive), np.exp(ratio / decisive))
    # A queue that fits better without direct evidence stays open, unless it would be full all the time.
    better_fits = [fit for fit in limited_fits if fit.likelihood > unlimited_fit.likelihood + decisive]
    if not better_fits:
        return hypotheses
    better = _weighed(better_fits, decisive)
    if log.timed_out.mean() > OUTAGE_SHARE:  # Then it may well have been full all the time.
        return better
    with_room = [(hypothesis, weight) for hypothesis, weight in better if hypothesis.has_room]
    return hypotheses + _scaled(with_room, priors.QUEUE_WITHOUT_EVIDENCE)


def _rank_all(
    server_log: ServerLog, with_losses: list[ServerLog]
) -> tuple[_RankedFit | None, list[_RankedFit]]:
    """Return the fit without a queue, which is None if workers are stated, and the fits with a limit."""
    stated = server_log.stated
    limited = [discipline for discipline in DISCIPLINES.values() if discipline.limited]
    if stated.in_order:
        limited = [discipline for discipline in limited if discipline.in_order]
    fits = _rank(server_log, limited if stated.workers else [no_queue.DISCIPLINE, *limited])
    unlimited_fit = None if stated.workers else fits.pop(0)
    for variant in with_losses:
        fits += _rank(variant, limited)

    # Under time slicing, each attempt's work depends on whether those that timed out stayed. So the
    # hypothesis that they left at once needs a fit of its own.
    aborts = stated.drops_expired if stated.cancels is None else stated.cancels == Cancels.RUNNING
    sliced = [fit.discipline for fit in fits if fit.discipline.sliced]
    if sliced and aborts is not False and server_log.censored.sum() >= _MANY_TIMEOUTS:
        if aborts:
            fits = [fit for fit in fits if not fit.discipline.sliced]
        aborting = server_log._replace(stated=stated._replace(cancels=Cancels.RUNNING), leave_at_once=True)
        fits += _rank(aborting, sliced[:1])
    return unlimited_fit, fits


def _weighed(fits: list[_RankedFit], decisive: float) -> Weighted:
    """Return the hypotheses of the fits within a `decisive` ratio of the best, the likeliest first.

    A time-sliced server that works on after a timeout counts as no less likely than one that aborts. Its
    likelihood suffers from not knowing for how long it worked on, so only replays may rule it out.
    """
    best = max(fit.likelihood for fit in fits)
    if_aborting = max((fit.likelihood for fit in fits if fit.server_log.leave_at_once), default=-np.inf)
    kept, weights = [], []
    for fit in fits:
        likelihood = max(fit.likelihood, if_aborting) if fit.discipline.sliced else fit.likelihood
        if likelihood > best - decisive:
            prior = 1 - priors.WORKS_ON if fit.server_log.leave_at_once else 1.0
            kept.append(fit)
            weights.append(prior * float(np.exp(2 * (likelihood - best) / decisive)))
    hypotheses = parallel_map(_RankedFit.hypothesis, kept)
    return sorted(zip(hypotheses, weights, strict=True), key=lambda pair: -pair[1])


def _rank(
    server_log: ServerLog, disciplines: list[Discipline], workers: int | None = None
) -> list[_RankedFit]:
    """Return the best fit of each discipline, in the same order."""
    workers = workers or server_log.stated.workers
    by_backend = [
        rank_disciplines(disciplines, visits, workers, server_log.tick) for visits in server_log.visits()
    ]
    return [
        _RankedFit(server_log, _made_alike(list(candidates))) for candidates in zip(*by_backend, strict=True)
    ]


def _made_alike(candidates: list[Candidate]) -> list[Candidate]:
    """Return the back ends' candidates, where one that shows no limit has the others' if its log allows that.

    Replicas are mostly alike.
    """
    shown = [candidate.workers for candidate in candidates if candidate.shows_limit]
    usual = int(np.bincount(shown).argmax()) if shown else 0
    return [
        candidate._replace(workers=usual, plausible_workers=(usual,))
        if not candidate.shows_limit and usual >= min(candidate.plausible_workers)
        else candidate
        for candidate in candidates
    ]


def _stragglers(server_log: ServerLog) -> np.ndarray:
    """Return which attempts timed out in isolation, while their neighbours were answered in half the time.

    Either they held a worker all along, or they were lost on the way.
    """
    log = server_log.log
    is_straggler = np.zeros(log.count, bool)
    for rows in server_log.rows_by_backend():
        latency = np.pad(np.where(log.answered[rows], log.latency[rows], np.inf), _NEIGHBOURS, "reflect")
        censored = np.flatnonzero(log.timed_out[rows] & np.isnan(log.reply[rows]))
        neighbours = latency[censored[:, None] + np.arange(2 * _NEIGHBOURS + 1)]
        is_quick = neighbours < log.latency[rows[censored], None] / 2
        quick_before = is_quick[:, :_NEIGHBOURS].sum(axis=1)
        quick_after = is_quick[:, _NEIGHBOURS:].sum(axis=1)
        is_straggler[rows[censored]] = (quick_before >= 1) & (quick_after >= 2)
    chance = chance_over_time(log.start, is_straggler)[0].at(log.start)
    return is_straggler & (chance <= _STRAGGLER_BURST * np.median(chance))


def _hypotheses_of_sample(variants: list[ServerLog]) -> Weighted:
    """Return a hypothesis for each size of pool that a sampled log allows, under each variant of it.

    A sample does not show who waited for whom, or what becomes of attempts that timed out. So all are kept,
    and replays discard those that are unlike the log.
    """
    server_log = variants[0]
    stated = server_log.stated
    if stated.workers:
        sizes = {stated.workers: 1.0}
    else:
        served = server_log.served
        sizes = pool_sizes(server_log.log.take(served), server_log.backend[served], stated.seen_busy)
    if not sizes:
        return [(fit_without_queue(server_log), 1.0)]

    def fit(case: tuple[ServerLog, int]) -> tuple[Hypothesis, float]:
        variant, size = case
        return _rank(variant, [pool.DISCIPLINE], size)[0].hypothesis(), sizes[size]

    return list(parallel_map(fit, [(variant, size) for size in sizes for variant in variants]))
