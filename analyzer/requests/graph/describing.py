"""From a graph and its fit to the parts of a result that need no replay."""

from dataclasses import replace
from typing import Any

import numpy as np

from analyzer.requests.calls.log import groups
from analyzer.requests.graph.calls import ANSWERED, CANCELLED, FAILED, TIMED_OUT, Graph
from analyzer.requests.graph.findings import find_faults
from analyzer.requests.graph.habits import UNKNOWN, Habits
from analyzer.requests.graph.services import Services
from analyzer.requests.ipa.graph import Gradient
from analyzer.requests.system.parts import NO_LIMIT, Cancels
from analyzer.results.base import number
from analyzer.results.graph import CallGraph, Edge, EdgeIpa, Entry, Service
from analyzer.trace.spans import Shown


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
        "success": float(np.average(visits.ending[own] == ANSWERED, weights=weights)) if len(own) else None,
        **_latencies(visits.end[own] - visits.start[own], weights),
    }


def measured(graph: Graph, habits: Habits) -> CallGraph:
    visits, attempts, spans = graph.visits, graph.attempts, graph.spans
    endings = np.bincount(4 * attempts.visit + attempts.ending, minlength=4 * len(visits.start)).reshape(
        -1, 4
    )
    roots, (operations, names) = np.flatnonzero(visits.entry), graph.entries
    by_entry = groups(operations.searchsorted(visits.operation[roots]), len(names))
    most, replicas = habits.policies.clients["attempts"], np.ones(len(spans.services), np.int64)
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
                if habits.cancels[at] == UNKNOWN
                else bool(habits.cancels[at] == Cancels.RUNNING),
                inherits_deadline=bool(habits.inherits[at]),
                has_spans=not graph.unseen[at],
            )
            for at, name in enumerate(spans.services)
        },
        edges={
            graph.names[edge]: _edge(graph, habits, edge, own, int(most[edge]))
            for edge, own in enumerate(groups(graph.edge, len(graph.names)))
            if len(own)
        },
        findings=find_faults(graph, habits, most),
        repairs=dict(spans.repairs),
    )


def _edge(graph: Graph, habits: Habits, edge: int, own: np.ndarray, most: int) -> Edge:
    attempts, calls = graph.attempts, own[graph.first[own]]
    endings, policy = np.bincount(attempts.ending[own], minlength=4).tolist(), habits.policies.clients[edge]
    last, weights = graph.decisive[calls], graph.visits.weight[attempts.visit[calls]]
    return Edge(
        caller=graph.spans.services[graph.caller[edge]],
        callee=graph.spans.services[graph.callee[edge]],
        calls=len(calls),
        attempts=len(own),
        timeouts=endings[TIMED_OUT],
        failures=endings[FAILED],
        cancelled=endings[CANCELLED],
        hidden=int(np.count_nonzero((attempts.shown[own] == Shown.HIDDEN) & ~graph.first[own])),
        success=float(np.average(attempts.ending[last] == ANSWERED, weights=weights)) if len(calls) else None,
        **_latencies(attempts.end[last] - attempts.start[calls], weights),
        longest=float(graph.length[own].max()),
        timeout=number(policy["timeout"]),
        most_attempts=most,
        attempts_known=bool(habits.policies.attempts_known[edge]),
        retry_wait=number(policy["wait"]) if most > 1 else None,
        optional=None if np.isnan(habits.optional[edge]) else bool(habits.optional[edge] > 0.5),
    )


def with_fit(found: CallGraph, graph: Graph, services: Services) -> CallGraph:
    stays, described = services.stays, {}
    held = np.bincount(
        stays.service, np.nan_to_num(stays.end - services.began) * stays.weight, len(services.each)
    )
    duration = max(float(np.ptp(graph.attempts.start)), 1e-9)
    for at, (name, service) in enumerate(zip(graph.spans.services, services.each, strict=True)):
        sizes = [pool.workers for pool in service.pools if pool.workers < NO_LIMIT]
        workers, spells = round(np.median(sizes)) if sizes else None, [pool.spells for pool in service.pools]
        described[name] = replace(
            found.services[name],
            replicas=max(found.services[name].replicas, len(service.pools)),
            workers=workers,
            busy=workers and float(held[at] / duration / workers / len(service.pools)),
            slow_spells=sum(
                int(np.count_nonzero(each.start > np.r_[-np.inf, each.end[:-1]])) for each in spells
            ),
            slow_seconds=sum(float((each.end - each.start).sum()) for each in spells),
        )
    return replace(found, services=described)


def with_gradient(found: CallGraph, graph: Graph, gradient: Gradient, scale: float) -> CallGraph:
    """The edges whose timeout matters most come first. `scale` is from the modelled stretch to the whole."""
    timeout = np.array([getattr(found.edges.get(name), "timeout", None) or 0.0 for name in graph.names])
    order = np.lexsort(
        [-np.abs(each * timeout) for each in (gradient.latency, gradient.timeouts, gradient.success)]
    )
    ipa = {
        graph.names[edge]: EdgeIpa(
            success=float(gradient.success[edge]) + 0.0,
            latency=float(gradient.latency[edge]) + 0.0,
            timeouts=float(gradient.timeouts[edge] * scale) + 0.0,
        )
        for edge in order
        if graph.names[edge] in found.edges
    }
    return replace(found, ipa=ipa)
