"""From a graph and its fit to the parts of a result that need no replay."""

from dataclasses import replace
from typing import Any

import numpy as np

from analyzer.requests.calls import safety
from analyzer.requests.calls.log import groups
from analyzer.requests.estimator.speed import count_spells
from analyzer.requests.graph.calls import ANSWERED, CANCELLED, FAILED, TIMED_OUT, Graph
from analyzer.requests.graph.findings import find_faults
from analyzer.requests.graph.fitted import Fitted
from analyzer.requests.graph.handling import UNKNOWN, FailureHandling
from analyzer.requests.graph.history import RequestHistory, Stretches
from analyzer.requests.ipa.graph import Gradient
from analyzer.requests.predict.replay import Replayer
from analyzer.requests.system.parts import NO_LIMIT, Cancels
from analyzer.results import end_to_end
from analyzer.results.base import Verdict, number
from analyzer.results.graph import CallGraph, Edge, EdgeIpa, Entry, Service
from analyzer.results.requests import Headroom, Requests
from analyzer.support.errors import quoted
from analyzer.support.threads import parallel_map
from analyzer.support.units import plural
from analyzer.trace.spans import NONE, Shown

_MOST_TRACED = 50
_STORM_RUNS, _PAST_THE_EDGE = 6, 1.1


def _latencies(lengths: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
    if not len(lengths):
        return {"median": None, "p99": None}
    how: dict[str, Any] = {"weights": weights, "method": "inverted_cdf"} if np.ptp(weights) else {}
    return dict(zip(("median", "p99"), np.quantile(lengths, (0.5, 0.99), **how).tolist(), strict=True))


def _end_to_end(graph: Graph, own: np.ndarray, endings: np.ndarray) -> dict[str, Any]:
    visits, made = graph.visits, endings[own].sum(axis=0).tolist()
    weights = visits.weight[own]
    return {
        "count": len(own),
        "attempts": sum(made),
        "timeouts": made[TIMED_OUT],
        "failures": made[FAILED],
        "client_errors": int(visits.denied[own].sum()),
        "success": float(np.average(visits.ending[own] == ANSWERED, weights=weights)) if len(own) else None,
        **_latencies(visits.end[own] - visits.start[own], weights),
    }


def measured(graph: Graph, handling: FailureHandling, history: RequestHistory) -> CallGraph:
    visits, attempts, spans = graph.visits, graph.attempts, graph.spans
    endings = np.bincount(4 * attempts.visit + attempts.ending, minlength=4 * len(visits.start)).reshape(
        -1, 4
    )
    roots, (operations, names) = np.flatnonzero(visits.entry), graph.entries
    by_entry = groups(operations.searchsorted(visits.operation[roots]), len(names))
    most, replicas = handling.policies.edges["attempts"], np.ones(len(spans.services), np.int64)
    np.maximum.at(replicas, graph.service, visits.replica + 1)
    return CallGraph(
        **_end_to_end(graph, roots, endings),
        entries={
            name: Entry(
                **_end_to_end(graph, roots[own], endings), service=spans.services[spans.service_of[operation]]
            )
            for name, operation, own in zip(names, operations, by_entry, strict=True)
        },
        services={
            name: Service(
                replicas=int(replicas[at]),
                cancels=None
                if handling.cancels[at] == UNKNOWN
                else bool(handling.cancels[at] == Cancels.RUNNING),
                inherits_deadline=bool(handling.inherits[at]),
                has_spans=not graph.unseen[at],
            )
            for at, name in enumerate(spans.services)
        },
        edges={
            graph.names[edge]: _edge(graph, handling, edge, own, int(most[edge]))
            for edge, own in enumerate(groups(graph.edge, len(graph.names)))
            if len(own)
        },
        findings=find_faults(graph, handling, most),
        repairs=dict(spans.repairs),
        incident_edges=tuple(
            graph.names[edge] if (edge := history.origin_of(each)) != NONE else None
            for each in history.incidents[:_MOST_TRACED]
        ),
    )


def _edge(graph: Graph, handling: FailureHandling, edge: int, own: np.ndarray, most: int) -> Edge:
    attempts, calls = graph.attempts, own[graph.first[own]]
    endings, policy = np.bincount(attempts.ending[own], minlength=4).tolist(), handling.policies.edges[edge]
    last, weights = graph.decisive[calls], graph.visits.weight[attempts.visit[calls]]
    return Edge(
        caller=graph.spans.services[graph.caller[edge]],
        callee=graph.spans.services[graph.callee[edge]],
        calls=len(calls),
        attempts=len(own),
        timeouts=endings[TIMED_OUT],
        failures=endings[FAILED],
        client_errors=int(attempts.denied[own].sum()),
        cancelled=endings[CANCELLED],
        hidden=int(np.count_nonzero((attempts.shown[own] == Shown.HIDDEN) & ~graph.first[own])),
        success=float(np.average(attempts.ending[last] == ANSWERED, weights=weights)) if len(calls) else None,
        **_latencies(attempts.end[last] - attempts.start[calls], weights),
        longest=float(graph.length[own].max()),
        timeout=number(policy["timeout"]),
        most_attempts=most,
        attempts_known=bool(handling.policies.attempts_known[edge]),
        retry_wait=number(policy["wait"]) if most > 1 else None,
        optional=None if np.isnan(handling.optional[edge]) else bool(handling.optional[edge] > 0.5),
    )


def with_fit(found: CallGraph, fitted: Fitted, verdicts: dict[str, Verdict]) -> CallGraph:
    graph, services = fitted.graph, fitted.services
    server_spans, described = services.server_spans, {}
    held = np.bincount(
        server_spans.service,
        np.nan_to_num(server_spans.end - services.began) * server_spans.weight,
        len(services.each),
    )
    duration = fitted.demand.duration
    for at, (name, service) in enumerate(zip(graph.spans.services, services.each, strict=True)):
        workers = service.workers if service.workers < NO_LIMIT else None
        spells = list(map(count_spells, service.speeds))
        cache = service.ensemble and service.ensemble.cache
        described[name] = replace(
            found.services[name],
            replicas=max(found.services[name].replicas, len(spells)),
            workers=workers,
            busy=workers and min(float(held[at] / duration / workers / len(spells)), 1.0),
            slow_spells=sum(count for count, _ in spells),
            slow_seconds=sum(seconds for _, seconds in spells),
            cache_hits=cache.hit_share if cache else None,
            verdict=verdicts.get(name),
        )
    return replace(found, services=described)


def ranked(fitted: Fitted, gradient: Gradient) -> np.ndarray:
    """The edges by what a share of their timeout does: to success, else to timeouts, else to latency. Those
    whose timeout does nothing follow, with the longest attempts first."""
    count = len(fitted.graph.names)
    timeout = np.nan_to_num(fitted.policies.edges["timeout"][:count])
    effects = [-np.abs(each * timeout) for each in (gradient.latency, gradient.timeouts, gradient.success)]
    return np.lexsort([-fitted.policies.longest[:count], *effects])


def with_gradient(found: CallGraph, fitted: Fitted, gradient: Gradient) -> CallGraph:
    ipa = {
        fitted.graph.names[edge]: EdgeIpa(
            success=float(gradient.success[edge]) + 0.0,
            latency=float(gradient.latency[edge]) + 0.0,
            timeouts=float(gradient.timeouts[edge]) + 0.0,
        )
        for edge in ranked(fitted, gradient)
    }
    doubt = None
    if fitted.traffic.sampled:
        doubt = "A sample does not show which attempts held up which, so waits for a worker are left out."
    elif not gradient.settled:
        doubt = (
            "Retries here feed on each other without bound, so those of success and timeouts leave that out."
        )
    return replace(found, ipa=ipa, ipa_doubt=doubt)


def storm_starts(fitted: Fitted, replayer: Replayer, headroom: Headroom) -> str | None:
    """In replays just past the load that starts a storm: the service whose queue is the first never to empty
    again."""
    if headroom.load is None:
        return None
    settings, service_of = (
        replayer.today._replace(load=_PAST_THE_EDGE * max(headroom.load.value, 1.0)),
        fitted.graph.spans.service_of,
    )

    def first_behind(place: int) -> int:
        rows = replayer.run(place, settings, record=True)[0].attempts
        rows = rows[(rows["start"] < fitted.demand.duration) & (rows["replica"] >= 0)]
        service, at_once = service_of[rows["operation"]], rows["began"] == rows["start"]
        last_free, last = np.zeros((2, len(fitted.services.each)))
        np.maximum.at(last_free, service[at_once], rows["start"][at_once])
        np.maximum.at(last, service, rows["start"])
        behind = np.bincount(service, rows["start"] > last_free[service], len(last)) >= 10
        return int(np.where(behind, last_free, np.inf).argmin()) if behind.any() else NONE

    found = [each for each in parallel_map(first_behind, range(_STORM_RUNS)) if each != NONE]
    return fitted.graph.spans.services[np.bincount(found).argmax()] if found else None


def with_safety(requests: Requests, found: CallGraph, verdict: Verdict) -> Requests:
    """It goes by the requests end to end. A service that calls no other must have shown its limit."""
    unknown, whole = found.unlimited(), end_to_end.of_log(requests, found)
    cached = [name for name, service in found.services.items() if service.cache_hits is not None]
    if all(service.workers is None for service in found.services.values()):
        whole = replace(
            whole, storm=None, headroom=requests.headroom and replace(requests.headroom, load=None)
        )
    judged = safety.with_safety(whole, verdict)
    safe, reason = judged.safe, judged.safe_reason
    if safe != "no" and cached:
        safe, reason = "unsure", f"Quick answers beside slow ones suggest a cache in {quoted(cached[0], 40)}."
    elif safe != "no" and unknown and requests.headroom:
        others = f" or {plural(len(unknown) - 1, 'other service')}" * (len(unknown) > 1)
        safe = "unsure"
        reason = (
            f"The traces never show {quoted(unknown[0], 40)}{others} at the limit, so there may be less room."
        )
    return replace(requests, safe=safe, safe_reason=reason)


def of_stretches(stretches: Stretches) -> list[str]:
    text = (
        f"The counts are of all traces. Replays and derivatives are of {len(stretches.parts)} stretches of "
        "them, which are weighted to stand for all."
    )
    return [] if stretches.whole else [text]
