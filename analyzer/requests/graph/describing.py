"""Adds to a call graph's result what its fit shows: workers, derivatives, where a storm starts, and
safety."""

from dataclasses import replace

import numpy as np

from analyzer.requests.calls import safety
from analyzer.requests.estimator.speed import count_spells
from analyzer.requests.graph.fitted import FittedGraph
from analyzer.requests.graph.history import Stretches
from analyzer.requests.ipa.graph import Gradient
from analyzer.requests.predict.replay import Replayer
from analyzer.requests.system.parts import NO_LIMIT
from analyzer.results import end_to_end
from analyzer.results.base import Verdict
from analyzer.results.graph import CallGraph, EdgeIpa
from analyzer.results.requests import Headroom, Requests
from analyzer.support.errors import quoted
from analyzer.support.threads import parallel_map
from analyzer.support.units import plural
from analyzer.trace.spans import NONE

_STORM_RUNS = 6
"""This many replays are run to find where a storm starts."""
_PAST_HEADROOM = 1.1
"""Their load is this factor on the load that starts a storm."""
_FEWEST_QUEUED = 10
"""A service has fallen behind if its last this many attempts all had to wait."""
_NAME_WIDTH = 40


def with_fit(result: CallGraph, fitted: FittedGraph, verdicts: dict[str, Verdict]) -> CallGraph:
    """Return the result with each service's workers, slow spells and verdict."""
    services = fitted.services
    spans = services.server_spans
    worker_seconds = np.bincount(
        spans.service, np.nan_to_num(spans.end - services.began) * spans.weight, len(services.fits)
    )
    busy_workers = worker_seconds / fitted.demand.duration
    described = {}
    for name, service, busy in zip(fitted.graph.spans.services, services.fits, busy_workers, strict=True):
        workers = service.workers if service.workers < NO_LIMIT else None
        replicas = len(service.speeds)
        spells = list(map(count_spells, service.speeds))
        cache = service.ensemble.cache if service.ensemble else None
        described[name] = replace(
            result.services[name],
            replicas=max(result.services[name].replicas, replicas),
            workers=workers,
            busy=min(float(busy / workers / replicas), 1.0) if workers else None,
            slow_spells=sum(count for count, _ in spells),
            slow_seconds=sum(seconds for _, seconds in spells),
            cache_hits=cache.hit_share if cache else None,
            verdict=verdicts.get(name),
        )
    return replace(result, services=described)


def rank_edges(fitted: FittedGraph, gradient: Gradient) -> np.ndarray:
    """Return the edges by the effect of a relative change of their timeout, the largest first.

    The effect on success counts first, then that on timeouts, then that on latency. Edges whose timeout has
    no effect come last, in the order of their slowest attempts.
    """
    count = len(fitted.graph.names)
    timeout = np.nan_to_num(fitted.policies.edges["timeout"][:count])
    effects = [-np.abs(slope * timeout) for slope in (gradient.latency, gradient.timeouts, gradient.success)]
    return np.lexsort([-fitted.policies.longest[:count], *effects])


def with_gradient(result: CallGraph, fitted: FittedGraph, gradient: Gradient) -> CallGraph:
    """Return the result with each edge's derivatives, and with what they leave out."""
    ipa = {
        fitted.graph.names[edge]: EdgeIpa(
            success=float(gradient.success[edge]) + 0.0,  # Adding 0 turns -0 into 0.
            latency=float(gradient.latency[edge]) + 0.0,
            timeouts=float(gradient.timeouts[edge]) + 0.0,
        )
        for edge in rank_edges(fitted, gradient)
    }
    caveat = None
    if fitted.traffic.sampled:
        caveat = (
            "Sampled traces do not show which attempts delayed which, so the derivatives leave out waits for "
            "a worker."
        )
    elif not gradient.settled:
        caveat = (
            "Here retries cause more retries without bound. The derivatives of success and of timeouts leave "
            "out that feedback."
        )
    return replace(result, ipa=ipa, ipa_doubt=caveat)


def storm_origin(fitted: FittedGraph, replayer: Replayer, headroom: Headroom) -> str | None:
    """Return the service in which a storm starts, if any.

    In replays just past the load that starts a storm, that is the first whose queue never empties again.
    """
    if headroom.load is None:
        return None
    overload = replayer.today._replace(load=_PAST_HEADROOM * max(headroom.load.value, 1.0))
    names = fitted.graph.spans.services

    def first_to_fall_behind(run: int) -> int:
        attempts = replayer.run(run, overload, record=True)[0].attempts
        attempts = attempts[(attempts["start"] < fitted.demand.duration) & (attempts["replica"] >= 0)]
        service = fitted.graph.spans.service_of[attempts["operation"]]
        unqueued = attempts["began"] == attempts["start"]
        last_free = np.zeros(len(names))
        np.maximum.at(last_free, service[unqueued], attempts["start"][unqueued])
        is_behind = np.bincount(service, attempts["start"] > last_free[service], len(names)) >= _FEWEST_QUEUED
        return int(np.where(is_behind, last_free, np.inf).argmin()) if is_behind.any() else NONE

    places = range(min(len(replayer.samples), _STORM_RUNS))
    origins = [service for service in parallel_map(first_to_fall_behind, places) if service != NONE]
    return names[np.bincount(origins).argmax()] if origins else None


def with_safety(requests: Requests, result: CallGraph, verdict: Verdict) -> Requests:
    """Return the `requests` with whether the system is safe, judged end to end.

    It is never called safe unless each service that calls no other has shown its limit.
    """
    whole = end_to_end.of_log(requests, result)
    if all(service.workers is None for service in result.services.values()):
        headroom = requests.headroom and replace(requests.headroom, load=None)
        whole = replace(whole, storm=None, headroom=headroom)
    judged = safety.with_safety(whole, verdict)
    cached = [name for name, service in result.services.items() if service.cache_hits is not None]
    unlimited = result.unlimited()
    if judged.safe != "no" and cached:
        reason = (
            f"The mix of quick and slow answers suggests that {quoted(cached[0], _NAME_WIDTH)} has a cache."
        )
        return replace(requests, safe="unsure", safe_reason=reason)
    if judged.safe != "no" and unlimited and requests.headroom:
        others = f" or {plural(len(unlimited) - 1, 'other service')}" if len(unlimited) > 1 else ""
        reason = (
            f"The traces never show {quoted(unlimited[0], _NAME_WIDTH)}{others} at full capacity, so there "
            "may be less headroom."
        )
        return replace(requests, safe="unsure", safe_reason=reason)
    return replace(requests, safe=judged.safe, safe_reason=judged.safe_reason)


def notes_on_stretches(stretches: Stretches) -> list[str]:
    """Return a note for the report if only some stretches of the traces were fitted."""
    if stretches.whole:
        return []
    return [
        f"The counts cover all traces. Replays and derivatives use {len(stretches.parts)} stretches of them, "
        "weighted to represent the whole recording."
    ]
