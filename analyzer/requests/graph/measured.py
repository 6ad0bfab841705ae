"""What the traces show of a call graph without any model: its entries, services and edges, as a result."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from analyzer.requests.calls.log import indices_by_key
from analyzer.requests.graph.calls import ANSWERED, CANCELLED, FAILED, TIMED_OUT, Graph
from analyzer.requests.graph.findings import find_faults
from analyzer.requests.graph.handling import UNKNOWN, FailureHandling
from analyzer.requests.graph.history import RequestHistory
from analyzer.requests.system.parts import Cancels
from analyzer.results.base import number
from analyzer.results.graph import CallGraph, Edge, Entry, Service
from analyzer.trace.spans import NONE, Ending, Visibility

_MOST_TRACED = 50
"""This many incidents are traced to the edge on which they began."""


def measure_graph(graph: Graph, handling: FailureHandling, history: RequestHistory) -> CallGraph:
    """Return the result with all that needs no fit."""
    visits = graph.visits
    spans = graph.spans
    kinds = len(Ending)
    visit_and_ending = kinds * graph.attempts.visit + graph.attempts.ending
    endings_by_visit = np.bincount(visit_and_ending, minlength=kinds * len(visits.start)).reshape(-1, kinds)
    operations, names = graph.entries
    by_entry = indices_by_key(graph.entry_number, len(names))
    origins = map(history.origin_of, history.incidents[:_MOST_TRACED])
    return CallGraph(
        **_end_to_end(graph, np.flatnonzero(visits.entry), endings_by_visit),
        entries={
            name: Entry(
                **_end_to_end(graph, roots, endings_by_visit),
                service=spans.services[spans.service_of[operation]],
            )
            for name, operation, roots in zip(names, operations, by_entry, strict=True)
        },
        services=_services(graph, handling),
        edges={
            graph.names[edge]: _edge(graph, handling, edge, rows)
            for edge, rows in enumerate(indices_by_key(graph.edge, len(graph.names)))
            if len(rows)
        },
        findings=find_faults(graph, handling),
        repairs=dict(spans.repairs),
        incident_edges=tuple(None if edge == NONE else graph.names[edge] for edge in origins),
    )


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, levels: Sequence[float]) -> list[float]:
    """Return the quantiles of the values. They are interpolated only if all weights are equal."""
    if np.ptp(weights):
        return list(map(float, np.quantile(values, levels, weights=weights, method="inverted_cdf")))
    return list(map(float, np.quantile(values, levels)))


def _success_and_latency(answered: np.ndarray, latency: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
    """Return the fields `success`, `median` and `p99` of a result."""
    if not len(latency):
        return {"success": None, "median": None, "p99": None}
    median, p99 = weighted_quantiles(latency, weights, (0.5, 0.99))
    return {"success": float(np.average(answered, weights=weights)), "median": median, "p99": p99}


def _end_to_end(graph: Graph, roots: np.ndarray, endings_by_visit: np.ndarray) -> dict[str, Any]:
    """Return the fields of a result for the requests that entered with these visits."""
    visits = graph.visits
    endings = endings_by_visit[roots].sum(axis=0).tolist()
    latency = visits.end[roots] - visits.start[roots]
    return {
        "count": len(roots),
        "attempts": sum(endings),
        "timeouts": endings[TIMED_OUT],
        "failures": endings[FAILED],
        "client_errors": int(visits.denied[roots].sum()),
        **_success_and_latency(visits.ending[roots] == ANSWERED, latency, visits.weight[roots]),
    }


def _services(graph: Graph, handling: FailureHandling) -> dict[str, Service]:
    replicas = np.ones(len(graph.spans.services), np.int64)
    np.maximum.at(replicas, graph.service, graph.visits.replica + 1)
    services = {}
    for service, name in enumerate(graph.spans.services):
        cancels = handling.cancels[service]
        services[name] = Service(
            replicas=int(replicas[service]),
            cancels=None if cancels == UNKNOWN else bool(cancels == Cancels.RUNNING),
            inherits_deadline=bool(handling.inherits_deadline[service]),
            has_spans=not graph.lacks_spans[service],
        )
    return services


def _edge(graph: Graph, handling: FailureHandling, edge: int, rows: np.ndarray) -> Edge:
    """Return the result for an edge, whose attempts are in these rows."""
    attempts = graph.attempts
    policy = handling.policies.edges[edge]
    endings = np.bincount(attempts.ending[rows], minlength=len(Ending)).tolist()
    calls = rows[graph.first[rows]]
    decisive = graph.decisive[calls]
    return Edge(
        caller=graph.spans.services[graph.caller[edge]],
        callee=graph.spans.services[graph.callee[edge]],
        calls=len(calls),
        attempts=len(rows),
        timeouts=endings[TIMED_OUT],
        failures=endings[FAILED],
        client_errors=int(attempts.denied[rows].sum()),
        cancelled=endings[CANCELLED],
        hidden=int(np.count_nonzero((attempts.shown[rows] == Visibility.HIDDEN) & ~graph.first[rows])),
        **_success_and_latency(
            answered=attempts.ending[decisive] == ANSWERED,
            latency=attempts.end[decisive] - attempts.start[calls],
            weights=graph.visits.weight[attempts.visit[calls]],
        ),
        longest=float(graph.length[rows].max()),
        timeout=number(policy["timeout"]),
        most_attempts=int(policy["attempts"]),
        attempts_known=bool(handling.policies.attempts_known[edge]),
        retry_wait=number(policy["wait"]) if policy["attempts"] > 1 else None,
        optional=None if np.isnan(handling.optional[edge]) else bool(handling.is_optional[edge]),
    )
